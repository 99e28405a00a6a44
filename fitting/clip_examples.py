"""Frames of noisy clips, with what the product's averaging makes of them under the present coefficients."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from napari_tensordiff.calibration.estimate import estimate
from napari_tensordiff.calibration.fitted.profile import fitted_diffusion
from napari_tensordiff.calibration.motion.sequence import (
    NoiseLevel,
    event_features,
    expected_noise_factors,
    measured_noise_factors,
)
from napari_tensordiff.calibration.sample import patches_of
from napari_tensordiff.solver.motion.along_motion import AlongMotion
from napari_tensordiff.solver.motion.averaging import STAGES, Averager
from napari_tensordiff.solver.motion.frames import FrameByFrame
from napari_tensordiff.solver.motion.giving_back import raw_deviations, starts
from napari_tensordiff.solver.motion.matching import FEATURES
from napari_tensordiff.solver.motion.patches import Patches, means, smoothed
from napari_tensordiff.solver.motion.perceptron import judged

from . import noises
from .clips import SIDE, Clips
from .examples import ANY, KINDS, LIGHT
from .fields import between
from .scenes import Scenes

#: The odds of each kind of scene.
_ODDS = {
    "photograph": 30,
    "soft_photograph": 10,
    "video": 13,
    "fluorescence": 9,
    "specimen": 12,
    "beads": 2,
    "anatomy": 6,
    "organs": 6,
    "layers": 2,
    "flat": 10,
}

#: How many frames of a clip become examples.
_FRAMES = 5


@dataclass
class Example:
    """One frame, in the units of `FrameByFrame.normalised`. Leading axes are `(stage, side)`."""

    raw: np.ndarray
    clean: np.ndarray
    events: np.ndarray
    counted: np.ndarray  #: the events that are clear enough to be kept, with less weight if obvious
    deviation: np.ndarray
    smooth: np.ndarray  #: the smoothed average
    hints: np.ndarray
    aligned: np.ndarray  #: NaN where there is no neighbour
    features: np.ndarray
    known: np.ndarray
    shares: np.ndarray
    level: float
    curve: np.ndarray
    code: tuple[float, ...]  #: for the smoothing
    summary: np.ndarray  #: what the code for the events is made from
    error: float = 0.1  #: the mean squared error lately reached on it


@dataclass
class Watched(Averager):
    """It notes how well each candidate for a motion aligns the clean frames."""

    clean: np.ndarray | None = None
    choices: list = dataclasses.field(default_factory=list)

    def follow(self, first, second, stage, steps, start, end):
        patches, own = self.patches, self.frame(0, start)
        found = self.merger.candidates(first, second, stage, steps)
        errors = [
            means((patches.warped(self.clean[end], s) - self.clean[start]) ** 2, patches.sides)
            for s in found.shifts
        ]
        errors = np.array([means(each / (own.variance[0] * own.level), (1, 2, 2)) for each in errors])
        # An error matters from about that of a result, up to where the neighbour is of no use. Beyond
        # that it matters a little, as later stages build on the motion.
        costs = np.log(errors + 0.006) - 0.9 * np.log(errors + 0.6)
        self.choices.append(np.concatenate([costs, found.features]).reshape(-1, costs[0].size).T)
        return found.chosen(judged(found.features, self.merger.fitted.coefficients, "motion"))


class ClipSimulator:
    def __init__(self, data, seed, name):
        """`name` is that of the coefficients."""
        self.random, self.name = np.random.default_rng(seed), name
        self.clips = Clips(Scenes(data, self.random))

    def exposed(self):
        """The noisy and the expected frames, the events in them, and whether one is a wire."""
        random, odds = self.random, np.array(list(_ODDS.values()))
        kind = random.choice(list(_ODDS), p=odds / odds.sum())
        count = random.integers(2, 8) if random.random() < 0.22 else random.choice([12, 18, 28])
        families = KINDS.get(kind, KINDS["photograph"])[3]
        sigma = between(random, 0.02, 0.35 if families is LIGHT else 0.18)
        pixels, events, wired = self.clips.clip(kind, count, sigma)
        stacked, choice = pixels.reshape(-1, SIDE), random.random()
        if choice < 0.6:
            noisy = (noises.white if choice < 0.35 else noises.photons)(random, stacked, sigma)
            if random.random() < 0.35:  # a detector's tail that is too faint to be reported
                tail = random.uniform(0, 0.1) * np.roll(noisy.noise, 1, int(random.random() < 0.7))
                noisy = noisy._replace(noise=noisy.noise + tail)
        else:
            noisy = noises.exposed(random, stacked, sigma, families if kind != "flat" else ANY)
        clean, noise = (np.float32(each).reshape(pixels.shape) for each in noisy[:2])
        return clean + noise, clean, events * (noisy.mean is stacked), wired

    def examples(self):
        """A few frames of a new clip, and rows of the costs and the features of its candidate motions."""
        noisy, clean, events, wired = self.exposed()
        sample = np.concatenate([patches_of(frame, np.inf) for frame in noisy[:: -(-len(noisy) // 6)]])
        found = estimate(np.float64(sample[None]), (1, 1), False, [None], self.name)
        if not found.typical[0]:
            return self.examples()
        fitted = fitted_diffusion(self.name, found.noise, found.profiles, (1, 1), False, 1)
        frames = FrameByFrame(fitted, fitted, lambda _: 1.0)
        readings = [
            NoiseLevel(fitted).reading(frames.normalised(each[None]))
            for each in noisy[:: -(-len(noisy) // 3)]
        ]
        if not np.isfinite(readings).all():
            return self.examples()
        frames = dataclasses.replace(frames, level=NoiseLevel(fitted, float(np.median(readings))))
        operation = AlongMotion(
            frames, (1, 1), expected_noise_factors(found.noise[0], Patches.of((SIDE, SIDE), (1, 1))), ()
        )
        operation = dataclasses.replace(
            operation, noise_factors=measured_noise_factors(operation, noisy[None])
        )
        clean = np.array([frames.normalised(each[None]) for each in clean])
        averager = Watched(**vars(operation.averager(noisy[None])), clean=clean)

        # Frames with events are the more likely to be taken.
        odds = np.sqrt(np.square(events).sum(axis=(1, 2)))
        odds = odds / (odds.mean() + 1e-9) + 0.4
        times = self.random.choice(len(noisy), min(_FRAMES, len(noisy)), False, odds / odds.sum()).tolist()
        events, made = events / np.float32(fitted.tunings[0].unit), []
        for time in times:
            removal = operation.removal(noisy[None, time], averager, time)
            first, last = averager.frame(1, time), averager.frame(STAGES, time)
            smooth, deviations = (
                frames.normalised(removal.result)[None],
                raw_deviations(last, averager.patches),
            )
            deviation = deviations[0, 0]
            own = events[time]
            visibility = np.sqrt(smoothed((own / deviation)[None] ** 2, 7)[0] * 2 * np.pi * 7**2)
            # Noise resembles a faint wire far more often than a faint cell, and would come back as streaks.
            clear = 0.5 * np.clip((visibility - 3.8) / 2, 0, 1) if wired else np.clip(visibility - 3.3, 0, 1)
            raw = averager.frame(0, time)
            made.append(
                Example(
                    raw.pixels[0, 0],
                    clean[time, 0],
                    own,
                    own * clear * 7 / np.maximum(visibility, 7),
                    deviation,
                    smooth[0, 0],
                    next(starts(smooth, deviations, first, last, averager.patches))[:, 0],
                    *_neighbours(averager, time),
                    raw.level,
                    fitted.curve(fitted.tunings[0]),
                    fitted.tunings[0].code,
                    event_features(found.noise[0], operation.noise_factors, self.name).astype("f4"),
                )
            )
        rows = np.concatenate(averager.choices)
        return made, rows[self.random.integers(len(rows), size=1200)]


def _neighbours(averager, time):
    """`Example.aligned` to `Example.shares`."""
    coarse = SIDE // 4, SIDE // 4
    aligned = np.full((STAGES, 2, SIDE, SIDE), np.nan, "f4")
    evidence = np.zeros((STAGES, 2, FEATURES, *coarse), "f2")
    known, shares = np.zeros((STAGES, 2, *coarse), "f4"), np.ones((STAGES, 2, *coarse), "f4")
    for stage in range(STAGES):
        sides = [averager.compared(stage, time, each)[0] for each in averager.neighbours(stage, time)]
        if sides:
            own = averager.frame(stage, time)
            evidence[stage, : len(sides)] = averager.merger.features(own, stage, 0, sides)[:, :, 0]
        for k, side in enumerate(sides):
            aligned[stage, k] = (side.difference + averager.frame(stage, time).pixels[0])[0]
            known[stage, k], shares[stage, k] = side.known[0], side.share[0]
    return aligned, evidence, known, shares

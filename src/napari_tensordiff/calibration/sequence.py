"""What is measured of a sequence: whether its noise changes, and what averaging along its motion leaves."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.simd import Floats
from ..models import Fitted
from ..models.base import checked_number
from ..solver.averaging import STAGES, Grain
from ..solver.fitted import FittedDiffusion
from ..solver.frames import AlongMotion
from ..solver.patches import Patches, moments
from .noise import Noise
from .sample import patches_of
from .statistics import measure

#: A frame's noise counts as typical within the first of these log ratios, and as measured from the second.
_TYPICAL = 0.2, 0.4

#: The noise of a sequence changes if that of two frames differs by this factor in variance.
_CHANGING = 1.7

#: A frame's noise is measured on about this many pixels.
_LEVEL_PIXELS = 65_000


@dataclass(frozen=True)
class Frames:
    """How the frames of a sequence are treated, if not simply each alone and all alike.

    Attributes
    ----------
    coefficients
        The set that finds each frame's events.
    grain
        Along the motion: the variance of the noise that changes between frames over that of a white noise,
        for pixels and for patches. It is empty for frames that are denoised alone.
    exponent
        Averaging n frames leaves 1 / n^exponent of the variance.
    quiet
        The log variance of a typical frame's finest noise in its flattest blocks, over that of its whole
        noise. With it each frame's noise is measured; it is None if the noise was given.
    """

    coefficients: str
    grain: tuple[float, ...] = ()
    exponent: float = 1.0
    quiet: float | None = None

    def __post_init__(self) -> None:
        Fitted(self.coefficients)
        object.__setattr__(
            self, "grain", tuple(checked_number("grain", each, 0.01, 100) for each in self.grain)
        )
        object.__setattr__(self, "exponent", checked_number("exponent", self.exponent, 0, 2))
        if self.quiet is not None:
            object.__setattr__(self, "quiet", checked_number("quiet", self.quiet, -50, 50))
        if len(self.grain) not in (0, 2):
            raise ValueError("grain must have two numbers, or none")


@dataclass(frozen=True)
class Level:
    """Measures a frame's factor on the variance that `fitted` is tuned for, from its normalised channels."""

    fitted: FittedDiffusion
    quiet: float = 0.0

    def __call__(self, frame: Floats) -> float:
        reading = self.reading(frame)
        ratio = 0.0 if math.isnan(reading) else min(max(reading - self.quiet, -6), 6)
        return math.exp(ratio * min(max((abs(ratio) - _TYPICAL[0]) / (_TYPICAL[1] - _TYPICAL[0]), 0), 1))

    def reading(self, frame: Floats) -> float:
        """As `Frames.quiet`, for one frame; NaN if it shows no noise. The meter needs more than a frame."""
        fitted, ratios = self.fitted, []
        for channel, tuning in list(zip(frame, fitted.tunings, strict=True))[
            : 1 if fitted.opponent else None
        ]:
            if statistics := measure(fitted.geometry.arranged(patches_of(channel, _LEVEL_PIXELS))):
                typical = np.interp(statistics.levels, *fitted.curve(tuning)[:2])
                ratios.append(np.average(np.log(statistics.finest / typical), weights=statistics.weights))
        return float(np.mean(ratios)) if ratios else math.nan


def typical_frames(readings: np.ndarray) -> np.ndarray | None:
    """Which frames have about the median's noise, if some clearly have another."""
    known = np.sort(readings[np.isfinite(readings)])
    if not known.size or known[-1] - known[0] < math.log(_CHANGING):
        return None
    return np.abs(readings - known[len(known) // 2]) < _TYPICAL[0]


def steady(frame: Floats) -> float:
    """The level of frames whose noise was given."""
    return 1.0


def changing_noise(clip: np.ndarray, spacing: Sequence[float]) -> Noise:
    """The noise of `(time, *space)` from its frames' differences, if those are even and small.

    Strong compression leaves only a coarse mottle, which in one frame could as well be picture.
    """
    changes, patches = (
        np.diff(clip.astype(np.float64), axis=0) / math.sqrt(2),
        Patches.of(clip.shape[1:], spacing),
    )
    changes /= (spread := float(np.nanstd(clip[0])) or 1.0)
    counts, _, squares = np.stack(
        [moments(each.reshape(patches.shape), patches.cell) for each in changes], axis=1
    )
    energies = squares[squares > 0] / counts[squares > 0]
    if len(energies) < max(counts.size / 2, 50):
        return Noise(0)
    low, middle = np.quantile(energies, [0.2, 0.5])
    if low < 0.35 * middle or middle > 0.2**2:
        return Noise(0)
    calm = np.nan_to_num(np.clip(changes, -2.5 * math.sqrt(middle), 2.5 * math.sqrt(middle)))
    lines = (np.moveaxis(calm, axis, 0) for axis in range(1, calm.ndim))
    correlation = [np.clip(np.sum(each[1:] * each[:-1]) / np.sum(calm * calm), 0, 0.9) for each in lines]
    return Noise(math.sqrt(middle) * spread, 0, float(np.nanmedian(clip[0])), tuple(correlation))


def expected_grain(noise: Noise, patches: Patches) -> Grain:
    """That of white noise after a Gaussian blur, which gives neighbours the noise's correlation."""
    along = zip((0.0, 0.0, 0.0, *noise.correlation)[-3:], patches.sides, strict=True)
    lags = [(value, np.subtract.outer(np.arange(side), np.arange(side))) for value, side in along]
    return Grain(1.0, float(math.prod(np.sum(value ** (lag * lag)) / len(lag) for value, lag in lags)))


def measured_grain(operation: AlongMotion, clip: np.ndarray) -> Grain:
    """From the differences of aligned neighbours, unless those are clearly more than noise."""
    averager, expected = operation.averager(clip), operation.grain
    times = np.unique(np.linspace(0, clip.shape[1] - 2, 4).astype(int)).tolist()
    pairs = [averager.compared(0, time, (0, time + 1))[0] for time in times]
    energy, offset = (
        np.concatenate([each[k][(each.known == 1) & (each.energy > 0)] for each in pairs]) for k in (2, 3)
    )
    if len(energy) < 100:
        return expected
    # The medians of a mean of many squared Gaussians, and of a single one.
    pixel, patch = float(np.median(energy)) / 0.95, float(np.median(offset**2)) / 0.455
    if pixel > 1.6:
        return expected
    return Grain(min(max(pixel, 0.3), 1.25), min(max(patch, 0.3), 1.5 * expected.patch))


def averaged_sample(operation: AlongMotion, clip: np.ndarray) -> tuple[np.ndarray, float]:
    """Patches of the clip's middle frame after averaging, and the share of variance that is left."""
    known = np.isfinite(clip).reshape(*clip.shape[:2], -1).any(axis=(0, 2))
    averager, time = operation.averager(clip), int(np.argmax(known * np.hanning(len(known) + 2)[1:-1]))
    raw, averaged = averager.frame(0, time), averager.frame(STAGES, time)
    image = operation.frames.changed(clip[:, time], np.nan_to_num(averaged.pixels - raw.pixels))
    patches = np.array([patches_of(channel, math.inf) for channel in image], np.float64)
    return patches, float(np.median(averaged.share))


def scaled(noise: Sequence[Noise], factor: float) -> tuple[Noise, ...]:
    """With `factor` times the variance."""
    return tuple(
        dataclasses.replace(n, sigma=n.sigma * math.sqrt(factor), gain=n.gain * factor) for n in noise
    )

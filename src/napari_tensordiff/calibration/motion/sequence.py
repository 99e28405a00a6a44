"""What is measured of a sequence: whether its noise changes, and what averaging along its motion leaves."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.motion.boxes import PATCH
from ...kernels.simd import Floats
from ...models import Fitted
from ...models.base import checked_number
from ...solver.fitted.diffusion import FittedDiffusion
from ...solver.motion.along_motion import AlongMotion, Removal
from ...solver.motion.averaging import Averager
from ...solver.motion.matching import Comparison, NoiseFactors
from ...solver.motion.patches import Patches, along_curve, means, totals
from ...solver.plans import planned, stacked
from ..fitted.meter import ALONE, coded, feature_count, features
from ..fitted.profile import floored
from ..fitted.statistics import neighbour_correlation
from ..noise import Noise
from ..sample import patch_boxes

#: A frame's noise counts as typical within the first of these log ratios, and as measured from the second.
_TYPICAL = 0.2, 0.4

#: The noise of a sequence changes if that of two frames differs by this factor in variance.
_CHANGING = 1.7

#: A frame's noise is measured on about this many pixels.
_LEVEL_PIXELS = 65_000

#: A noise is overrated if the frames differ by less than this share of its variance.
_OVERRATED = 0.65

#: The medians of a patch's mean of squared Gaussians, and of a single square.
_MEDIAN_OF_MEAN, _MEDIAN_SQUARE = 0.95, 0.455

#: Aligned frames that differ by more than the first number of variances of the noise do not measure it. They
#: raise it by at most the second.
_MORE_THAN_NOISE, _LARGEST_FACTOR = 1.6, 1.25

#: The least and the greatest lag that a clip can measure, as the share of a frame that stays in the next.
_LAGS = 0.2, 0.9

_BOX = 1, PATCH, PATCH


@dataclass(frozen=True)
class Frames:
    """How the frames of a sequence are treated, if not simply each alone and all alike.

    Attributes
    ----------
    coefficients
        The set that measures each frame, follows the motion and finds the events.
    grain
        Along the motion: two factors, for pixels and for the means of 4×4 patches, from the variance of a
        white noise to that of the noise which changes between frames. It is empty for frames denoised alone.
    quiet
        The reading of a typical frame: the log variance at the highest frequencies of its flattest blocks,
        over that of its whole noise. Each frame is compared with it. It is None if the noise was given.
    """

    coefficients: str
    grain: tuple[float, ...] = ()
    quiet: float | None = None

    def __post_init__(self) -> None:
        Fitted(self.coefficients)
        object.__setattr__(
            self, "grain", tuple(checked_number("grain", each, 0.01, 100) for each in self.grain)
        )
        if self.quiet is not None:
            object.__setattr__(self, "quiet", checked_number("quiet", self.quiet, -50, 50))
        if len(self.grain) not in (0, 2):
            raise ValueError("grain must have two numbers, or none")


@dataclass(frozen=True)
class NoiseLevel:
    """Measures how much stronger a frame's noise is than that for which `fitted` is tuned, in variance."""

    fitted: FittedDiffusion
    typical: float = 0.0  #: the `reading` of a frame with that noise

    def __call__(self, frame: Floats) -> float:
        reading = self.reading(frame)
        ratio = 0.0 if math.isnan(reading) else min(max(reading - self.typical, -6), 6)
        return math.exp(ratio * min(max((abs(ratio) - _TYPICAL[0]) / (_TYPICAL[1] - _TYPICAL[0]), 0), 1))

    def reading(self, frame: Floats) -> float:
        """Return the log variance at the highest frequencies of a frame's flattest blocks, over the usual.

        The frame is in deviations of the noise. The result is NaN if it shows no noise.
        """
        logs = []
        for ratios in _fine_noise_ratios(self.fitted, frame):
            ratios = np.sort(ratios[ratios > 0])
            if len(flatter := ratios[len(ratios) // 10 : len(ratios) // 2]) > 3:
                logs.append(float(np.log(flatter).sum() / len(flatter)))
        return sum(logs) / len(logs) if logs else math.nan


@planned
def _fine_noise_ratios(fitted: FittedDiffusion, frame: Floats) -> list[Floats]:
    """Return for each channel the variance of some boxes' highest frequencies, over that of its noise.

    It is 0 for a box without any. Of RGB, only the intensity is read.
    """
    boxes, found = patch_boxes(frame.shape[1:], _LEVEL_PIXELS), []
    for channel, tuning in zip(frame, fitted.tunings[: 1 if fitted.opponent else None], strict=False):
        planes = stacked([channel[box] for box in boxes])
        finest = planes = planes.reshape(-1, *planes.shape[-2:])
        if min(planes.shape[1:]) < 3:
            break
        for _ in range(2):
            finest = finest[:, 1:] - finest[:, :-1]
        for _ in range(2):
            finest = finest[:, :, 1:] - finest[:, :, :-1]
        counts, _, energies, _ = Patches(finest.shape, _BOX).energies(finest / 6)
        expected = counts * along_curve(means(planes[:, 1:-1, 1:-1], _BOX), fitted.curve(tuning))
        measured, expected = (totals(each, (1, 2, 2))[1] for each in (energies, expected))
        found.append(measured / np.maximum(expected, 1e-30))
    return found


def typical_frames(readings: np.ndarray) -> np.ndarray | None:
    """Mark the frames that have about the median's noise. Returns None if none clearly has another."""
    known = np.sort(readings[np.isfinite(readings)])
    if not known.size or known[-1] - known[0] < math.log(_CHANGING):
        return None
    return np.abs(readings - known[len(known) // 2]) < _TYPICAL[0]


def steady(frame: Floats) -> float:
    """Return a factor of 1 on a frame's noise variance, for sequences whose noise was given."""
    return 1.0


def changing_noise(clip: np.ndarray, spacing: Sequence[float]) -> Noise:
    """Measure the noise of `(time, *space)` in its frames' differences, if those are even and small.

    Strong compression leaves only a coarse mottle, which in one frame could as well be picture.
    """
    changes, patches = (
        np.diff(clip.astype(np.float64), axis=0) / math.sqrt(2),
        Patches.of(clip.shape[1:], spacing),
    )
    changes /= (spread := float(np.nanstd(clip[0])) or 1.0)
    sums = np.stack([patches.energies(each.reshape(patches.shape)) for each in changes], axis=1)
    counts, squares = (np.array([means(frame, (2, 2, 2)) for frame in sums[k]]) for k in (0, 2))
    energies = squares[squares > 0] / counts[squares > 0]
    if len(energies) < max(counts.size / 2, 50):
        return Noise(0)
    low, middle = np.quantile(energies, [0.2, 0.5])
    if low < 0.35 * middle or middle > 0.2**2:
        return Noise(0)
    calm = np.nan_to_num(np.clip(changes, -2.5 * math.sqrt(middle), 2.5 * math.sqrt(middle)))
    return Noise(math.sqrt(middle) * spread, 0, float(np.nanmedian(clip[0])), _correlation(calm))


def bounded_noise(noise: Noise, clip: np.ndarray) -> Noise | None:
    """Lower a noise to the differences between the frames of `(time, *space)`, if it clearly exceeds them.

    The meter has then taken fine anatomy for correlated noise. Otherwise the result is None.
    """
    clip = clip.astype(np.float64)
    with np.errstate(invalid="ignore"):
        changes = np.diff(clip, axis=0) / np.sqrt(2 * floored(noise, clip.mean(axis=0)))
    changes[~np.isfinite(changes)] = 0
    changing = changes[:, changes.any(axis=0)]
    if changing.size < 2000 or not 0.1 < (share := float(np.mean(changing**2))) < _OVERRATED:
        return None
    return dataclasses.replace(scaled([noise], share)[0], correlation=_correlation(changes))


def _correlation(changes: np.ndarray) -> tuple[float, ...]:
    return tuple(np.clip(neighbour_correlation(changes), 0, 0.9).tolist())


def expected_noise_factors(noise: Noise, patches: Patches) -> NoiseFactors:
    """Predict the noise factors from a noise's correlation, as for white noise after a Gaussian blur."""
    along = zip((0.0, 0.0, 0.0, *noise.correlation)[-3:], patches.sides, strict=True)
    lags = [(value, np.subtract.outer(np.arange(side), np.arange(side))) for value, side in along]
    return NoiseFactors(1.0, float(math.prod(np.sum(value ** (lag * lag)) / len(lag) for value, lag in lags)))


def measured_noise_factors(operation: AlongMotion, clip: np.ndarray) -> NoiseFactors:
    """Measure the noise factors in the differences of aligned frames, unless those are more than noise."""
    averager, expected = operation.averager(clip), operation.noise_factors
    times = np.unique(np.linspace(0, clip.shape[1] - 2, 4).astype(int)).tolist()
    pairs = [averager.compared(0, time, (0, time + 1))[0] for time in times]
    whole = list(map(_differing, pairs))
    energy = np.concatenate([sums[2] / each.apart for sums, each in zip(whole, pairs, strict=True)])
    offset = np.concatenate(
        [sums[1] / math.sqrt(each.apart) for sums, each in zip(whole, pairs, strict=True)]
    )
    if len(energy) < 100:
        return expected
    pixel, patch = float(np.median(energy)) / _MEDIAN_OF_MEAN, float(np.median(offset**2)) / _MEDIAN_SQUARE
    if pixel > _MORE_THAN_NOISE:
        return expected
    if all(each.apart < 1 for each in pairs) and (full := _without_lag(averager, whole)):
        pixel, patch = full, patch * full / pixel
    return NoiseFactors(min(max(pixel, 0.3), _LARGEST_FACTOR), min(max(patch, 0.3), 1.5 * expected.patch))


def _differing(pair: Comparison) -> Floats:
    """Return the sums of the whole patches in which two frames differ."""
    return pair.sums[:, (pair.known == 1) & (pair.sums[2] > 0)]


def _without_lag(averager: Averager, neighbours: list[Floats]) -> float | None:
    """Measure the factor on the variance between a clip's ends, if a detector lags. Otherwise return None.

    Neighbours then differ by less than their noise, so they cannot tell how much of it they have in common
    from how strong it is. A fixed pattern is no lag: it leaves distant frames as alike as near ones.
    """
    if (distance := averager.count - 1) < 3:
        return None
    ends = _differing(averager.compared(0, 0, (0, distance))[0])[2]
    if len(ends) < 100:
        return None
    near, far = (float(np.median(each)) / _MEDIAN_OF_MEAN for each in (np.hstack(neighbours)[2], ends))
    # If a share r of each frame stays in the next, frames n apart differ by 1 − rⁿ of the variance.
    shares = np.linspace(0, 1, 101)
    share = np.interp(far / near, np.polyval(np.ones(distance), shares), shares)
    if not _LAGS[0] < share < _LAGS[1]:
        return None
    factor = near / (1 - float(share))
    return factor if factor < _LARGEST_FACTOR else None  # otherwise the scene itself has changed


def event_features(noise: Noise, noise_factors: NoiseFactors, name: str) -> np.ndarray:
    """Return the inputs of the conditioning code for the search for events.

    They describe only the noise, since statistics of what was removed would take events for noise.
    """
    summary = features((0.0, 0.0, *noise.correlation)[-2:], ALONE, 1, feature_count(name, "sequence"))
    summary[:2] = np.log(noise_factors)
    return summary


def event_code(noise: Noise, noise_factors: NoiseFactors, name: str) -> tuple[float, ...]:
    """Return the conditioning code of the stages that find a channel's events."""
    return coded(event_features(noise, noise_factors, name), name, "sequence")


def tried_on_middle_frame(operation: AlongMotion, clip: np.ndarray) -> Removal:
    """Average and smooth the frame nearest to a clip's middle that is not all holes."""
    known = np.isfinite(clip).reshape(*clip.shape[:2], -1).any(axis=(0, 2))
    time = int(np.argmax(known * np.hanning(len(known) + 2)[1:-1]))
    return operation.removal(clip[:, time], operation.averager(clip), time)


def scaled(noise: Sequence[Noise], factor: float) -> tuple[Noise, ...]:
    """Return the noises with `factor` times their variance."""
    return tuple(
        dataclasses.replace(n, sigma=n.sigma * math.sqrt(factor), gain=n.gain * factor) for n in noise
    )

"""What was taken from planes of an image, set against what their noise accounts for."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter, minimum_filter

from ..calibration.noise import Noise

#: Planes are cut into squares of this side, which are ranked by how much structure the result has there.
_SIDE = 16
#: The shares of the squares that count as flat, and as detailed for a sparse and for a dense specimen.
_FLAT, _DETAILED = 0.3, (0.1, 0.5)
#: With fewer squares, chance would decide.
_LEAST_SQUARES = 12
#: Lost structure shows in the means of this many pixels a side, where noise has mostly cancelled.
_COARSE = 8
#: The widths of the blurs that leave the result's outlines: its finest ones, and those of a square.
_FINE, _OUTLINE = 1, 2
#: Coarse parts of what was removed count as structure if they correlate this much with the result's outlines,
#: or are this many times what the noise accounts for. Speckle is coarser in tissue than beside it.
_LEAST_LIKENESS, _BEYOND_NOISE = 0.2, 1.4
#: benchmarks/trust.py shows how these trade missed faults against false alarms. Structure was lost from this
#: `Removal.excess` on, or if this many times the noise was removed and has this `Removal.likeness`.
_MOST_EXCESS, _MOST_REMOVED, _SOME_LIKENESS = 0.8, 1.2, 0.15
#: Fewer pixels tell nothing.
_LEAST_PIXELS = 400
#: The side of the least constant stretch. Few photons leave shorter ones.
_STRETCH = 9


class Removal(NamedTuple):
    noise: float  #: the noise's deviation, as a root mean square over the pixels
    removed: float  #: the same of the difference
    #: The correlation of the difference with the result's finest outlines; None for a tiny image.
    likeness: float | None = None
    flat: float | None = None  #: in flat squares, the energy removed over that of the noise
    excess: float | None = None  #: in detailed squares, the same at a coarse scale; 0 if it looks like noise

    @property
    def beyond_noise(self) -> bool:
        """Whether clearly more was removed than the noise accounts for."""
        return self.removed > _MOST_REMOVED * self.noise

    @property
    def follows_outlines(self) -> bool:
        return (self.likeness or 0) > _SOME_LIKENESS

    @property
    def holds_structure(self) -> bool:
        if not self.noise:
            return self.removed > 0
        return (self.excess or 0) > _MOST_EXCESS or (self.beyond_noise and self.follows_outlines)


def measure_levels(before: np.ndarray, after: np.ndarray, noise: Noise) -> Removal:
    """Only how strong the noise and the removal are, which is quick. The arguments are as below."""
    return _levels(before, after, noise, _live(before, after))


def _live(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The pixels that hold noise. Among sparse counts an empty stretch does, unless it is padding."""
    dead = constant(before)
    if is_sparse(before):
        dead &= after == before
    return np.isfinite(before) & np.isfinite(after) & ~dead


def _levels(before: np.ndarray, after: np.ndarray, noise: Noise, live: np.ndarray) -> Removal:
    if not live.any():
        return Removal(noise.sigma, 0.0)
    kept = after[live]
    return Removal(math.sqrt(np.mean(noise.variance(kept))), math.sqrt(np.mean((before[live] - kept) ** 2)))


def measure_removal(before: np.ndarray, after: np.ndarray, noise: Noise) -> Removal:
    """Both are `(plane, Y, X)`, with holes as NaN."""
    live = _live(before, after)
    levels = _levels(before, after, noise, live)[:2]
    if live.sum() < _LEAST_PIXELS or not levels[0]:
        return Removal(*levels)
    difference, variance = before - after, np.broadcast_to(noise.variance(after), after.shape)
    filled = np.where(np.isfinite(after), after, after[live].mean())
    weights = 1 / np.sqrt(np.maximum(variance[live], 1e-3 * levels[0] ** 2))
    likeness = _correlation(difference[live] * weights, _outlines(filled, _FINE)[live] * weights)
    expected = _squares(variance).mean(axis=(1, 2))
    usable = _squares(np.isfinite(difference)).all(axis=(1, 2)) & (_squares(live).mean(axis=(1, 2)) > 0.9)
    usable &= expected > 0
    if usable.sum() < _LEAST_SQUARES:
        return Removal(*levels, likeness)
    taken, kept = (
        _squares(each)[usable] / np.sqrt(expected[usable])[:, None, None] for each in (difference, after)
    )
    order = np.argsort(_binned(kept, 4).var(axis=(1, 2)))
    flat = taken[order[: round(_FLAT * len(order))]]
    # Where the noise is coarser than its model says, the flat squares show that too.
    allowed = max(_noise_energy(noise, _COARSE), _least_energy(flat, _COARSE))
    outlines = _squares(_outlines(filled, _OUTLINE))[usable]
    excesses = [0.0]
    for share in _DETAILED:
        chosen = order[-math.ceil(share * len(order)) :]
        if _binned(kept[chosen], _COARSE).var(axis=(1, 2)).mean() < allowed / 4:
            continue  # an empty field, whose outlines are only what is left of the noise
        excess = _least_energy(taken[chosen], _COARSE) / allowed
        # A perfect result lacks all of the noise too, but what it lacks does not follow its outlines.
        if excess > _BEYOND_NOISE or _correlation(taken[chosen], outlines[chosen]) > _LEAST_LIKENESS:
            excesses.append(excess)
    # Among rare counts, the flat squares are those that had none to lose.
    lost = (levels[1] / levels[0]) ** 2 if is_sparse(before) else float(np.mean(flat**2))
    return Removal(*levels, likeness, lost, max(excesses))


def _outlines(planes: np.ndarray, width: float) -> np.ndarray:
    return planes - gaussian_filter(planes, (0, width, width))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sum(first * second) / (np.sqrt(np.sum(first**2) * np.sum(second**2)) or 1))


def constant(planes: np.ndarray) -> np.ndarray:
    """The pixels in stretches of one value, such as padding, a mask or saturation. They hold no noise."""
    if min(planes.shape[1:]) < _STRETCH:
        return np.zeros(planes.shape, bool)
    known, window = np.nan_to_num(planes), (1, _STRETCH, _STRETCH)
    return maximum_filter(maximum_filter(known, window) == minimum_filter(known, window), window)


def is_sparse(planes: np.ndarray) -> bool:
    """Whether the pixels above the least value mostly stand alone, as rare counts do."""
    least = np.fmin.reduce(planes, axis=None)
    beside = planes[..., 1:][planes[..., :-1] > least]
    return bool(beside.size and np.mean(beside == least) > 0.5)


def _squares(planes: np.ndarray) -> np.ndarray:
    count, rows, columns = len(planes), planes.shape[1] // _SIDE, planes.shape[2] // _SIDE
    whole = planes[:, : rows * _SIDE, : columns * _SIDE].reshape(count, rows, _SIDE, columns, _SIDE)
    return whole.swapaxes(2, 3).reshape(-1, _SIDE, _SIDE)


def _binned(squares: np.ndarray, scale: int) -> np.ndarray:
    return squares.reshape(len(squares), _SIDE // scale, scale, _SIDE // scale, scale).mean(axis=(2, 4))


def _least_energy(squares: np.ndarray, scale: int) -> float:
    """The mean square of the means of `scale`² pixels, less two standard errors."""
    means = _binned(squares, scale)
    return float(np.mean(means**2)) / (1 + 2 * math.sqrt(2 / means.size))


def _noise_energy(noise: Noise, scale: int) -> float:
    """The variance of the mean of `scale`² pixels, for noise of variance 1."""
    lags = np.subtract.outer(range(scale), range(scale))
    return math.prod(float(np.mean(each ** (lags**2))) for each in (noise.correlation or (0.0, 0.0))[-2:])

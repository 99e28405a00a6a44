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
#: What was removed counts as structure if it correlates with the result's detail, or is more than the noise.
_LEAST_LIKENESS, _BEYOND_NOISE = 0.1, 1.1
#: The side of the least constant stretch. Few photons leave shorter ones.
_STRETCH = 9


class Removal(NamedTuple):
    noise: float  #: the noise's deviation, as a root mean square over the pixels
    removed: float  #: the same of the difference
    flat: float | None  #: in flat squares, the energy removed over that of the noise
    excess: float | None  #: in detailed squares, the same at a coarse scale; 0 if it looks like noise


def measure_removal(before: np.ndarray, after: np.ndarray, noise: Noise) -> Removal:
    """Both are `(plane, Y, X)`, with holes as NaN."""
    difference, variance = before - after, np.broadcast_to(noise.variance(after), after.shape)
    live = np.isfinite(difference) & ~constant(before)
    if not live.any():
        return Removal(noise.sigma, 0.0, None, None)
    levels = float(np.sqrt(variance[live].mean())), float(np.sqrt(np.mean(difference[live] ** 2)))
    expected = _squares(variance).mean(axis=(1, 2))
    usable = _squares(np.isfinite(difference)).all(axis=(1, 2)) & (_squares(live).mean(axis=(1, 2)) > 0.9)
    usable &= expected > 0
    if usable.sum() < _LEAST_SQUARES:
        return Removal(*levels, None, None)
    taken, kept = (
        _squares(each)[usable] / np.sqrt(expected[usable])[:, None, None] for each in (difference, after)
    )
    order = np.argsort(_binned(kept, 4).var(axis=(1, 2)))
    flat = taken[order[: round(_FLAT * len(order))]]
    # Where the noise is coarser than its model says, the flat squares show that too.
    allowed = max(_noise_energy(noise, _COARSE), _least_energy(flat, _COARSE))
    outlines = _squares(after - gaussian_filter(np.nan_to_num(after), (0, 2, 2)))[usable]
    excesses = [0.0]
    for share in _DETAILED:
        chosen = order[-math.ceil(share * len(order)) :]
        excess = _least_energy(taken[chosen], _COARSE) / allowed
        # A perfect result lacks all of the noise too, but what it lacks does not follow its outlines.
        if excess > _BEYOND_NOISE or _correlation(taken[chosen], outlines[chosen]) > _LEAST_LIKENESS:
            excesses.append(excess)
    return Removal(*levels, float(np.mean(flat**2)), max(excesses))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sum(first * second) / (np.sqrt(np.sum(first**2) * np.sum(second**2)) or 1))


def constant(planes: np.ndarray) -> np.ndarray:
    """The pixels in stretches of one value, such as padding, a mask or saturation. They hold no noise."""
    if min(planes.shape[1:]) < _STRETCH:
        return np.zeros(planes.shape, bool)
    known, window = np.nan_to_num(planes), (1, _STRETCH, _STRETCH)
    return maximum_filter(maximum_filter(known, window) == minimum_filter(known, window), window)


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

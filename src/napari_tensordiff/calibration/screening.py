"""Find a sample's padding and hot pixels, and take them out before its noise is measured."""

import math

import numpy as np

from ..solver.defects import Defects, Outliers, find_outliers, find_padding
from .fitted.boxes import quantiles_of

#: An outlier stands out this many times further than the usual peak of the noise does.
_PEAKS = 6

#: About this many pixels are looked at to learn the usual peak.
_LOOKS = 4000


def screen(patches: np.ndarray, constants: np.ndarray) -> tuple[Defects, bool]:
    """Clean `(patch, *spatial)` in place. `constants` are the values of the patches that did not vary.

    Returns how to know the channel's defects, and whether the sample had outliers.
    """
    if not patches.size:
        return Defects(), False
    padding = _padding(patches, constants)
    _drop_marks(patches)
    defects = Defects(padding, _PEAKS * _usual_peak(patches) or None)
    if defects.outlier is None:
        return defects, False
    found = find_outliers(patches, defects)
    # Noise with a long tail passes the limit too, but seldom by much.
    present = bool(found.excess.size and np.mean(found.excess > 1.7 * defects.outlier) > 0.4)
    if present:
        patches[found.where] = found.usual
    return defects, present


def _padding(patches: np.ndarray, constants: np.ndarray) -> float | None:
    """Find the value of constant regions with a clean edge, and turn those regions into holes.

    Clipped noise and sparse photons have constant regions too, but single other pixels lie all over them.
    """
    middle = patches[..., 1:-1:3, 1:-1]
    flat = (middle == patches[..., 1:-1:3, :-2]) & (middle == patches[..., 1:-1:3, 2:])
    flat &= (middle == patches[..., :-2:3, 1:-1]) & (middle == patches[..., 2::3, 1:-1])
    candidates = np.r_[middle[flat], np.repeat(constants[np.isfinite(constants)], 100)]
    if len(candidates) < 12:
        return None
    values, counts = np.unique(candidates, return_counts=True)
    value = values[counts.argmax()]
    equal = patches == value
    solid = find_padding(equal, range(1, patches.ndim))
    touching, surrounded = np.zeros(patches.shape, bool), np.zeros(patches.shape, np.uint8)
    for axis in -2, -1:
        for near, far in (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]):
            np.moveaxis(touching, axis, 0)[near] |= np.moveaxis(solid, axis, 0)[far]
            np.moveaxis(surrounded, axis, 0)[near] += np.moveaxis(equal, axis, 0)[far]
    edge = np.sum(touching & ~equal)
    if np.sum((surrounded >= 3) & touching & ~equal) > 0.05 * edge:
        return None
    # One empty plane between others is part of the picture.
    if patches.ndim == 4 and value not in constants:
        planes = equal.all(axis=(2, 3))
        if planes.sum(axis=1).max() == 1 and solid[~planes].sum() < 0.1 * solid.sum():
            return None
    patches[solid] = np.nan
    return float(value)


def _drop_marks(patches: np.ndarray) -> None:
    """Turn the marks that detectors leave for bad pixels, such as 2³² − 1, into holes."""
    longest = 1 + int(np.argmax(patches.shape[1:]))
    along = np.moveaxis(patches, longest, -1)
    picked = np.arange(0, math.prod(along.shape[:-1]), max(patches.size // _LOOKS, 1) | 1)
    lines = along[np.unravel_index(picked, along.shape[:-1])]
    changes = np.abs(np.diff(lines))
    if (varying := changes > 0).any():
        usual, far = _median(lines[:, 1:][varying]), 1e5 * _median(changes[varying])
        if not usual - far <= patches.min() <= patches.max() <= usual + far:
            patches[(patches > usual + far) | (patches < usual - far)] = np.nan


def _median(values: np.ndarray) -> float:
    return float(quantiles_of(values, (0.5,))[0])


def _usual_peak(patches: np.ndarray) -> float:
    """How far a pixel that is brighter or darker than its neighbours usually is so."""
    looks = np.arange(0, patches.size, max(patches.size // _LOOKS, 1) | 1)
    excess = Outliers.at(patches, np.unravel_index(looks, patches.shape)).excess
    excess = excess[excess > 0]
    return float(quantiles_of(excess, (0.8,))[0]) if len(excess) >= 10 else 0.0

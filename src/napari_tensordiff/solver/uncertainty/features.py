"""What predicts the error of a result: how busy it is around a pixel, and what was removed there.

All is measured on cells of 2×2 pixels within planes, in units of the local noise.
"""

from collections.abc import Callable

import numpy as np

from ...kernels.simd import Floats
from ..motion.perceptron import logarithms

#: How far the features of a pixel look, within planes and across them.
REACH, PLANE_REACH = 20, 2

#: The number of features of a cell.
FEATURES = 18

#: The distances, in cells, of the binomial filters that follow the first one to give the wide means.
_WIDE_STEPS = 2, 4

#: Empty cells between rows, and between planes. Filters can so run over the flat array without wrapping.
_GAP = 1 + sum(_WIDE_STEPS)

#: Energies far below this share of the noise's variance are all alike.
_FLOOR = 2.0**-12


def cell_levels(after: Floats) -> Floats:
    """The mean of each cell of `(plane, row, column)`, or 0 if it has only holes."""
    known = after == after
    if known.all():
        return _pooled(after) * np.float32(0.25)
    sums = _pooled(np.where(known, after, 0))
    sums /= np.maximum(_pooled(known.astype(np.float32)), 1)
    return sums


def cell_features(
    before: Floats, after: Floats, levels: Floats, variance: Floats, left: Floats | float, volume: bool
) -> Floats:
    """As `(feature, plane, row, column)` of cells, for images `(plane, row, column)` with even sides.

    Holes are NaN. `levels` are the `cell_levels`, `variance` is that of each cell's noise, and `left` the
    share of it that averaging over time has left. In a `volume`, neighbouring planes count too.
    """
    planes, rows, columns = levels.shape
    padded = np.zeros((7, planes, rows + _GAP, columns + _GAP), np.float32)
    cells = np.s_[..., _GAP // 2 : rows + _GAP // 2, _GAP // 2 : columns + _GAP // 2]
    counts, *energies = padded[cells]
    removed = before - after
    holes = np.isnan(removed) if np.isnan(removed.sum()) else None
    clean: Callable[[Floats], Floats] = (lambda x: x) if holes is None else np.nan_to_num
    counts[...] = 1 if holes is None else 1 - _pooled(holes.astype(np.float32)) / 4
    removed, bend = clean(removed), clean(_laplacian(after))
    sums = [
        _pooled(removed * removed),
        np.square(_pooled(removed)),
        _pooled(bend * bend),
        4 * clean(_slopes(levels if holes is None else np.where(counts > 0, levels, np.nan))),
        _pooled(np.square(clean(_second_difference(after, 0)))) if volume else 0,
        _pooled(removed * bend),
    ]
    precision = np.float32(0.25) / variance
    for energy, total in zip(energies, sums, strict=True):
        np.multiply(total, precision, out=energy)

    features = np.empty((FEATURES, planes, rows, columns), np.float32)
    features[10:13] = energies[2:5]
    if volume:
        padded = _second_difference(padded, 1, 2)
    for group, steps in enumerate([(1,), _WIDE_STEPS]):
        for step in steps:
            padded = _binomial(_binomial(padded, step), step * padded.shape[-1])
        weights, *smooth = padded[cells]
        inverse, means = 1 / (weights + np.float32(1e-3)), features[5 * group :][:5]
        for mean, total in zip(means, smooth, strict=False):
            np.multiply(total, inverse, out=mean)
        # What was removed follows the result's curvature where detail was lost.
        features[15 + group] = smooth[5] * inverse / np.sqrt((means[0] + _FLOOR) * (means[2] + _FLOOR))
    features[13], features[14] = variance, left
    features[17] = weights / np.float32(16 ** (1 + len(_WIDE_STEPS)) * (4 if volume else 1))
    logarithms(features[:15], _FLOOR)
    return features


def _pooled(values: Floats) -> Floats:
    pairs = values[:, ::2] + values[:, 1::2]
    return pairs[..., ::2] + pairs[..., 1::2]


def _second_difference(values: Floats, axis: int, middle: float = -2) -> Floats:
    """Each value times `middle`, plus its two neighbours along an axis. The ends are repeated."""
    out = values * np.float32(middle)
    target, source = np.moveaxis(out, axis, 0), np.moveaxis(values, axis, 0)
    target[1:] += source[:-1]
    target[:-1] += source[1:]
    target[0] += source[0]
    target[-1] += source[-1]
    return out


def _laplacian(values: Floats) -> Floats:
    out = _second_difference(values, 1)
    out += _second_difference(values, 2)
    return out


def _slopes(levels: Floats) -> Floats:
    """The squared gradient within planes."""
    out = np.zeros_like(levels)
    out[:, 1:-1] = np.square(levels[:, 2:] - levels[:, :-2])
    out[..., 1:-1] += np.square(levels[..., 2:] - levels[..., :-2])
    return out


def _binomial(values: Floats, step: int) -> Floats:
    """The filter (1, 2, 1) over elements that lie a step apart in memory."""
    flat = values.reshape(-1)
    out = flat + flat
    out[step:] += flat[:-step]
    out[:-step] += flat[step:]
    return out.reshape(values.shape)

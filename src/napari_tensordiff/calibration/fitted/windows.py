"""Statistics of overlapping 4×4 windows, which tell noise from detail where 8×8 blocks are too few or large.

Noise is about equally strong in all windows of one intensity, and its fine and coarse parts are independent.
Detail is strong in some windows and absent in others, in its fine and coarse parts alike.
"""

import math
from functools import cache

import numpy as np

from .boxes import Boxes, chosen, hats, interpolated, positions_among, quantiles_of

_SIDE = 4

#: About this many windows are looked at. They overlap more in a small image.
_WINDOWS = 2500

#: The first columns of the features of each level are logarithms of variances.
WINDOW_READINGS = 5

#: The limits of those logarithms, relative to the rough variance of the sample.
_LEAST, _MOST = -9, 12

_QUANTILES = 0.003, 0.02, 0.1, 0.3, 0.6, 0.9, 0.99
_EIGENVALUES = [0, 1, 3, 7, 11, 14]


def window_statistics(
    planes: np.ndarray, intensities: np.ndarray | None, sign: float, levels: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the features of `(plane, row, column)` for each of some levels of intensity, and overall.

    The `levels` rise, and are those of `sign` times the `intensities`, by default the planes themselves.
    `unit` is the logarithm of a rough variance. Windows that have a hole or do not vary are left out.
    """
    windows = _windows(planes.shape)
    (share, level, *_), coefficients, energies = windows.measured(planes, _parts(), keep_coefficients=True)
    known = share == 1
    if intensities is not None:
        share, level, *_ = windows.measured(intensities, _parts()).moments
        known &= share == 1
    used = known & (energies[2] > 1e-13)
    count = int(np.count_nonzero(used))
    counts = [
        math.log((1 + count) / _WINDOWS) / 2,
        2 * math.sqrt(1 - count / max(int(np.count_nonzero(known)), 1)),
    ]
    if count < 4:
        nothing = np.tile([_LEAST] * WINDOW_READINGS + [0.0] * 3, (len(levels), 1))
        return nothing, np.r_[np.zeros(2 * len(_QUANTILES) + 2 * len(_EIGENVALUES)), counts]

    parts = chosen(energies, used) * math.exp(-unit)
    parts[:2] += 1e-4 * parts[2]
    fine, coarse, energy = parts
    indices = np.arange(float(len(levels)))
    position = positions_among(sign * chosen(level, used), levels + 1e-6 * indices)
    near = hats(position, len(levels), 0.0, 1e-4 / count)
    totals = near.sum(axis=1)
    logs = np.log(parts)
    # Each part is measured where the other is low, so that choosing the flat windows does not bias it.
    of_coarse, of_fine, of_all = 1 / (parts * parts)
    columns = [of_fine, of_coarse, of_all, fine * of_fine, coarse * of_coarse, *logs]
    means = np.array([*columns, logs[2] * logs[2], logs[0] * logs[1]]) @ near.T / totals
    readings = [*np.log(means[3:5] / means[:2]), -np.log(means[2]) / 2, *means[5:7]]
    local = [
        *np.array(readings).clip(_LEAST, _MOST),
        2 * np.sqrt(np.maximum(means[8] - means[7] ** 2, 0) + 0.01) - 1,
        np.arcsinh(3 * (means[9] - means[5] * means[6])),
        np.log1p(totals) / 3,
    ]

    absolute = quantiles_of(logs[2], _QUANTILES)
    relative = quantiles_of(logs[2] - interpolated(position, indices, means[7]), _QUANTILES)
    detail = chosen(coefficients[1:], used)
    spectra = _eigenvalues(detail, 1 / (energy + np.exp(absolute[[2, 5], None])) ** 2) - unit
    overall = 0.4 * np.concatenate([absolute, 2 * relative, *spectra]).clip(_LEAST, _MOST)
    return np.array(local).T, np.concatenate([overall, counts])


def _windows(shape: tuple[int, ...]) -> Boxes:
    """Place about `_WINDOWS` windows in `(plane, row, column)`, or none if the planes are too small."""
    if not shape[0] or min(shape[1:]) < _SIDE:
        return Boxes.of((0, _SIDE, _SIDE), _SIDE, _SIDE)
    size = math.prod(shape)
    step = min(math.ceil(math.sqrt(size / _WINDOWS)), _SIDE)
    return Boxes.of(shape, _SIDE, step, max(round(size / (_WINDOWS * step**2)), 1))


def _eigenvalues(coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Some log variances of the principal components of `(frequency, window)`, for each row of `weights`.

    Streaks and edges leave the least variance to noise.
    """
    covariances = [(coefficients * each) @ coefficients.T / each.sum() for each in weights]
    values = np.linalg.eigvalsh(np.array(covariances))
    return np.log(np.maximum(values[:, _EIGENVALUES], 0) + 1e-7 * values[:, -1:])


@cache
def _parts() -> np.ndarray:
    """The weights `(frequency, part)` that average a window's fine, coarse and all frequencies but 0."""
    rank = np.add.outer(np.arange(_SIDE), np.arange(_SIDE)).ravel()
    parts = np.stack([rank >= _SIDE, (rank > 0) & (rank < _SIDE), rank > 0], axis=1)
    return (parts / parts.sum(axis=0)).astype(np.float32)

"""Statistics of overlapping 4×4 windows, which tell noise from detail where 8×8 blocks are too few or large.

Noise is about equally strong in all windows of one intensity, and its fine and coarse parts are independent.
Detail is strong in some windows and absent in others, in its fine and coarse parts alike.
"""

import math
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
    planes: np.ndarray, intensities: np.ndarray, levels: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Features of `(plane, row, column)` for each of the rising `levels` of `intensities`, and overall.

    `unit` is the logarithm of a rough variance. Windows that have a hole or do not vary are left out.
    """
    pixels, level = _windows(planes), _windows(intensities).mean(axis=1)
    coefficients = (pixels - pixels[:, :1]) @ _cosines()
    squares = coefficients * coefficients
    energy = squares.mean(axis=1)
    known = np.isfinite(energy + level)
    used = known & (energy > 1e-13)
    counts = [math.log((1 + used.sum()) / _WINDOWS) / 2, 2 * math.sqrt(1 - used.sum() / max(known.sum(), 1))]
    if used.sum() < 4:
        nothing = np.tile([_LEAST] * WINDOW_READINGS + [0.0] * 3, (len(levels), 1))
        return nothing, np.r_[np.zeros(2 * len(_QUANTILES) + 2 * len(_EIGENVALUES)), counts]

    scale = math.exp(-unit)
    energy = energy[used].astype(np.float64) * scale
    fine, coarse = (squares[used] @ _rings()).T.astype(np.float64) * scale + 1e-4 * energy
    indices = np.arange(len(levels))
    position = np.interp(level[used], levels + 1e-6 * indices, indices)
    hats = np.maximum(1 - np.abs(position - indices[:, None]), 0) + 1e-4 / len(energy)
    totals = hats.sum(axis=1)
    logs = np.log([fine, coarse, energy])
    # Each part is measured where the other is low, so that choosing the flat windows does not bias it.
    weights = 1 / np.stack([coarse, fine, energy]) ** 2
    columns = [*weights, fine * weights[0], coarse * weights[1], *logs, logs[2] ** 2, logs[0] * logs[1]]
    means = np.array(columns) @ hats.T / totals
    readings = [*np.log(means[3:5] / means[:2]), -np.log(means[2]) / 2, *means[5:7]]
    local = [
        *np.clip(readings, _LEAST, _MOST),
        2 * np.sqrt(np.maximum(means[8] - means[7] ** 2, 0) + 0.01) - 1,
        np.arcsinh(3 * (means[9] - means[5] * means[6])),
        np.log1p(totals) / 3,
    ]

    places = np.multiply(_QUANTILES, len(energy) - 1)
    absolute, relative = (
        np.interp(places, np.arange(len(energy)), np.sort(each))
        for each in (logs[2], logs[2] - np.interp(position, indices, means[7]))
    )
    spectra = [
        _eigenvalues(coefficients[used], 1 / (energy + math.exp(knee)) ** 2) - unit
        for knee in absolute[[2, 5]]
    ]
    overall = [0.4 * np.clip(each, _LEAST, _MOST) for each in (absolute, 2 * relative, *spectra)]
    return np.column_stack(local), np.concatenate([*overall, counts])


def _windows(planes: np.ndarray) -> np.ndarray:
    """As (window, pixel)."""
    if not len(planes) or min(planes.shape[1:]) < _SIDE:
        return np.empty((0, _SIDE**2), planes.dtype)
    step = min(math.ceil(math.sqrt(planes.size / _WINDOWS)), _SIDE)
    planes = planes[:: max(round(planes.size / (_WINDOWS * step**2)), 1)]
    return sliding_window_view(planes, (_SIDE, _SIDE), (1, 2))[:, ::step, ::step].reshape(-1, _SIDE**2)


def _eigenvalues(coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Some log variances of the windows' principal components. Streaks and edges leave the least to noise."""
    weighted = coefficients * np.sqrt(weights / weights.sum())[:, None]
    values = np.linalg.eigvalsh(weighted.T @ weighted)
    return np.log(np.maximum(values[_EIGENVALUES], 0) + 1e-7 * values[-1])


@cache
def _cosines() -> np.ndarray:
    """The orthonormal cosine transform of a window without its mean, as (pixel, frequency)."""
    line = np.cos(np.pi / _SIDE * np.outer(np.arange(_SIDE) + 0.5, np.arange(_SIDE)))
    line /= np.linalg.norm(line, axis=0)
    return np.kron(line, line)[:, 1:].astype(np.float32)


@cache
def _rings() -> np.ndarray:
    """Averages frequencies into the fine and the coarse part, as (frequency, part)."""
    rank = np.add.outer(np.arange(_SIDE), np.arange(_SIDE)).ravel()[1:]
    rings = np.stack([rank >= _SIDE, rank < _SIDE], axis=1)
    return (rings / rings.sum(axis=0)).astype(np.float32)

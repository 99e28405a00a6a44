"""Tell correlated noise from texture, by the cosine spectrum of the flattest blocks.

Both have more power at low frequencies. But noise is equally strong in all flat blocks, and its
spectrum is a product over the axes, whereas white noise under texture leaves a flat floor.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from .noise import autocorrelation

SIDE = 8

#: The correlations of neighbours that are tried; the last is a blur of two pixels.
_CANDIDATES = np.r_[np.arange(0, 0.8, 0.025), np.arange(0.8, 0.941, 0.01)]


class Spectrum(NamedTuple):
    variance: float
    correlation: tuple[float, ...]
    flat: np.ndarray  #: the blocks, and
    band: np.ndarray  #: the frequencies, that the result rests on


def frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The frequency of each coefficient along each axis, where 1 is the highest possible."""
    return list(np.meshgrid(*(np.arange(size) / size for size in shape), indexing="ij"))


def _halves(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    index = np.indices(shape).sum(axis=0)
    return (index % 2 == 0) & (index > 0), index % 2 == 1


def flattest(power: np.ndarray, start: float, stop: float) -> np.ndarray:
    """The mean spectrum of the blocks between two quantiles of flatness."""
    result, halves = np.zeros(power.shape[1:]), _halves(power.shape[1:])
    for judge, measured in halves, halves[::-1]:
        order = np.argsort(power[:, judge].sum(axis=1), kind="stable")
        chosen = order[int(start * len(order)) : math.ceil(stop * len(order))]
        result[measured] = power[chosen].mean(axis=0, dtype=np.float64)[measured]
    return result


@cache
def _expected() -> np.ndarray:
    """Power of noise of variance 1, as (correlation along y, along x, frequency y, x)."""
    basis = dct(np.eye(SIDE), norm="ortho", axis=0)
    covariance = autocorrelation(
        _CANDIDATES[:, None, None], np.subtract.outer(np.arange(SIDE), np.arange(SIDE))
    )
    line = np.einsum("ki,rij,kj->rk", basis, covariance, basis)
    return line[:, None, :, None] * line[None, :, None, :]


def _fit(measured: np.ndarray, band: np.ndarray, floor: float) -> tuple[float, tuple[float, ...]]:
    """The variance and correlations that, on top of a white floor, explain a band best."""
    shapes, above = _expected()[..., band], np.maximum(measured[band] - floor, 1e-3 * floor)
    weights = (above / measured[band]) ** 2
    variances = np.exp(np.average(np.log(above / shapes), axis=-1, weights=weights))
    errors = (np.log((variances[..., None] * shapes + floor) / measured[band]) ** 2).sum(axis=-1)
    y, x = np.unravel_index(errors.argmin(), errors.shape)
    return float(variances[y, x]), (float(_CANDIDATES[y]), float(_CANDIDATES[x]))


def fit_spectrum(power: np.ndarray, rounding: float, total: float, coarse: bool) -> Spectrum:
    """The noise in blocks of squared coefficients.

    `rounding` is the variance that quantisation adds, and `total` that of the whole image. `coarse`
    says that many blocks are nearly constant, so that the flattest ones are not typical.
    """
    fy, fx = frequencies(power.shape[1:])
    radius = np.hypot(fy, fx)
    high, middle = radius >= 0.85 * radius.max() / math.sqrt(2), (radius > 0.3) & (radius < 0.7)
    if coarse or len(power) < 16 or not middle.any():
        measured = power.mean(axis=0, dtype=np.float64)
        # What varies in a clean drawing is its edges, and they are far from white.
        drawing = coarse and measured[(radius > 0) & (radius <= 0.3)].sum() > 4 * measured[high].mean() * 7
        return Spectrum(
            0.0 if drawing else float(measured[high].mean()), (0, 0), np.ones(len(power), bool), high
        )

    # Take the flattest blocks, and then more for as long as they are no rougher.
    share = min(max(0.03, 60 / len(power)), 0.5)
    measured = flattest(power, 0, share)
    lowest, tolerance = measured[middle].mean(), 1.04 + 0.5 / math.sqrt(share * len(power))
    even = flattest(power, share, min(4 * share, 1))[middle].mean() < 1.25 * tolerance * lowest
    while share < 0.4 and (wider := flattest(power, 0, 2 * share))[middle].mean() < tolerance * lowest:
        share, measured = 2 * share, wider
    energy = power[:, radius > 0].sum(axis=1)
    flat = energy <= np.quantile(energy, share)
    white = Spectrum(float(measured[high].mean()), (0, 0), flat, high)
    if power.shape[1:] != (SIDE, SIDE) or measured[radius > 0].min() <= 0:
        return white

    # Strongly correlated noise leaves next to nothing at the highest frequencies.
    floor = float(measured[(fy > 0.7) & (fx > 0.7)].mean())
    if measured[middle].mean() > 12 * floor and (even or floor < 2 * rounding):
        variance, correlation = _fit(measured, radius > 0.2, floor)
        if variance < 0.6 * total and max(correlation) < _CANDIDATES[-1]:
            return Spectrum(variance + floor, correlation, flat, middle)
        return white._replace(variance=floor)

    # Weakly correlated noise shows as a slope along the outermost rows, which hold the least texture.
    rim = np.maximum(fy, fx) > 0.7
    variance, correlation = _fit(measured, rim, 0.0)
    significant = max(correlation) > 0.04 + 0.6 / math.sqrt(share * len(power))
    if significant and (even or measured[middle].mean() < 4 * floor) and variance < total:
        return Spectrum(variance, correlation, flat, rim)
    corner = (fy > 0.6) & (fx > 0.6)
    return white._replace(variance=float(measured[corner].mean())) if significant else white

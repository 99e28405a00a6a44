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
from .ranking import SIDE, Ranking

#: The correlations of neighbours that are tried; the last is a blur of two pixels.
_CANDIDATES = np.r_[np.arange(0, 0.8, 0.025), np.arange(0.8, 0.941, 0.01)]


class Spectrum(NamedTuple):
    variance: float
    correlation: tuple[float, ...]
    flat: np.ndarray  #: the blocks, and
    band: np.ndarray  #: the frequencies, that the result rests on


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


def is_band_limited(ranking: Ranking, rounding: float) -> bool:
    """Whether the highest frequencies hold little but the variance of rounding, and the middle ones more."""
    if ranking.power.shape[1:] != (SIDE, SIDE):
        return False
    bands, measured = ranking.bands, ranking.between(0, 0.5) / max(rounding, 1e-30)
    return bool(np.median(measured[bands.rim]) < 4 and measured[bands.middle].mean() > 5)


def fit_spectrum(ranking: Ranking, total: float, coarse: bool, compressed: bool) -> Spectrum:
    """The noise in blocks of squared coefficients, where `total` is the variance of the whole image.

    `coarse` is as in `Blocks`, and `compressed` says that the image has been through JPEG.
    """
    bands = ranking.bands
    if coarse or len(ranking) < 16 or not ranking.between(0, 0.03)[bands.middle].any():
        return Spectrum(
            float(ranking.power[:, bands.high].mean()), (0, 0), np.ones(len(ranking), bool), bands.high
        )

    start, stop, uneven = (0.1, 0.6, 1.0) if compressed else _noise_quantiles(ranking)
    measured, flat = ranking.between(start, stop), ranking.flattest(stop)
    white = Spectrum(float(measured[bands.high].mean()), (0, 0), flat, bands.high)
    if ranking.power.shape[1:] != (SIDE, SIDE) or measured.ravel()[1:].min() <= 0:
        return white

    # Strongly correlated noise leaves next to nothing at the highest frequencies.
    floor = float(measured[bands.corner].mean())
    steepness = measured[bands.middle].mean() / floor
    if compressed or (steepness > 12 and uneven < 1.2):
        variance, correlation = _fit(measured, bands.middle, floor)
        # A picture that is a smooth random field looks the same, unless its grain is under a pixel.
        if max(correlation) < (_CANDIDATES[-1] if variance < 0.6 * total else 0.74):
            return Spectrum(variance + floor, correlation, flat, bands.middle)
        return white._replace(variance=floor)

    # Weakly correlated noise shows as a slope along the outermost rows, which hold the least texture.
    variance, correlation = _fit(measured, bands.rim, 0.0)
    if max(correlation) < 0.06 + 0.6 / math.sqrt((stop - start) * len(ranking)):
        return white
    if uneven < (1.5 if steepness < 5 else 1.2) and variance < 1.5 * total:
        return Spectrum(variance, correlation, flat, bands.rim)
    return white._replace(variance=floor)


def _noise_quantiles(ranking: Ranking) -> tuple[float, float, float]:
    """The quantiles of flatness between which blocks hold only noise, and how uneven the flattest are."""
    share = min(max(0.03, 60 / len(ranking)), 0.5)
    first, bands, tilt = ranking.between(0, share), ranking.bands, ranking.tilt

    # Noise that varies from place to place, as in CT, gets stronger without changing its colour.
    typical = None
    for stop in (0.2, 0.3, 0.4, 0.5, 0.6, 0.7) if share < 0.1 and tilt(first) < 3.5 else ():
        spectrum = ranking.between(stop - 0.12, stop)
        if tilt(spectrum) > min(3.5, 1.25 * tilt(first)):
            break
        if spectrum[bands.high].mean() > 1.5 * first[bands.high].mean():
            typical = stop / 2, stop, 1.0
    if typical:
        return typical

    # Otherwise take the flattest blocks, and then more for as long as they are no rougher.
    limit = first[bands.middle].mean() * (1.04 + 0.5 / math.sqrt(share * len(ranking)))
    uneven = ranking.between(share, min(4 * share, 1))[bands.middle].mean() / limit
    while share < 0.4 and ranking.between(0, 2 * share)[bands.middle].mean() < limit:
        share *= 2
    return 0, share, uneven

"""Loops over the residual (misfit) of channels after a fit. Each row of an array is one channel's pixels."""

import numpy as np

from ..compile import kernel
from ..simd import Floats

#: The variance of the noise never falls below this share of that at a channel's mean.
LEAST_VARIANCE = 0.03

#: Between these many deviations a misfit goes from noise to signal, in one channel of one pixel.
PIXEL_LIMITS = 5.0, 7.0

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def mark_holes(values: Floats, factors: Floats, largest: float, missing: Floats, fill: float) -> None:
    """Scale each row. Put `fill` where the result is not within ±`largest`, and count that in `missing`."""
    limit, hole = np.float32(largest), np.float32(fill)
    for k in range(len(values)):
        row, factor = values[k], factors[k]
        for x in range(len(row)):
            value = row[x] * factor
            known = abs(value) < limit
            row[x] = value if known else hole
            missing[x] += _ZERO if known else _ONE


@kernel
def standardise(values: Floats, fit: Floats, gains: Floats, strength: float, moments: Floats) -> None:
    """Turn `values` into their misfit in deviations of the noise, and `fit` into that deviation.

    The noise has the variance 1 + gain × fit. The square of one photon, which is `gain` high, is added to it,
    so that a lone photon never looks like a misfit. Both results are 0 where a value is NaN. The variance
    that noise alone gives the misfit is added to `moments[0]`, and its square to `moments[1]`.
    """
    first, second, factor, least = moments[0], moments[1], np.float32(strength), np.float32(LEAST_VARIANCE)
    for k in range(len(values)):
        row, own, gain = values[k], fit[k], gains[k]
        for x in range(len(row)):
            variance = factor * max(_ONE + gain * own[x], least)
            deviation, known = np.sqrt(variance + gain * gain), row[x] == row[x]
            inverse = _ONE / deviation
            expected = variance * inverse * inverse if known else _ZERO
            row[x] = (row[x] - own[x]) * inverse if known else _ZERO
            own[x] = deviation if known else _ZERO
            first[x] += expected
            second[x] += expected * expected


@kernel
def add_squares(rows: Floats, sums: Floats, largest: Floats) -> None:
    """For each pixel, add the squares of the rows to `sums`, and raise `largest` to the greatest of them."""
    for k in range(len(rows)):
        row = rows[k]
        for x in range(len(row)):
            square = row[x] * row[x]
            sums[x] += square
            largest[x] = square if square > largest[x] else largest[x]


@kernel
def add_products(first: Floats, second: Floats, sums: Floats) -> None:
    """For each pixel, add the products of the rows of two arrays to `sums`."""
    for k in range(len(first)):
        one, other = first[k], second[k]
        for x in range(len(one)):
            sums[x] += one[x] * other[x]


@kernel
def keep_noise(misfit: Floats, deviations: Floats, share: Floats) -> None:
    """Reduce `misfit` to its part that is noise, in the units that it had before `standardise`.

    For each pixel, that is a `share` of it. A value that is far out by itself is signal as a whole.
    """
    high, slope = np.float32(PIXEL_LIMITS[1]), np.float32(1 / (PIXEL_LIMITS[1] - PIXEL_LIMITS[0]))
    for k in range(len(misfit)):
        row, deviation = misfit[k], deviations[k]
        for x in range(len(row)):
            usual = min(max((high - abs(row[x])) * slope, _ZERO), _ONE)
            row[x] *= share[x] * usual * deviation[x]

"""The passes over what a fit leaves of some channels. Each row of an array holds one channel's pixels."""

import numpy as np

from ..compile import kernel, piece
from ..simd import Floats

#: The variance of the noise never falls below this share of that at a channel's mean.
LEAST_VARIANCE = 0.03

#: Between these many deviations a misfit goes from noise to signal: in one pixel, and in the sum over a box.
PIXEL_LIMITS, BOX_LIMITS = (5.0, 7.0), (4.5, 6.0)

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
def add_products(misfit: Floats, boxes: Floats, sums: Floats) -> None:
    """With m a pixel's misfit and n the sum of its neighbours', add m·m, n·n and m·n to `sums`."""
    own, around, common = sums[0], sums[1], sums[2]
    for k in range(len(misfit)):
        row, box = misfit[k], boxes[k]
        for x in range(len(row)):
            m, n = row[x], box[x] - row[x]
            own[x] += m * m
            around[x] += n * n
            common[x] += m * n


@piece
def _below(value: float, limits: tuple[float, float]) -> np.float32:
    """1 for a value within ±low, 0 beyond ±high, and a straight line between."""
    low, high = limits
    return min(max((np.float32(high) - np.float32(abs(value))) * np.float32(1 / (high - low)), _ZERO), _ONE)


@kernel
def keep_noise(misfit: Floats, boxes: Floats, deviations: Floats, verdicts: Floats) -> None:
    """Turn `misfit` into its part that is noise, in the units that it had before `standardise`.

    The rows of `verdicts` give, for each pixel: the factor on its neighbours' misfit that is signal, the
    share of the rest that is noise, and 1 over the deviation of the sum of its box.
    """
    along, share, inverse = verdicts[0], verdicts[1], verdicts[2]
    for k in range(len(misfit)):
        row, box, deviation = misfit[k], boxes[k], deviations[k]
        for x in range(len(row)):
            noise = (row[x] - along[x] * (box[x] - row[x])) * share[x] * deviation[x]
            row[x] = noise * _below(row[x], PIXEL_LIMITS) * _below(box[x] * inverse[x], BOX_LIMITS)

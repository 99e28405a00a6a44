"""How the variance of the noise depends on intensity."""

import math

import numpy as np

from ..noise import Noise

#: A curve goes on for this many times the range over which it was measured.
_REACH = 100

#: A variance that changes by less than this factor is reported as constant, and a weaker correlation as none.
_LEAST_RATIO, LEAST_CORRELATION = 1.4, 0.1

#: More doubt than this is about the level of the whole curve, and says nothing of its slope.
_MOST_DOUBT = 0.25


def extended(levels: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve in rising order of level, with one more point far beyond each end.

    Small bright objects are brighter than any block. Where the variance clearly rises towards an
    end, it therefore goes on rising.
    """
    order = slice(None, None, 1 if levels[0] <= levels[-1] else -1)
    levels, variances = levels[order], variances[order]
    middle = [(len(levels) - 1) // 2, len(levels) // 2]
    level, variance = levels[middle].mean(), variances[middle].mean()
    sigma = math.sqrt(variance)
    levels = np.maximum.accumulate(levels) + 1e-3 * sigma * (np.arange(len(levels)) - np.mean(middle))
    ends, reach = [0, -1], _REACH * (levels[-1] - levels[0] + sigma)
    rise = np.maximum(variances[ends] - 1.3 * variance, 0)
    low, high = variances[ends] + reach * rise / (np.abs(levels[ends] - level) + sigma)
    return np.r_[levels[0] - reach, levels, levels[-1] + reach], np.r_[low, variances, high]


def straightened(
    levels: np.ndarray,
    variances: np.ndarray,
    clipped: np.ndarray,
    correlation: np.ndarray,
    doubt: float,
) -> Noise:
    """The `Noise` closest to a measured curve. Levels with a `clipped` share of pixels count little.

    `doubt` is the expected error of each log variance. A slope that it could explain is left out.
    """
    correlation = np.where(correlation < LEAST_CORRELATION, 0, np.minimum(correlation, 0.95))
    weights = (1 / (clipped + 0.03)) ** 2 * np.hanning(len(levels) + 4)[2:-2]
    # Among sparse counts the least value is common everywhere, without being clipped.
    sparse = clipped.min() > 0.2
    trusted = sparse | (clipped <= max(clipped.min() + 0.1, np.sort(clipped)[2]))
    weights *= trusted
    typical = math.exp(np.average(np.log(variances), weights=weights))
    centre, span = np.average(levels, weights=weights), np.ptp(levels)
    if np.ptp(levels[trusted]) > 1e-3 * math.sqrt(typical):
        position = (levels - centre) / span
        slope, middle = np.polyfit(position, variances / typical, 1, w=np.sqrt(weights) * typical / variances)
        lowest, highest = np.sort(middle + slope * position[trusted])[[0, -1]]
        if highest > _LEAST_RATIO * math.exp(2 * min(doubt, _MOST_DOUBT)) * lowest:
            # The line goes on into the clipped end, down to a tenth of the least variance that was measured.
            floor = variances.min() / typical / 10
            offset = centre + (floor - middle) / slope * span
            return Noise(math.sqrt(floor * typical), slope * typical / span, offset, tuple(correlation))
    return Noise(math.sqrt(typical), 0, centre, tuple(correlation))

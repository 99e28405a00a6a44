"""A soft χ² test: how clearly a sum of squares exceeds noise. It is soft so that rounding makes no seams."""

import numpy as np

from ...kernels.simd import Floats

#: Two significance levels, as −ln of the chance that noise exceeds the bound. Below the first bound a sum of
#: squares is noise, and above the second it is signal.
LEVELS = 7.0, 12.0

#: The levels for tests in which a false positive only leaves the noise of a few pixels.
LENIENT = 4.0, 7.0


def bounds(
    expected: Floats | float, each: Floats | float, levels: tuple[float, float] = LEVELS
) -> list[Floats]:
    """Return the bound at each level on a sum of squares with this mean, whose terms have variance `each`.

    They are those of Laurent and Massart (2000) on the tail of χ².
    """
    return [expected + 2 * np.sqrt(expected * each * level) + 2 * each * level for level in levels]


def significance(squares: Floats, expected: Floats | float, each: Floats | float) -> Floats:
    """Return 0 where a sum of squares is noise with the mean `expected`, rising to 1 where it is signal."""
    return ramp(squares, *bounds(expected, each))


def ramp(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """0 up to `low`, 1 from `high` on, and linear in between."""
    return np.clip((values - low) / (high - low), 0, 1)

"""How clearly a sum of squares is more than noise. It changes gradually, so that rounding makes no seams."""

import numpy as np

from ...kernels.simd import Floats

#: Noise exceeds the bound on a sum of squares with a chance of exp(−these). Below the first the sum is
#: noise, and above the second it is signal.
LEVELS = 7.0, 12.0

#: The same where a false find costs only the noise of a few pixels.
LENIENT = 4.0, 7.0


def bounds(
    expected: Floats | float, each: Floats | float, levels: tuple[float, float] = LEVELS
) -> list[Floats]:
    """Between which a sum of squares goes from noise to signal, if `each` term has that variance.

    They are those of Laurent and Massart (2000) on the tail of χ².
    """
    return [expected + 2 * np.sqrt(expected * each * level) + 2 * each * level for level in levels]


def significance(squares: Floats, expected: Floats | float, each: Floats | float) -> Floats:
    """From 0 to 1, as a sum of squares exceeds its `expected` value."""
    return ramp(squares, *bounds(expected, each))


def ramp(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """0 up to `low`, 1 from `high` on, and linear in between."""
    return np.clip((values - low) / (high - low), 0, 1)

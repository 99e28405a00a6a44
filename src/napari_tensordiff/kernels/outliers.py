"""The quick test for hot and dead pixels."""

import numpy as np

from .compile import kernel, piece
from .simd import row


@piece
def _lower(a: float, b: float) -> float:
    """Return the smaller number, ignoring NaN, as `np.fmin` does."""
    return a if a < b or b != b else b


@piece
def _higher(a: float, b: float) -> float:
    return a if a > b or b != b else b


@kernel
def mark_likely(padded: np.ndarray, limit: np.ndarray, out: np.ndarray) -> None:
    """Mark the pixels that exceed a neighbour along both axes of a plane by a limit, or fall short by it.

    `padded` is `(plane, y, x)` with a margin of one pixel, and `limit` holds one value of its type.
    """
    most = limit[0]
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            above, line, below = (
                row(padded, (z, y, 1)),
                row(padded, (z, y + 1, 0)),
                row(padded, (z, y + 2, 1)),
            )
            marks = row(out, (z, y, 0))
            for x in range(out.shape[2]):
                low = _higher(_lower(line[x], line[x + 2]), _lower(above[x], below[x]))
                high = _lower(_higher(line[x], line[x + 2]), _higher(above[x], below[x]))
                marks[x] = (line[x + 1] - low > most) | (high - line[x + 1] > most)

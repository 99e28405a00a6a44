"""The peak of the circular correlation of two frames."""

import numpy as np

from ..compile import kernel, piece
from ..simd import Floats, row
from .boxes import Sides


@piece
def _deviation(values: Floats) -> float:
    flat, total, squares = row(values, (0, 0, 0)), 0.0, 0.0
    for k in range(values.size):
        total, squares = total + flat[k], squares + np.float64(flat[k]) * flat[k]
    return np.sqrt(max(squares / values.size - (total / values.size) ** 2, 0.0))


@kernel
def locate_peak(scores: Floats, reach: Sides, sides: Sides, clear: float, out: Floats) -> None:
    """Set `out` to the shift with the highest score, or to 0 unless that is `clear` deviations high.

    `scores` are for shifts by boxes of these `sides`, with the negative ones at the end of each axis. They
    are searched as far as `reach`, and a parabola places the peak between two boxes.
    """
    peak = -reach[0], -reach[1], -reach[2]
    for z in range(-reach[0], reach[0] + 1):
        for y in range(-reach[1], reach[1] + 1):
            for x in range(-reach[2], reach[2] + 1):
                peak = (z, y, x) if scores[z, y, x] > scores[peak] else peak
    out[:] = 0
    if peak == (0, 0, 0) or scores[peak] < clear * _deviation(scores):
        return
    (z, y, x), at = peak, scores[peak]
    for axis in range(3):
        shift, a, b, c = float(peak[axis]), int(axis == 0), int(axis == 1), int(axis == 2)
        if abs(shift) < reach[axis]:
            before, after = scores[z - a, y - b, x - c], scores[z + a, y + b, x + c]
            shift += (after - before) / (np.float32(2) * (at + at - before - after) + np.float32(1e-9))
        out[axis] = shift * sides[axis]

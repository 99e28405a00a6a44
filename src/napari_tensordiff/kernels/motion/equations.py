"""Lucas and Kanade's equations for the shifts of cells. Arrays are `(entry, cell)`.

A symmetric matrix is its upper triangle, row by row, and a system is that followed by its right side.
"""

import numpy as np

from ..compile import kernel, piece
from ..simd import Floats

#: The longest step, in pixels. The equations hold no further.
_LONGEST = 3


@piece
def _entry(count: int, i: int, j: int) -> int:
    low, high = min(i, j), max(i, j)
    return low * count - low * (low + 1) // 2 + high


@kernel
def weigh(misfit: Floats, tolerated: Floats, weights: Floats, out: Floats) -> None:
    """Lower the weights of cells that fit badly. One outside the frame has none."""
    for c in range(len(out)):
        out[c] = weights[c] / (tolerated[c] + misfit[c]) if misfit[c] >= 0 else np.float32(0)


@kernel
def assemble(tensor: Floats, pull: Floats, shifts: Floats, weights: Floats, out: Floats) -> None:
    """Set `out` to each cell's weighted system. It is for the whole shift, so unlike cells can be pooled."""
    count, entries = len(pull), len(tensor)
    for k in range(entries):
        for c in range(len(weights)):
            out[k, c] = weights[c] * tensor[k, c]
    for i in range(count):
        side = out[entries + i]
        for c in range(len(weights)):
            side[c] = -weights[c] * pull[i, c]
        for j in range(count):
            matrix, shift = out[_entry(count, i, j)], shifts[j]
            for c in range(len(weights)):
                side[c] += matrix[c] * shift[c]


@piece
def _near(value: float, before: float) -> float:
    return min(max(value, before - _LONGEST), before + _LONGEST)


@kernel
def solve(system: Floats, inertia: float, shifts: Floats) -> None:
    """Move `shifts` to the solutions. Where those are uncertain, `inertia` keeps them near where they are."""
    for k in range(shifts.shape[1]):
        if len(shifts) == 2:
            hold = inertia + 0.02 * (system[0, k] + system[2, k])
            a, b, d = system[0, k] + hold, system[1, k], system[2, k] + hold
            p, q = system[3, k] + hold * shifts[0, k], system[4, k] + hold * shifts[1, k]
            scale = 1 / (a * d - b * b)
            shifts[0, k] = _near((d * p - b * q) * scale, shifts[0, k])
            shifts[1, k] = _near((a * q - b * p) * scale, shifts[1, k])
        else:
            hold = inertia + 0.02 * (system[0, k] + system[3, k] + system[5, k])
            a, b, c = system[0, k] + hold, system[1, k], system[2, k]
            d, e, f = system[3, k] + hold, system[4, k], system[5, k] + hold
            p, q = system[6, k] + hold * shifts[0, k], system[7, k] + hold * shifts[1, k]
            r = system[8, k] + hold * shifts[2, k]
            df, ce, be = d * f - e * e, c * e - b * f, b * e - c * d
            af, bc, ad, scale = a * f - c * c, b * c - a * e, a * d - b * b, 1 / (a * df + b * ce + c * be)
            shifts[0, k] = _near((df * p + ce * q + be * r) * scale, shifts[0, k])
            shifts[1, k] = _near((ce * p + af * q + bc * r) * scale, shifts[1, k])
            shifts[2, k] = _near((be * p + bc * q + ad * r) * scale, shifts[2, k])

"""Linear maps of images whose pixels lie flat, one channel in each row of a contiguous array."""

import numpy as np

from ..compile import kernel
from ..simd import Floats, Indices

#: This many pixels of every row are mixed at a time, so that they stay in the cache.
_BLOCK = 512


@kernel
def add_product(matrix: Floats, rows: Floats, out: Floats) -> None:
    """`out += matrix @ rows`, on one thread. BLAS would start threads of its own."""
    last, zero = len(rows) - 1, np.float32(0)
    for start in range(0, out.shape[1], _BLOCK):
        stop = start + _BLOCK
        for i in range(len(out)):
            target = out[i, start:stop]
            for j in range(0, len(rows), 4):
                a, b = rows[j, start:stop], rows[min(j + 1, last), start:stop]
                c, d = rows[min(j + 2, last), start:stop], rows[min(j + 3, last), start:stop]
                p, q = matrix[i, j], matrix[i, j + 1] if j + 1 <= last else zero
                r, s = (
                    matrix[i, j + 2] if j + 2 <= last else zero,
                    matrix[i, j + 3] if j + 3 <= last else zero,
                )
                for x in range(len(target)):
                    target[x] += p * a[x] + q * b[x] + r * c[x] + s * d[x]


@kernel
def sum_neighbours(values: Floats, out: Floats, stride: int, radius: int) -> None:
    """Sum each of some flat values and those up to `radius`, 1 or 2, strides away. The ends become 0."""
    edge = radius * stride
    out[:edge] = 0
    out[len(out) - edge :] = 0
    target, own = out[edge : len(out) - edge], values[edge:]
    before, after, beyond = values[edge - stride :], values[edge + stride :], values[2 * edge :]
    if radius == 1:
        for x in range(len(target)):
            target[x] = before[x] + own[x] + after[x]
    else:
        for x in range(len(target)):
            target[x] = (values[x] + before[x]) + own[x] + (after[x] + beyond[x])


@kernel
def to_knots(fine: Floats, knots: Floats, below: Indices, shares: Floats) -> None:
    """The transpose of `from_knots`: add each value to the two knots that it lies between."""
    for i in range(len(fine)):
        for j in range(fine.shape[1]):
            source, lower, upper = fine[i, j], knots[i, below[j]], knots[i, below[j] + 1]
            share, rest = shares[j], np.float32(1) - shares[j]
            for x in range(len(source)):
                lower[x] += rest * source[x]
                upper[x] += share * source[x]


@kernel
def from_knots(knots: Floats, fine: Floats, below: Indices, shares: Floats) -> None:
    """Interpolate along the middle of three axes. Place j lies `shares[j]` beyond the knot `below[j]`."""
    for i in range(len(fine)):
        for j in range(fine.shape[1]):
            target, lower, upper = fine[i, j], knots[i, below[j]], knots[i, below[j] + 1]
            share, rest = shares[j], np.float32(1) - shares[j]
            for x in range(len(target)):
                target[x] = rest * lower[x] + share * upper[x]

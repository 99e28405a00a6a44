"""Linear maps of images whose pixels lie flat, one channel in each row of a contiguous array."""

import numpy as np

from ..compile import kernel
from ..simd import LANES, Floats, Indices, load, row, store

#: This many pixels of every row are mixed at a time, so that they stay in the cache.
_BLOCK = 512


@kernel
def add_product(matrix: Floats, rows: Floats, out: Floats) -> None:
    """`out += matrix @ rows`, on one thread. BLAS would start threads of its own."""
    last, whole = len(out) - 1, out.shape[1] // (2 * LANES) * 2 * LANES
    for start in range(0, whole, _BLOCK):
        for i in range(0, len(out), 4):  # past the last row, that one is computed and stored again
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a, b, c, d = row(out, (i, 0)), row(out, (j, 0)), row(out, (k, 0)), row(out, (m, 0))
            for x in range(start, min(start + _BLOCK, whole), 2 * LANES):
                y = x + LANES
                a0, b0, c0, d0 = load(a, x), load(b, x), load(c, x), load(d, x)
                a1, b1, c1, d1 = load(a, y), load(b, y), load(c, y), load(d, y)
                for n in range(len(rows)):
                    source = row(rows, (n, 0))
                    first, second = load(source, x), load(source, y)
                    p, q, r, s = matrix[i, n], matrix[j, n], matrix[k, n], matrix[m, n]
                    a0, b0, c0, d0 = a0 + p * first, b0 + q * first, c0 + r * first, d0 + s * first
                    a1, b1, c1, d1 = a1 + p * second, b1 + q * second, c1 + r * second, d1 + s * second
                for target, low, high in (a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1):
                    store(target, x, low)
                    store(target, y, high)
    for i in range(len(out)):
        for n in range(len(rows)):
            for x in range(whole, out.shape[1]):
                out[i, x] += matrix[i, n] * rows[n, x]


@kernel
def spread_boxes(
    rows: Floats, pixels: Indices, centres: Indices, weights: Floats, box: Indices, flat: Floats, out: Floats
) -> None:
    """Sum some boxes, and give each pixel the weighted total of the boxes in which it lies.

    `rows` and `out` hold the flat positions `pixels`; all others count as 0. A box is a centre plus the
    offsets `box`. `flat` is two whole rows to work in, of which the first is 0 at those other positions.
    """
    values, sums = flat[0], flat[1]
    for k in range(len(rows)):
        for n, pixel in enumerate(pixels):
            values[pixel], sums[pixel] = rows[k, n], 0
        for n, centre in enumerate(centres):
            total = np.float32(0)
            for offset in box:
                total += values[centre + offset]
            for offset in box:
                sums[centre + offset] += weights[n] * total
        for n, pixel in enumerate(pixels):
            out[k, n] = sums[pixel]


@kernel
def sum_neighbours(values: Floats, out: Floats, stride: int, radius: int) -> None:
    """Sum each value of a flat array with those up to `radius` (1 or 2) strides away. The ends become 0."""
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

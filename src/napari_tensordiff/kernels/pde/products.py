"""Outer products of the gradient, for one row of cells.

A cell lies between 2×2 (×2) pixels. Its gradient is the mean difference along its edges; an edge that
ends in a hole counts as flat. Components are stored diagonal first, `n` apart: (yy, xx, yx) or
(zz, yy, xx, zy, zx, yx).

`gains` has a row (gain, slope, intercept, source) for each channel. The channel counts with the weight
gain / (1 + max(slope·level + intercept, 0)), where level is the cell's mean in channel `source`. That is
the gradient of the variance-stabilised image.
"""

import numpy as np

from ..compile import piece
from ..simd import LANES, Floats, Row, Vector, if_less, leading, load, prefetch, row, splat, store, unless_nan
from .block import CHECKERBOARD, FIRST

#: Added and taken off again, it rounds to 0 what would later square to a subnormal number, which is slow.
_FLOOR = 1e-5


@piece
def cell_row(block: Floats, channel: int, plane: int, line: int) -> Row:
    """The pixel row that borders a row of cells, from its left ghost on. Indices are clamped."""
    plane = min(max(plane, 0), block.shape[1] - 1)
    line = min(max(line, 0), block.shape[2] - 1)
    return row(block, (channel, plane, line, FIRST - 1))


@piece
def _edge(start: Vector, end: Vector) -> Vector:
    difference = end - start
    return unless_nan(difference, difference)


@piece
def _gain(block: Floats, gains: Floats, channel: int, rows: tuple[Row, ...], x: int, factor: float) -> Vector:
    """Return `factor` times a channel's weight in the tensor, at the local intensity."""
    gain, slope, intercept, source = leading(row(gains, (channel, 0)), 4)
    gain *= np.float32(factor)
    if slope == 0:
        return splat(gain)
    at, level = x + int(source) * (block.strides[0] >> 2), splat(0)
    for corner in rows:
        level += load(corner, at) + load(corner, at + 1)
    excess = level * (slope / (2 * len(rows))) + intercept
    return gain / (1 + if_less(0, excess, excess, 0))


@piece
def products2(block: Floats, gains: Floats, plane: int, line: int, out: Row, n: int) -> None:
    """Write the gradient's outer product, summed over the channels, for a row of 2-D cells."""
    top, bottom = cell_row(block, 0, plane - 1, 0), cell_row(block, 0, plane, 0)
    for x in range(0, n, LANES):
        yy = xx = yx = splat(_FLOOR)
        for channel in range(len(gains)):
            at = x + channel * (block.strides[0] >> 2)
            prefetch(bottom, at + 2 * block.shape[3])
            a, b, c, d = load(top, at), load(top, at + 1), load(bottom, at), load(bottom, at + 1)
            ac, bd, ab, cd = _edge(a, c), _edge(b, d), _edge(a, b), _edge(c, d)
            gy, gx, ry, rx = ac + bd, ab + cd, ac - bd, ab - cd  # twice the means, and what they miss
            gain = _gain(block, gains, channel, (top, bottom), x, 1 / 4)
            yy += gain * (gy * gy + CHECKERBOARD * ry * ry)
            xx += gain * (gx * gx + CHECKERBOARD * rx * rx)
            yx += gain * gy * gx
        store(out, x, yy - _FLOOR)
        store(out, x + n, xx - _FLOOR)
        store(out, x + 2 * n, yx - _FLOOR)


@piece
def _sum_and_square(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector]:
    """4 times the mean of parallel edges, and 16 times their entry on the diagonal."""
    total, squares = (a + b) + (c + d), a * a + b * b + c * c + d * d
    return total, (1 - CHECKERBOARD) * total * total + 4 * CHECKERBOARD * squares


@piece
def products3(block: Floats, gains: Floats, plane: int, line: int, out: Row, n: int) -> None:
    """Write the gradient's outer product, summed over the channels, for a row of 3-D cells."""
    r00, r01 = cell_row(block, 0, plane - 1, line - 1), cell_row(block, 0, plane - 1, line)
    r10, r11 = cell_row(block, 0, plane, line - 1), cell_row(block, 0, plane, line)
    for x in range(0, n, LANES):
        zz = yy = xx = zy = zx = yx = splat(_FLOOR)
        for channel in range(len(gains)):
            at = x + channel * (block.strides[0] >> 2)
            prefetch(r11, at + 2 * block.shape[3])
            a, b, c, d = load(r00, at), load(r00, at + 1), load(r01, at), load(r01, at + 1)
            e, f, g, h = load(r10, at), load(r10, at + 1), load(r11, at), load(r11, at + 1)
            gz, gzz = _sum_and_square(_edge(a, e), _edge(b, f), _edge(c, g), _edge(d, h))
            gy, gyy = _sum_and_square(_edge(a, c), _edge(b, d), _edge(e, g), _edge(f, h))
            gx, gxx = _sum_and_square(_edge(a, b), _edge(c, d), _edge(e, f), _edge(g, h))
            gain = _gain(block, gains, channel, (r00, r01, r10, r11), x, 1 / 16)
            zz, yy, xx = zz + gain * gzz, yy + gain * gyy, xx + gain * gxx
            zy, zx, yx = zy + gain * gz * gy, zx + gain * gz * gx, yx + gain * gy * gx
        entries = zz, yy, xx, zy, zx, yx
        for k in range(6):
            store(out, x + k * n, entries[k] - _FLOOR)

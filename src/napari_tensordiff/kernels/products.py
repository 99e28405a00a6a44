"""Outer products of the gradient, for one row of cells.

A cell lies between 2×2 (×2) pixels. Its gradient is the mean difference along its edges; an edge that
ends in a hole counts as flat. Components are stored diagonal first, `stride` apart: (yy, xx, yx) or
(zz, yy, xx, zy, zx, yx).

`gains` has a row (gain, slope, intercept, source) for each channel. The channel counts with the weight
gain / (1 + max(slope·level + intercept, 0)), where level is the cell's mean in channel `source`. That is
the gradient of the variance-stabilised image.
"""

from .block import CHECKERBOARD, FIRST, flushed
from .compile import piece
from .simd import LANES, Floats, Row, Vector, if_less, leading, load, row, splat, store, unless_nan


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
def _gain(block: Floats, gains: Floats, channel: int, rows: tuple[Row, ...], x: int) -> Vector:
    gain, slope, intercept, source = leading(row(gains, (channel, 0)), 4)
    if slope == 0:
        return splat(gain)
    at, level = x + int(source) * (block.strides[0] >> 2), splat(0)
    for corner in rows:
        level += load(corner, at) + load(corner, at + 1)
    excess = level * (slope / (2 * len(rows))) + intercept
    return gain / (1 + if_less(0, excess, excess, 0))


@piece
def _mean_and_square2(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    mean = 0.5 * (a + b)
    return mean, (1 - CHECKERBOARD) * mean * mean + CHECKERBOARD / 2 * (a * a + b * b)


@piece
def _mean_and_square4(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector]:
    mean = 0.25 * ((a + b) + (c + d))
    return mean, (1 - CHECKERBOARD) * mean * mean + CHECKERBOARD / 4 * ((a * a + b * b) + (c * c + d * d))


@piece
def products2(block: Floats, gains: Floats, plane: int, line: int, out: Row, stride: int, cells: int) -> None:
    top, bottom = cell_row(block, 0, plane - 1, 0), cell_row(block, 0, plane, 0)
    for x in range(0, cells, LANES):
        yy = xx = yx = splat(0)
        for channel in range(len(gains)):
            at = x + channel * (block.strides[0] >> 2)
            a, b, c, d = load(top, at), load(top, at + 1), load(bottom, at), load(bottom, at + 1)
            gy, gyy = _mean_and_square2(_edge(a, c), _edge(b, d))
            gx, gxx = _mean_and_square2(_edge(a, b), _edge(c, d))
            gain = _gain(block, gains, channel, (top, bottom), x)
            yy, xx, yx = yy + gain * gyy, xx + gain * gxx, yx + gain * gy * gx
        store(out, x, flushed(yy))
        store(out, x + stride, flushed(xx))
        store(out, x + 2 * stride, flushed(yx))


@piece
def products3(block: Floats, gains: Floats, plane: int, line: int, out: Row, stride: int, cells: int) -> None:
    r00, r01 = cell_row(block, 0, plane - 1, line - 1), cell_row(block, 0, plane - 1, line)
    r10, r11 = cell_row(block, 0, plane, line - 1), cell_row(block, 0, plane, line)
    for x in range(0, cells, LANES):
        zz = yy = xx = zy = zx = yx = splat(0)
        for channel in range(len(gains)):
            at = x + channel * (block.strides[0] >> 2)
            a, b, c, d = load(r00, at), load(r00, at + 1), load(r01, at), load(r01, at + 1)
            e, f, g, h = load(r10, at), load(r10, at + 1), load(r11, at), load(r11, at + 1)
            gz, gzz = _mean_and_square4(_edge(a, e), _edge(b, f), _edge(c, g), _edge(d, h))
            gy, gyy = _mean_and_square4(_edge(a, c), _edge(b, d), _edge(e, g), _edge(f, h))
            gx, gxx = _mean_and_square4(_edge(a, b), _edge(c, d), _edge(e, f), _edge(g, h))
            gain = _gain(block, gains, channel, (r00, r01, r10, r11), x)
            zz, yy, xx = zz + gain * gzz, yy + gain * gyy, xx + gain * gxx
            zy, zx, yx = zy + gain * gz * gy, zx + gain * gz * gx, yx + gain * gy * gx
        store(out, x, flushed(zz))
        store(out, x + stride, flushed(yy))
        store(out, x + 2 * stride, flushed(xx))
        store(out, x + 3 * stride, flushed(zy))
        store(out, x + 4 * stride, flushed(zx))
        store(out, x + 5 * stride, flushed(yx))

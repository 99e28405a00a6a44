"""One explicit step of div(D ∇u), in place, for one plane of cells.

This is the exact adjoint of `products`: each cell sends a flux along its edges, and nothing flows along
an edge that ends in a hole. The pixels before the plane are complete after it, and are updated. What
the pixels behind it have received so far waits in `pending`.
"""

from .block import CHECKERBOARD, flushed, mirror_row
from .compile import piece
from .products import cell_row
from .simd import LANES, Floats, Row, Vector, load, row, shift_in, splat, store, unless_nan


@piece
def _flux(difference: Vector, shared: Vector, own: Vector) -> Vector:
    return unless_nan(difference, shared + own * difference)


@piece
def _sum(a: Vector, b: Vector) -> Vector:
    return unless_nan(a, a) + unless_nan(b, b)


@piece
def step2(
    block: Floats, channel: int, plane: int, tensor: Floats, pending: Floats, tau: float, width: int
) -> None:
    top, bottom = cell_row(block, channel, plane - 1, 0), cell_row(block, channel, plane, 0)
    field, waiting, n = row(tensor, (0, 0, 0)), row(pending, (0, 0)), tensor.shape[2]
    rate = splat(tau / 4 if plane > 0 else 0)
    last_b = last_d = splat(0)
    for x in range(0, width + 1, LANES):
        a, b, c, d = load(top, x), load(top, x + 1), load(bottom, x), load(bottom, x + 1)
        yy, xx, yx = load(field, x), load(field, x + n), load(field, x + 2 * n)
        gy, gx = _sum(c - a, d - b), _sum(b - a, d - c)
        fy, fx = (1 - CHECKERBOARD) * yy * gy + yx * gx, (1 - CHECKERBOARD) * xx * gx + yx * gy
        yy, xx = 2 * CHECKERBOARD * yy, 2 * CHECKERBOARD * xx
        ac, bd, ab, cd = (
            _flux(c - a, fy, yy),
            _flux(d - b, fy, yy),
            _flux(b - a, fx, xx),
            _flux(d - c, fx, xx),
        )
        to_b, to_d = bd - ab, 0 - bd - cd
        store(top, x, flushed(a + rate * (load(waiting, x) + (ac + ab) + shift_in(last_b, to_b))))
        store(waiting, x, (cd - ac) + shift_in(last_d, to_d))
        last_b, last_d = to_b, to_d
    mirror_row(top, width)


@piece
def step3(
    block: Floats, channel: int, plane: int, tensor: Floats, pending: Floats, tau: float, width: int
) -> None:
    """`pending` has a row for each row of cells, and two for what the next row has received."""
    count = len(tensor)
    for line in range(count):
        rows = (
            cell_row(block, channel, plane - 1, line - 1),
            cell_row(block, channel, plane - 1, line),
            cell_row(block, channel, plane, line - 1),
            cell_row(block, channel, plane, line),
        )
        waiting = row(pending, (line, 0)), row(pending, (count, 0)), row(pending, (count + 1, 0))
        rate = splat(tau / 16 if plane > 0 and line > 0 else 0)
        _step_row3(rows, row(tensor, (line, 0, 0)), tensor.shape[2], waiting, rate, width)
        mirror_row(rows[0], width)


@piece
def _step_row3(
    rows: tuple[Row, ...], field: Row, n: int, waiting: tuple[Row, ...], rate: Vector, width: int
) -> None:
    r00, r01, r10, r11 = rows
    from_plane, from_row, from_row_behind = waiting
    last_b = last_d = last_f = last_h = splat(0)
    for x in range(0, width + 1, LANES):
        a, b, c, d = load(r00, x), load(r00, x + 1), load(r01, x), load(r01, x + 1)
        e, f, g, h = load(r10, x), load(r10, x + 1), load(r11, x), load(r11, x + 1)
        zz, yy, xx = load(field, x), load(field, x + n), load(field, x + 2 * n)
        zy, zx, yx = load(field, x + 3 * n), load(field, x + 4 * n), load(field, x + 5 * n)
        gz = _sum(e - a, f - b) + _sum(g - c, h - d)
        gy = _sum(c - a, d - b) + _sum(g - e, h - f)
        gx = _sum(b - a, d - c) + _sum(f - e, h - g)
        fz = (1 - CHECKERBOARD) * zz * gz + zy * gy + zx * gx
        fy = (1 - CHECKERBOARD) * yy * gy + zy * gz + yx * gx
        fx = (1 - CHECKERBOARD) * xx * gx + zx * gz + yx * gy
        zz, yy, xx = 4 * CHECKERBOARD * zz, 4 * CHECKERBOARD * yy, 4 * CHECKERBOARD * xx
        ae, bf, cg, dh = (
            _flux(e - a, fz, zz),
            _flux(f - b, fz, zz),
            _flux(g - c, fz, zz),
            _flux(h - d, fz, zz),
        )
        ac, bd, eg, fh = (
            _flux(c - a, fy, yy),
            _flux(d - b, fy, yy),
            _flux(g - e, fy, yy),
            _flux(h - f, fy, yy),
        )
        ab, cd, ef, gh = (
            _flux(b - a, fx, xx),
            _flux(d - c, fx, xx),
            _flux(f - e, fx, xx),
            _flux(h - g, fx, xx),
        )
        to_b, to_d, to_f, to_h = bf + bd - ab, dh - bd - cd, fh - bf - ef, 0 - dh - fh - gh
        received = load(from_plane, x) + load(from_row, x) + (ae + ac + ab) + shift_in(last_b, to_b)
        store(r00, x, flushed(a + rate * received))
        store(from_plane, x, load(from_row_behind, x) + (eg - ae + ef) + shift_in(last_f, to_f))
        store(from_row, x, (cg - ac + cd) + shift_in(last_d, to_d))
        store(from_row_behind, x, (gh - cg - eg) + shift_in(last_h, to_h))
        last_b, last_d, last_f, last_h = to_b, to_d, to_f, to_h

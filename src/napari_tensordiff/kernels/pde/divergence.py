"""One explicit step of div(D ∇u), in place, for one plane of cells.

This is the exact adjoint of `products`: each cell sends a flux along its edges, and nothing flows along
an edge that ends in a hole. The pixels before the plane are complete after it, and are updated. What
the pixels behind it have received so far waits in `pending`.

Each row loop is inlined twice, so that a block without holes does not pay for the tests.
"""

from ..compile import piece
from ..simd import LANES, Floats, Row, Vector, load, row, shift_in, splat, store, unless_nan
from .block import CHECKERBOARD, flushed, mirror_row
from .products import cell_row

Rows = tuple[Row, ...]


@piece
def _sum(a: Vector, b: Vector, holes: bool) -> Vector:
    return unless_nan(a, a) + unless_nan(b, b) if holes else a + b


@piece
def _fluxes(a: Vector, b: Vector, shared: Vector, own: Vector, holes: bool) -> tuple[Vector, Vector]:
    """The fluxes along two parallel edges with the differences a and b."""
    first, second = shared + own * a, shared + own * b
    return (unless_nan(a, first), unless_nan(b, second)) if holes else (first, second)


@piece
def step2(
    block: Floats,
    channel: int,
    plane: int,
    tensor: Floats,
    pending: Floats,
    tau: float,
    width: int,
    holes: bool,
) -> None:
    """Take a step of length `tau` for one row of cells of a 2-D image."""
    rows = cell_row(block, channel, plane - 1, 0), cell_row(block, channel, plane, 0), row(pending, (0, 0))
    field, rate = row(tensor, (0, 0, 0)), splat(tau / 4 if plane > 0 else 0)
    if holes:
        _step_row2(rows, field, tensor.shape[2], rate, True)
    else:
        _step_row2(rows, field, tensor.shape[2], rate, False)
    mirror_row(rows[0], width)


@piece
def _step_row2(rows: Rows, field: Row, n: int, rate: Vector, holes: bool) -> None:
    top, bottom, waiting = rows
    last_b = last_d = splat(0)
    for x in range(0, n, LANES):
        a, b, c, d = load(top, x), load(top, x + 1), load(bottom, x), load(bottom, x + 1)
        yy, xx, yx = load(field, x), load(field, x + n), load(field, x + 2 * n)
        gy, gx = _sum(c - a, d - b, holes), _sum(b - a, d - c, holes)
        fy, fx = (1 - CHECKERBOARD) * yy * gy + yx * gx, (1 - CHECKERBOARD) * xx * gx + yx * gy
        ac, bd = _fluxes(c - a, d - b, fy, 2 * CHECKERBOARD * yy, holes)
        ab, cd = _fluxes(b - a, d - c, fx, 2 * CHECKERBOARD * xx, holes)
        to_b, from_d = bd - ab, bd + cd
        store(top, x, flushed(a + rate * (load(waiting, x) + (ac + ab) + shift_in(last_b, to_b))))
        store(waiting, x, (cd - ac) - shift_in(last_d, from_d))
        last_b, last_d = to_b, from_d


@piece
def step3(
    block: Floats,
    channel: int,
    plane: int,
    tensor: Floats,
    pending: Floats,
    tau: float,
    width: int,
    holes: bool,
) -> None:
    """Take a step of length `tau` for one plane of cells of a volume.

    `pending` has a row for each row of cells, and two for what the next row has received.
    """
    count = len(tensor)
    for line in range(count):
        before = cell_row(block, channel, plane - 1, line - 1), cell_row(block, channel, plane - 1, line)
        behind = cell_row(block, channel, plane, line - 1), cell_row(block, channel, plane, line)
        waiting = row(pending, (line, 0)), row(pending, (count, 0)), row(pending, (count + 1, 0))
        field, rate = row(tensor, (line, 0, 0)), splat(tau / 16 if plane > 0 and line > 0 else 0)
        if holes:
            _step_row3(before + behind + waiting, field, tensor.shape[2], rate, True)
        else:
            _step_row3(before + behind + waiting, field, tensor.shape[2], rate, False)
        mirror_row(before[0], width)


@piece
def _step_row3(rows: Rows, field: Row, n: int, rate: Vector, holes: bool) -> None:
    r00, r01, r10, r11, from_plane, from_row, from_row_behind = rows
    last_b = last_d = last_f = last_h = splat(0)
    for x in range(0, n, LANES):
        a, b, c, d = load(r00, x), load(r00, x + 1), load(r01, x), load(r01, x + 1)
        e, f, g, h = load(r10, x), load(r10, x + 1), load(r11, x), load(r11, x + 1)
        zz, yy, xx = load(field, x), load(field, x + n), load(field, x + 2 * n)
        zy, zx, yx = load(field, x + 3 * n), load(field, x + 4 * n), load(field, x + 5 * n)
        gz = _sum(e - a, f - b, holes) + _sum(g - c, h - d, holes)
        gy = _sum(c - a, d - b, holes) + _sum(g - e, h - f, holes)
        gx = _sum(b - a, d - c, holes) + _sum(f - e, h - g, holes)
        fz = (1 - CHECKERBOARD) * zz * gz + zy * gy + zx * gx
        fy = (1 - CHECKERBOARD) * yy * gy + zy * gz + yx * gx
        fx = (1 - CHECKERBOARD) * xx * gx + zx * gz + yx * gy
        zz, yy, xx = 4 * CHECKERBOARD * zz, 4 * CHECKERBOARD * yy, 4 * CHECKERBOARD * xx
        (ae, bf), (cg, dh) = _fluxes(e - a, f - b, fz, zz, holes), _fluxes(g - c, h - d, fz, zz, holes)
        (ac, bd), (eg, fh) = _fluxes(c - a, d - b, fy, yy, holes), _fluxes(g - e, h - f, fy, yy, holes)
        (ab, cd), (ef, gh) = _fluxes(b - a, d - c, fx, xx, holes), _fluxes(f - e, h - g, fx, xx, holes)
        to_b, to_d, to_f, from_h = bf + bd - ab, dh - bd - cd, fh - bf - ef, dh + fh + gh
        received = load(from_plane, x) + load(from_row, x) + (ae + ac + ab) + shift_in(last_b, to_b)
        store(r00, x, flushed(a + rate * received))
        store(from_plane, x, load(from_row_behind, x) + (eg - ae + ef) + shift_in(last_f, to_f))
        store(from_row, x, (cg - ac + cd) + shift_in(last_d, to_d))
        store(from_row_behind, x, (gh - cg - eg) - shift_in(last_h, from_h))
        last_b, last_d, last_f, last_h = to_b, to_d, to_f, from_h

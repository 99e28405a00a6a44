"""The three-point filter [a, 1 − 2a, a] along every axis, which prepares the image that guides a step."""

from ..compile import kernel, piece
from ..simd import LANES, Floats, Row, Vector, load, row, store, unless_nan
from .block import mirror_row
from .products import cell_row


@piece
def _mix(before: Vector, centre: Vector, after: Vector, a: float) -> Vector:
    """Apply the three-point filter. A neighbour that is NaN counts as equal to the centre."""
    up, down = after - centre, before - centre
    return centre + a * (unless_nan(up, up) + unless_nan(down, down))


@piece
def _across_planes(rows: tuple[Row, Row, Row], x: int, a: float) -> Vector:
    return _mix(load(rows[0], x), load(rows[1], x), load(rows[2], x), a)


@piece
def _rows(block: Floats, channel: int, plane: int, line: int) -> tuple[Row, Row, Row]:
    return (
        cell_row(block, channel, plane - 1, line),
        cell_row(block, channel, plane, line),
        cell_row(block, channel, plane + 1, line),
    )


@kernel
def blur(block: Floats, out: Floats, width: int, amounts: Floats, scratch: Floats) -> None:
    """Blur `block` into `out`. `scratch` is one row.

    `amounts` holds the filter's a along planes, rows and columns. A negative one sharpens.
    """
    buffer, az, ay, ax = row(scratch, (0,)), amounts[0], amounts[1], amounts[2]
    for channel in range(len(block)):
        for plane in range(block.shape[1]):
            for line in range(block.shape[2]):
                above, here = _rows(block, channel, plane, line - 1), _rows(block, channel, plane, line)
                below = _rows(block, channel, plane, line + 1)
                for x in range(0, width + 2, LANES):
                    value = _across_planes(here, x, az)
                    if ay != 0:
                        value = _mix(_across_planes(above, x, az), value, _across_planes(below, x, az), ay)
                    store(buffer, x, value)
                target = cell_row(out, channel, plane, line)
                for x in range(0, width, LANES):
                    store(target, x + 1, _mix(load(buffer, x), load(buffer, x + 1), load(buffer, x + 2), ax))
                mirror_row(target, width)

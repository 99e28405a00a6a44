"""One explicit step of trace(T H), with T given at the pixels.

Both schemes are sums of weight × (neighbour − centre) over pairs of opposite neighbours, and differ in
the weights. These come from a table with a row for each pair: its offset along planes, rows and
columns, then coefficients for (zz, yy, xx, zy, zx, yx). A 2-D image lies along z and x.
"""

from functools import cache
from itertools import product

import numpy as np

from ..compile import kernel, piece
from ..simd import LANES, Floats, Indices, Row, Vector, if_less, leading, load, row, splat, store, unless_nan
from .block import CHECKERBOARD, FIRST, flushed
from .formula import DECAY_LIMIT, bounded_decay
from .smoothing import COMPONENTS
from .weights import register_parts

register_parts()

#: The Gaussian mask has the covariance MASK_VARIANCE × (T / trace T + MASK_FLOOR). The floor lets a
#: mask that is flat as a line still meet pixels in a direction between those of the grid.
MASK_VARIANCE, MASK_FLOOR = 1.5, 0.02


def _pairs(ndim: int, reach: int) -> list[tuple[int, ...]]:
    span = range(-reach, reach + 1)
    return [offset for offset in product(span, span if ndim == 3 else [0], span) if offset > (0, 0, 0)]


@cache
def difference_table(ndim: int) -> Floats:
    """The stencil of the divergence form for a constant tensor; it hardly blurs across diagonals."""
    axes = (0, 1, 2) if ndim == 3 else (0, 2)
    second, first, mean, same = (1, -2, 1), (-0.5, 0, 0.5), (0.25, 0.5, 0.25), (0, 1, 0)

    def coefficient(offset: tuple[int, ...], i: int, j: int) -> float:
        def tap(along: tuple[float, ...], across: tuple[float, ...]) -> float:
            return float(np.prod([(along if axis in (i, j) else across)[offset[axis] + 1] for axis in axes]))

        if i not in axes or j not in axes:
            return 0
        if i != j:
            return 2 * tap(first, mean)
        return (1 - CHECKERBOARD) * tap(second, mean) + CHECKERBOARD * tap(second, same)

    return np.array(
        [[*o, *(coefficient(o, i, j) for i, j in COMPONENTS[3])] for o in _pairs(ndim, 1)], np.float32
    )


@cache
def gaussian_table(ndim: int) -> Floats:
    """The quadratic form of each offset in a mask five pixels wide."""
    forms = [[*o, *(o[i] * o[j] * (1 + (i != j)) for i, j in COMPONENTS[3])] for o in _pairs(ndim, 2)]
    return np.array(forms, np.float32)


@piece
def _reflect(index: int, size: int) -> int:
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@piece
def _locate(block: Floats, table: Floats, plane: int, line: int, offsets: Indices) -> None:
    """Where the two neighbours of each pair lie, relative to the centre."""
    _, planes, rows, columns = block.shape
    for pair in range(len(table)):
        for side in range(2):
            sign = 1 - 2 * side
            z = _reflect(plane + sign * int(table[pair, 0]), planes) - plane
            y = _reflect(line + sign * int(table[pair, 1]), rows) - line
            offsets[pair, side] = (z * rows + y) * columns + sign * int(table[pair, 2])


@piece
def _tensor(field: Row, x: int, n: int, components: int) -> tuple[Vector, ...]:
    a, b, c = load(field, x), load(field, x + n), load(field, x + 2 * n)
    if components == 3:
        return a, splat(0), b, splat(0), c, splat(0)
    return a, b, c, load(field, x + 3 * n), load(field, x + 4 * n), load(field, x + 5 * n)


@piece
def _precision(tensor: tuple[Vector, ...], trace: Vector) -> tuple[Vector, ...]:
    """Half the inverse of the mask's covariance."""
    unit = 1 / (trace + 1e-20)
    zz, yy, xx = tensor[0] * unit + MASK_FLOOR, tensor[1] * unit + MASK_FLOOR, tensor[2] * unit + MASK_FLOOR
    zy, zx, yx = tensor[3] * unit, tensor[4] * unit, tensor[5] * unit
    czz, cyy, cxx = yy * xx - yx * yx, zz * xx - zx * zx, zz * yy - zy * zy
    czy, czx, cyx = zx * yx - zy * xx, zy * yx - zx * yy, zy * zx - zz * yx
    scale = 0.5 / MASK_VARIANCE / (zz * czz + zy * czy + zx * czx)
    return czz * scale, cyy * scale, cxx * scale, czy * scale, czx * scale, cyx * scale


@piece
def _rate(
    pixels: Row, x: int, tensor: tuple[Vector, ...], table: Floats, offsets: Indices, gaussian: bool
) -> Vector:
    """Return trace(T H) at one vector of pixels."""
    trace = tensor[0] + tensor[1] + tensor[2]
    t = _precision(tensor, trace) if gaussian else tensor
    centre, change, moment = load(pixels, x), splat(0), splat(0)
    for pair in range(len(table)):
        c = leading(row(table, (pair, 3)), 6)
        weight = (c[0] * t[0] + c[1] * t[1] + c[2] * t[2]) + (c[3] * t[3] + c[4] * t[4] + c[5] * t[5])
        if gaussian:
            weight = bounded_decay(if_less(weight, DECAY_LIMIT, weight, DECAY_LIMIT))
            moment += weight * (c[0] + c[1] + c[2])
        ahead, behind = (
            load(pixels, x + offsets[pair, 0]) - centre,
            load(pixels, x + offsets[pair, 1]) - centre,
        )
        change += weight * (unless_nan(ahead, ahead) + unless_nan(behind, behind))
    # The mask is mixed in so far that its second moment is that of the PDE.
    return change * trace / moment if gaussian else change


@kernel
def trace_step(
    block: Floats,
    out: Floats,
    width: int,
    field: Floats,
    taus: Floats,
    table: Floats,
    offsets: Indices,
    gaussian: bool,
) -> None:
    """Write to `out` one step of `block`, of length `taus[channel]`, with the tensors in `field`.

    `field` is (plane, row, component, column). `offsets` is scratch, two numbers for each pair.
    """
    for plane in range(block.shape[1]):
        for line in range(block.shape[2]):
            _locate(block, table, plane, line, offsets)
            tensors = row(field, (plane, line, 0, 0))
            for channel in range(len(block)):
                pixels, target = (
                    row(block, (channel, plane, line, FIRST)),
                    row(out, (channel, plane, line, FIRST)),
                )
                for x in range(0, width, LANES):
                    tensor = _tensor(tensors, x, field.shape[3], field.shape[2])
                    rate = _rate(pixels, x, tensor, table, offsets, gaussian)
                    store(target, x, flushed(load(pixels, x) + taus[channel] * rate))

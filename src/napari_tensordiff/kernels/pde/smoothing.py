"""Separable Gaussian smoothing of a tensor field that arrives row by row.

Only the last few rows and planes are kept, in rings. Borders reflect, and a component with one index
along the mirrored axis changes sign, as it does in the reflected image. All of that is in tables, so
that a single loop serves the three axes.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..compile import piece
from ..simd import (
    LANES,
    Floats,
    Indices,
    Row,
    Vector,
    aligned_zeros,
    load,
    row,
    shift_in,
    shift_out,
    splat,
    store,
    whole_vectors,
)

#: The two axes of each stored component.
COMPONENTS = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))}


class Smoother(NamedTuple):
    """The state of one smoothing: ring buffers `(plane, row, component, column)`, and tables of taps."""

    line: Floats  # (component, column), with margins
    rows: Floats
    planes: Floats
    ghosts: Indices  # (ghost, 2): column, and the column it mirrors
    ghost_signs: Floats
    column_offsets: Indices
    column_weights: Floats
    row_offsets: Indices
    row_weights: Floats
    plane_offsets: Indices
    plane_weights: Floats


def radius(rho: float) -> int:
    """Half the window of a Gaussian, which is cut where it falls to 1 % of its peak."""
    return int(3 * rho)


def widths(rho: float, spacing: tuple[float, ...]) -> list[float]:
    """The window's deviation along each axis, in that axis's pixels.

    Only time can have a spacing below 1. A window stretched along it would smear moving objects.
    """
    return [rho / max(step, 1) for step in spacing]


def taps(rho: float, to_pixels: bool = False) -> np.ndarray:
    """Return the weights of a Gaussian window, from cells to cells or to the pixels between them."""
    if to_pixels:
        reach = max(int(3 * rho + 0.5), 1)
        offsets = np.arange(-reach, reach) + 0.5
    else:
        offsets = np.arange(-radius(rho), radius(rho) + 1.0)
    weights = np.exp(-(offsets**2 - np.min(offsets**2)) / (2 * max(rho, 0.1) ** 2))
    return weights / weights.sum()


def new_smoother(
    shape: tuple[int, ...], rho: float, spacing: tuple[float, ...], to_pixels: bool = False
) -> Smoother:
    """Make a `Smoother` for the cells of an image. It also divides each component by its two spacings."""
    margin, stride, tables = _tables(shape, rho, spacing, to_pixels)
    components = len(COMPONENTS[len(shape)])
    row_offsets, plane_offsets = tables[4], tables[6]
    return Smoother(
        aligned_zeros(components, stride + 2 * margin),
        aligned_zeros(1, row_offsets.shape[1], components, stride),
        aligned_zeros(plane_offsets.shape[1], len(row_offsets), components, stride),
        *tables,
    )


@lru_cache(maxsize=256)
def _tables(
    shape: tuple[int, ...], rho: float, spacing: tuple[float, ...], to_pixels: bool
) -> tuple[int, int, tuple[np.ndarray, ...]]:
    pairs = np.array(COMPONENTS[len(shape)])
    odd = [(pairs == axis).sum(axis=1) == 1 for axis in range(len(shape))]
    kernels = [taps(width, to_pixels) for width in widths(rho, spacing)]
    cells = [size + 1 for size in shape]

    def ring(axis: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        length = len(kernels[axis])
        wanted = np.arange(cells[axis])[:, None] + np.arange(length) - (length - 1) // 2
        index, signs = _mirror(wanted, cells[axis], odd[axis])
        return index % length * step, (signs * kernels[axis][:, None]).astype(np.float32)

    length = len(kernels[-1])
    margin, stride = whole_vectors(length // 2), whole_vectors(cells[-1])
    outside = np.r_[-(length // 2) : 0, cells[-1] : cells[-1] + length // 2]
    mirrored, signs = _mirror(outside, cells[-1], odd[-1])
    columns = (
        np.stack([outside, mirrored], axis=1),
        signs.astype(np.float32),
        np.arange(length)[None] - (length - 1) // 2,
        (kernels[-1][None, :, None] / np.take(spacing, pairs).prod(axis=1)).astype(np.float32),
    )
    if len(shape) == 3:
        rows = ring(1, len(pairs) * stride)
    else:
        rows = np.zeros((1, 1), np.intp), np.ones((1, 1, len(pairs)), np.float32)
    return margin, stride, (*columns, *rows, *ring(0, len(rows[0]) * len(pairs) * stride))


def _mirror(wanted: np.ndarray, count: int, odd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each wanted cell lies in the image, and the sign of each component there."""
    index = wanted % (2 * count - 2)
    flipped = index >= count
    return np.where(flipped, 2 * count - 2 - index, index), np.where(flipped[..., None] & odd, -1.0, 1.0)


@piece
def _blend(
    start: Row, stride: int, offsets: Indices, weights: Floats, at: int, out: Row, out_stride: int, n: int
) -> None:
    """A weighted sum of rows, in passes of as many taps as stay in registers."""
    count = offsets.shape[1]
    for k in range(weights.shape[2]):
        taps = start, k * stride, offsets, weights, at, k
        if count <= 3:
            _three(taps, out, k * out_stride, n)
        else:
            _five(taps, 0, out, k * out_stride, n, False)
            for first in range(5, count, 6):
                _five(taps, first, out, k * out_stride, n, True)


@piece
def _tap(taps: tuple[Any, ...], tap: int) -> tuple[int, Vector]:
    """Offset and weight of a tap; past the last one the weight is 0."""
    _, base, offsets, weights, at, component = taps
    position, index = np.uintp(at), np.uintp(min(tap, offsets.shape[1] - 1))
    weight = splat(weights[position, index, np.uintp(component)])
    return base + offsets[position, index], weight if tap < offsets.shape[1] else splat(0)


@piece
def _term(start: Row, tap: tuple[int, Vector], x: int) -> Vector:
    return tap[1] * load(start, tap[0] + x)


@piece
def _three(taps: tuple[Any, ...], out: Row, to: int, n: int) -> None:
    start, a, b, c = taps[0], _tap(taps, 0), _tap(taps, 1), _tap(taps, 2)
    for x in range(0, n, LANES):
        store(out, to + x, _term(start, a, x) + _term(start, b, x) + _term(start, c, x))


@piece
def _five(taps: tuple[Any, ...], first: int, out: Row, to: int, n: int, further: bool) -> None:
    """Five taps; or `further` ones, up to six, added to what is there."""
    start, a, b, c = taps[0], _tap(taps, first), _tap(taps, first + 1), _tap(taps, first + 2)
    d, e, f = _tap(taps, first + 3), _tap(taps, first + 4), _tap(taps, first + 5)
    left = taps[2].shape[1] - first
    for x in range(0, n, LANES):
        value = _term(start, a, x) + _term(start, b, x)
        if left > 2:
            value += _term(start, c, x) + _term(start, d, x)
        if left > 4:
            value += _term(start, e, x)
        if further:
            value += load(out, to + x)
            if left > 5:
                value += _term(start, f, x)
        store(out, to + x, value)


@piece
def inlet(smoother: Smoother, plane: int, line: int) -> Row:
    """Return the buffer to which a row of tensors must be written before `push`."""
    s, depth = smoother, smoother.rows.shape[1]
    return (
        row(s.planes, (plane % len(s.planes), line, 0, 0))
        if depth == 1
        else row(s.rows, (0, line % depth, 0, 0))
    )


@piece
def push(smoother: Smoother, plane: int, line: int) -> None:
    """Smooth across the rows of a plane, as far as they have arrived."""
    s, depth, count = smoother, smoother.rows.shape[1], smoother.planes.shape[1]
    if depth > 1:
        ready, n = line - depth // 2, s.rows.shape[3]
        for y in range(max(ready, 0), count if line == count - 1 else ready + 1):
            target = row(s.planes, (plane % len(s.planes), y, 0, 0))
            _blend(row(s.rows, (0, 0, 0, 0)), n, s.row_offsets, s.row_weights, y, target, n, n)


@piece
def pull(smoother: Smoother, plane: int, line: int, out: Row) -> None:
    """Write a finished row. Planes up to `plane + lag(smoother)` must have been pushed."""
    s, n, stride = smoother, smoother.rows.shape[3], smoother.line.shape[1]
    source = row(s.planes, (0, line, 0, 0))
    if len(s.planes) <= 3 and s.column_offsets.shape[1] in (1, 3):
        for k in range(len(s.line)):
            _three_by_three(s, (source, k * n, s.plane_offsets, s.plane_weights, plane, k), out, n)
        return
    buffer = row(s.line, (0, (stride - n) // 2))
    _blend(source, n, s.plane_offsets, s.plane_weights, plane, buffer, stride, n)
    for k in range(len(s.line)):
        for g in range(len(s.ghosts)):
            buffer[k * stride + s.ghosts[g, 0]] = s.ghost_signs[g, k] * buffer[k * stride + s.ghosts[g, 1]]
    _blend(buffer, stride, s.column_offsets, s.column_weights, 0, out, n, n)


@piece
def _three_by_three(s: Smoother, taps: tuple[Any, ...], out: Row, n: int) -> None:
    """Both passes of `pull` at once for the narrowest windows, with the columns shifted in registers."""
    start, base, offsets, weights, plane, k = taps
    a, b, c = _tap(taps, 0), _tap(taps, 1), _tap(taps, 2)
    wide = s.column_offsets.shape[1] == 3
    middle, side = s.column_weights[0, int(wide), k], s.column_weights[0, 0, k]
    before, here = splat(0), _term(start, a, 0) + _term(start, b, 0) + _term(start, c, 0)
    for x in range(0, n, LANES):
        ahead = min(x + LANES, n - LANES)
        after = _term(start, a, ahead) + _term(start, b, ahead) + _term(start, c, ahead)
        # Past the last cell lies junk, which a weight of 0 would let in if it were NaN.
        beside = shift_in(before, here) + shift_out(here, after) if wide else splat(0)
        store(out, base + x, middle * here + side * beside)
        before, here = here, after
    for g in range(len(s.ghosts)):  # the first and the last cell see their one neighbour twice
        neighbour = s.ghosts[g, 1]
        cell, own, other = (s.ghosts[g, 0] + neighbour) // 2, np.float32(0), np.float32(0)
        for tap in range(offsets.shape[1]):
            own += weights[plane, tap, k] * start[base + offsets[plane, tap] + cell]
            other += weights[plane, tap, k] * start[base + offsets[plane, tap] + neighbour]
        out[base + cell] = middle * own + side * (other + s.ghost_signs[g, k] * other)


@piece
def lag(smoother: Smoother) -> int:
    """Return by how many planes the output trails the input."""
    return len(smoother.planes) // 2

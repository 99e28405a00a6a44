"""The loops of aligning one frame with another. Frames are `(z, y, x)`, and NaN is a hole.

A motion is a shift `(axis, z, y, x)` for each cell of two patches a side.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .boxes import PATCH, Sides
from .compile import kernel, piece
from .simd import Floats, row
from .unrolled import Array, Index, Vector, total, unrolled

#: Displacements are rounded to this many parts of a pixel.
_PARTS = 32
_TAPS = 6

#: The side of what a patch is interpolated from.
FOOTPRINT = PATCH + _TAPS - 1

#: A guide is continued by this many of its pixels on each side.
MARGIN = 3

_across_a_patch = partial(unrolled, lanes=PATCH)


def lanczos_table() -> Floats:
    """For each part of a pixel, the weights of the pixels from two before it to three after it."""
    distance = np.arange(_PARTS)[:, None] / _PARTS - (np.arange(_TAPS) - 2)
    weights = np.sinc(distance) * np.sinc(distance / 3)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@piece
def _leaning(values: Floats, index: int, cell: int) -> float:
    """What a patch adds to its cell's value, of a line of cells. At a step it adds nothing."""
    before, after = (
        values[cell] - values[max(cell - 1, 0)],
        values[min(cell + 1, len(values) - 1)] - values[cell],
    )
    return (index % 2 - 0.5) / 2 * min(max(before, min(after, 0)), max(after, 0))


@piece
def _split(shifts: Floats, k: int, j: int, i: int) -> tuple[int, int]:
    """A patch's shift along one axis, in whole pixels and parts of one."""
    z, y, x = k >> 1, j >> 1, i >> 1
    shift = shifts[z, y, x] + _leaning(shifts[z, y], i, x) + _leaning(shifts[z, :, x], j, y)
    parts = math.floor(shift * _PARTS + 0.5)
    return parts // _PARTS, parts % _PARTS


@_across_a_patch
def _interpolate(source: Array, corner: Any, table: Array, parts: Any, weight: Vector, sums: Array) -> None:
    z, y, x = corner
    down, along = ([table[part].number(t) for t in range(_TAPS)] for part in parts)
    rows = [total(w * source[z, y + k][x + t] for t, w in enumerate(along)) for k in range(FOOTPRINT)]
    for k in range(PATCH):
        sums[k][0] += weight * total(w * rows[k + t] for t, w in enumerate(down))


@kernel
def warp(
    source: Floats, shifts: Floats, deep: int, table: Floats, spare: Floats, sums: Floats, out: Floats
) -> None:
    """Set `out` to the source at each pixel plus its shift, and to NaN where that lies outside.

    A patch is `deep` planes deep. `spare` is a plane of FOOTPRINT pixels a side, and `sums` a patch.
    """
    depth, height, width = source.shape
    for z in range(depth):
        for top in range(0, height, PATCH):
            for left in range(0, width, PATCH):
                k, j, i = z // deep, top // PATCH, left // PATCH
                dz, pz = _split(shifts[0], k, j, i) if depth > 1 else (0, 0)
                (dy, py), (dx, px) = _split(shifts[1], k, j, i), _split(shifts[2], k, j, i)
                y0, x0 = top + dy - 2, left + dx - 2
                inner = 0 <= y0 <= height - FOOTPRINT and 0 <= x0 <= width - FOOTPRINT
                for n in range(PATCH * PATCH):
                    row(sums, (0, 0))[n] = 0
                for t in range(0 if pz else 2, _TAPS if pz else 3):
                    plane = min(max(z + dz + t - 2, 0), depth - 1)
                    if not inner:
                        for y in range(FOOTPRINT):
                            line = row(source, (plane, min(max(y0 + y, 0), height - 1), 0))
                            for x in range(FOOTPRINT):
                                spare[0, y, x] = line[min(max(x0 + x, 0), width - 1)]
                    pixels, corner = (source, (plane, y0, x0)) if inner else (spare, (0, 0, 0))
                    if py or px:
                        _interpolate(pixels, corner, table, (py, px), table[pz, t], sums)
                    else:  # holes do not spread
                        for y in range(PATCH):
                            line = row(pixels, (corner[0], corner[1] + 2 + y, corner[2] + 2))
                            for x in range(PATCH):
                                sums[y, x] += table[pz, t] * line[x]
                within = 0 <= z + dz + (2 * pz > _PARTS) < depth
                if within and inner and top + PATCH <= height and left + PATCH <= width:
                    for y in range(PATCH):
                        for x in range(PATCH):
                            row(out, (z, top + y, left))[x] = sums[y, x]
                    continue
                for y in range(top, min(top + PATCH, height)):
                    for x in range(left, min(left + PATCH, width)):
                        known = (
                            0 <= y + dy + (2 * py > _PARTS) < height
                            and 0 <= x + dx + (2 * px > _PARTS) < width
                        )
                        out[z, y, x] = sums[y - top, x - left] if within and known else np.nan


@_across_a_patch
def _probe_plane(
    ndim: int, tensor: int, own: Array, here: Any, other: Array, there: Any, parts: Any, sums: Array
) -> None:
    def between(before: Vector, after: Vector, part: Vector) -> Vector:
        return before + part * (after - before)

    def moved(z: Index, y: Index) -> Vector:
        near = [
            between(other[z + k, y][there[2]], other[z + k, y][there[2] + 1], parts[2])
            for k in range(ndim - 1)
        ]
        return between(near[0], near[1], parts[0]) if ndim == 3 else near[0]

    lines, terms, (z, top, x) = [moved(there[0], there[1] + k) for k in range(PATCH + 1)], [], here
    for k in range(PATCH):
        y = top + k
        steps = np.eye(3, dtype=int)[-ndim:].tolist()
        slopes = [own[z + a, y + b][x + c] - own[z - a, y - b][x - c] for a, b, c in steps]
        change = between(lines[k], lines[k + 1], parts[1]) - own[z, y][x]
        products = (
            combinations_with_replacement(slopes, 2)
            if tensor
            else ((change, each) for each in (change, *slopes))
        )
        terms.append([a * b for a, b in products])
    for k, term in enumerate(zip(*terms, strict=True)):
        sums[k][0] += total(term)


def _probe(ndim: int) -> Callable[..., Any]:
    def probe(
        own: Floats, other: Floats, shifts: Floats, deep: int, tensor: bool, sums: Floats, out: Floats
    ) -> None:
        """Sums over each cell of two guides, which have their MARGIN and cells of `deep` × PATCH² pixels.

        They are those of d² and of d × each slope, where d is the shifted `other` minus `own`, or else of
        the products of the slopes. A slope spans two pixels. Cells that are shifted outside get NaN.
        """
        for k in range(out.shape[1]):
            for j in range(out.shape[2]):
                for i in range(out.shape[3]):
                    here = k * deep + MARGIN * (ndim - 2), j * PATCH + MARGIN, i * PATCH + MARGIN
                    dz, dy, dx = shifts[0, k, j, i], shifts[1, k, j, i], shifts[2, k, j, i]
                    z, y, x = here[0] + math.floor(dz), here[1] + math.floor(dy), here[2] + math.floor(dx)
                    parts = dz - np.floor(dz), dy - np.floor(dy), dx - np.floor(dx)
                    inside = 0 <= y < other.shape[1] - PATCH and 0 <= x < other.shape[2] - PATCH
                    inside &= 0 <= z <= other.shape[0] - deep - (ndim - 2)
                    for n in range(6 * PATCH):
                        row(sums, (0, 0))[n] = 0
                    for n in range(deep * inside):
                        at, to = (here[0] + n, here[1], here[2]), (z + n, y, x)
                        if tensor:
                            _probe_plane(ndim, 1, own, at, other, to, parts, sums)
                        else:
                            _probe_plane(ndim, 0, own, at, other, to, parts, sums)
                    for n in range(len(out)):
                        lanes = row(sums, (n, 0))
                        out[n, k, j, i] = lanes[0] + lanes[1] + (lanes[2] + lanes[3]) if inside else np.nan

    probe.__qualname__ += str(ndim)
    return kernel(probe)


PROBE = {2: _probe(2), 3: _probe(3)}


@kernel
def match(own: Floats, other: Floats, line: Floats, out: Floats) -> None:
    """The squared differences for every shift, summed over boxes of 2 a side. The sizes in a plane are even.

    `other` is padded by the largest shift, and `out` is `(shift z, y, x, box z, y, x)`, zeroed.
    """
    for dz in range(out.shape[0]):
        for dy in range(out.shape[1]):
            for dx in range(out.shape[2]):
                for z in range(own.shape[0]):
                    for y in range(0, own.shape[1], 2):
                        a, b = row(own, (z, y, 0)), row(other, (z + dz, y + dy, dx))
                        c, d = row(own, (z, y + 1, 0)), row(other, (z + dz, y + dy + 1, dx))
                        for x in range(own.shape[2]):
                            line[x] = (a[x] - b[x]) * (a[x] - b[x]) + (c[x] - d[x]) * (c[x] - d[x])
                        target, pairs = row(out, (dz, dy, dx, z // 2, y // 2, 0)), row(line, (0,))
                        for i in range(out.shape[5]):
                            target[i] += pairs[2 * i] + pairs[2 * i + 1]


@kernel
def sample(values: Floats, shifts: Floats, sides: Sides, group: int, out: Floats) -> None:
    """Set `out` to the `(field, z, y, x)` of the box nearest to where each is shifted.

    The boxes have these `sides`, and `group` of them a side share a shift.
    """
    _, depth, height, width = values.shape
    for z in range(depth):
        for y in range(height):
            dz, dy, dx = (
                shifts[0, z // group, y // group],
                shifts[1, z // group, y // group],
                shifts[2, z // group, y // group],
            )
            for x in range(width):
                cell = x >> (group - 1)
                k = min(max(z + math.floor(dz[cell] / sides[0] + 0.5), 0), depth - 1)
                j = min(max(y + math.floor(dy[cell] / sides[1] + 0.5), 0), height - 1)
                i = min(max(x + math.floor(dx[cell] / sides[2] + 0.5), 0), width - 1)
                for field in range(len(values)):
                    out[field, z, y, x] = values[field, k, j, i]

"""The loops of aligning one frame with another. Frames are `(z, y, x)`, and NaN is a hole.

A motion is a shift `(axis, z, y, x)` for each cell of two patches a side.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..compile import kernel, piece
from ..simd import Floats, Indices, Row, row
from ..unrolled import WIDTH, Array, Index, Vector, branches, total, unrolled
from .boxes import PATCH, Sides, sum_columns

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
def _slope(before: float, value: float, after: float) -> float:
    """Return the gentler of a cell's two slopes, as a change from patch to patch. At a step it is 0."""
    return min(max(value - before, min(after - value, 0)), max(after - value, 0)) / 2


@kernel
def divide(shifts: Floats, out: Indices) -> None:
    """Set `out` to the shift of each patch within the cells' planes, in parts of a pixel."""
    for axis in range(3):
        for z in range(shifts.shape[1]):
            cells = shifts[axis, z]
            for j in range(cells.shape[0]):
                above, below = cells[max(j - 1, 0)], cells[min(j + 1, len(cells) - 1)]
                for i in range(cells.shape[1]):
                    own, down = cells[j, i], _slope(above[i], cells[j, i], below[i])
                    along = _slope(cells[j, max(i - 1, 0)], own, cells[j, min(i + 1, cells.shape[1] - 1)])
                    for y in range(2):
                        for x in range(2):
                            shift = own + (y - 0.5) * down + (x - 0.5) * along
                            row(out, (z, 2 * j + y, 2 * i + x, 0))[axis] = math.floor(shift * _PARTS + 0.5)


def _interpolated(source: Array, corner: Any, table: Array, parts: Any) -> Iterator[Vector]:
    z, y, x = corner
    along = [table[parts[1]].number(t) for t in range(_TAPS)]
    rows = [total(w * source[z, y + k][x + t] for t, w in enumerate(along)) for k in range(FOOTPRINT)]
    down = [table[parts[0]].number(t) for t in range(_TAPS)]
    return (total(w * rows[k + t] for t, w in enumerate(down)) for k in range(PATCH))


def _set_or_add(
    source: Array, corner: Any, table: Array, parts: Any, weight: Vector, first: Index, out: Array, at: Any
) -> None:
    """Add a weighted patch to `out`, or if it is the `first` set it. A whole shift spreads no hole."""
    (z, y, x), zero = corner, first.like(0)
    for k in range(PATCH):  # for the next row of patches
        source[z, y + FOOTPRINT + k].prefetch(x)
        out[at[0], at[1] + PATCH + k].prefetch(at[2])
    for whole in branches((parts[0] + parts[1]).between(zero, zero + 1)):
        copied = (source[z, y + k + 2][x + 2] for k in range(PATCH))
        rows = [weight * each for each in (copied if whole else _interpolated(source, corner, table, parts))]
        for adding in branches(first.between(zero, zero + 1)):
            for k, value in enumerate(rows):
                target = out[at[0], at[1] + k]
                target[at[2]] = target[at[2]] + value if adding else value


_resample, _resample_run = _across_a_patch(_set_or_add), unrolled(_set_or_add)

#: So many patches in a row fill a vector. They go together if they have one shift.
_RUN = WIDTH // PATCH


@piece
def _same_shift(patches: Row, first: int) -> bool:
    differ = 0
    for k in range(3 * (_RUN - 1)):
        differ |= patches[3 * first + k] ^ patches[3 * first + k + 3]
    return differ == 0


@kernel
def warp(source: Floats, shifts: Indices, deep: int, table: Floats, spare: Floats, out: Floats) -> None:
    """Set `out` to the source at each pixel plus its shift, and to NaN where that lies outside.

    `shifts` are what `divide` made, for cells `deep` planes deep. `spare` is two planes of FOOTPRINT².
    """
    depth, height, width = source.shape
    for z in range(depth):
        for top in range(0, height, PATCH):
            patches, i = row(shifts, (z // deep, top // PATCH, 0, 0)), 0
            while i * PATCH < width:
                (dz, pz), (dy, py), (dx, px) = (
                    divmod(patches[3 * i], _PARTS),
                    divmod(patches[3 * i + 1], _PARTS),
                    divmod(patches[3 * i + 2], _PARTS),
                )
                left, first, last = i * PATCH, 0 if pz else 2, _TAPS if pz else 3
                y0, x0, within = top + dy - 2, left + dx - 2, 0 <= z + dz + (2 * pz > _PARTS) < depth
                inner = within and 0 <= y0 <= height - FOOTPRINT and 0 <= x0 <= width - FOOTPRINT
                inner = inner and top + PATCH <= height and left + PATCH <= width
                run = inner and max(x0 + FOOTPRINT - PATCH, left) + WIDTH <= width and _same_shift(patches, i)
                i += _RUN if run else 1
                for t in range(first, last):
                    plane, weight = min(max(z + dz + t - 2, 0), depth - 1), row(table, (pz, 0))[t]
                    if run:
                        _resample_run(
                            source, (plane, y0, x0), table, (py, px), weight, t == first, out, (z, top, left)
                        )
                        continue
                    if inner:
                        _resample(
                            source, (plane, y0, x0), table, (py, px), weight, t == first, out, (z, top, left)
                        )
                        continue
                    for y in range(FOOTPRINT):
                        line = row(source, (plane, min(max(y0 + y, 0), height - 1), 0))
                        for x in range(FOOTPRINT):
                            spare[0, y, x] = line[min(max(x0 + x, 0), width - 1)]
                    _resample(spare, (0, 0, 0), table, (py, px), weight, t == first, spare, (1, 0, 0))
                for y in range(top, top if inner else min(top + PATCH, height)):
                    for x in range(left, min(left + PATCH, width)):
                        known = (
                            0 <= y + dy + (2 * py > _PARTS) < height
                            and 0 <= x + dx + (2 * px > _PARTS) < width
                        )
                        out[z, y, x] = spare[1, y - top, x - left] if within and known else np.nan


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
        sums[k][x - MARGIN] += total(term)


def _probe(ndim: int) -> Callable[..., Any]:
    def probe(
        own: Floats,
        other: Floats,
        shifts: Floats,
        half: Sides,
        deep: int,
        tensor: bool,
        scales: Floats,
        sums: Floats,
        out: Floats,
    ) -> None:
        """Sums over each cell of two guides, which have their MARGIN and cells of `deep` × PATCH² pixels.

        They are those of d² and of d × each slope, where d is the shifted `other` minus `own`, or else of
        the products of the slopes. A slope spans two pixels. A cell that is shifted outside gets −1.
        All that is multiplied by `scales`. The shifts are in pixels of the frame, `half` to one of a guide.
        `sums` has a row for each sum, with PATCH numbers for a cell.
        """
        finer = np.float32(1 / half[0]), np.float32(1 / half[1]), np.float32(1 / half[2])
        for k in range(out.shape[1]):
            for j in range(out.shape[2]):
                for n in range(sums.size):
                    row(sums, (0, 0))[n] = 0
                along = row(shifts, (0, k, j, 0)), row(shifts, (1, k, j, 0)), row(shifts, (2, k, j, 0))
                for i in range(out.shape[3]):
                    here = k * deep + MARGIN * (ndim - 2), j * PATCH + MARGIN, i * PATCH + MARGIN
                    dz, dy, dx = along[0][i] * finer[0], along[1][i] * finer[1], along[2][i] * finer[2]
                    whole = np.floor(dz), np.floor(dy), np.floor(dx)
                    z, y, x = here[0] + int(whole[0]), here[1] + int(whole[1]), here[2] + int(whole[2])
                    parts = dz - whole[0], dy - whole[1], dx - whole[2]
                    inside = 0 <= y < other.shape[1] - PATCH and 0 <= x < other.shape[2] - PATCH
                    if not (inside and 0 <= z <= other.shape[0] - deep - (ndim - 2)):
                        for n in range(len(out)):
                            row(sums, (n, i * PATCH))[0] = -1
                        continue
                    for n in range(deep):
                        at, to = (here[0] + n, here[1], here[2]), (z + n, y, x)
                        if tensor:
                            _probe_plane(ndim, 1, own, at, other, to, parts, sums)
                        else:
                            _probe_plane(ndim, 0, own, at, other, to, parts, sums)
                for n in range(len(out)):
                    sum_columns(sums, n, PATCH, out, (n, k, j, 0))
                    scale, target = row(scales, (n, k, j, 0)), row(out, (n, k, j, 0))
                    for i in range(out.shape[3]):
                        target[i] *= scale[i]

    probe.__qualname__ += str(ndim)
    return kernel(probe)


PROBE = {2: _probe(2), 3: _probe(3)}


@kernel
def surround(values: Floats, centre: Floats, out: Floats) -> None:
    """Set `out`, which is larger by a margin on all sides, to the values from `centre` boxes further on.
    The ends are repeated."""
    depth, height, width = values.shape
    first = int(centre[2]) - (out.shape[2] - width) // 2
    for z in range(out.shape[0]):
        k = min(max(z + int(centre[0]) - (out.shape[0] - depth) // 2, 0), depth - 1)
        for y in range(out.shape[1]):
            j = min(max(y + int(centre[1]) - (out.shape[1] - height) // 2, 0), height - 1)
            source, target = row(values, (k, j, 0)), row(out, (z, y, 0))
            for x in range(out.shape[2]):
                target[x] = source[min(max(first + x, 0), width - 1)]


@kernel
def match(own: Floats, other: Floats, line: Floats, out: Floats) -> None:
    """Sum the squared differences for every shift over boxes of 2 a side. The sizes in a plane are even.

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


@piece
def _nearest(at: int, shift: float, side: int, count: int) -> np.int32:
    """The box that a shift in pixels leads to."""
    place = np.float32(at) + np.floor(shift * np.float32(1 / side) + np.float32(0.5))
    return np.int32(min(max(place, np.float32(0)), np.float32(count - 1)))


@kernel
def sample(values: Floats, shifts: Floats, sides: Sides, group: int, places: Indices, out: Floats) -> None:
    """Set `out` to the `(field, z, y, x)` of the box nearest to where each is shifted.

    The boxes have these `sides`, and `group` of them a side share a shift. `places` is a spare row.
    """
    _, depth, height, width = values.shape
    for z in range(depth):
        for y in range(height):
            at = z // group, y // group, 0
            dz, dy, dx = row(shifts, (0, *at)), row(shifts, (1, *at)), row(shifts, (2, *at))
            for first in range(group):
                target = row(places, (first,))
                for i in range(shifts.shape[3]):
                    k, j = _nearest(z, dz[i], sides[0], depth), _nearest(y, dy[i], sides[1], height)
                    target[i * group] = (k * height + j) * width + _nearest(
                        i * group + first, dx[i], sides[2], width
                    )
            for field in range(len(values)):
                source, line = row(values, (field, 0, 0, 0)), row(out, (field, z, y, 0))
                for x in range(width):
                    line[x] = source[row(places, (0,))[x]]

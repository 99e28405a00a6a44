"""The memory of the fitted diffusion: how its fields and rings are laid out, and how much they take."""

import math
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from ..kernels.fitted_stage import Rings
from ..kernels.simd import Floats, Indices, aligned_zeros
from ..kernels.stencils import FILTERS, HIDDEN, LINKS
from ..kernels.unrolled import WIDTH
from .grid import Box, Grid, Shape, shape_of

#: By name, the shape and the channels of some fields.
Sizes = dict[str, tuple[Shape, int]]

#: About how many pixels of each plane a strip has. More leave the cache, and fewer are mostly seam.
_STRIP_PIXELS = 12_000

#: The most floats for a piece of the finest level. Smaller pieces are more margin.
_PIECE_FLOATS = 28_000_000

#: A volume is halved in slabs of this many planes.
SLAB = 16


def _columns(width: Any) -> Any:
    """Room for whole pairs of vectors, and one vector before them. It is odd, to spread over the cache."""
    return (2 * -(-width // (2 * WIDTH)) + 1) * WIDTH


def _floats(*sizes: Sizes) -> Any:
    return sum(z * y * channels * _columns(x) for each in sizes for (z, y, x), channels in each.values())


def allocated(*sizes: Sizes) -> list[dict[str, Floats]]:
    """Zeroed fields `(plane, row, channel, column)`, with room before and after each row.

    They come from one allocation, which the system can serve with large pages.
    """
    free, found = aligned_zeros(_floats(*sizes)), [dict[str, Floats]() for _ in sizes]
    for fields, each in zip(found, sizes, strict=True):
        for name, (shape, channels) in each.items():
            full = (*shape[:2], channels, _columns(shape[2]))
            fields[name], free = free[: math.prod(full)].reshape(full)[..., WIDTH:], free[math.prod(full) :]
    return found


def level_sizes(grid: Grid, shape: Shape) -> Sizes:
    """What a stage changes or reads for each pixel, and the cells' state."""
    state = grid.shape_at(shape, 1), HIDDEN[grid.ndim]
    return dict.fromkeys(("image", "data", "mass"), (shape, 1)) | {"state": state}


def lasting_sizes(grid: Grid, shape: Shape) -> list[Sizes]:
    """For the two finest levels of a window, the fields that the closing stages read."""
    cells = grid.shape_at(shape, 1)
    return [{"precision": (cells, 1)}, {"base": (cells, 1), "state": level_sizes(grid, cells)["state"]}]


def opening_sizes(grid: Grid, shape: Shape) -> list[Sizes]:
    """For each level, the other fields of the stages before those."""
    sizes = [{} if grid.levels[0] else level_sizes(grid, shape)]
    for level in range(1, grid.depth):
        own = grid.shape_at(shape, level)
        sizes.append(level_sizes(grid, own) | {"base": (own, 1), "precision": (grid.shape_at(own, 1), 1)})
    del sizes[1]["base"], sizes[1]["state"]
    return sizes


def slab_sizes(shape: Shape) -> Sizes:
    return dict.fromkeys(("data", "mass"), ((min(SLAB + 4, shape[0]), shape[1], shape[2]), 1))


def strip(shape: Shape) -> int:
    """In lines of cells."""
    return max(_STRIP_PIXELS // (2 * shape[2]), 8)


@lru_cache(64)
def _slots(shape: Shape, ring: int, length: int, seam: int) -> Indices:
    """For each row a slot, which is free again `ring` planes later.

    The last lines of a strip are its seam. The next strip needs them, so they are kept for all planes.
    """
    plane, line = np.ogrid[: shape[0], : shape[1]]
    (number, within), lines = np.divmod(line, length), min(length, shape[1])
    kept = (within >= length - seam) & (number < (shape[1] - 1) // length)
    lasting = ring * lines + (number % 2 * shape[0] + plane) * seam + within - (length - seam)
    return np.where(kept, lasting, plane % ring * lines + within)


def _ring_slots(grid: Grid, shape: Shape) -> dict[str, Any]:
    return {
        "pixel_slots": _slots(shape, 2 * grid.factors[0] + 1, 2 * strip(shape), 3),
        "cell_slots": _slots(grid.shape_at(shape, 1), 3, strip(shape), 2),
    }


def _ring_sizes(grid: Grid, shape: Shape) -> Sizes:
    filters, links, width = FILTERS[grid.ndim], len(LINKS[grid.ndim]), shape[2]
    pixels, cells = (int(slots.max()) + 1 for slots in _ring_slots(grid, shape).values())
    padded = 2 * WIDTH * math.ceil(width / (2 * WIDTH))
    return {
        "responses": ((1, pixels, padded * filters), 1),
        "logs": ((1, cells, padded // 2 * filters), 1),
        "mixed": ((1, cells, width // 2), HIDDEN[grid.ndim]),
        "conductances": ((1, cells, padded * (filters + 1)), 1),
        "rows": ((1, 1, width), max(links, filters + 1)),
        "vectors": ((1, 1, WIDTH * max(links, filters + HIDDEN[grid.ndim])), 1),
        "empty": ((1, 1, width), 2),
    }


def _common_sizes(grid: Grid, shape: Shape, channels: int) -> list[Sizes]:
    """The rings, and the mean state of several channels."""
    return [_ring_sizes(grid, shape), {"shared": level_sizes(grid, shape)["state"]} if channels > 1 else {}]


class Workspace:
    """What the stages of all channels work in, on levels of up to this shape."""

    def __init__(self, grid: Grid, shape: Shape, channels: int) -> None:
        rings, mean = allocated(*_common_sizes(grid, shape, channels))
        rows: dict[str, Any] = {name: field[0] for name, field in rings.items()}
        self.rings, self.strip = Rings(**rows, **_ring_slots(grid, shape)), strip(shape)
        self.shared = mean.get("shared")


def _with_margins(grid: Grid, sides: Any, window: Shape) -> Any:
    """The largest box of the closing stages for a piece."""
    axes = enumerate(zip(sides, grid.units, window, strict=True))
    return tuple(np.minimum(n + 2 * -(-grid.margin(k) // unit) * unit, most) for k, (n, unit, most) in axes)


def _piece_limit(channels: int) -> int:
    """For each channel."""
    return _PIECE_FLOATS // min(channels, 3)


def pieces(grid: Grid, core: Box, window: Shape, channels: int) -> list[Box]:
    """The parts of a volume's core that go through the closing stages one by one, with the least work."""
    ends = [(s.start // unit, -(-s.stop // unit)) for s, unit in zip(core, grid.units, strict=True)]
    counts = np.ix_(*(np.arange(1, min(last - first, 24) + 1) for first, last in ends))
    sides = [-((a - b) // n) * unit for (a, b), n, unit in zip(ends, counts, grid.units, strict=True)]
    z, y, x = boxes = _with_margins(grid, sides, window)
    excess = np.maximum(_floats(level_sizes(grid, boxes)) - _piece_limit(channels), 0)
    work = math.prod(counts) * (z + sides[0]) * (y + sides[1]) * (x + sides[2] + 4 * WIDTH)
    best = np.unravel_index(np.lexsort((work.ravel(), excess.ravel()))[0], work.shape)
    parts = []
    for (first, last), index, unit, part in zip(ends, best, grid.units, core, strict=True):
        cuts = [(first + (last - first) * k // (int(index) + 1)) * unit for k in range(1, index + 1)]
        parts.append([slice(*pair) for pair in pairwise([part.start, *cuts, part.stop])])
    return list(product(parts[0], parts[1], parts[2]))


def largest(boxes: list[Box]) -> Shape:
    planes, rows, columns = map(max, zip(*map(shape_of, boxes), strict=True))
    return planes, rows, columns


def floats_needed(grid: Grid, shape: Shape, core: Shape, channels: int, besides: int) -> int:
    """The most for a window of this shape with a core of that, if `besides` are held at the end."""
    lasting, opening = (channels * _floats(*sizes(grid, shape)) for sizes in (lasting_sizes, opening_sizes))
    opening += _floats(*_common_sizes(grid, grid.shape_at(shape, grid.levels[0]), channels))
    if not grid.levels[0]:
        return int(lasting + opening + besides)
    sides = [(n // unit + 2) * unit for n, unit in zip(core, grid.units, strict=True)]
    planes, rows, columns = map(int, _with_margins(grid, sides, shape))
    whole = _floats(level_sizes(grid, (planes, rows, columns)))
    share = min(_piece_limit(channels) / whole, 1)
    # The rings of a piece may be as large as those of the whole core, if it is only cut into fewer lines.
    rings, mean = map(_floats, _common_sizes(grid, (planes, rows, columns), channels))
    closing = share * (channels * whole + mean) + rings + besides
    return int(lasting + max(opening + _floats(slab_sizes(shape)), closing))

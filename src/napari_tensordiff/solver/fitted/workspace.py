"""The memory of the fitted diffusion: the layout and the size of its arrays and ring buffers."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...kernels.fitted.pointwise import clear_padding
from ...kernels.fitted.stage import Rings
from ...kernels.fitted.stencils import FILTERS, HIDDEN, LINKS
from ...kernels.simd import Floats, Indices
from ...kernels.unrolled import WIDTH
from ..plans import borrowed, zeros
from .grid import Grid, Shape

#: By name, the shape and the channels of some fields.
Sizes = dict[str, tuple[Shape, int]]

#: About how many pixels of each plane a strip has. More leave the cache, and fewer are mostly seam.
_STRIP_PIXELS = 6_000

#: A volume is halved in slabs of this many planes.
SLAB = 16


def _columns(width: Any) -> Any:
    """Return the padded length of a row: whole pairs of vectors, and one vector before them.

    The number of vectors is odd, so that rows spread over the sets of the cache.
    """
    return (2 * -(-width // (2 * WIDTH)) + 1) * WIDTH


def total_floats(*sizes: Sizes) -> Any:
    return sum(z * y * channels * _columns(x) for each in sizes for (z, y, x), channels in each.values())


def allocated(*sizes: Sizes, zeroed: bool = True) -> list[dict[str, Floats]]:
    """Allocate fields `(plane, row, channel, column)`, with zeros before and after each row.

    They come from one allocation, which the system can serve with large pages. Unless they are `zeroed`,
    their values are arbitrary and must all be written before use.
    """
    count, found = total_floats(*sizes), [dict[str, Floats]() for _ in sizes]
    free = zeros(count) if zeroed else borrowed(count)
    for fields, each in zip(found, sizes, strict=True):
        for name, (shape, channels) in each.items():
            full = (*shape[:2], channels, _columns(shape[2]))
            own, free = free[: math.prod(full)], free[math.prod(full) :]
            fields[name] = own.reshape(full)[..., WIDTH:]
            if not zeroed:
                clear_padding(own.reshape(-1, full[-1]), shape[2])
    return found


def level_sizes(grid: Grid, shape: Shape) -> Sizes:
    """Return the sizes of one level's fields: three for each pixel, and the hidden state of each cell."""
    state = grid.shape_at(shape, 1), HIDDEN[grid.ndim]
    return dict.fromkeys(("image", "data", "mass"), (shape, grid.channels)) | {"state": state}


def lasting_sizes(grid: Grid, shape: Shape) -> list[Sizes]:
    """Return the sizes of the fields of the two finest levels that the last stages still read."""
    cells = grid.shape_at(shape, 1)
    each = cells, grid.channels
    return [{"precision": each}, {"base": each, "state": level_sizes(grid, cells)["state"]}]


def opening_sizes(grid: Grid, shape: Shape) -> list[Sizes]:
    """Return for each level the sizes of the fields that can be freed before the last stages."""
    sizes = [{} if grid.levels[0] else level_sizes(grid, shape)]
    for level in range(1, grid.depth):
        own = grid.shape_at(shape, level)
        more = {"base": (own, grid.channels), "precision": (grid.shape_at(own, 1), grid.channels)}
        sizes.append(level_sizes(grid, own) | more)
    del sizes[1]["base"], sizes[1]["state"]
    return sizes


def slab_sizes(grid: Grid, shape: Shape) -> Sizes:
    return dict.fromkeys(("data", "mass"), ((min(SLAB + 4, shape[0]), shape[1], shape[2]), grid.channels))


def strip(shape: Shape) -> int:
    """Return how many rows of cells a stage takes through all planes together."""
    return max(_STRIP_PIXELS // (2 * shape[2]), 8)


@lru_cache(64)
def _slots(shape: Shape, ring: int, length: int, seam: int) -> Indices:
    """Give each row a slot in a ring buffer, which is free again `ring` planes later.

    The last `seam` rows of a strip are needed by the next strip, so they are kept for all planes.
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
        "responses": ((1, pixels, padded * filters), grid.channels + (grid.channels > 1)),
        "logs": ((1, cells, padded // 2 * filters), 1),
        "mixed": ((1, cells, width // 2), HIDDEN[grid.ndim]),
        "conductances": ((1, cells, padded * (filters + 1)), 1),
        "rows": ((1, 1, width), max(links, filters + 1)),
        "vectors": ((1, 1, WIDTH * max(links, filters + HIDDEN[grid.ndim])), 1),
        "empty": ((1, 1, width), 2),
    }


def _common_sizes(grid: Grid, shape: Shape, channels: int) -> list[Sizes]:
    """Return the sizes of the ring buffers, and of the mean state if there are several channels."""
    return [_ring_sizes(grid, shape), {"shared": level_sizes(grid, shape)["state"]} if channels > 1 else {}]


class Workspace:
    """The scratch arrays that the stages of all channels share, for levels of up to this shape."""

    def __init__(self, grid: Grid, shape: Shape, channels: int) -> None:
        rings, mean = allocated(*_common_sizes(grid, shape, channels))
        rows: dict[str, Any] = {name: field[0] for name, field in rings.items()}
        self.rings, self.strip = Rings(**rows, **_ring_slots(grid, shape)), strip(shape)
        self.shared = mean.get("shared")


def lasting_floats(grid: Grid, shape: Shape, channels: int) -> int:
    return int(channels * total_floats(*lasting_sizes(grid, shape)))


def opening_floats(grid: Grid, shape: Shape, channels: int) -> int:
    """Count the floats that are freed before a volume's last stages. A plane keeps them to the end."""
    common = _common_sizes(grid, grid.shape_at(shape, grid.levels[0]), channels)
    slab = slab_sizes(grid, shape) if grid.levels[0] else {}
    return int(channels * total_floats(*opening_sizes(grid, shape)) + total_floats(slab, *common))


def closing_floats(grid: Grid, shape: Shape, channels: int, limit: int) -> int:
    """Count the floats of the last stages in a box that is cut so that its fields keep within a limit.

    The ring buffers are counted for the whole box.
    """
    whole = total_floats(level_sizes(grid, shape))
    rings, mean = map(total_floats, _common_sizes(grid, shape, channels))
    return int(min(limit / whole, 1) * (channels * whole + mean) + rings)

"""Cut a region into tiles that suit the cache and keep the threads busy."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..regions import Region, extent
from ..solver.operation import TileLimits
from .layout import Layout

#: A window of fewer pixels is not cut for the sake of idle threads.
_WORTH_A_THREAD = 60_000

#: In the time for a pixel: what a tile holds up the other threads with Python's lock, and the start of a row.
_TILE_COST, _ROW_COST = 10_000, 16


def tile_counts(
    layout: Layout, region: Region, halo: Sequence[int], workers: int = 1, limits: TileLimits | None = None
) -> dict[int, int]:
    """Into how many tiles to cut each spatial axis of a region."""
    limits = limits or TileLimits.of_sweep(len(layout.spatial))
    sizes, counts = extent(region), dict.fromkeys(layout.spatial, 1)
    images = math.prod(size for k, size in enumerate(sizes) if k not in layout.spatial + layout.coupled)

    def window(k: int, count: int) -> int:
        return min(math.ceil(sizes[k] / count) + 2 * halo[k], layout.shape[k])

    def most(k: int) -> int:
        """Return the most tiles along an axis. More would be mostly halo."""
        return max(sizes[k] // math.ceil(max(limits.shortest * halo[k], 10 * limits.shortest + 1)), 1)

    def cut(axes: Sequence[int]) -> bool:
        """Cut once more where the least work is added, if that is allowed."""
        if free := [k for k in axes if counts[k] < most(k)]:
            counts[min(free, key=lambda k: (halo[k] + 2) * counts[k] / sizes[k])] += 1
        return bool(free)

    def pixels(axes: Sequence[int]) -> int:
        return math.prod(window(k, counts[k]) for k in axes)

    def idle() -> bool:
        tiles = images * math.prod(counts.values())
        return (
            tiles / (workers * math.ceil(tiles / workers)) < 0.92 and pixels(layout.spatial) > _WORTH_A_THREAD
        )

    while pixels(layout.spatial[1:]) > limits.plane and cut(layout.spatial[1:]):
        pass
    while pixels(layout.spatial) > limits.pixels and cut(layout.spatial):
        pass
    fewest = dict(counts)
    while idle() and cut(layout.spatial):
        pass
    if counts == fewest:
        return counts
    axes = tuple(
        _Axis(sizes[k], layout.shape[k], halo[k], range(fewest[k], min(2 * counts[k], most(k)) + 1))
        for k in counts
    )
    return dict(zip(counts, _quickest(axes, images, workers, limits), strict=True))


class _Axis(NamedTuple):
    size: int  #: of the region
    whole: int  #: of the array
    halo: int
    counts: range  #: into how many tiles it may be cut


@lru_cache(4096)
def _quickest(axes: tuple[_Axis, ...], images: int, workers: int, limits: TileLimits) -> list[int]:
    """Return the number of tiles along each axis with which the threads finish soonest."""
    counts = np.ix_(*(axis.counts for axis in axes))
    cores = [-(-axis.size // count) for axis, count in zip(axes, counts, strict=True)]
    windows = math.prod(
        np.minimum(core + np.where((count == 2) & (axis.size == axis.whole), 1, 2) * axis.halo, axis.whole)
        for axis, count, core in zip(axes, counts, cores, strict=True)
    )
    count, each = images * math.prod(counts), limits.cost(math.prod(cores), windows)
    times = -(-count // workers) * each * (1 + _ROW_COST / cores[-1]) + count * _TILE_COST
    best = np.unravel_index(np.argmin(times), np.shape(times))
    return [axis.counts[k] for axis, k in zip(axes, best, strict=True)]


def tiles(
    layout: Layout, region: Region, halo: Sequence[int], workers: int = 1, limits: TileLimits | None = None
) -> list[Region]:
    """Tiles of nearly equal size that cover a region, each within one image."""
    counts = tile_counts(layout, region, halo, workers, limits)

    def parts(k: int, part: slice) -> list[slice]:
        count = counts.get(k, 1)
        edges = [part.start + (part.stop - part.start) * i // count for i in range(count + 1)]
        return [slice(*pair) for pair in pairwise(edges)]

    return [
        tile
        for image in layout.images(region)
        for tile in product(*map(parts, range(len(image)), image, strict=True))
    ]

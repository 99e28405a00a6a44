"""Cut a region into tiles that suit the cache and keep the threads busy."""

import math
from collections.abc import Sequence
from itertools import pairwise, product

from ..regions import Region, extent
from ..solver.operation import TileLimits
from .layout import Layout

#: A window of fewer pixels is not cut for the sake of idle threads.
_WORTH_A_THREAD = 60_000


def tile_counts(
    layout: Layout, region: Region, halo: Sequence[int], workers: int = 1, limits: TileLimits | None = None
) -> dict[int, int]:
    """Into how many tiles to cut each spatial axis of a region."""
    limits = limits or TileLimits.of_sweep(len(layout.spatial))
    sizes, counts = extent(region), dict.fromkeys(layout.spatial, 1)
    images = math.prod(size for k, size in enumerate(sizes) if k not in layout.spatial + layout.coupled)

    def window(k: int, count: int) -> int:
        return min(math.ceil(sizes[k] / count) + 2 * halo[k], layout.shape[k])

    def cut(axes: Sequence[int]) -> bool:
        """Cut once more where the least work is added, unless tiles would be mostly halo."""
        free = [
            k
            for k in axes
            if sizes[k] // (counts[k] + 1) >= max(limits.shortest * halo[k], 10 * limits.shortest + 1)
        ]
        if free:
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
    while (pixels(layout.spatial) > limits.pixels or idle()) and cut(layout.spatial):
        pass
    return counts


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
        tile for image in layout.images(region) for tile in product(*map(parts, range(len(image)), image))
    ]

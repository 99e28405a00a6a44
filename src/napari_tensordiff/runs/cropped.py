"""A job that gives one box of another job's result."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend.job import Job, Shape, Tile
from ..regions import Region, extent, overlap, shifted, within
from ..solver.operation import Poll, TileLimits


@dataclass(frozen=True)
class Cropped(Job):
    """Computes one box of a job. It reads around the box, so its result equals that part of the whole.

    Channels that are coupled are all computed, and those outside the box are dropped.
    """

    whole: Job
    box: Region

    def __post_init__(self) -> None:
        object.__setattr__(self, "layout", dataclasses.replace(self.whole.layout, shape=extent(self.box)))
        object.__setattr__(self, "dtype", self.whole.dtype)

    @property
    def halo(self) -> Shape:
        return self.whole.halo

    @property
    def tile_limits(self) -> TileLimits:
        return self.whole.tile_limits

    def windows(self, region: Region) -> tuple[Region, ...]:
        return self.whole.windows(self._in_whole(region))

    def largest_windows(self, block: Shape) -> list[Shape]:
        return self.whole.largest_windows(extent(self._in_whole(tuple(slice(0, side) for side in block))))

    def tiles(self, region: Region, workers: int = 1) -> list[Tile]:
        tiles = self.whole.tiles(self._in_whole(region), workers)
        return [tile._replace(region=within(overlap(tile.region, self.box), self.box)) for tile in tiles]

    def scratch_bytes(self, shape: Shape) -> int:
        """Return a tile's scratch memory, counting the halo that lies outside the box."""
        around = extent(self.whole.window(self._in_whole(self.layout.whole)))
        sides = zip(shape, self.layout.shape, around, strict=True)
        window = tuple(
            outer if side == size and k in self.layout.spatial + self.layout.coupled else side
            for k, (side, size, outer) in enumerate(sides)
        )
        return (
            self.whole.scratch_bytes(window) + self._drops_channels * math.prod(window) * self.dtype.itemsize
        )

    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        region = self._in_whole(tile.region)
        computed = np.empty(extent(region), self.dtype) if self._drops_channels else out
        self.whole.run(tile._replace(region=region), data, computed, poll)
        if self._drops_channels:
            out[...] = computed[within(overlap(region, self.box), region)]

    def warm_up(self, poll: Poll) -> None:
        self.whole.warm_up(poll)

    @cached_property
    def _drops_channels(self) -> bool:
        return self.layout.channels < self.whole.layout.channels

    def _in_whole(self, region: Region) -> Region:
        """A region of the box as one of the whole result, which spans the coupled axes."""
        moved, layout = shifted(region, [part.start for part in self.box]), self.whole.layout
        return tuple(layout.whole[k] if k in layout.coupled else part for k, part in enumerate(moved))

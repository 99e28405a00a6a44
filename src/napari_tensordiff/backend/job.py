"""`Job`, the interface through which threads, Dask and stored runs all run a computation on blocks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ..regions import Region, extent, grown
from ..solver.operation import Poll, TileLimits
from .layout import Layout
from .tiles import tiles

Shape = tuple[int, ...]


class Tile(NamedTuple):
    """What a thread computes at a time, or a few threads together."""

    region: Region  #: of the result, within one image
    windows: tuple[Region, ...]  #: what it reads of each source
    threads: int = 1  #: how many threads it may use; more than one only if the job's `tile_limits` allow it


class Job(ABC):
    """What a computation reads, what it writes and what it costs. It holds no source, and is picklable.

    Regions, halos and shapes are in the axes and pixels of the result. A region spans the coupled axes.
    """

    layout: Layout  #: of the result
    dtype: np.dtype

    #: Whether the tiles leave gaps, in which the result is the first source.
    sparse: ClassVar[bool] = False
    #: Whether a lazy result is computed in blocks that follow the first source's chunks, or tile by tile.
    follows_chunks: ClassVar[bool] = False

    @property
    @abstractmethod
    def halo(self) -> Shape:
        """For each axis, how far around a region the sources are read."""

    @abstractmethod
    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        """Write a tile's result to `out`, given the `data` in its windows."""

    @abstractmethod
    def scratch_bytes(self, shape: Shape) -> int:
        """The most memory that `run` needs besides `data` and `out`, for a window of this shape.

        Along an axis that it does not span, it has its halo on both sides.
        """

    def shared_scratch_bytes(self, shape: Shape, threads: int) -> int:
        """The scratch of this many threads that work on tiles with windows of this shape."""
        limits, step = self.tile_limits, math.prod(shape[k] for k in self.layout.spatial[1:])
        tiles = limits.at_once(threads)
        return tiles * self.scratch_bytes(shape) + (threads - tiles) * limits.joining * step

    @property
    def tile_limits(self) -> TileLimits:
        return TileLimits.of_sweep(len(self.layout.spatial))

    def window(self, region: Region) -> Region:
        """The region with its halo."""
        return grown(region, self.halo, self.layout.shape)

    def windows(self, region: Region) -> tuple[Region, ...]:
        """The part of each source that the result in a region depends on."""
        return (self.window(region),)

    def largest_windows(self, block: Shape) -> list[Shape]:
        """For each source, the shape of the most that a block of this shape reads."""
        starts = [(size - side) // 2 for size, side in zip(self.layout.shape, block, strict=True)]
        middle = tuple(slice(start, start + side) for start, side in zip(starts, block, strict=True))
        return [extent(window) for window in self.windows(middle)]

    def tiles(self, region: Region, workers: int = 1) -> list[Tile]:
        """Disjoint tiles of a region, for this many threads."""
        parts = tiles(self.layout, region, self.halo, workers, self.tile_limits)
        return [Tile(part, self.windows(part)) for part in parts]

    def work(self, region: Region) -> float:
        """How long a region takes, compared with others."""
        return math.prod(extent(self.window(region)))

    def rounds(self, widest: int | None = None) -> list[Job]:
        """The job as a chain of jobs with halos up to `widest`, each reading the result of the last."""
        return [self]

    def warm_up(self, poll: Poll) -> None:  # noqa: B027
        """Compile the kernels. A stored run does this first, because a compiler cannot be cancelled."""

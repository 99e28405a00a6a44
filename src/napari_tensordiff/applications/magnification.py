"""Magnification as a job."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend.dtypes import converted
from ..backend.job import Job, Shape, Tile
from ..backend.layout import Layout
from ..regions import Region, extent, within
from ..solver.operation import Poll
from .enlarge import REACH, enlarge, narrowest_gap, scratch_bytes

#: The tiles are cut for this many threads on every machine, so that all give the same result.
_PLANNED_WORKERS = 4


@dataclass(frozen=True)
class Magnification(Job):
    layout: Layout
    dtype: np.dtype
    factors: Shape  #: for each axis

    @cached_property
    def _spatial_factors(self) -> Shape:
        return tuple(self.factors[k] for k in self.layout.spatial)

    @cached_property
    def halo(self) -> Shape:
        gap = narrowest_gap(self._spatial_factors, self.layout.spacing)
        return self.layout.along_spatial([math.ceil(REACH * gap / h) for h in self.layout.spacing])

    def windows(self, region: Region) -> tuple[Region, ...]:
        around = zip(self.window(region), self.factors, strict=True)
        return (tuple(slice(part.start // f, -(-part.stop // f)) for part, f in around),)

    def tiles(self, region: Region, workers: int = 1) -> list[Tile]:
        return super().tiles(region, _PLANNED_WORKERS)

    def scratch_bytes(self, shape: Shape) -> int:
        """Return a tile's memory, with its window widened to whole pixels of the source."""
        layout = self.layout
        sides = tuple(min(shape[k] + 2 * self.factors[k], layout.shape[k]) for k in layout.spatial)
        return scratch_bytes(layout.channels, sides, self._spatial_factors)

    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        layout, window = self.layout, zip(tile.windows[0], self.factors, strict=True)
        around = tuple(slice(part.start * f, part.stop * f) for part, f in window)
        result = enlarge(layout.stacked(data[0]), self._spatial_factors, layout.spacing, poll)
        fine = layout.unstacked(converted(result, self.dtype), extent(around))
        fine[tuple(slice(None, None, f) for f in self.factors)] = converted(data[0], self.dtype)
        out[...] = fine[within(tile.region, around)]

    def warm_up(self, poll: Poll) -> None:
        ndim = len(self.layout.spatial)
        enlarge(np.ones((1, *[2] * ndim)), (2,) * ndim, (1.0,) * ndim, poll)

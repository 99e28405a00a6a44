"""Inpainting as a job."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..backend.dtypes import converted
from ..backend.job import Job, Shape, Tile
from ..backend.layout import Layout
from ..regions import Region, extent, within
from ..solver.operation import Poll
from .fill import fill, scratch_bytes
from .holes import Mask, find_holes, hull
from .operands import collapsed

#: The time in which a known pixel is copied, over that for a pixel around a hole.
_COPY_COST = 0.005


@dataclass(frozen=True, eq=False)
class Inpainting(Job):
    """Reads the image and the mask. A tile is a box of holes, which is always filled as a whole.

    So the result does not depend on the blocks, and a box that several of them share is filled by each.
    """

    layout: Layout
    dtype: np.dtype
    mask_shape: Shape  #: with length 1 along the axes that the mask leaves out
    #: As (box, holes or surroundings, start or stop, axis), sorted by the holes' start along the first axis.
    boxes: np.ndarray
    box_bytes: int  #: the most memory that the fill of one needs

    sparse = True

    @classmethod
    def of(
        cls,
        layout: Layout,
        mask: Any,
        dtype: np.dtype,
    ) -> Self:
        """Make the job, reading the whole mask to find its holes. The mask has all the image's axes."""
        holes, corners, most = Mask(mask), [], 0
        for image in layout.images(layout.whole):
            for box in find_holes(layout, holes, image):
                corners.append([[[s.start for s in region], [s.stop for s in region]] for region in box])
                around = layout.stacked(holes.read(box.window)).any(axis=0)
                most = max(most, scratch_bytes(layout.channels, around.shape, int(around.sum())))
        boxes = np.array(corners, np.int64).reshape(-1, 2, 2, len(layout.shape))
        return cls(
            layout, dtype, tuple(mask.shape), boxes[np.argsort(boxes[:, 0, 0, 0], kind="stable")], most
        )

    @cached_property
    def halo(self) -> Shape:
        """Return the worst case: a region that holds only the last pixel of a box of holes."""
        sides = (self.boxes[:, 1, 1] - self.boxes[:, 1, 0]).max(axis=0, initial=0)
        return self.layout.along_spatial(sides[list(self.layout.spatial)])

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.ascontiguousarray(self.boxes[:, 0, 0, 0])

    def scratch_bytes(self, shape: Shape) -> int:
        return self.box_bytes

    def tiles(self, region: Region, workers: int = 1) -> list[Tile]:
        low, high = np.array([(part.start, part.stop) for part in region]).T
        near = self.boxes[slice(*np.searchsorted(self._starts, [low[0] - self.halo[0], high[0]]))]
        starts, stops = np.maximum(near[:, 0, 0], low), np.minimum(near[:, 0, 1], high)
        inside = (starts < stops).all(axis=1)
        return [
            Tile(
                tuple(map(slice, start, stop, strict=True)),
                self._of_both(tuple(map(slice, *window, strict=True))),
            )
            for start, stop, window in zip(
                starts[inside].tolist(), stops[inside].tolist(), near[inside, 1].tolist(), strict=True
            )
        ]

    def windows(self, region: Region) -> tuple[Region, ...]:
        return self._of_both(hull([region, *(tile.windows[0] for tile in self.tiles(region))]))

    def largest_windows(self, block: Shape) -> list[Shape]:
        sides = tuple(
            min(n + 2 * h, size) for n, h, size in zip(block, self.halo, self.layout.shape, strict=True)
        )
        return [sides, tuple(map(min, sides, self.mask_shape, strict=True))]

    def _of_both(self, window: Region) -> tuple[Region, Region]:
        return window, collapsed(window, self.mask_shape)

    def work(self, region: Region) -> float:
        filled = sum(math.prod(extent(tile.windows[0])) for tile in self.tiles(region))
        return filled + _COPY_COST * math.prod(extent(region))

    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        layout, (image, mask), core = self.layout, data, within(tile.region, tile.windows[0])
        holes = np.broadcast_to(mask, image.shape).astype(bool)
        filled = fill(layout.stacked(image), layout.stacked(holes), layout.spacing, poll)
        filled = converted(layout.unstacked(filled, image.shape)[core], self.dtype)
        out[...] = np.where(holes[core], filled, converted(image[core], self.dtype))

    def warm_up(self, poll: Poll) -> None:
        shape = (1, *[4] * len(self.layout.spatial))
        fill(np.ones(shape), np.indices(shape).sum(axis=0) == 0, self.layout.spacing, poll)

"""Find the holes of a mask, and the surroundings from which each is filled."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend.layout import Layout
from ..regions import Region, extent, grown
from ..solver.operation import TileLimits
from .halving import hole_width
from .operands import collapsed

#: The surroundings of the thinnest hole, in pixels of the finest axis.
MARGIN = {2: 16, 3: 8}

#: A part of the mask is read at once if it has at most this many pixels.
_READ_PIXELS = 2**24

#: A box of holes is not cut if no side is longer.
_SHORTEST = {2: 96, 3: 48}


class Box(NamedTuple):
    region: Region  #: the holes' bounding box
    window: Region


class Mask(NamedTuple):
    values: Any  #: with all the image's axes, of length 1 where it leaves one out

    def read(self, region: Region) -> np.ndarray:
        part = np.asarray(self.values[collapsed(region, self.values.shape)])
        return np.broadcast_to(part.astype(bool, copy=False), extent(region))


def find_holes(layout: Layout, mask: Mask, region: Region, holes: np.ndarray | None = None) -> list[Box]:
    """Disjoint boxes that cover the holes in a region of one image. `holes` is the mask there, if read.

    The region is halved recursively, and the halves are joined again where that is less work.
    """
    if holes is None and _volume(region) <= _READ_PIXELS:
        holes = mask.read(region)
    if holes is not None:
        if not holes.any():
            return []
        region, holes = _cropped(layout, region, holes)
    axis = max(layout.spatial, key=extent(region).__getitem__)
    length = extent(region)[axis]
    if holes is not None and (length <= _SHORTEST[len(layout.spatial)] or _is_compact(layout, holes)):
        return [Box(region, _surroundings(layout, mask, region))]
    start, boxes = region[axis].start, []
    for part in slice(0, length // 2), slice(length // 2, length):
        half = (*region[:axis], slice(start + part.start, start + part.stop), *region[axis + 1 :])
        inside = None if holes is None else holes[(*[slice(None)] * axis, part)]
        boxes += find_holes(layout, mask, half, inside)
    return _joined(layout, boxes)


def _volume(region: Region) -> int:
    return math.prod(extent(region))


def _cropped(layout: Layout, region: Region, holes: np.ndarray) -> tuple[Region, np.ndarray]:
    parts = list(region)
    for k in layout.spatial:
        hit = np.flatnonzero(holes.any(axis=tuple(set(range(holes.ndim)) - {k}))).tolist()
        parts[k] = slice(region[k].start + hit[0], region[k].start + hit[-1] + 1)
        holes = holes[(*[slice(None)] * k, slice(hit[0], hit[-1] + 1))]
    return tuple(parts), holes


def _is_compact(layout: Layout, holes: np.ndarray) -> bool:
    """Whether the box is mostly one wide hole, each part of which would need all the surroundings."""
    longest = max(holes.shape[k] * step for k, step in zip(layout.spatial, layout.spacing, strict=True))
    return longest <= 4 * hole_width(layout.stacked(holes), layout.spacing)


def _surroundings(layout: Layout, mask: Mask, region: Region) -> Region:
    """The region with a margin that grows with the widest hole in it."""
    width, needed = 0.0, 4.0
    while width < needed:
        width = needed
        length = MARGIN[len(layout.spatial)] + 2 * width
        margins = layout.along_spatial([max(math.ceil(length / h), 3) for h in layout.spacing])
        window = grown(region, margins, layout.shape)
        holes = layout.stacked(mask.read(window))
        needed = hole_width(holes, layout.spacing)
    if holes.reshape(len(holes), -1).all(axis=1).any():
        raise ValueError("mask covers a whole image, frame or channel; it must be True only in the holes")
    return window


def _joined(layout: Layout, boxes: list[Box]) -> list[Box]:
    """One box for all, if that saves work. One that outgrows a tile must save much of it."""
    if len(boxes) < 2:
        return boxes
    joint = Box(hull([box.region for box in boxes]), hull([box.window for box in boxes]))
    large = _volume(joint.window) > layout.channels * TileLimits.of_sweep(len(layout.spatial)).pixels / 8
    apart = sum(_volume(box.window) for box in boxes)
    return [joint] if _volume(joint.window) <= apart * (0.7 if large else 1) else boxes


def hull(regions: list[Region]) -> Region:
    return tuple(
        slice(min(part.start for part in parts), max(part.stop for part in parts))
        for parts in zip(*regions, strict=True)
    )

"""Which pixels of a layer are on the screen."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...backend.layout import Layout
from ...regions import Region
from .properties import unit_ratio


class View(NamedTuple):
    region: Region  #: of the full resolution, with all of an RGB axis
    cut: bool  #: whether it is only the middle of what is visible


def visible(viewer: Any, layer: Any, bounds: Region, longest: int) -> View | None:
    """What a 2-D canvas shows of a region of a layer, at most `longest` pixels a side, or None.

    It comes from the camera, because a layer's `corner_pixels` are of the displayed level and the last draw.
    """
    corners = np.array([layer.world_to_data(corner) for corner in _canvas_corners(viewer, layer)])
    displayed = [axis - (viewer.dims.ndim - layer.ndim) for axis in viewer.dims.displayed]
    region, cut = list(bounds), False
    for k in range(layer.ndim):
        ends = (corners[:, k].min(), corners[:, k].max()) if k in displayed else [corners[:, k].mean()] * 2
        start, stop = max(round(ends[0]), bounds[k].start), min(round(ends[1]) + 1, bounds[k].stop)
        if start >= stop:
            return None
        if stop - start > longest:
            start = (start + stop - longest) // 2
            stop, cut = start + longest, True
        region[k] = slice(start, stop)
    return View(tuple(region), cut)


def _canvas_corners(viewer: Any, layer: Any) -> np.ndarray:
    """Return the canvas's corners in the layer's world coordinates, whose units may be its own."""
    camera, dims = viewer.scene.camera, viewer.dims
    half = np.array(viewer.canvas.viewbox_size(viewer.layers)) / camera.zoom / 2
    corners = np.tile(np.array(dims.point, float), (4, 1))
    corners[:, list(dims.displayed)] = camera.center[-2:] + half * list(product((-1, 1), repeat=2))
    return _in_units_of(viewer, layer, corners)


def _in_units_of(viewer: Any, layer: Any, points: np.ndarray) -> np.ndarray:
    units = (viewer.dims.units or layer.units)[-layer.ndim :]
    ratios = [unit_ratio(*pair) or 1 for pair in zip(units, layer.units, strict=True)]
    return points[:, -layer.ndim :] * ratios


def displayed_axes(viewer: Any, layer: Any) -> tuple[int, int] | None:
    """The two axes of a layer that a 2-D canvas shows, in the layer's order. None if it lacks one."""
    first, second = sorted(axis - (viewer.dims.ndim - layer.ndim) for axis in viewer.dims.displayed[-2:])
    return (first, second) if first >= 0 else None


def position(viewer: Any, layer: Any) -> tuple[int, ...]:
    """The layer's indices at which the sliders stand. They may lie outside of it."""
    [point] = _in_units_of(viewer, layer, np.array([viewer.dims.point], float))
    return tuple(round(value) for value in layer.world_to_data(point))


def step_into(viewer: Any, layer: Any, bounds: Region) -> None:
    """Move each slider that stands outside a region of a layer to the region's nearest slice."""
    offset, at = viewer.dims.ndim - layer.ndim, position(viewer, layer)
    inside = [min(max(i, part.start), part.stop - 1) for i, part in zip(at, bounds, strict=False)]
    [ratios] = _in_units_of(viewer, layer, np.ones((1, viewer.dims.ndim)))
    for k, value in enumerate(np.array(layer.data_to_world(inside)) / ratios):
        if inside[k] != at[k] and k + offset in viewer.dims.not_displayed:
            viewer.dims.set_point(k + offset, value)


def from_screen(viewer: Any, layer: Any) -> np.ndarray:
    """The 3 × 3 matrix from the world's two displayed axes to the layer's, in the current slice."""
    points = np.tile(np.array(viewer.dims.point, float), (3, 1))
    points[:, sorted(viewer.dims.displayed[-2:])] = (1, 0), (0, 1), (0, 0)
    data = np.array([layer.world_to_data(point) for point in _in_units_of(viewer, layer, points)])
    first, second, origin = data[:, displayed_axes(viewer, layer)]
    return np.vstack([np.column_stack([first - origin, second - origin, origin]), (0, 0, 1)])


def across(viewer: Any, layer: Any) -> tuple[int, bool]:
    """The layer's axis that runs most nearly across the screen, and whether it runs from left to right."""
    corners = np.array([layer.world_to_data(corner) for corner in _canvas_corners(viewer, layer)])
    step = corners[1] - corners[0]
    axis = int(np.argmax(np.abs(step)))
    return axis, (step[axis] > 0) == (str(viewer.scene.camera.orientation2d[1]) == "right")


def with_coupled(region: Region, layout: Layout) -> Region:
    """Return the region, extended over the channels that are denoised together."""
    return tuple(layout.whole[k] if k in layout.coupled else part for k, part in enumerate(region))


def contains(outer: Region, inner: Region) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))

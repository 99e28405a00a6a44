"""What the user has drawn, as pixels of an image layer: a line, a point, or the area of a shape or label."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels, Points, Shapes
from skimage.measure import points_in_poly

from ...io.image import Image
from ...io.pixels import LazyPixels
from ...regions import Region, extent
from .images import layer_image
from .properties import full_resolution
from .view import displayed_axes, from_screen, position

KINDS = Shapes, Points, Labels

#: The noise of an area is measured in this many slices and frames on either side of the one that is shown.
NEIGHBOURS = 8
#: An area with a larger bounding box has no mask, and a noise is not measured in fewer pixels than the least.
_MOST_PIXELS, LEAST_PIXELS = 4096**2, 400


class Line(NamedTuple):
    plane: tuple[int, int]  #: the axes of the layer that are on the screen
    vertices: np.ndarray  #: along those axes, in pixels


@dataclass(frozen=True, eq=False)
class Area:
    """Pixels of one plane. Axes go by their letters, so it serves all channels of an image."""

    box: dict[str, slice]  #: along the two axes on the screen, in the image's order
    mask: np.ndarray  #: of the box
    at: dict[str, int]  #: the slice in which it was taken

    def mask_for(self, axes: str) -> np.ndarray:
        """The mask with an axis of one step for each further letter."""
        mask = self.mask if [k for k in axes if k in self.box] == list(self.box) else self.mask.T
        return mask.reshape([self.box[k].stop - self.box[k].start if k in self.box else 1 for k in axes])

    def sample(self, image: Image) -> Image:
        """The area and its neighbours along Z and T, in all channels. Pixels outside of it are holes."""
        if any(part.stop > image.sizes.get(letter, 0) for letter, part in self.box.items()):
            raise ValueError("The shape for the noise does not lie on this image; draw one that does.")
        region = []
        for letter, size in image.sizes.items():
            middle = min(self.at.get(letter, 0), size - 1)
            near = slice(max(middle - NEIGHBOURS, 0), min(middle + NEIGHBOURS + 1, size))
            region.append(self.box.get(letter, slice(0, size) if letter in "CS" else near))
        pixels = _Masked(image.pixels, tuple(region), self.mask_for(image.axes))
        return replace(image, pixels=pixels, levels=())


class _Masked(LazyPixels):
    def __init__(self, source: Any, region: Region, mask: np.ndarray) -> None:
        super().__init__("the shape", extent(region), np.result_type(source.dtype, np.float32))
        self.source, self.region, self.mask = source, region, np.broadcast_to(mask, self.shape)

    def read(self, region: Region) -> np.ndarray:
        box = (slice(a.start + b.start, a.start + b.stop) for a, b in zip(self.region, region, strict=True))
        return np.where(self.mask[region], np.asarray(self.source[tuple(box)]), np.nan)


def figure(viewer: Any, drawing: Any, layer: Any) -> Line | Area | None:
    """The selected or else the last shape or point, or the selected label, on the image `layer`.

    Only its place on the screen counts, not its slice. None if there is none, or if it misses the image.
    """
    own, plane = displayed_axes(viewer, drawing), displayed_axes(viewer, layer)
    if not (own and plane):
        return None
    matrix = from_screen(viewer, layer) @ np.linalg.inv(from_screen(viewer, drawing))
    if isinstance(drawing, Labels):
        return _label(viewer, drawing, layer, matrix)
    if not len(drawing.data):
        return None
    index = max(drawing.selected_data, default=-1)
    vertices = _mapped(matrix, np.atleast_2d(drawing.data[index])[:, own])
    kind = "point" if isinstance(drawing, Points) else drawing.shape_type[index]
    if kind in ("line", "path"):
        return Line(plane, vertices)
    if kind == "point":
        return _area(viewer, layer, vertices.round(), lambda points: np.ones(len(points), bool))
    if kind == "ellipse":  # napari keeps the corners of its box
        angles, middle = np.linspace(0, 2 * np.pi, 128)[:, None], vertices.mean(axis=0)
        first, second = (vertices[1] - vertices[0]) / 2, (vertices[2] - vertices[1]) / 2
        vertices = middle + np.cos(angles) * first + np.sin(angles) * second
    return _area(viewer, layer, vertices, lambda points: points_in_poly(points, vertices))


def _mapped(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ matrix[:2, :2].T + matrix[:2, 2]


def _label(viewer: Any, labels: Any, layer: Any, matrix: np.ndarray) -> Area | None:
    own, at = displayed_axes(viewer, labels) or (), position(viewer, labels)
    data = full_resolution(labels)
    if any(not 0 <= at[k] < data.shape[k] for k in range(labels.ndim) if k not in own):
        return None
    painted = np.asarray(data[tuple(slice(None) if k in own else i for k, i in enumerate(at))])
    painted = (painted == labels.selected_label) & (painted != 0)
    if not painted.any():
        return None
    rows, columns = (np.flatnonzero(painted.any(axis=k))[[0, -1]] + [-0.49, 0.49] for k in (1, 0))

    def inside(points: np.ndarray) -> np.ndarray:
        there = np.rint(_mapped(np.linalg.inv(matrix), points)).astype(int)
        held = np.clip(there, 0, np.array(painted.shape) - 1)
        return painted[tuple(held.T)] & (held == there).all(axis=1)

    return _area(viewer, layer, _mapped(matrix, np.array([(y, x) for y in rows for x in columns])), inside)


def _area(viewer: Any, layer: Any, outline: np.ndarray, inside: Any) -> Area | None:
    """The pixels whose centres lie in the bounding box of the outline, and are `inside`."""
    plane, image = list(displayed_axes(viewer, layer) or ()), layer_image(layer)
    low = np.maximum(np.ceil(outline.min(axis=0) - 1e-6), 0).astype(int)
    high = np.minimum(np.floor(outline.max(axis=0) + 1e-6) + 1, np.array(image.shape)[plane]).astype(int)
    if (high <= low).any():
        return None
    if np.prod(high - low) > _MOST_PIXELS:
        mask = np.broadcast_to(True, high - low)
    else:
        mask = inside(np.indices(high - low).reshape(2, -1).T + low).reshape(high - low)
    box = {image.axes[k]: slice(int(a), int(b)) for k, a, b in zip(plane, low, high, strict=True)}
    at = {letter: max(i, 0) for letter, i in zip(image.axes, position(viewer, layer), strict=False)}
    return Area(box, mask, at) if mask.any() else None

"""From an `Image` to a layer and back, and what a result takes over from its source."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..io.image import SPATIAL, Image, checked_axes
from ..io.units import length_unit

#: (data, keywords, type of layer), as napari's contributions return it.
LayerData = tuple[Any, dict[str, Any], str]

#: Keys of a layer's metadata: the `Image` that it shows, and the mark of a preview.
IMAGE, PREVIEW = "tensordiff image", "tensordiff preview"

_WORDS = {
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels"),
    "Z": ("z", "depth", "plane", "slice"),
    "Y": ("y", "row", "rows"),
    "X": ("x", "col", "column", "columns"),
    "S": ("s",),
}
_MOST_CHANNELS = 4
_LOOK = (
    "attenuation",
    "blending",
    "colormap",
    "contrast_limits",
    "gamma",
    "interpolation2d",
    "interpolation3d",
    "opacity",
    "projection_mode",
    "rendering",
    "rgb",
)


def layer_data(image: Image) -> LayerData:
    """An image as one layer, unread, with its axes, geometry and units."""
    rgb = image.axes[-1] == "S" and image.shape[-1] in (3, 4)
    axes = image.axes[: -1 if rgb else None]
    steps, units = image.by_axis(image.spacing), dict.fromkeys(SPATIAL, image.unit)
    if image.frame_time:
        steps["T"], units["T"] = image.frame_time, "second"
    keywords = {
        "name": image.name,
        "rgb": rgb,
        "multiscale": bool(image.levels),
        "axis_labels": tuple(axes),
        "scale": [steps.get(axis, 1.0) for axis in axes],
        "translate": [image.by_axis(image.origin).get(axis, 0.0) for axis in axes],
        "units": [units.get(axis) or "pixel" for axis in axes],
        "colormap": "gray_r" if image.inverted else "gray",
        "metadata": {IMAGE: image},
    }
    return image.pyramid if image.levels else _shown(image), keywords, "image"


def _shown(image: Image) -> Any:
    return image.pixels if isinstance(image.pixels, np.ndarray) else image.data


def full_resolution(layer: Any) -> Any:
    """A layer's pixels, unread. Converting multiscale data to an array would give the coarsest level."""
    return layer.data[0] if layer.multiscale else layer.data


def opened_image(layer: Any) -> Image | None:
    """The `Image` from which a layer was made, unless its data have been replaced since."""
    image = layer.metadata.get(IMAGE)
    return image if isinstance(image, Image) and _shown(image) is full_resolution(layer) else None


def layer_image(layer: Any, axes: str, spacing: tuple[float, ...]) -> Image:
    """A layer's pixels, with what a file that is written from them should know."""
    if opened := opened_image(layer):
        return replace(opened.override(axes=axes, spacing=spacing), name=layer.name)
    pixels = full_resolution(layer)
    space = _spatial_positions(checked_axes(axes, pixels.shape))
    unit, corner = length_unit(layer.units[space[-1]]), layer.data_to_world([0] * layer.ndim)
    origin = tuple(
        float(corner[k] * (unit_ratio(layer.units[k], layer.units[space[-1]]) or 1)) for k in space
    )
    image = Image(pixels, axes, spacing, (unit,) * len(space) if unit else None, origin, name=layer.name)
    # The verbs would read an array whole that is neither NumPy's nor chunked.
    return (
        image
        if isinstance(pixels, np.ndarray) or hasattr(pixels, "chunks")
        else replace(image, pixels=image.data)
    )


def labelled_axes(layer: Any) -> list[str | None]:
    """The letter that each axis has by its label or by a unit of time, or None."""
    letters: list[str | None] = []
    for label, unit in zip(layer.axis_labels, layer.units, strict=True):
        word = "t" if unit_ratio(unit, "second") else str(label).lower()
        letters.append(next((k for k, words in _WORDS.items() if word in words and k not in letters), None))
    return letters


def layer_axes(layer: Any) -> str:
    """The labelled axes, and a guess for the rest: Y and X last, a short axis C, then Z, then T."""
    letters, shape = labelled_axes(layer), full_resolution(layer).shape
    for k in reversed(range(layer.ndim)):
        order = "XYCZT" if 1 < shape[k] <= _MOST_CHANNELS else "XYZTC"
        letters[k] = letters[k] or next((letter for letter in order if letter not in letters), "?")
    return "".join(map(str, letters)) + "S" * layer.rgb


def layer_spacing(layer: Any, axes: str) -> tuple[float, ...]:
    """The length in the world of a step along each spatial axis, in the unit of the last."""
    corner, space = np.array(layer.data_to_world([0] * layer.ndim)), _spatial_positions(axes)
    lengths = [np.linalg.norm(layer.data_to_world(np.eye(layer.ndim)[k]) - corner) for k in space]
    ratios = [unit_ratio(layer.units[k], layer.units[space[-1]]) for k in space]
    steps = [length * ratio if ratio else lengths[-1] for length, ratio in zip(lengths, ratios, strict=True)]
    return tuple(float(f"{step:.9g}") for step in steps)


def _spatial_positions(axes: str) -> list[int]:
    return [k for k, letter in enumerate(axes) if letter in SPATIAL]


def unit_ratio(unit: Any, target: Any) -> float | None:
    """How many of `target` make a pint `unit`, or None if they measure different things."""
    return float((1 * unit).to(target).magnitude) if unit.is_compatible_with(target) else None


def placement(layer: Any, start: Any = None) -> dict[str, Any]:
    """The keywords that lay a new layer on this one, with its first pixel on the pixel `start`."""
    moved = layer.translate if start is None else layer.affine.inverse(layer.data_to_world(start))
    return {
        "scale": np.array(layer.scale),
        "translate": np.array(moved),
        "rotate": np.array(layer.rotate),
        "shear": np.array(layer.shear),
        "affine": np.array(layer.affine.affine_matrix),
        "units": layer.units,
        "axis_labels": layer.axis_labels,
    }


def look(layer: Any) -> dict[str, Any]:
    """The keywords that make a new image layer look like this one."""
    return {name: getattr(layer, name) for name in _LOOK}


def result_layer(data: Any, source: Any, suffix: str, **keywords: Any) -> LayerData:
    """An image layer that lies on its source and looks like it."""
    return data, {"name": f"{source.name} {suffix}", **placement(source), **look(source), **keywords}, "image"

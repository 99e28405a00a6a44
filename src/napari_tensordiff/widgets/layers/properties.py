"""Where a layer lies and how it looks."""

from typing import Any

import numpy as np

#: (data, keywords, type of layer), as napari's contributions return it.
LayerData = tuple[Any, dict[str, Any], str]

#: The key of a layer's metadata that marks a preview.
PREVIEW = "tensordiff preview"

_COVERING = ("opaque", "translucent", "translucent_no_depth")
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


def full_resolution(layer: Any) -> Any:
    """A layer's pixels, unread. Converting multiscale data to an array would give the coarsest level."""
    return layer.data[0] if layer.multiscale else layer.data


def covers(layer: Any) -> bool:
    """Whether a layer hides what lies under it, instead of mixing with it."""
    return layer.blending == "opaque" or (layer.blending in _COVERING and layer.opacity == 1)


def aligned(first: Any, second: Any) -> bool:
    """Whether two layers with as many axes put equal indices in the same place."""
    points = np.vstack([np.zeros(first.ndim), np.eye(first.ndim)])
    return all(
        np.allclose(first.world_to_data(second.data_to_world(point)), point, atol=0.01) for point in points
    )


def same_pixels(first: Any, second: Any) -> bool:
    """Whether two layers lie on one another, pixel on pixel."""
    shapes = [full_resolution(layer).shape[: layer.ndim] for layer in (first, second)]
    return shapes[0] == shapes[1] and first.units == second.units and aligned(first, second)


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


def tint(layer: Any) -> str | None:
    """Return a layer's colour as #RRGGBB if its colormap runs from black to one colour."""
    colours = np.rint(255 * layer.colormap.colors[:, :3]).astype(int)
    return "#{:02X}{:02X}{:02X}".format(*colours[-1]) if len(colours) == 2 and not colours[0].any() else None


def above_images(layers: Any, sources: Any) -> int:
    """The place in the layer list that is over the sources and all visible images, and under annotations."""
    images = (
        k for k, each in enumerate(layers) if each in sources or (each.visible and hasattr(each, "rgb"))
    )
    return max(images) + 1

"""An `Image` as layers: with its geometry, a colour for each channel, and useful contrast limits."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...io.image import Image
from .channels import channel
from .contrast import ChannelContrasts, contrast
from .images import File, Known, shown
from .placing import Placing
from .properties import LayerData

#: More channels than there are colours lie along a slider.
COLOURS = ("magenta", "green", "cyan", "yellow", "red", "blue", "bop orange", "bop purple")

#: The key of a layer's metadata that holds the least and the greatest of the sampled values.
RANGE = "tensordiff range"


def image_layers(image: Image, file: File | None = None) -> list[LayerData]:
    """Return layer data for an image: one layer, or one for each channel. It reads a few planes."""
    if image.dtype.kind == "c":  # the file no longer holds the layer's pixels
        image, file = _magnitude(image), None
    count = image.sizes.get("C", 1)
    if count == 1 or _is_rgb(image):
        return [_layer(image, image.name, _colour(image) if count == 1 else None, file=file)]
    if count > len(COLOURS):
        return [_layer(image, image.name, None, file=file, contrasts=ChannelContrasts(image))]
    layers, place = [], {"channel_axis": image.axes.index("C"), "family": object(), "file": file}
    for k in range(count):
        part = channel(image, k)
        name = f"{image.name} {(part.channel_names and part.channel_names[0]) or f'channel {k}'}"
        layers.append(_layer(part, name, _colour(part) or COLOURS[k], channel=k, **place))
        layers[-1][1]["blending"] = "additive" if k else "translucent_no_depth"
    return layers


def _magnitude(image: Image) -> Image:
    """Return the magnitude of a complex image, which napari cannot show, with a note that says so."""
    note = (
        "The file is complex. This layer is its magnitude, and is denoised as such. "
        "Denoise folder keeps the phase, and leaves less bias in dark regions."
    )
    pixels, *levels = map(abs, image.pyramid)
    name, notes = f"{image.name} magnitude", (*image.notes, note)
    return replace(image, pixels=pixels, levels=tuple(levels), name=name, notes=notes, header={})


def _is_rgb(image: Image) -> bool:
    return image.axes[-1] == "S" and image.shape[-1] in (3, 4)


def _colour(image: Image) -> str | None:
    colour = image.channel_colors and image.channel_colors[0]
    return {"#FFFFFF": "gray", "#000000": None}.get(colour.upper(), colour) if colour else None


def _layer(image: Image, name: str, colour: str | None, **facts: Any) -> LayerData:
    rgb, data = _is_rgb(image), shown(image)
    axes = image.axes[: -1 if rgb else None]
    placing = Placing.stating(image, axes)
    keywords: dict[str, Any] = {
        "name": name,
        "rgb": rgb,
        "multiscale": bool(image.levels),
        "axis_labels": tuple(axes),
        "scale": [
            _reachable(*each) for each in zip(placing.steps, placing.corner, image.shape, strict=False)
        ],
        "translate": placing.corner,
        "units": placing.units,
        "colormap": "gray_r" if image.inverted else colour or "gray",
        "metadata": Known(image, data[0] if image.levels else data, placing, **facts).metadata(),
    }
    window = image.window if facts.get("channel") is None else None
    if not (rgb and image.dtype == np.uint8) and (found := contrast(image, window)):
        keywords["contrast_limits"], keywords["metadata"][RANGE] = found
    return data, keywords, "image"


def _reachable(step: float, start: float, size: int) -> float:
    """Nudge a step so that the slider reaches the last slice. napari 0.9 truncates its length."""
    nearby = (step * (1 + k * 1e-12) for k in range(100))
    return next((each for each in nearby if (start + (size - 1) * each - start) / each >= size - 1), step)

"""An `Image` as layers: with its geometry, a colour for each channel, and useful contrast limits."""

import math
from typing import Any

import numpy as np

from ...io.image import Image
from ...io.pixels import chunks_of
from ...regions import extent
from .channels import channel
from .images import KNOWN, File, Known, shown
from .placing import Placing
from .properties import LayerData

#: More channels than there are colours lie along a slider.
COLOURS = ("magenta", "green", "cyan", "yellow", "red", "blue", "bop orange", "bop purple")

#: The key of a layer's metadata that holds the least and the greatest of the sampled values.
RANGE = "tensordiff range"

_PERCENTILES = (0.1, 99.9)
_PLANES, _SIDE = 5, 1024
#: Where a plane is stored in deep chunks, fewer planes are read.
_MOST_DECODED = 1 << 27


def image_layers(image: Image, file: File | None = None) -> list[LayerData]:
    """One layer, or one for each channel. Only a few planes are read."""
    count = image.sizes.get("C", 1)
    if not 1 < count <= len(COLOURS) or _is_rgb(image):
        return [_layer(image, image.name, _colour(image) if count == 1 else None, file=file)]
    layers, place = [], {"channel_axis": image.axes.index("C"), "family": object(), "file": file}
    for k in range(count):
        part = channel(image, k)
        name = f"{image.name} {(part.channel_names and part.channel_names[0]) or f'channel {k}'}"
        layers.append(_layer(part, name, _colour(part) or COLOURS[k], channel=k, **place))
        layers[-1][1]["blending"] = "additive" if k else "translucent_no_depth"
    return layers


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
    if not (rgb and image.dtype == np.uint8) and (values := _sample(image)).size:
        low, high = float(values.min()), float(values.max())
        window = image.window if facts.get("channel") is None else None
        choices = window, np.percentile(values, _PERCENTILES).tolist(), (low, high)
        if limits := next((pair for pair in choices if pair and pair[0] < pair[1]), None):
            keywords["contrast_limits"] = tuple(limits)
            keywords["metadata"][RANGE] = min(low, limits[0]), max(high, limits[1])
    return data, keywords, "image"


def _reachable(step: float, start: float, size: int) -> float:
    """The step, but for rounding. napari 0.9 truncates a slider's length, and can lose the last slice."""
    nearby = (step * (1 + k * 1e-12) for k in range(100))
    return next((each for each in nearby if (start + (size - 1) * each - start) / each >= size - 1), step)


def _sample(image: Image) -> np.ndarray:
    """The finite values in the middle of a few planes, of the finest level whose planes are small."""
    plane = [image.axes.index(letter) for letter in "YX"]
    levels = [image.pixels, *image.levels]
    pixels = next((each for each in levels if max(each.shape[k] for k in plane) <= _SIDE), levels[-1])
    stack = {k: size for k, size in enumerate(pixels.shape) if image.axes[k] not in "YXS"}
    middle = [slice(max(size - _SIDE, 0) // 2, min((size + _SIDE) // 2, size)) for size in pixels.shape]
    chunks = chunks_of(pixels) or (1,) * len(middle)
    decoded = math.prod(
        max(chunks[k], 1 if k in stack else side) for k, side in enumerate(extent(tuple(middle)))
    )
    count, parts = max(min(_PLANES, math.prod(stack.values()), _MOST_DECODED // decoded), 1), []
    for fraction in (np.arange(count) + 0.5) / count:
        at = {k: slice(int(fraction * size), int(fraction * size) + 1) for k, size in stack.items()}
        parts.append(
            np.asarray(pixels[tuple(at.get(k, part) for k, part in enumerate(middle))], float).ravel()
        )
    values = np.concatenate(parts)
    return values[np.isfinite(values)]


def widen_range(event: Any) -> None:
    """Let the contrast slider of a new layer reach all values. napari ends it at the given limits."""
    layer = event.value
    if KNOWN in layer.metadata and (span := layer.metadata.pop(RANGE, None)):
        low, high = layer.contrast_limits
        layer.contrast_limits_range = min(span[0], low), max(span[1], high)

"""Which layers mix on the screen, and the picture that they give together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer

from .properties import PREVIEW, covers, same_pixels
from .results import source_of

_SHADES = 1024


def mixed_with(sources: Sequence[Any], layers: Sequence[Any], verb: str) -> list[Any]:
    """The sources and the layers on the same pixels that show through or over them, from the bottom up.

    A source stands for its results: it counts as visible if one of them is.
    """
    if sources[0].rgb:
        return list(sources)
    seen = {
        source_of(layer, verb) if source_of(layer, verb) in sources else layer
        for layer in layers
        if layer.visible
    }
    shown = [source for source in sources if source in seen] or sources
    stack: list[Any] = []
    for layer in layers:
        if layer in shown:
            stack = [] if covers(layer) and not set(stack) & set(shown) else stack
            stack.append(layer)
        elif layer in seen and layer not in sources and _is_plain(layer) and same_pixels(sources[0], layer):
            if not covers(layer):
                stack.append(layer)
            elif set(stack) >= set(shown):
                break
            elif not set(stack) & set(shown):
                stack = [layer]
    return stack


def _is_plain(layer: Any) -> bool:
    return isinstance(layer, ImageLayer) and not layer.rgb and PREVIEW not in layer.metadata


def composite(parts: Sequence[tuple[Any, np.ndarray]]) -> np.ndarray:
    """RGB bytes: pixels as each layer would show them, blended from the bottom up as napari does."""
    picture = np.zeros((*parts[0][1].shape, 3), np.float32)
    for k, (layer, values) in enumerate(parts):
        table = layer.colormap.map(np.linspace(0, 1, _SHADES) ** layer.gamma).astype(np.float32)
        table[:, 3] = 1 if layer.blending in ("opaque", "minimum") else table[:, 3] * layer.opacity
        table[:, :3] *= table[:, 3:]
        low, high = layer.contrast_limits
        with np.errstate(invalid="ignore", over="ignore"):
            shades = (np.asarray(values, np.float32) - np.float32(low)) * np.float32(
                (_SHADES - 1) / (high - low)
            )
        index = np.fmin(np.fmax(shades + 0.5, 0), _SHADES - 1).astype(np.intp)
        colour = table[:, :3].take(index, axis=0)
        if layer.blending == "minimum" and k:
            np.minimum(picture, colour, out=picture)
            continue
        if layer.blending != "additive" and k:
            picture *= 1 - table[:, 3:].take(index, axis=0)
        picture += colour
    return (np.minimum(picture, 1) * 255 + 0.5).astype(np.uint8)

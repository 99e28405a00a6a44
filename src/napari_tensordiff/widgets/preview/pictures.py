"""A crop as the data and the look of one image layer, in each of the preview's views."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...regions import Region
from ..layers.blending import composite
from ..layers.properties import look
from .crops import Crop

ORIGINAL, REMOVED, WIPE, UNCERTAINTY = "Original", "Removed", "Wipe", "Uncertainty"

Picture = tuple[np.ndarray, dict[str, Any]]


class Wipe(NamedTuple):
    """A line between two pixels of a crop, with the original on its left."""

    axis: int
    position: int  #: the number of pixels before the line
    forward: bool  #: whether the left is at the low indices

    def joined(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        part = slice(0, self.position) if self.forward else slice(self.position, None)
        left: Region = (slice(None),) * self.axis + (part,)
        both = after.copy()
        both[left] = before[left]
        return both


def topmost(crop: Crop, stack: Sequence[Any]) -> Any:
    """Return the uppermost layer of the stack that is denoised."""
    return next((layer for layer in reversed(stack) if layer in crop.after), None)


def picture(
    crop: Crop, stack: Sequence[Any], styles: Mapping[Any, Any], mode: str | None, wipe: Wipe | None = None
) -> Picture:
    """Return the preview layer's data and keywords. Channels are blended as they are on the screen.

    `styles` gives, for a source, the layer whose colours and contrast to take in place of its own.
    """
    top = topmost(crop, stack)
    keywords = look(styles.get(top, top))
    if mode in (REMOVED, UNCERTAINTY):
        data, own = (
            _removed(crop.before[top], crop.after[top], top.rgb)
            if mode == REMOVED
            else _uncertainty(crop.error[top], top.rgb)
        )
        return data, keywords | own
    parts = []
    for layer in stack:
        values = crop.before[layer]
        if layer in crop.after and mode != ORIGINAL:
            values = wipe.joined(values, crop.after[layer]) if wipe else crop.after[layer]
        parts.append((styles.get(layer, layer), values))
    if len(parts) == 1:
        return parts[0][1], keywords
    mixed = {"rgb": True, "colormap": "gray", "gamma": 1.0, "contrast_limits": (0, 255)}
    return composite(parts), keywords | mixed


def _removed(before: np.ndarray, after: np.ndarray, rgb: bool) -> Picture:
    """Before minus after, and the look that makes zero mid-grey."""
    with np.errstate(invalid="ignore"):
        difference = np.nan_to_num(np.subtract(before, after, dtype="f4"), posinf=0, neginf=0)
    limit = 3 * float(difference.std(dtype=float)) or 1.0
    if not rgb:
        return difference, {"colormap": "gray", "gamma": 1.0, "contrast_limits": (-limit, limit)}
    picture = np.clip(128 + difference / limit * 127, 0, 255).astype(np.uint8)
    picture[..., 3:] = 255
    return picture, {"gamma": 1.0, "contrast_limits": (0, 255)}


def _uncertainty(error: np.ndarray, rgb: bool) -> Picture:
    """The expected error, from black at zero. That of a colour is the root mean square of its three."""
    error = np.nan_to_num(np.sqrt(np.mean(error[..., :3] ** 2, axis=-1)) if rgb else error, posinf=0)
    limit = float(f"{np.percentile(error, 99.5):.2g}") or 1.0
    return error, {"rgb": False, "colormap": "inferno", "gamma": 1.0, "contrast_limits": (0, limit)}

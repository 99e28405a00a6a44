"""Contrast limits from a sample of an image, and limits of their own for channels that lie along a slider."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...io.image import Image
from ...io.pixels import chunks_of
from ...regions import extent
from .channels import channel

_PERCENTILES = (0.1, 99.9)
_PLANES, _SIDE = 5, 1024
#: Where a plane is stored in deep chunks, fewer planes are read.
_MOST_DECODED = 1 << 27


class Contrast(NamedTuple):
    limits: tuple[float, float]
    span: tuple[float, float]  #: of the slider: the least and the greatest of the sampled values


def contrast(image: Image, window: tuple[float, float] | None = None) -> Contrast | None:
    """Return limits from the display window, or else from a few planes. None if those are constant."""
    if not (values := _sample(image)).size:
        return None
    low, high = float(values.min()), float(values.max())
    choices = window, np.percentile(values, _PERCENTILES).tolist(), (low, high)
    if not (limits := next((pair for pair in choices if pair and pair[0] < pair[1]), None)):
        return None
    return Contrast((limits[0], limits[1]), (min(low, limits[0]), max(high, limits[1])))


class ChannelContrasts:
    """Contrast limits for each channel on a slider, sampled on first use and shared with results."""

    def __init__(self, image: Image) -> None:
        self._image = image
        self._found: dict[int, Contrast | None] = {}

    def __deepcopy__(self, memo: object) -> ChannelContrasts:
        return self

    def __getitem__(self, index: int) -> Contrast | None:
        if index not in self._found and 0 <= index < self._image.sizes["C"]:
            self._found[index] = contrast(channel(self._image, index))
        return self._found.get(index)

    def keep(self, index: int, limits: Any, span: Any) -> None:
        """Remember what the user has set."""
        self._found[index] = Contrast(tuple(limits), tuple(span))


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
        plane_values = np.asarray(pixels[tuple(at.get(k, part) for k, part in enumerate(middle))])
        parts.append(
            (abs(plane_values) if plane_values.dtype.kind == "c" else plane_values).astype(float).ravel()
        )
    values = np.concatenate(parts)
    return values[np.isfinite(values)]

"""Layers as the images to work on. The channels of one image count as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ...io.image import Image
from .channels import channel, joined
from .images import File, known, layer_image
from .properties import covers, same_pixels


@dataclass(frozen=True, eq=False)
class Subject:
    """One layer, or several that are channels. `image` is as they were when the subject was made."""

    layers: tuple[Any, ...]
    image: Image
    channel_axis: int | None = None  #: of `image`, along which the layers lie

    @classmethod
    def of(cls, *layers: Any) -> "Subject":
        if len(layers) == 1:
            return cls(layers, layer_image(layers[0]))
        images, axis = [layer_image(layer) for layer in layers], known(layers[0]).channel_axis
        axis = int(images[0].axes[0] == "T") if axis is None else axis
        return cls(layers, joined(images, axis), axis)

    @cached_property
    def name(self) -> str:
        file = known(self.layers[0]).file
        return file.image.name if file and len(self.layers) > 1 else self.layers[0].name

    @property
    def file(self) -> File | None:
        """That from which all the layers have their pixels."""
        files = {known(layer).file for layer in self.layers}
        return files.pop() if len(files) == 1 else None

    def split(self, image: Image) -> list[Image]:
        """An image with this subject's channels, as one for each layer."""
        if self.channel_axis is None:
            return [image]
        return [replace(channel(image, k), name=layer.name) for k, layer in enumerate(self.layers)]


def related(layer: Any, others: Sequence[Any]) -> list[Any]:
    """The layer and those of the others that are channels of the same image, in the order of the channels."""

    def kin(each: Any) -> object:
        return known(each).family or each.source.path, known(each).history

    if layer.rgb or "C" in known(layer).image.axes:
        return [layer]
    found = [
        each
        for each in others
        if each is layer
        or (not each.rgb and same_pixels(layer, each) and kin(each) == kin(layer) and _same_axes(layer, each))
    ]
    if known(layer).family:
        latest = {known(each).channel or 0: each for each in (*found, layer)}  # Apply may have been repeated
        return [latest[index] for index in sorted(latest)]
    return found if sum(map(covers, found)) <= 1 else [layer]  # napari shows channels by adding them up


def _same_axes(first: Any, second: Any) -> bool:
    return layer_image(first).axes == layer_image(second).axes


def subjects(layers: Sequence[Any]) -> list[Subject]:
    """The layers, with channels joined."""
    left, found = list(layers), []
    while left:
        group = related(left[0], left)
        found.append(Subject.of(*group))
        left = [layer for layer in left if layer not in group]
    return found

"""Layers as the images to work on. The channels of one image count as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ...io.image import Image
from ...regions import Region
from .channels import channel, channel_names, inserted, joined, picked, recipe_of_channel, without
from .images import File, known, layer_image
from .properties import covers, same_pixels


@dataclass(frozen=True, eq=False)
class Subject:
    """An image to work on: one layer, or several that are its channels, as they were when it was made."""

    layers: tuple[Any, ...]
    image: Image
    channel_axis: int | None = None  #: of `image`, along which the layers lie

    @classmethod
    def of(cls, *layers: Any) -> Subject:
        if len(layers) == 1:
            return cls(layers, layer_image(layers[0]))
        images, axis = [layer_image(layer) for layer in layers], known(layers[0]).channel_axis
        axis = int(images[0].axes[0] == "T") if axis is None else axis
        return cls(layers, joined(images, axis), axis)

    @cached_property
    def name(self) -> str:
        """The name of the image from which the reader split the layers, or else that of the first."""
        first = known(self.layers[0])
        if len(self.layers) > 1 and (first.file or (first.family and not first.history)):
            return (first.file or first).image.name
        return self.layers[0].name

    @property
    def file(self) -> File | None:
        """The file from which all the layers read their pixels, if there is one."""
        files = {known(layer).file for layer in self.layers}
        return files.pop() if len(files) == 1 else None

    @property
    def channel_names(self) -> list[str]:
        """For each step of C: its name in the file, or else that of its layer, or its number."""
        return channel_names(self.image, [layer.name.removeprefix(f"{self.name} ") for layer in self.layers])

    def in_image(self, region: Region) -> Region:
        """Turn a region of the layers into one of the image, with all channels."""
        axis = self.channel_axis
        return region if axis is None else inserted(region, axis, slice(0, len(self.layers)))

    def in_layers(self, region: Region) -> Region:
        """Turn a region of the image into one of the layers."""
        return region if self.channel_axis is None else without(region, self.channel_axis)

    def by_layer(self, block: Any) -> dict[Any, Any]:
        """Split an array with the image's axes into one for each layer."""
        axis = self.channel_axis
        return {
            layer: block if axis is None else picked(block, axis, k) for k, layer in enumerate(self.layers)
        }

    def split(self, image: Image, channels: slice = slice(0, None)) -> list[Image]:
        """Split a result that holds the given channels into an image for each layer, with its recipe."""
        if self.channel_axis is None:
            return [image]
        return [
            replace(
                channel(image, k), name=layer.name, recipe=recipe_of_channel(image.recipe, channels.start + k)
            )
            for k, layer in enumerate(self.layers[channels])
        ]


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

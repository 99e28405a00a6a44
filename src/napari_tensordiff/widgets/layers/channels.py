"""Splitting an image into its channels and joining them again, without reading or copying pixels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...io.errors import one_line
from ...io.image import Image
from ...io.pixels import LazyPixels, chunks_of
from ...io.source_paths import local_paths
from ...regions import Region
from ...runs.stored import digest

#: The fields of an `Image` that have an entry for each channel.
PER_CHANNEL = ("channel_names", "channel_colors", "channel_wavelengths")


def without(values: Sequence[Any], position: int) -> tuple[Any, ...]:
    return (*values[:position], *values[position + 1 :])


def inserted(values: Sequence[Any], position: int, value: Any) -> tuple[Any, ...]:
    return (*values[:position], value, *values[position:])


class Picked(LazyPixels):
    """One step along an axis, without that axis."""

    def __init__(self, source: Any, axis: int, index: int) -> None:
        self.source, self.axis, self.index = source, axis, index
        super().__init__(str(getattr(source, "path", "array")), without(source.shape, axis), source.dtype)
        chunks = chunks_of(source)
        self.chunks = chunks and without(chunks, axis)

    def read(self, region: Region) -> np.ndarray:
        box = inserted(region, self.axis, slice(self.index, self.index + 1))
        return np.asarray(self.source[box]).squeeze(self.axis)


class Joined(LazyPixels):
    """Arrays of one shape along a new axis."""

    def __init__(self, parts: Sequence[Any], axis: int) -> None:
        self.parts, self.axis = tuple(parts), axis
        dtype = np.result_type(*(part.dtype for part in parts))
        super().__init__("layers", inserted(parts[0].shape, axis, len(parts)), dtype)
        chunks = chunks_of(parts[0])
        self.chunks = chunks and inserted(chunks, axis, 1)

    def read(self, region: Region) -> np.ndarray:
        box = without(region, self.axis)
        return np.stack([np.asarray(part[box]) for part in self.parts[region[self.axis]]], self.axis)


def picked(pixels: Any, axis: int, index: int) -> Any:
    if isinstance(pixels, np.ndarray):
        return pixels[(slice(None),) * axis + (index,)]
    return Picked(pixels, axis, index)


def channel_names(image: Image, otherwise: Sequence[str] = ()) -> list[str]:
    """For each step of C, its name in the file; or else one of `otherwise`, if there are as many."""
    count = image.sizes.get("C", 1)
    names = image.channel_names or (otherwise if len(otherwise) == count else [""] * count)
    return [one_line(name) or f"Channel {k}" for k, name in enumerate(names)]


def channel(image: Image, index: int) -> Image:
    """One channel, with its name, its colour and its part of the recipe."""
    axis = image.axes.index("C")
    own: dict[str, Any] = {
        name: (getattr(image, name) or ())[index : index + 1] or None for name in PER_CHANNEL
    }
    return replace(
        image,
        pixels=picked(image.pixels, axis, index),
        axes=image.axes.replace("C", ""),
        levels=tuple(picked(level, axis, index) for level in image.levels),
        recipe=recipe_of_channel(image.recipe, index),
        **own,
    )


def joined(images: Sequence[Image], axis: int) -> Image:
    """Images of one shape as channels, with the geometry of the first."""
    first = images[0]
    axes = "".join(inserted(first.axes, axis, "C"))
    entries = {name: [getattr(image, name) for image in images] for name in PER_CHANNEL}
    own: dict[str, Any] = {name: sum(values, ()) if all(values) else None for name, values in entries.items()}
    return replace(
        first,
        pixels=Joined([image.pixels for image in images], axis),
        axes=axes,
        levels=(),
        files=tuple(dict.fromkeys(str(path) for image in images for path in local_paths(image))),
        recipe=_recipe_of_all([image.recipe for image in images], axes),
        **own,
    )


def _is_joint(recipe: dict[str, Any]) -> bool:
    """Whether a stored recipe denoises channels together, so that it cannot be split by channel."""
    return bool(recipe.get("couple_channels") or recipe.get("basis"))


def same_effect(first: Any, second: Any, but_for: Sequence[str] = ()) -> bool:
    """Whether two stored recipes are equal, ignoring rounding, `finding` and the keys in `but_for`."""
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return False
    ignored = dict.fromkeys(("finding", *but_for))
    first, second = first | ignored, second | ignored
    return first == second or digest(first) == digest(second)


def recipe_of_channel(recipe: Any, index: int) -> Any:
    """The part of a stored recipe that gives one channel."""
    if not isinstance(recipe, dict) or _is_joint(recipe) or not recipe.get("settings"):
        return recipe
    settings, axes = recipe["settings"], recipe.get("axes")
    return recipe | {"settings": [settings[index % len(settings)]], "axes": axes and axes.replace("C", "")}


def _recipe_of_all(recipes: Sequence[Any], axes: str) -> Any:
    """The recipe that gives these channels together, if there is one."""
    if not all(isinstance(recipe, dict) and recipe.get("settings") for recipe in recipes):
        return None
    first = recipes[0]
    if _is_joint(first):
        return first if all(recipe == first for recipe in recipes) else None
    if not all(same_effect(recipe, first, ["settings"]) for recipe in recipes):
        return None
    return first | {"settings": [recipe["settings"][0] for recipe in recipes], "axes": axes}

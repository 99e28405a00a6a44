"""The `Image` behind a layer: from its file, from its transforms, and from what the user typed."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...io import Image, open_image
from ...io.errors import UnknownAxesError
from ...io.pixels import Rearranged
from ...io.source_paths import local_paths
from .channels import PER_CHANNEL, channel
from .contrast import ChannelContrasts
from .placing import GUESSED, Placing, axis_letters, layer_axes, restated
from .properties import full_resolution

#: Keys of a layer's metadata: its `Known`, and for users, its recipe as `Recipe.from_dict` takes it.
KNOWN, RECIPE = "tensordiff", "tensordiff recipe"


@dataclass(frozen=True, eq=False)
class File:
    """What `open_image(path, **keywords)` gave."""

    image: Image
    keywords: dict[str, Any]

    @property
    def path(self) -> str:
        return self.image.files[0]

    def named(self, series: str) -> File:
        """With the name of its series, unless the reader gave it that."""
        name = self.image.name
        return self if series in name else replace(self, image=replace(self.image, name=f"{name} {series}"))


@dataclass(frozen=True, eq=False)
class Known:
    """What the plugin knows of a layer beyond napari's attributes. Later changes to those override it."""

    image: Image
    data: Any  #: the layer's pixels at the time
    placing: Placing  #: the layer's at the time
    file: File | None = None  #: that holds these very pixels
    channel: int | None = None  #: of the image from which the layer was split
    channel_axis: int | None = None  #: of that image
    family: object = None  #: shared by the channels of one image
    history: tuple[str, ...] = ()  #: what the widgets did to it, such as "denoised"
    raw_type: np.dtype | None = None  #: of a result's source
    contrasts: ChannelContrasts | None = None  #: where the channels lie along a slider

    def __repr__(self) -> str:
        return repr(self.image)

    def metadata(self) -> dict[str, Any]:
        return {KNOWN: self} | ({RECIPE: self.image.recipe} if self.image.recipe else {})


#: For layers that others made, whose metadata are left alone until the user types something.
_FOUND: WeakKeyDictionary[Any, Known] = WeakKeyDictionary()


def shown(image: Image) -> Any:
    """An image's pixels as a layer takes them."""
    if image.levels:
        return image.pyramid
    return image.pixels if isinstance(image.pixels, np.ndarray) else image.data


def known(layer: Any) -> Known:
    """Return what is known of a layer, from its metadata, its file or a guess, for its current pixels."""
    own = isinstance(layer.metadata.get(KNOWN), Known)
    found = layer.metadata[KNOWN] if own else _FOUND.get(layer) or _from_file(layer) or _from_nothing(layer)
    if found.data is not full_resolution(layer):
        found = _for_other_pixels(found, layer)
        layer.metadata.pop(RECIPE, None)
    if own:
        layer.metadata[KNOWN] = found
    else:
        _FOUND[layer] = found
    return found


def layer_image(layer: Any) -> Image:
    """A layer's pixels, unread, with all that a file which is written from them should know."""
    found = known(layer)
    return replace(restated(found.image, layer, found.placing), name=layer.name)


def correct(layer: Any, *, axes: str | None = None, spacing: tuple[float, ...] | None = None) -> None:
    """Remember axes or a spacing that the user typed. The layer stays where it is."""
    image = layer_image(layer).override(axes=axes, spacing=spacing)
    if layer.rgb and image.axes[-1] != "S":
        raise ValueError(f"The last axis of an RGB layer is S, but the axes are {image.axes!r}.")
    found, placing, labels = known(layer), Placing.of(layer), tuple(image.axes[: layer.ndim])
    relabel = tuple(layer.axis_labels) == tuple(found.image.axes[: layer.ndim]) != labels
    if relabel:  # the labels are the former letters, as the reader sets them
        placing = placing._replace(letters=axis_letters(labels, layer.units))
    layer.metadata[KNOWN] = replace(found, image=image, placing=placing)
    if relabel:
        layer.axis_labels = labels


def pixels_changed(layer: Any) -> None:
    """Note that a layer's pixels changed, perhaps in place, so its file and recipe no longer apply."""
    if isinstance(found := layer.metadata.get(KNOWN), Known):
        layer.metadata[KNOWN] = replace(found, data=None)
    elif layer in _FOUND:
        _FOUND[layer] = replace(_FOUND[layer], data=None)


def _pixels(layer: Any, axes: str) -> Any:
    """Return a layer's pixels as a NumPy or chunked array. Any other kind would be read whole."""
    data = full_resolution(layer)
    return data if isinstance(data, np.ndarray) or hasattr(data, "chunks") else Image(data, axes).data


def _from_nothing(layer: Any, files: tuple[str, ...] = ()) -> Known:
    axes = layer_axes(layer)
    files += (layer.source.path,) if layer.source.path else ()
    image = Image(_pixels(layer, axes), axes, files=files, notes=(GUESSED,) * (layer.ndim > 2))
    return Known(image, full_resolution(layer), Placing.blank(layer.ndim))


def _from_file(layer: Any) -> Known | None:
    """Describe a layer that another reader opened from its file, if their shapes agree."""
    path = layer.source.path
    if not path or not Path(path).exists():
        return None
    with suppress(OSError, ValueError, ImportError):
        try:
            file = File(open_image(path), {})
        except UnknownAxesError:
            keywords: dict[str, Any] = {"axes": layer_axes(layer)}
            file = File(replace(open_image(path, **keywords), notes=(GUESSED,)), keywords)
        data = full_resolution(layer)
        if image := _fitted(file.image, layer):
            same = math.prod(image.shape) == math.prod(file.image.shape) and image.dtype.name == str(
                getattr(data.dtype, "name", "")
            )
            image = replace(image, pixels=_pixels(layer, image.axes), levels=())
            image = image if same else replace(image, recipe=None)
            return Known(image, data, Placing.blank(layer.ndim), file if same else None)
    return None


def _for_other_pixels(found: Known, layer: Any) -> Known:
    """Describe a layer whose data were replaced, copied or split off. Only the geometry is kept."""
    files = tuple(map(str, local_paths(found.image)))
    image = _fitted(found.image, layer)
    if image is None:
        return _from_nothing(layer, files)
    placing = found.placing if len(found.placing.steps) == layer.ndim else Placing.blank(layer.ndim)
    image = replace(image, pixels=_pixels(layer, image.axes), levels=(), recipe=None, files=files)
    return Known(image, full_resolution(layer), placing)


def _fitted(image: Image, layer: Any) -> Image | None:
    """The image without the axes that a layer of it lacks: those of one step, and perhaps the channels."""
    shape = tuple(full_resolution(layer).shape)
    candidates = [image]
    if "C" in image.axes:
        unnamed: dict[str, Any] = dict.fromkeys(PER_CHANNEL)
        candidates.append(replace(channel(image, 0), **unnamed))
    for candidate in [*candidates, *map(_squeezed, candidates)]:
        if candidate.shape == shape and (candidate.axes[-1] == "S" or not layer.rgb):
            return candidate
    return None


def _squeezed(image: Image) -> Image:
    axes = "".join(axis for axis, size in image.sizes.items() if size > 1 or axis in "YX")
    lengths: dict[str, Any] = {
        name: tuple(value for axis, value in image.by_axis(getattr(image, name)).items() if axis in axes)
        or None
        for name in ("spacing", "units", "origin")
    }
    return replace(image, pixels=Rearranged(image.pixels, image.axes, axes), axes=axes, levels=(), **lengths)

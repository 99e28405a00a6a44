"""A box of an image: how users name one, and the image that it holds, in its place."""

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..regions import Region, extent, shifted
from .gradients import GRADIENTS, cut_tables
from .image import Image, spatial
from .pixels import LazyPixels, chunks_of

#: Text such as "Y=100:228,X=40:168"; by letter a slice, a (start, stop) or an index; or those in axis order.
RegionLike = str | Mapping[str, Any] | tuple[Any, ...] | slice

_PART = re.compile(r"\s*([a-z])\s*=\s*(?:(-?\d+)|(-?\d+)?\s*:\s*(-?\d+)?)\s*", re.IGNORECASE)
_EXAMPLE = "as in Y=100:228,X=40:168"
_BY_CHANNEL = ("channel_names", "channel_colors", "channel_wavelengths")


def resolved_region(region: RegionLike, image: Image) -> Region:
    """One explicit slice for each axis. An index keeps its axis, and a stop past the end means the end."""
    parts = _by_letter(region, image.axes)
    if unknown := [letter for letter in parts if letter not in image.axes]:
        raise ValueError(f"region names the axis {unknown[0]}, but the image has {image.axes}; leave it out")
    box = tuple(_along(letter, parts.get(letter, slice(None)), size) for letter, size in image.sizes.items())
    if "S" in parts and extent(box)[image.axes.index("S")] < image.sizes["S"]:
        raise ValueError("region cannot cut the colours of a pixel apart; leave S out")
    return box


def _by_letter(region: RegionLike, axes: str) -> dict[str, Any]:
    if isinstance(region, Mapping):
        return {str(letter).upper(): part for letter, part in region.items()}
    if isinstance(region, str):
        parts: dict[str, Any] = {}
        for text in region.split(","):
            if not (match := _PART.fullmatch(text)) or match[1].upper() in parts:
                raise ValueError(f"region {region!r} must name each axis once with its range, {_EXAMPLE}")
            index, start, stop = (number and int(number) for number in match.groups()[1:])
            parts[match[1].upper()] = slice(start, stop) if index is None else index
        return parts
    given = list(region) if isinstance(region, tuple | list) else [region]
    if gaps := [k for k, part in enumerate(given) if part is Ellipsis]:
        given[gaps[0] : gaps[0] + 1] = [slice(None)] * (len(axes) - len(given) + 1)
    if len(given) > len(axes):
        raise ValueError(f"region has {len(given)} parts, but the image has the axes {axes}")
    return dict(zip(axes, given, strict=False))


def _along(letter: str, part: Any, size: int) -> slice:
    if isinstance(part, Integral):
        part = slice(part, int(part) + 1 or None)
    elif isinstance(part, tuple | list) and len(part) == 2:
        part = slice(*part)
    ends = (part.start, part.stop) if isinstance(part, slice) and part.step in (None, 1) else [""]
    if not all(end is None or isinstance(end, Integral) for end in ends):
        raise ValueError(f"region takes whole pixels and no step, {_EXAMPLE}, not {letter}={part!r}")
    if not (chosen := range(size)[part]):
        raise ValueError(f"region holds nothing along {letter}; choose from {letter}=0:{size}")
    return slice(chosen.start, chosen.stop)


class _Part(LazyPixels):
    """A box of any kind of array."""

    def __init__(self, source: Any, region: Region) -> None:
        self.source, self.corner = source, [part.start for part in region]
        super().__init__(
            str(getattr(source, "path", "array")), extent(region), source.dtype, chunks_of(source)
        )

    def read(self, region: Region) -> np.ndarray:
        return np.asarray(self.source[shifted(region, self.corner)])


def cropped(image: Image, region: Region) -> Image:
    """The lazy image in a box of explicit slices. It keeps its place in space and time."""
    if extent(region) == image.shape:
        return image
    parts = dict(zip(image.axes, region, strict=True))
    corner = {axis: parts[axis].start for axis in spatial(image.axes)}
    changes: dict[str, Any] = {
        name: values[parts["C"]] for name in _BY_CHANNEL if "C" in parts and (values := getattr(image, name))
    }
    if any(corner.values()):
        steps, starts = image.by_axis(image.spacing), image.by_axis(image.origin)
        changes["origin"] = tuple(starts.get(a, 0.0) + at * steps.get(a, 1.0) for a, at in corner.items())
    if image.affine is not None:
        changes["affine"] = affine = np.array(image.affine, float)
        affine[:3, 3] += affine[:3, :3] @ [corner.get(axis, 0) for axis in "XYZ"]
    if times := parts.get("T"):
        if image.timestamps:
            changes["timestamps"] = image.timestamps[times]
        elif image.frame_time and times.start:
            changes["timestamps"] = tuple(image.frame_time * t for t in range(times.start, times.stop))
    if tilts := image.tilt_angles:
        changes["tilt_angles"] = next(tilts[parts[a]] for a in "ZTC" if image.sizes.get(a) == len(tilts))
    header = {name: value for name, value in image.header.items() if name not in ("nifti", "mrc", "dicom")}
    if GRADIENTS in header and (axis := image.same_scene_axis):
        header[GRADIENTS] = cut_tables(header[GRADIENTS], image.sizes[axis], parts[axis])
    return replace(image, pixels=_Part(image.pixels, region), levels=(), header=header, **changes)

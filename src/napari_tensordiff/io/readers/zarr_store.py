"""Zarr 2 and 3: bare arrays, OME-Zarr images, bioformats2raw collections and plates."""

import errno
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ...regions import Region, extent
from ..errors import refusal, require
from ..image import Image
from ..pixels import LazyPixels, Rearranged
from ..record import find_record, recorded_sizes, restore
from ..units import seconds
from . import ngff
from .channels import with_channels
from .geometry import calibrated
from .request import ONLY_IMAGE, Request, axis_labels, spectral_axis
from .zarr_groups import child, image_names, image_paths, ome_of


class ZarrPixels(LazyPixels):
    """A zarr array whose damaged chunks are reported in one line."""

    def __init__(self, path: str, array: Any) -> None:
        self.array = array
        super().__init__(path, array.shape, array.dtype, array.chunks)

    def read(self, region: Region) -> np.ndarray:
        return self.array[region]


class _Samples(LazyPixels):
    """Takes RGB samples back out of the channel axis, to a new last axis."""

    def __init__(self, source: LazyPixels, axis: int, samples: int) -> None:
        self.source, self.axis, self.samples = source, axis, samples
        shape, chunks = list(source.shape), list(source.chunks or source.shape)
        shape[axis], chunks[axis] = shape[axis] // samples, max(1, chunks[axis] // samples)
        super().__init__(source.path, (*shape, samples), source.dtype, (*chunks, samples))

    def read(self, region: Region) -> np.ndarray:
        box, shape = list(region[:-1]), list(extent(region[:-1]))
        box[self.axis] = slice(box[self.axis].start * self.samples, box[self.axis].stop * self.samples)
        shape.insert(self.axis + 1, self.samples)
        return np.moveaxis(self.source[tuple(box)].reshape(shape), self.axis + 1, -1)[..., region[-1]]


def read(request: Request) -> Image:
    """Open one image of a store, given by path or fsspec URL."""
    image, names = image_at(request, path := chosen_path(request)), _listing(request)
    return replace(image, name=names[path]) if len(names) > 1 else image


def chosen_path(request: Request) -> str:
    """Where in the store the chosen series is; empty if the store is one image."""
    names = _listing(request)
    return list(names)[request.choose(list(names.values()), aliases=list(names))]


def node_at(request: Request, path: str) -> Any:
    """The group or array at a path in the store, or None."""
    root = request.once("zarr", lambda: _open(request.path, request.storage_options))
    return request.once(("zarr", path), lambda: child(root, path)) if path else root


def _listing(request: Request) -> dict[str, str]:
    """The name of each image, by its path."""

    def listed() -> dict[str, str]:
        root = node_at(request, "")
        if not isinstance(root, zarr.Group) or "multiscales" in ome_of(root):
            return {"": ONLY_IMAGE}
        paths = list(image_paths(root))
        return dict(zip(paths, image_names(root, paths), strict=True))

    return request.once("zarr images", listed)


def image_at(request: Request, path: str) -> Image:
    """The OME-Zarr image or the bare array at a path in the store."""
    if (node := node_at(request, path)) is None:
        raise refusal(request.path, f"its part {path!r} is missing", "copy the whole folder again")
    if isinstance(node, zarr.Group):
        root = ome_of(node_at(request, ""))
        return ngff.in_scene(_multiscale(request, node), root, path, ome_of(node)["multiscales"][0])
    names = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    axes, notes = request.complete_axes(axis_labels(names, node.ndim), node.shape)
    return Image(
        ZarrPixels(request.path, node), axes, notes=notes, same_scene_axis=spectral_axis(names, axes)
    )


def _open(path: str, options: Any) -> Any:
    if path.startswith(("http://", "https://")):
        require("aiohttp", f"{path}: reading by HTTP")
    local = Path(path) if "://" not in path else None
    try:
        if local and local.is_file():
            return zarr.open(zarr.storage.ZipStore(local, mode="r"), mode="r")
        return zarr.open(local or path, mode="r", storage_options=None if local else options)
    except FileNotFoundError as error:
        raise FileNotFoundError(
            errno.ENOENT, "no zarr store found (only zarr is read by URL or from a zip)"
        ) from error


def _multiscale(request: Request, group: Any) -> Image:
    ome = ome_of(group)
    multiscale = ome["multiscales"][0]
    levels = [_level(request.path, group, dataset["path"]) for dataset in multiscale["datasets"]]
    entries = ngff.axis_entries(multiscale)
    names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in entries]
    axes, notes = request.complete_axes(axis_labels(names, levels[0].ndim), levels[0].shape)
    scale, shift, unapplied = ngff.transform(axes, multiscale)
    units = {axis: entry.get("unit") for axis, entry in zip(axes, entries, strict=False)}
    image = Image(
        levels[0],
        axes,
        frame_time=seconds(scale.get("T"), units.get("T")),
        notes=ngff.version_notes(ome) + notes + unapplied,
        levels=tuple(levels[1:]),
    )
    image = with_channels(calibrated(image, scale, units, shift), ngff.channels(ome))
    record = find_record(group.metadata.attributes)
    if record and not record.get("channel_colors"):  # the format asks for colours, so ours were made up
        image = replace(image, channel_colors=None)
    return restore(_with_samples(image, recorded_sizes(record)), record)


def _level(path: str, group: Any, name: str) -> ZarrPixels:
    if (array := child(group, name)) is None:
        raise refusal(path, f"its level {name!r} is missing", "copy the whole folder again")
    return ZarrPixels(path, array)


def _with_samples(image: Image, sizes: dict[str, int]) -> Image:
    """Restore the ``S`` axis of one of our own outputs."""
    if "S" not in sizes or image.sizes.get("C") != sizes.get("C", 1) * sizes["S"]:
        return image
    split = image.axes + "S"
    axes = split if "C" in sizes else split.replace("C", "")
    levels = [
        Rearranged(_Samples(level, image.axes.index("C"), sizes["S"]), split, axes)
        for level in (image.pixels, *image.levels)
    ]
    return replace(image, pixels=levels[0], axes=axes, levels=tuple(levels[1:]), channel_names=None)

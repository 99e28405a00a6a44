"""OME-Zarr in two steps: empty levels first, and the metadata that makes them an image last."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from ...regions import Region
from ..image import Image
from ..pyramid import Level, plan_pyramid
from ..record import KEY, make_record

#: Blosc LZ4 after a byte shuffle: the low bytes of a result are noise that no slower codec shrinks.
COMPRESSOR: Mapping[str, Any] = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}

_ZARR_FORMATS: dict[str, Literal[2, 3]] = {"0.5": 3, "0.4": 2}
_CHUNK_PIXELS = 1 << 20
_CHUNK_SIDE = 256
#: Coupled channels are computed together, so the chunks of all of them at one place must fit in a block.
#: Chunks are made narrower for that, and take in more channels so that there are no more files.
_COUPLED_PIXELS, _NARROWEST, _MOST_CHANNELS = 1 << 25, 32, 64
#: A shard is written at once, so a block must hold one. This makes 30,000 files of a terabyte of uint16.
_SHARD_PIXELS, _SHARD_CHUNKS = 1 << 24, 256
_SAMPLE_NAMES = {2: ("grey", "alpha"), 3: ("red", "green", "blue"), 4: ("red", "green", "blue", "alpha")}
_RGBA = ("FF0000", "00FF00", "0000FF", "FFFFFF")
_STAINS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


@dataclass(frozen=True)
class ZarrLayout:
    """Where an image's pixels go in OME-Zarr, whose axes are in the order TCZYX and have no ``S``.

    Samples are stored as channels: sample s of channel c at ``c * samples + s``.
    """

    source_axes: str
    samples: int
    axes: str
    levels: tuple[Level, ...]
    coupled: str = ""  #: the axis of channels, if all of a pixel's are written at the same time

    @classmethod
    def of(cls, image: Image, count: int | None = None, coupled: str = "") -> ZarrLayout:
        """The layout for an image, of which only the shape, axes and spacing are used.

        `count` is the number of levels, which by default follows from the size.
        """
        samples = image.sizes.get("S", 1)
        axes = "".join(axis for axis in "TCZYX" if axis in image.axes.replace("S", "C"))
        sizes = {**image.sizes, "C": image.sizes.get("C", 1) * samples}
        steps = image.by_axis(image.spacing)
        shape, spacing = [sizes[axis] for axis in axes], [steps.get(axis, 1.0) for axis in axes]
        return cls(image.axes, samples, axes, plan_pyramid(axes, shape, spacing, count), coupled)

    @property
    def shape(self) -> tuple[int, ...]:
        """The stored shape of level 0."""
        return self.levels[0].shape

    @property
    def chunks(self) -> tuple[int, ...]:
        """Chunks for viewing slices: one frame and channel, and a few planes of a tile."""
        sizes = dict(zip(self.axes, self.shape, strict=True))
        depth = min(sizes.get("Z", 1), _CHUNK_PIXELS // _CHUNK_SIDE**2)
        side = _CHUNK_SIDE if depth > 4 else 2 * _CHUNK_SIDE
        planes, channels = depth * sizes.get(self.coupled, 0), 1
        while planes * min(side, sizes["Y"]) * min(side, sizes["X"]) > _COUPLED_PIXELS and side > _NARROWEST:
            side, channels = side // 2, min(4 * channels, _MOST_CHANNELS)
        wanted = {"T": 1, "C": self.samples, "Z": depth, "Y": side, "X": side}
        if self.coupled:
            wanted[self.coupled] *= channels
        return tuple(min(wanted[axis], sizes[axis]) for axis in self.axes)

    @property
    def shards(self) -> tuple[int, ...]:
        """Whole chunks, as near to a cube as the image allows. Small images take in several frames."""
        sides, sizes = list(self.chunks), self.shape
        most = min(_SHARD_PIXELS, _SHARD_CHUNKS * math.prod(sides))
        for letters in self.coupled, "ZYX", "T":
            free = [k for k, axis in enumerate(self.axes) if axis in letters]
            while (free := [k for k in free if sides[k] < sizes[k]]) and 2 * math.prod(sides) <= most:
                k = min(free, key=sides.__getitem__)
                sides[k] = min(2 * sides[k], _whole_chunks(sizes[k], self.chunks[k]))
        return tuple(sides)

    def to_stored(self, block: np.ndarray) -> np.ndarray:
        """Rearrange a block that has the source's axes and all of its samples."""
        order = [axis for axis in "TCSZYX" if axis in self.source_axes]
        block = block.transpose([self.source_axes.index(axis) for axis in order])
        sizes = dict(zip(order, block.shape, strict=True))
        sizes["C"] = sizes.get("C", 1) * sizes.get("S", 1)
        return block.reshape([sizes[axis] for axis in self.axes])

    def stored_region(self, region: Region) -> Region:
        """Where in level 0 that block goes, given its explicit slices in the source."""
        parts = dict(zip(self.source_axes, region, strict=True))
        channels = parts.get("C", slice(0, 1))
        parts["C"] = slice(channels.start * self.samples, channels.stop * self.samples)
        return tuple(parts[axis] for axis in self.axes)


def _whole_chunks(size: int, chunk: int) -> int:
    return math.ceil(size / chunk) * chunk


def zarr_format(version: str) -> Literal[2, 3]:
    """The version of zarr that goes with a version of OME-Zarr."""
    if version not in _ZARR_FORMATS:
        raise ValueError(f"OME-Zarr version {version!r} cannot be written; choose '0.5' or '0.4'.")
    return _ZARR_FORMATS[version]


def _encoding(version: int, axes: str) -> dict[str, Any]:
    """`COMPRESSOR` in the terms of a version of zarr."""
    from zarr.codecs import BloscCodec

    if version == 2:
        return {"compressors": dict(COMPRESSOR), "chunk_key_encoding": {"name": "v2", "separator": "/"}}
    codec = BloscCodec(cname=COMPRESSOR["cname"], clevel=COMPRESSOR["clevel"], shuffle="shuffle")
    return {"compressors": codec, "dimension_names": list(axes.lower())}


def create_levels(
    path: str | os.PathLike[str],
    image: Image,
    *,
    dtype: DTypeLike | None = None,
    version: str = "0.5",
    chunks: Sequence[int] | None = None,
) -> list[Any]:
    """Create a group with the empty arrays "0", "1", ... of `ZarrLayout.of(image)`, and return them.

    `chunks` is in stored order: one shape for all levels. No viewer takes the group for an image until
    `write_metadata` has run.
    """
    layout = ZarrLayout.of(image)
    import zarr  # slow to import, and not needed for arrays in memory

    group = zarr.create_group(Path(path), zarr_format=zarr_format(version))
    levels = range(len(layout.levels))
    return [create_level(group, layout, index, dtype or image.dtype, chunks) for index in levels]


def create_level(
    group: Any,
    layout: ZarrLayout,
    index: int,
    dtype: DTypeLike,
    chunks: Sequence[int] | None = None,
    sharded: bool = False,
) -> Any:
    """Add one empty level to a zarr group. Shards need zarr 3."""
    shape = layout.levels[index].shape
    chunks = tuple(map(min, chunks or layout.chunks, shape, strict=True))
    return group.create_array(
        str(index),
        shape=shape,
        dtype=np.dtype(dtype).newbyteorder("="),
        chunks=chunks,
        shards=tuple(map(_whole_chunks, map(min, layout.shards, shape, strict=True), chunks, strict=True))
        if sharded
        else None,
        fill_value=0,
        **_encoding(group.metadata.zarr_format, layout.axes),
    )


def write_metadata(
    place: str | os.PathLike[str],
    image: Image,
    provenance: Mapping[str, Any] | None,
    *,
    version: str = "0.5",
) -> None:
    """Turn the filled levels at a path into an OME-Zarr image."""
    import zarr

    group = zarr.open_group(Path(place), mode="r+", zarr_format=zarr_format(version))
    layout = ZarrLayout.of(image)
    coarsest = group[str(len(layout.levels) - 1)]
    group.attrs.update(image_attributes(image, layout, provenance, coarsest, version=version))


def image_attributes(
    image: Image,
    layout: ZarrLayout,
    provenance: Mapping[str, Any] | None,
    coarsest: Any,
    *,
    version: str,
    title: str = "image",
    label: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The attributes of an image's group. Display ranges come from its `coarsest` level.

    With `label`, the "image-label" attributes of its source, it is a label image.
    """
    multiscale = {
        "name": title,
        "type": "mean" if label is None else "nearest",
        "axes": [_axis(image, axis) for axis in layout.axes],
        "datasets": [_dataset(image, layout, index) for index in range(len(layout.levels))],
    }
    own = {"version": version} if version == "0.4" else {}
    ome: dict[str, Any] = {"multiscales": [own | multiscale]}
    if label is None:
        ome["omero"] = _omero(image, layout, coarsest)
    else:
        ome["image-label"] = {**label, "version": version}
    return {**ome_attributes(ome, version), KEY: make_record(image, provenance)}


def ome_attributes(ome: Mapping[str, Any], version: str) -> dict[str, Any]:
    """A group's attributes, given what OME-Zarr defines of them. From 0.5 on, that has a key of its own."""
    return dict(ome) if version == "0.4" else {"ome": {"version": version, **ome}}


def group_documents(attributes: Mapping[str, Any], version: str) -> dict[str, bytes]:
    """The files that make a folder a zarr group, by name."""
    if zarr_format(version) == 2:
        documents = {".zattrs": attributes, ".zgroup": {"zarr_format": 2}}
    else:
        documents = {"zarr.json": {"attributes": attributes, "zarr_format": 3, "node_type": "group"}}
    return {name: json.dumps(values).encode() for name, values in documents.items()}


def _axis(image: Image, axis: str) -> dict[str, str]:
    kind = {"T": "time", "C": "channel"}.get(axis, "space")
    unit = {"time": "second" if image.frame_time else None, "space": image.unit}.get(kind)
    return {"name": axis.lower(), "type": kind} | ({"unit": unit} if unit else {})


def _dataset(image: Image, layout: ZarrLayout, index: int) -> dict[str, Any]:
    steps = {"T": image.frame_time or 1.0, **image.by_axis(image.spacing)}
    step = np.array([steps.get(axis, 1.0) for axis in layout.axes])
    origin = np.array([image.by_axis(image.origin).get(axis, 0.0) for axis in layout.axes])
    factors = np.array(layout.levels[index].factors)
    return {
        "path": str(index),
        "coordinateTransformations": [
            {"type": "scale", "scale": (step * factors).tolist()},
            {"type": "translation", "translation": (origin + step * (factors - 1) / 2).tolist()},
        ],
    }


def _omero(image: Image, layout: ZarrLayout, coarsest: Any) -> dict[str, Any]:
    count = image.sizes.get("C", 1) * layout.samples
    channels = [
        {
            "active": True,
            "color": _color(image, index, count),
            "inverted": bool(image.inverted),
            "window": _window(values, image.window),
        }
        | ({"label": label} if (label := _label(image, *divmod(index, layout.samples))) else {})
        for index, values in enumerate(_first_planes(coarsest, layout.axes))
    ]
    return {"channels": channels, "rdefs": {"model": "color" if count > 1 else "greyscale"}}


def _color(image: Image, index: int, count: int) -> str:
    """The channel's own colour. The format asks for one in any case."""
    channel, sample = divmod(index, samples := image.sizes.get("S", 1))
    if samples in (3, 4):
        return _RGBA[sample]
    if own := image.channel_colors and image.channel_colors[channel]:
        return own[1:].upper()
    return _STAINS[index % len(_STAINS)] if count > 1 else "FFFFFF"


def _label(image: Image, channel: int, sample: int) -> str:
    name = image.channel_names[channel] if image.channel_names else ""
    samples = _SAMPLE_NAMES.get(image.sizes.get("S", 1))
    return f"{name} {samples[sample]}".strip() if samples else name


def _first_planes(level: Any, axes: str) -> Iterator[np.ndarray]:
    """For each channel, a few planes of the first frame. Channels that share a chunk are read together."""
    sizes, together = dict(zip(axes, level.shape, strict=True)), dict(zip(axes, level.chunks, strict=True))
    # Without a pyramid the level is large, and its middle stands for it.
    middle = {a: slice(max(sizes[a] - _CHUNK_SIDE, 0) // 2, (sizes[a] + _CHUNK_SIDE) // 2) for a in "YX"}
    depths, step = range(0, sizes.get("Z", 1), math.ceil(sizes.get("Z", 1) / 4)), together.get("C", 1)
    for first in range(0, sizes.get("C", 1), step):
        places = ({"T": 0, "C": slice(first, first + step), "Z": z, **middle} for z in depths)
        planes = [level[tuple(at[axis] for axis in axes)] for at in places]
        for channel in zip(*planes, strict=True) if "C" in axes else [planes]:
            yield np.array(channel)


def _window(values: np.ndarray, shown: tuple[float, float] | None) -> dict[str, float]:
    """The range of some values, which is also shown unless the source asks otherwise."""
    values = np.abs(values) if values.dtype.kind == "c" else values
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    high = high if high > low else low + 1
    start, end = map(float, shown or (low, high))
    return {"min": min(low, start), "max": max(high, end), "start": start, "end": end}

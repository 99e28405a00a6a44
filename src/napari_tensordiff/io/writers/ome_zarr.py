"""OME-Zarr in two steps: empty levels first, and the metadata that makes them an image last."""

import math
import os
from collections.abc import Mapping, Sequence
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

    @classmethod
    def of(cls, image: Image) -> "ZarrLayout":
        """The layout for an image, of which only the shape, axes and spacing are used."""
        samples = image.sizes.get("S", 1)
        axes = "".join(axis for axis in "TCZYX" if axis in image.axes.replace("S", "C"))
        sizes = {**image.sizes, "C": image.sizes.get("C", 1) * samples}
        steps = image.by_axis(image.spacing)
        levels = plan_pyramid(axes, [sizes[axis] for axis in axes], [steps.get(axis, 1.0) for axis in axes])
        return cls(image.axes, samples, axes, levels)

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
        wanted = {"T": 1, "C": self.samples, "Z": depth, "Y": side, "X": side}
        return tuple(min(wanted[axis], sizes[axis]) for axis in self.axes)

    @property
    def shards(self) -> tuple[int, ...]:
        """Whole chunks, as near to a cube as the image allows. Small images take in several frames."""
        sides, sizes = list(self.chunks), self.shape
        most = min(_SHARD_PIXELS, _SHARD_CHUNKS * math.prod(sides))
        for letters in "ZYX", "T":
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
    chunks = tuple(map(min, chunks or layout.chunks, shape))
    return group.create_array(
        str(index),
        shape=shape,
        dtype=np.dtype(dtype).newbyteorder("="),
        chunks=chunks,
        shards=tuple(map(_whole_chunks, map(min, layout.shards, shape), chunks)) if sharded else None,
        fill_value=0,
        **_encoding(group.metadata.zarr_format, layout.axes),
    )


def write_metadata(
    place: Any,
    image: Image,
    provenance: Mapping[str, Any] | None,
    *,
    version: str = "0.5",
) -> None:
    """Turn the filled levels at a path or in a zarr store into an OME-Zarr image.

    Display ranges come from the coarsest level.
    """
    layout = ZarrLayout.of(image)
    import zarr

    store = Path(place) if isinstance(place, str | os.PathLike) else place
    group = zarr.open_group(store, mode="r+", zarr_format=zarr_format(version))
    multiscale = {
        "name": "image",
        "type": "mean",
        "axes": [_axis(image, axis) for axis in layout.axes],
        "datasets": [_dataset(image, layout, index) for index in range(len(layout.levels))],
    }
    omero = _omero(image, layout, group[str(len(layout.levels) - 1)])
    if version == "0.4":
        ome: dict[str, Any] = {"multiscales": [{"version": version, **multiscale}], "omero": omero}
    else:
        ome = {"ome": {"version": version, "multiscales": [multiscale], "omero": omero}}
    group.attrs.update({**ome, KEY: make_record(image, provenance)})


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
            "window": _window(coarsest, layout.axes, index, image.window),
        }
        | ({"label": label} if (label := _label(image, *divmod(index, layout.samples))) else {})
        for index in range(count)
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


def _window(coarsest: Any, axes: str, channel: int, shown: tuple[float, float] | None) -> dict[str, float]:
    """The range of a few planes of the first frame, which is also shown unless the source asks otherwise."""
    picks = {axis: slice(None, None, math.ceil(n / 4)) for axis, n in zip(axes, coarsest.shape, strict=True)}
    picks |= {"T": slice(1), "C": slice(channel, channel + 1), "Y": slice(None), "X": slice(None)}
    values = coarsest[tuple(picks[axis] for axis in axes)]
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    high = high if high > low else low + 1
    start, end = map(float, shown or (low, high))
    return {"min": min(low, start), "max": max(high, end), "start": start, "end": end}

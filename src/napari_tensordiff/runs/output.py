"""The arrays that a run fills on the way to its result, for a store and for a single file."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import zarr

from ..io import Image, Level, ZarrLayout, export, is_zarr
from ..io.bounded_reader import BoundedReader
from ..io.exporting import export_bytes, is_tiled
from ..io.writers.ome_zarr import create_level, group_documents, image_attributes, zarr_format
from ..io.writers.slabs import SLAB_BYTES
from ..solver.operation import Poll
from .disk import flush, flush_tree, remove, rename
from .location import Local, Location
from .staged_array import Blueprint, StagedArray

#: The most pixels in a plane of a pyramid's last level, from which display ranges are taken.
_COARSEST_PIXELS = 256 * 256


@dataclass(frozen=True)
class Output:
    """The format and layout of a result. Of `image`, only the shape and the geometry are used."""

    image: Image
    name: str  #: its ending chooses the format
    dtype: np.dtype
    provenance: dict[str, Any] | None
    ome_version: str = "0.5"
    sharded: bool = False
    pyramid: bool | None = None  #: by default OME-Zarr has one, and an OME-TIFF if it is large
    level_count: int | None = None  #: of an OME-Zarr pyramid; by default the size decides
    coupled: str = ""  #: the axis of channels, if every block holds all of them
    title: str = "image"  #: of an OME-Zarr image
    #: For a label image, its "image-label" attributes. Its pyramid picks pixels and never averages them.
    label: Mapping[str, Any] | None = None

    @cached_property
    def layout(self) -> ZarrLayout:
        return ZarrLayout.of(self.image, 1 if self.pyramid is False else self.level_count, self.coupled)

    @cached_property
    def is_store(self) -> bool:
        return is_zarr(self.name)

    @property
    def levels(self) -> tuple[Level, ...]:
        return self.layout.levels if self.is_store else self.layout.levels[:1]

    @property
    def format(self) -> Any:
        """Return everything that decides which files are written, as JSON values."""
        kind = self.ome_version if self.is_store else "file"
        stored = self.chunks if self.is_store else self._export_chunks()
        return [kind, stored, self.grid, [level.shape for level in self.levels]]

    @cached_property
    def chunks(self) -> tuple[int, ...]:
        """The shape of an OME-Zarr chunk, in the image's axes."""
        return self._in_own_axes(self.layout.chunks)

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of a chunk or a shard: of what one file holds."""
        return self._in_own_axes(self.layout.shards) if self.sharded else self.chunks

    def _in_own_axes(self, stored: tuple[int, ...]) -> tuple[int, ...]:
        sides, samples = dict(zip(self.layout.axes, stored, strict=True)), self.layout.samples
        sides |= {"C": sides.get("C", samples) // samples, "S": samples}
        return tuple(sides[axis] for axis in self.image.axes)

    @property
    def chunk_bytes(self) -> int:
        """The memory for the chunks that a task is packing. zarr packs ten of a shard's at once."""
        return (15 if self.sharded else 5) * math.prod(self.chunks) * max(self.dtype.itemsize, 4)

    @property
    def shard_pixels(self) -> int:
        """Count the pixels that zarr holds to write a shard: its packed chunks, and their joined copy."""
        return 2 * math.prod(self.grid) if self.sharded else 0

    @property
    def finishing_bytes(self) -> int:
        """The memory that `describe` or `export` needs."""
        exporting = 0 if self.is_store else export_bytes(self.image, self.name)
        channels = dict(zip(self.image.axes, self.chunks, strict=True)).get("C", 1)
        planes = channels * _COARSEST_PIXELS * min(self.image.sizes.get("Z", 1), 4)
        return (4 * math.prod(self.chunks) + planes) * max(self.dtype.itemsize, 4) + exporting

    def level(self, index: int) -> Blueprint:
        """Return the metadata of one level of an OME-Zarr result."""
        return _level(
            self.layout, index, self.dtype, self.ome_version, self.layout.shards if self.sharded else None
        )

    def plain(self, dtype: np.dtype, last: bool) -> Blueprint:
        """Return the metadata of an uncompressed array for a round. The `last` round's is exported."""
        chunks = self._export_chunks() if last else self.chunks
        return _plain(self.image.shape, dtype, chunks, self.grid if self.sharded else None)

    def _export_chunks(self) -> tuple[int, ...]:
        """Choose chunks of so few planes that the export, by slabs or tiles, reads none twice."""
        sides, sizes = dict(zip(self.image.axes, self.chunks, strict=True)), self.image.sizes
        planes = SLAB_BYTES // (sizes["Y"] * sizes["X"] * self.layout.samples * self.dtype.itemsize)
        planes *= not is_tiled(self.image, self.name, self.pyramid)
        for axis in reversed([axis for axis in self.image.axes if axis in "TCZ"]):
            if sides[axis] > planes:
                sides[axis] = 1 << max(planes.bit_length() - 1, 0)  # it still divides a block
            planes //= sizes[axis]
        return tuple(sides.values())

    def describe(self, levels: Sequence[StagedArray], result: Location, poll: Poll) -> list[str]:
        """Write the metadata that make filled levels an OME-Zarr image. Returns the names of its files."""
        documents = {
            f"{k}/{name}": content
            for k, level in enumerate(levels)
            for name, content in level.blueprint.documents.items()
        }
        options: dict[str, Any] = {"version": self.ome_version, "title": self.title, "label": self.label}
        attributes = image_attributes(self.image, self.layout, self.provenance, levels[-1], **options)
        documents |= group_documents(attributes, self.ome_version)
        result.write_documents(documents, poll)
        return list(documents)

    def export(self, last: StagedArray, result: Local, threads: int, poll: Poll) -> None:
        """Turn the filled array into a file of the result's format, and flush that to the disk."""
        ending = re.search(r"(\.\w+)?(\.gz)?$", self.name.lower())
        draft = result.scratch / f"out-{os.urandom(3).hex()}{ending and ending[0]}"
        try:
            image = replace(self.image, pixels=_Followed(last, poll))
            export(image, draft, self.provenance, pyramid=self.pyramid, threads=threads)
            flush_tree(draft)
            result.remove()
            result.path.parent.mkdir(parents=True, exist_ok=True)
            rename(draft, result.path)
            flush(result.path.parent)
        except BaseException:
            remove(draft)
            raise


@lru_cache(64)
def _level(layout: ZarrLayout, index: int, dtype: np.dtype, version: str, shards: Any) -> Blueprint:
    def create(store: Any) -> Any:
        group = zarr.create_group(store, zarr_format=zarr_format(version))
        return create_level(group, layout, index, dtype, sharded=bool(shards))

    return Blueprint.of(create)


@lru_cache(16)
def _plain(shape: tuple[int, ...], dtype: np.dtype, chunks: tuple[int, ...], shards: Any) -> Blueprint:
    options: dict[str, Any] = {"chunks": chunks, "shards": shards, "compressors": None}
    return Blueprint.of(partial(zarr.create_array, shape=shape, dtype=dtype, **options))


class _Followed(BoundedReader):
    """A reader that reports, as progress, the share of the pixels that has been read."""

    def __init__(self, source: Any, poll: Poll) -> None:
        super().__init__(source, lambda: poll(min(self.read / math.prod(self.shape), 1)))
        self.read = 0

    def __getitem__(self, key: Any) -> np.ndarray:
        values = super().__getitem__(key)
        self.read += values.size
        return values

"""The arrays that a run fills on the way to its result, for a store and for a single file."""

import math
import os
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..io import Image, Level, ZarrLayout, export, is_zarr, write_metadata
from ..io.bounded_reader import BoundedReader
from ..io.writers.ome_zarr import create_level, zarr_format
from ..io.writers.slabs import SLAB_BYTES
from ..solver.operation import Poll
from .disk import flush, flush_tree
from .staged_array import StagedArray, StagedStore
from .staging import remove


@dataclass(frozen=True)
class Output:
    """What is to be written. Of `image`, only the shape and the geometry are used."""

    image: Image
    name: str
    dtype: np.dtype
    provenance: dict[str, Any] | None
    ome_version: str = "0.5"
    sharded: bool = False

    @cached_property
    def layout(self) -> ZarrLayout:
        return ZarrLayout.of(self.image)

    @property
    def is_store(self) -> bool:
        return is_zarr(self.name)

    @property
    def levels(self) -> tuple[Level, ...]:
        return self.layout.levels if self.is_store else self.layout.levels[:1]

    @property
    def format(self) -> Any:
        """All that decides which files are written, as JSON values."""
        kind = self.ome_version if self.is_store else "file"
        return [kind, self.chunks, self.grid, [level.shape for level in self.levels]]

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of an OME-Zarr chunk, in the image's axes."""
        return self._in_own_axes(self.layout.chunks)

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of a chunk or a shard: of what one file holds."""
        return self._in_own_axes(self.layout.shards) if self.sharded else self.chunks

    def _in_own_axes(self, stored: tuple[int, ...]) -> tuple[int, ...]:
        sides = dict(zip(self.layout.axes, stored, strict=True)) | {"C": 1, "S": self.layout.samples}
        return tuple(sides[axis] for axis in self.image.axes)

    @property
    def chunk_bytes(self) -> int:
        """The memory for the chunks that a task is packing. zarr packs ten of a shard's at once."""
        return (15 if self.sharded else 5) * math.prod(self.chunks) * max(self.dtype.itemsize, 4)

    @property
    def shard_pixels(self) -> int:
        """What zarr holds to write a shard: its packed chunks, and a copy in which they are joined."""
        return 2 * math.prod(self.grid) if self.sharded else 0

    @property
    def finishing_bytes(self) -> int:
        """The memory that `finish` needs."""
        itemsize = self.dtype.itemsize
        slabs = 0 if self.is_store else 3 * min(math.prod(self.image.shape) * itemsize, SLAB_BYTES)
        return 4 * math.prod(self.chunks) * max(itemsize, 4) + slabs

    def targets(self, store: Path, rounds: int) -> list[StagedArray]:
        """Where each round writes."""
        between = [StagedArray(store.with_name(f"{store.name}-{k}")) for k in range(rounds - 1)]
        return [*between, StagedArray(store, "0", self.layout) if self.is_store else StagedArray(store)]

    def create(self, store: Path, rounds: int, start: int) -> None:
        """Make the empty arrays that are not there, from those of round `start` on."""
        *between, last = self.targets(store, rounds)
        for target in between[start:]:
            self._create_plain(target, np.dtype("f4"), self.chunks)
        if not self.is_store:
            self._create_plain(last, self.dtype, self._export_chunks())
            return
        for name in "zarr.json", ".zgroup", ".zattrs":  # of a run that was just finishing, or damaged
            (store / name).unlink(missing_ok=True)
        group = zarr.create_group(StagedStore(store), zarr_format=zarr_format(self.ome_version))
        for k in range(len(self.levels)):
            if not StagedArray(store, str(k)).opens():
                remove(store / str(k), store.parent)
                create_level(group, self.layout, k, self.dtype, sharded=self.sharded)

    def _create_plain(self, target: StagedArray, dtype: np.dtype, chunks: tuple[int, ...]) -> None:
        if not target.opens():
            remove(target.root)
            options: dict[str, Any] = {"shards": self.grid if self.sharded else None, "compressors": None}
            store = StagedStore(target.root)
            zarr.create_array(store, shape=self.image.shape, dtype=dtype, chunks=chunks, **options)

    def _export_chunks(self) -> tuple[int, ...]:
        """So shallow that a slab of whole planes reads no chunk twice."""
        sides, sizes = dict(zip(self.image.axes, self.chunks, strict=True)), self.image.sizes
        planes = SLAB_BYTES // (sizes["Y"] * sizes["X"] * self.layout.samples * self.dtype.itemsize)
        if sides.get("Z", 0) > planes:
            sides["Z"] = 1 << max(planes.bit_length() - 1, 0)  # it still divides a block
        return tuple(sides.values())

    def finish(self, last: StagedArray, poll: Poll) -> Path:
        """Turn the filled arrays into the result, see it onto the disk, and return its path."""
        if self.is_store:
            write_metadata(StagedStore(last.root), self.image, self.provenance, version=self.ome_version)
            flush(last.root)
            return last.root
        for stale in last.root.parent.glob("out-*"):  # of an export that was killed
            remove(stale)
        ending = re.search(r"(\.\w+)?(\.gz)?$", self.name.lower())
        path = last.root.with_name(f"out-{os.urandom(3).hex()}{ending and ending[0]}")
        try:
            export(replace(self.image, pixels=_Followed(last.open(), poll)), path, self.provenance)
            flush_tree(path)
        except BaseException:
            remove(path)
            raise
        return path


class _Followed(BoundedReader):
    """Tells its poll which share of the pixels has been read."""

    def __init__(self, source: Any, poll: Poll) -> None:
        super().__init__(source, lambda: poll(min(self.read / math.prod(self.shape), 1)))
        self.read = 0

    def __getitem__(self, key: Any) -> np.ndarray:
        values = super().__getitem__(key)
        self.read += values.size
        return values

"""A zarr array in the staging folder, which is written block by block and can vouch for each."""

import asyncio
import errno
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from ..io.regions import Region, pieces, within
from ..io.writers.ome_zarr import ZarrLayout
from ..solver.operation import Poll
from .disk import file_checksum, flush, write_whole

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup")


class StagedStore(LocalStore):
    """A folder in the staging folder. zarr's own store writes by way of names 41 characters longer."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._write, key, value.as_numpy_array().data)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)

    def _write(self, key: str, content: memoryview) -> None:
        write_whole(self.root / key, content, self.root.parent)
        if key.endswith(_METADATA):
            flush(self.root / key)


class _BlockStore(StagedStore):
    """Notes the checksum of each file. It hides the older ones, which zarr would merge with, sound or not."""

    def __init__(self, root: Path, *, read_only: bool = False) -> None:
        super().__init__(root, read_only=read_only)
        self.checksums: dict[str, int] = {}

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        return await super().get(key, prototype, byte_range) if key.endswith(_METADATA) else None

    def _write(self, key: str, content: memoryview) -> None:
        super()._write(key, content)
        self.checksums[key] = zlib.crc32(content, zlib.crc32(key.encode()))


@dataclass(frozen=True)
class StagedArray:
    """Regions are made of whole files: chunks, or shards. With a layout they are in the source's axes."""

    root: Path  #: of the store
    name: str = ""  #: of the array in it
    layout: ZarrLayout | None = None

    def open(self, store: type[StagedStore] = StagedStore) -> Any:
        if not (self.root / self.name).is_dir():
            cause = "not found; all workers must see the destination's folder under the same path"
            raise FileNotFoundError(errno.ENOENT, cause, str(self.root / self.name))
        # Chunks of zeros are written too: then a missing chunk is always a lost one.
        array = zarr.open_array(store(self.root), path=self.name, mode="r+")
        return array.with_config({"write_empty_chunks": True})

    def opens(self) -> bool:
        try:
            self.open()
        except (FileNotFoundError, ValueError):
            return False
        return True

    def write(self, parts: Iterable[tuple[Region, np.ndarray]], poll: Poll) -> int:
        """Store regions, a file at a time. Returns the `checksum` of their files."""
        array = self.open(_BlockStore)
        for region, values in parts:
            region, values = self._stored(region), self.layout.to_stored(values) if self.layout else values
            for piece in pieces(region, file_shape(array)):
                poll()
                array[piece] = values[within(piece, region)]
            del values  # or two would be held while the next is made
        return sum(array.store.checksums.values()) % 2**32

    def checksum(self, region: Region, poll: Poll) -> int | None:
        """The sum of the CRC-32 of each file's key and content, as they are now. None if one is missing."""
        try:
            keys = self._keys(region)
            return sum(file_checksum(self.root / key, zlib.crc32(key.encode()), poll) for key in keys) % 2**32
        except FileNotFoundError:
            return None

    def flush(self, region: Region, poll: Poll) -> bool:
        """Wait until a region's files are on the disk. False if one is missing."""
        keys = [Path(key) for key in self._keys(region)]
        try:
            for entry in (*keys, *{folder for key in keys for folder in key.parents}):
                poll()
                flush(self.root / entry)
        except FileNotFoundError:
            return False
        return True

    def _stored(self, region: Region) -> Region:
        return self.layout.stored_region(region) if self.layout else region

    def _keys(self, region: Region) -> list[str]:
        array = self.open()
        unit, prefix = file_shape(array), self.name and f"{self.name}/"
        cells = (zip(piece, unit, strict=True) for piece in pieces(self._stored(region), unit))
        return [
            prefix + array.metadata.encode_chunk_key(tuple(s.start // n for s, n in cell)) for cell in cells
        ]


def file_shape(array: Any) -> tuple[int, ...]:
    """The part of a zarr array that one file holds."""
    return array.shards or array.chunks

"""A zarr array in the staging folder, which is written block by block and can vouch for each."""

import asyncio
import errno
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore

from ..io.writers.ome_zarr import COMPRESSOR, ZarrLayout
from ..regions import Region, extent, pieces, within
from ..solver.operation import Poll
from .disk import file_checksum, flush, write_whole

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup")


class StagedStore(LocalStore):
    """A folder in the staging folder. zarr's own store writes by way of names 41 characters longer."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.write, key, value.as_numpy_array().data)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)

    def write(self, key: str, content: Any) -> None:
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

    def write(self, key: str, content: Any) -> None:
        super().write(key, content)
        self.checksums[key] = zlib.crc32(content, zlib.crc32(key.encode()))


class Files:
    """The files of an open staged array: its chunks, or its shards.

    A chunk is packed and unpacked on the caller's thread. Through zarr, its copies and its hops between
    threads take as long again as the codec.
    """

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, array.shards or array.chunks
        self._codec = numcodecs.get_codec(dict(COMPRESSOR)) if array.compressors else None
        self._dtype = array.dtype.newbyteorder("<") if array.metadata.zarr_format == 3 else array.dtype

    def key(self, region: Region) -> str:
        """Of the file that holds a region."""
        cell = tuple(part.start // side for part, side in zip(region, self.shape, strict=True))
        return f"{self.array.path}/{self.array.metadata.encode_chunk_key(cell)}".lstrip("/")

    def write(self, region: Region, values: np.ndarray) -> None:
        """Replace one file. `region` is all of it that lies in the array."""
        if self.array.shards:
            self.array[region] = values
            return
        if values.shape != self.shape:
            values = np.pad(values, [(0, full - n) for full, n in zip(self.shape, values.shape, strict=True)])
        chunk = np.ascontiguousarray(values, self._dtype).reshape(-1)
        self.array.store.write(
            self.key(region), self._codec.encode(chunk) if self._codec else chunk.view("u1")
        )

    def read(self, region: Region) -> np.ndarray:
        """A region of the array. It is quickest for one chunk."""
        if self.array.shards or len(list(pieces(region, self.shape))) > 1:
            return self.array[region]
        content = (self.array.store.root / self.key(region)).read_bytes()
        chunk = np.frombuffer(self._codec.decode(content) if self._codec else content, self._dtype)
        inside = zip(region, extent(region), self.shape, strict=True)
        return chunk.reshape(self.shape)[
            tuple(slice(s.start % n, s.start % n + size) for s, size, n in inside)
        ]


@dataclass(frozen=True)
class StagedArray:
    """Regions are made of whole files. With a layout they are in the source's axes."""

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
        files = Files(self.open(_BlockStore))
        for region, values in parts:
            region, values = self._stored(region), self.layout.to_stored(values) if self.layout else values
            for piece in pieces(region, files.shape):
                poll()
                files.write(piece, values[within(piece, region)])
        return sum(files.array.store.checksums.values()) % 2**32

    def checksum(self, region: Region, poll: Poll) -> int | None:
        """The sum of the CRC-32 of each file's key and content, as they are now. None if one is missing."""
        try:
            keys = self._keys([region])
            return sum(file_checksum(self.root / key, zlib.crc32(key.encode()), poll) for key in keys) % 2**32
        except FileNotFoundError:
            return None

    def flush(self, regions: Iterable[Region], poll: Poll) -> bool:
        """Wait until the files of some regions are on the disk. False if one is missing."""
        keys = [Path(key) for key in self._keys(regions)]
        try:
            for entry in (*keys, *{folder for key in keys for folder in key.parents}):
                poll()
                flush(self.root / entry)
        except FileNotFoundError:
            return False
        return True

    def _stored(self, region: Region) -> Region:
        return self.layout.stored_region(region) if self.layout else region

    def _keys(self, regions: Iterable[Region]) -> list[str]:
        files = Files(self.open())
        return [files.key(piece) for region in regions for piece in pieces(self._stored(region), files.shape)]

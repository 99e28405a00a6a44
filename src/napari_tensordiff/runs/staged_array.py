"""A zarr array in the staging folder, which is written block by block with a checksum for each."""

import asyncio
import errno
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest
from zarr.storage import MemoryStore, StorePath

from ..io.pixels import bounding_region
from ..io.writers.ome_zarr import COMPRESSOR, ZarrLayout
from ..regions import Region, extent, pieces, within
from ..solver.operation import Poll
from .location import Location


class Blueprint(NamedTuple):
    """The metadata of a zarr array. Tasks carry it with them, and it is stored only after the last chunk."""

    metadata: Any
    documents: Mapping[str, bytes]  #: its files, by name

    @classmethod
    def of(cls, create: Callable[[MemoryStore], Any]) -> Self:
        """Return the blueprint of the array that `create` makes in an empty store."""
        files: dict[str, Any] = {}
        array = create(MemoryStore(files))
        folder = f"{array.path}/".lstrip("/")
        own = {
            key.removeprefix(folder): file.to_bytes() for key, file in files.items() if key.startswith(folder)
        }
        return cls(array.metadata, own)


class _ShardReader(MemoryStore):
    """Lets zarr read ranges of the shards at a location. A missing shard is an error, not zeros."""

    def __init__(self, location: Location) -> None:
        super().__init__()
        self.location = location

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if isinstance(byte_range, RangeByteRequest):
            span: tuple[int, ...] = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            span = (byte_range.offset,)
        else:
            span = (-byte_range.suffix,) if byte_range else ()
        return prototype.buffer.from_bytes(await asyncio.to_thread((self.location / key).read, *span))


@dataclass(frozen=True)
class StagedArray:
    """A zarr array that a run fills. It is read in its stored axes, and written in whole files.

    With a `layout`, the regions to write are in the source's axes.

    A chunk is packed and unpacked on the caller's thread. Through zarr, its copies and its hops between
    threads take as long again as the codec.
    """

    location: Location
    blueprint: Blueprint
    beacon: Location  #: a file that every process must see, or else it has another disk under this path
    layout: ZarrLayout | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blueprint.metadata.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.blueprint.metadata.dtype.to_native_dtype()

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.blueprint.metadata.chunks

    @property
    def file_shape(self) -> tuple[int, ...]:
        """The shape that one file holds: a shard, or else a chunk."""
        return self.blueprint.metadata.shards or self.chunks

    def __getitem__(self, key: Any) -> np.ndarray:
        region, pick = bounding_region(key, self.shape)
        if self.blueprint.metadata.shards:
            return self._through_zarr(_ShardReader(self.location))[region][pick]
        parts = list(pieces(region, self.chunks))
        if len(parts) == 1:
            return self._from_chunk(region)[pick]
        out = np.empty(extent(region), self.dtype)
        for part in parts:
            out[within(part, region)] = self._from_chunk(part)
        return out[pick]

    def write(self, parts: Iterable[tuple[Region, np.ndarray]], poll: Poll) -> int:
        """Store regions, a file at a time. Returns the `checksum` of their files."""
        if not self.beacon.is_file():
            cause = "not found; all workers must see the destination's folder under the same path"
            raise FileNotFoundError(errno.ENOENT, cause, str(self.beacon))
        checksum = 0
        for region, values in parts:
            region, values = self._stored(region), self.layout.to_stored(values) if self.layout else values
            for piece in pieces(region, self.file_shape):
                poll()
                key, content = self._key(piece), self._packed(piece, values[within(piece, region)])
                (self.location / key).write(content)
                checksum += zlib.crc32(content, zlib.crc32(key.encode()))
        return checksum % 2**32

    def checksum(self, region: Region, poll: Poll) -> int | None:
        """The sum of the CRC-32 of each file's key and content, as they are now. None if one is missing."""
        try:
            keys = self._keys([region])
            return sum((self.location / key).checksum(zlib.crc32(key.encode()), poll) for key in keys) % 2**32
        except FileNotFoundError:
            return None

    def flush(self, regions: Iterable[Region], poll: Poll) -> bool:
        """Wait until the files of some regions are safely stored. False if one is missing."""
        try:
            self.location.secure(self._keys(regions), poll)
        except FileNotFoundError:
            return False
        return True

    def _stored(self, region: Region) -> Region:
        return self.layout.stored_region(region) if self.layout else region

    def _key(self, region: Region) -> str:
        """Return the name of the file that holds a region."""
        cell = tuple(part.start // side for part, side in zip(region, self.file_shape, strict=True))
        return self.blueprint.metadata.encode_chunk_key(cell)

    def _keys(self, regions: Iterable[Region]) -> list[str]:
        return [
            self._key(piece) for region in regions for piece in pieces(self._stored(region), self.file_shape)
        ]

    @property
    def _encoding(self) -> tuple[Any, np.dtype]:
        """The compressor of a chunk if it has one, and the type of its bytes."""
        metadata = self.blueprint.metadata
        compressed = metadata.compressor if metadata.zarr_format == 2 else len(metadata.codecs) > 1
        dtype = self.dtype if metadata.zarr_format == 2 else self.dtype.newbyteorder("<")
        return numcodecs.get_codec(dict(COMPRESSOR)) if compressed else None, dtype

    def _packed(self, region: Region, values: np.ndarray) -> Any:
        """The content of one file. `region` is all of it that lies in the array."""
        if self.blueprint.metadata.shards:
            files: dict[str, Any] = {}
            self._through_zarr(MemoryStore(files))[region] = values
            return files.pop(self._key(region)).as_numpy_array().data
        if values.shape != self.chunks:
            values = np.pad(
                values, [(0, full - n) for full, n in zip(self.chunks, values.shape, strict=True)]
            )
        codec, dtype = self._encoding
        chunk = np.ascontiguousarray(values, dtype).reshape(-1)
        return codec.encode(chunk) if codec else chunk.view("u1").data

    def _from_chunk(self, region: Region) -> np.ndarray:
        (codec, dtype), content = self._encoding, (self.location / self._key(region)).read()
        chunk = np.frombuffer(codec.decode(content) if codec else content, dtype).reshape(self.chunks)
        inside = zip(region, extent(region), self.chunks, strict=True)
        return chunk[tuple(slice(s.start % n, s.start % n + size) for s, size, n in inside)]

    def _through_zarr(self, store: MemoryStore) -> Any:
        # Chunks of zeros are written too: then a missing chunk is always a lost one.
        return zarr.Array(
            zarr.AsyncArray(self.blueprint.metadata, StorePath(store), {"write_empty_chunks": True})
        )

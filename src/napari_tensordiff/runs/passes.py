"""The tasks of a stored run. Each is a picklable `task(index, poll)`, for threads and clusters alike."""

import errno
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..backend.job import Job
from ..backend.threads import run_block
from ..io.bounded_reader import BoundedReader
from ..io.pyramid import downsample
from ..io.regions import Region, extent, pieces, within
from ..io.writers.ome_zarr import ZarrLayout
from ..solver.operation import Poll


@dataclass(frozen=True)
class Grid:
    """Blocks of one shape that cover an array, numbered in C order."""

    shape: tuple[int, ...]
    block: tuple[int, ...]

    @property
    def counts(self) -> list[int]:
        return [math.ceil(size / side) for size, side in zip(self.shape, self.block, strict=True)]

    def __len__(self) -> int:
        return math.prod(self.counts)

    def region(self, index: int) -> Region:
        cells = zip(map(int, np.unravel_index(index, self.counts)), self.block, self.shape, strict=True)
        return tuple(slice(i * side, min((i + 1) * side, size)) for i, side, size in cells)


@dataclass(frozen=True)
class Stored:
    """A zarr array in the staging folder. With a layout, it is written to in the source's axes."""

    path: Path
    layout: ZarrLayout | None = None

    def open(self) -> Any:
        if not self.path.is_dir():
            cause = "not found; all workers must see the destination's folder under the same path"
            raise FileNotFoundError(errno.ENOENT, cause, str(self.path))
        # Chunks of zeros are written too: then a missing chunk is always a lost one.
        return zarr.open_array(self.path, mode="r+").with_config({"write_empty_chunks": True})

    def write(self, region: Region, block: np.ndarray, poll: Poll) -> None:
        """Store whole chunks, one at a time."""
        array = self.open()
        if self.layout:
            region, block = self.layout.stored_region(region), self.layout.to_stored(block)
        for piece in pieces(region, array.chunks):
            poll()
            array[piece] = block[within(piece, region)]


@dataclass(frozen=True)
class Solve:
    """One round: read a block with its halo, diffuse it, and store its core."""

    grid: Grid
    target: Stored
    job: Job
    source: Any  #: the image's pixels, or the `Stored` result of the round before
    split: int
    threads: int

    def __call__(self, index: int, poll: Poll) -> str:
        """Returns the checksum of what was read from the image."""
        job, region = self.job, self.grid.region(index)
        data = self._read(index, poll)
        out = run_block(job, region, [data], self.threads, poll, self.split)
        self.target.write(region, out, poll)
        return "" if isinstance(self.source, Stored) else _checksum(data)

    def checksum(self, index: int, poll: Poll) -> str:
        """What `__call__` would return now."""
        return _checksum(self._read(index, poll))

    def _read(self, index: int, poll: Poll) -> np.ndarray:
        source = self.source.open() if isinstance(self.source, Stored) else self.source
        return BoundedReader(source, poll)[self.job.window(self.grid.region(index))]


def _checksum(data: np.ndarray) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    for part in [data] if data.flags.c_contiguous else data:
        digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


@dataclass(frozen=True)
class Shrink:
    """One level of the pyramid, from the level above. It holds a few chunks, whatever the block."""

    grid: Grid
    target: Stored
    source: Stored
    step: tuple[int, ...]

    def __call__(self, index: int, poll: Poll) -> str:
        above, level = self.source.open(), self.target.open()
        unit = [math.ceil(side / n) for side, n in zip(above.chunks, self.step, strict=True)]
        for chunk in pieces(self.grid.region(index), level.chunks):
            out = np.empty(extent(chunk), level.dtype)
            for part in pieces(chunk, unit):
                poll()
                cells = tuple(slice(s.start * n, s.stop * n) for s, n in zip(part, self.step, strict=True))
                out[within(part, chunk)] = downsample(above[cells], self.step)
            level[chunk] = out
        return ""

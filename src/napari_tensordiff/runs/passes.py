"""The passes of a stored run over its blocks. Each is a `task(index, poll)`, for threads and clusters."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend.job import Job
from ..backend.threads import run_block
from ..backend.visibility import Landmark, check_visible
from ..io.bounded_reader import BoundedReader
from ..io.pyramid import downsample
from ..regions import Region, extent, pieces, within
from ..solver.operation import Poll
from .journal import Receipt
from .read_ahead import ReadAhead
from .staged_array import StagedArray

#: The shares of a block's time at which its computing usually starts and ends.
_COMPUTING = 0.05, 0.95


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
class Pass(ABC):
    """Fills one array. Each block writes whole files that no other touches."""

    grid: Grid
    target: StagedArray

    @abstractmethod
    def __call__(self, index: int, poll: Poll) -> Receipt:
        """Compute and store a block."""

    @abstractmethod
    def work(self, index: int) -> float:
        """How long a block takes, compared with the others of this pass."""

    def durably(self, index: int, poll: Poll) -> Receipt:
        """Compute a block and flush it to the disk, as a worker must: it may die while the run goes on."""
        receipt = self(index, poll)
        self.flush([index], poll)
        return receipt

    def written(self, index: int, poll: Poll) -> int | None:
        """The checksum of a block's files as they are now."""
        return self.target.checksum(self.grid.region(index), poll)

    def flush(self, indices: Iterable[int], poll: Poll) -> bool:
        """Wait until some blocks are on the disk. False if a file is missing."""
        return self.target.flush(map(self.grid.region, indices), poll)


@dataclass(frozen=True)
class Solve(Pass):
    """One round of a job: read a block with its halo, compute it, and store it."""

    job: Job
    sources: Sequence[Any]  #: the job's, or the `StagedArray` of the round before
    landmarks: Sequence[Landmark]
    split: int
    threads: int
    ahead: ReadAhead | None  #: for the first source, where the blocks run in order in one process

    def __call__(self, index: int, poll: Poll) -> Receipt:
        region, (start, end) = self.grid.region(index), _COMPUTING
        data = self._read(index, poll)
        read = 0 if isinstance(self.sources[0], StagedArray) else _checksum(data)

        def computing(share: float = 0.0) -> None:
            poll(start + share * (end - start))

        out = run_block(self.job, region, data, self.threads, computing, self.split)
        del data
        return Receipt(read, self.target.write([(region, out)], poll))

    def work(self, index: int) -> float:
        return self.job.work(self.grid.region(index))

    def read(self, index: int, poll: Poll) -> int:
        """The checksum of a block's sources as they are now."""
        return _checksum(self._read(index, poll))

    def _read(self, index: int, poll: Poll) -> list[np.ndarray]:
        data: list[np.ndarray] = []
        for array, window in zip(self.sources, self.job.windows(self.grid.region(index)), strict=True):
            reader = BoundedReader(array, poll)
            if self.ahead and reader.chunks and not data:
                data.append(self.ahead.read(reader, window, self._following(index)))
            else:
                data.append(reader[window])
        check_visible(self.landmarks)
        return data

    def _following(self, index: int) -> Region | None:
        return self.job.windows(self.grid.region(index + 1))[0] if index + 1 < len(self.grid) else None


def _checksum(data: Sequence[np.ndarray]) -> int:
    checksum = 0
    for array in data:
        for part in [array] if array.flags.c_contiguous else array:
            checksum = zlib.crc32(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data, checksum)
    return checksum


@dataclass(frozen=True)
class Shrink(Pass):
    """One level of the pyramid, from the level above. It holds one file's pixels, whatever the block."""

    source: StagedArray
    step: tuple[int, ...]
    averaged: bool  #: or else the first pixel of each cell is kept, as labels need

    def __call__(self, index: int, poll: Poll) -> Receipt:
        return Receipt(0, self.target.write(self._files(self.grid.region(index), poll), poll))

    def work(self, index: int) -> float:
        return math.prod(extent(self.grid.region(index)))

    def _files(self, region: Region, poll: Poll) -> Iterator[tuple[Region, np.ndarray]]:
        above, done, total = self.source, 0, math.prod(extent(region))
        unit = [math.ceil(side / n) for side, n in zip(above.chunks, self.step, strict=True)]
        for file in pieces(region, self.target.file_shape):
            out = np.empty(extent(file), above.dtype)
            for part in pieces(file, unit):
                poll(done / total)
                along = zip(part, self.step, above.shape, strict=True)
                cells = tuple(slice(s.start * n, min(s.stop * n, size)) for s, n, size in along)
                values, firsts = above[cells], tuple(slice(None, None, n) for n in self.step)
                out[within(part, file)] = downsample(values, self.step) if self.averaged else values[firsts]
                done += math.prod(extent(part))
            yield file, out

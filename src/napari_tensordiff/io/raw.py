"""Regions of uncompressed pixels, by plain reads: a memory map would count towards resident memory."""

import math
from collections.abc import Sequence
from io import BufferedReader

import numpy as np
from numpy.typing import DTypeLike

from ..regions import Region, extent, positions
from .errors import check_length
from .pixels import LazyPixels
from .source import Source

_SKIP_BYTES = 16 << 10  # reading through a gap this short costs less than one more call
_PIECE_BYTES = 1 << 20


def _fill(file: BufferedReader, start: int, out: np.ndarray) -> None:
    file.seek(start)
    check_length(file.name, start + file.readinto(out.reshape(-1).view(np.uint8).data), start + out.nbytes)


def read_region(
    file: BufferedReader, offset: int, shape: Sequence[int], dtype: np.dtype, region: Region
) -> np.ndarray:
    """Read a box of the C-ordered array that starts at `offset`, in native byte order."""
    out = np.empty(extent(region), dtype)
    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    gaps = [stride - math.prod(out.shape[axis + 1 :]) * dtype.itemsize for axis, stride in enumerate(strides)]
    axis = next(axis for axis, gap in enumerate(gaps) if gap <= _SKIP_BYTES)
    count = min(out.shape[axis], max(1, _PIECE_BYTES // strides[axis])) if gaps[axis] else out.shape[axis]
    scratch = np.empty((count if gaps[axis] else 0, *shape[axis + 1 :]), dtype)
    for here, there in positions(region[:axis]):
        start = offset + sum(i * n for i, n in zip((*there, region[axis].start), strides, strict=False))
        for first in range(0, out.shape[axis], count):
            piece = out[here][first : first + count]
            _fill(file, start + first * strides[axis], scratch[: len(piece)] if gaps[axis] else piece)
            if gaps[axis]:
                piece[...] = scratch[(slice(len(piece)), *region[axis + 1 :])]
    return out if dtype.isnative else out.byteswap(inplace=True).view(dtype.newbyteorder("="))


def read_strided(
    file: BufferedReader, offset: int, strides: Sequence[int], dtype: np.dtype, region: Region
) -> np.ndarray:
    """Read a box of an array whose axes may be padded, interleaved or in any order. Strides are in bytes."""
    out = np.empty(extent(region), dtype.newbyteorder("="))
    order = np.argsort(strides)[::-1]
    start = offset + sum(part.start * stride for part, stride in zip(region, strides, strict=True))
    _gather(file, start, [strides[k] for k in order], dtype, out.transpose(order))
    return out


def span(shape: Sequence[int], strides: Sequence[int], dtype: np.dtype) -> int:
    """The bytes from the first pixel of an array to the end of its last."""
    return sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True)) + dtype.itemsize


def _gather(file: BufferedReader, start: int, strides: list[int], dtype: np.dtype, out: np.ndarray) -> None:
    inner = span(out.shape[1:], strides[1:], dtype)
    if out.ndim > 1 and (inner > _PIECE_BYTES or strides[0] - inner > _SKIP_BYTES):
        for index, part in enumerate(out):
            _gather(file, start + index * strides[0], strides[1:], dtype, part)
        return
    count = max(1, _PIECE_BYTES // max(strides[0], 1))
    for first in range(0, len(out), count):
        piece = out[first : first + count]
        scratch = np.empty(span(piece.shape, strides, dtype), np.uint8)
        _fill(file, start + first * strides[0], scratch)
        piece[...] = np.ndarray(piece.shape, dtype, scratch, strides=strides)


class RawPixels(LazyPixels):
    """A C-ordered array at an offset of a plain or gzipped file."""

    def __init__(self, source: Source, offset: int, shape: Sequence[int], dtype: DTypeLike) -> None:
        super().__init__(source.path, shape, dtype)
        self.source, self.offset, self.stored = source, int(offset), np.dtype(dtype)
        source.check_holds(self.offset + math.prod(self.shape) * self.stored.itemsize)

    def read(self, region: Region) -> np.ndarray:
        with self.source.plain().open("rb") as file:
            return read_region(file, self.offset, self.shape, self.stored, region)

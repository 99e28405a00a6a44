"""The tiles of every level of a pyramid of planes, in the order of a TIFF file and in bounded memory."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from ...regions import Region, extent, pieces, region_of, within
from ..pyramid import downsample, plan_pyramid

_TILE_SIDE = 512
_TILE_UNIT = 16  # TIFF asks for multiples of this
_HALF = (1, 1, 1, 2, 2, 1)
Shape = tuple[int, ...]


def pyramid_shapes(shape: Shape) -> list[Shape]:
    """The shape of each level, for planes in the axes TCZYXS. Only Y and X are halved."""
    return [(*shape[:3], *level.shape, shape[5]) for level in plan_pyramid("YX", shape[3:5], (1, 1))]


def tile_shape(shape: Shape) -> tuple[int, int]:
    """The rows and columns of a tile, which is no larger than a small image needs."""
    rows, columns = (min(math.ceil(size / _TILE_UNIT) * _TILE_UNIT, _TILE_SIDE) for size in shape[3:5])
    return rows, columns


def level_tiles(pixels: Any, scratch: Path) -> Generator[Iterator[np.ndarray]]:
    """For each level, its tiles. Take all of one level before the next.

    The pixels are read once. While a level passes by, its halved tiles go to a temporary file in the folder
    `scratch`, from which the next level is read.
    """
    shapes, (rows, columns) = pyramid_shapes(pixels.shape), tile_shape(pixels.shape)
    tile, piece = (
        (1, 1, 1, rows, columns, pixels.shape[5]),
        (1, 1, 1, rows // 2, columns // 2, pixels.shape[5]),
    )
    read = pixels.__getitem__
    with ExitStack() as stack:
        for shape, below in zip(shapes, [*shapes[1:], None], strict=True):
            file = stack.enter_context(TemporaryFile(dir=scratch, prefix="~")) if below else None
            yield _tiles(read, shape, tile, piece, file)
            if file and below:
                read = partial(_read_pieces, file, below, piece, pixels.dtype)


def _tiles(
    read: Callable[[Region], np.ndarray], shape: Shape, tile: Shape, piece: Shape, halves: IO[bytes] | None
) -> Iterator[np.ndarray]:
    for region in pieces(region_of(shape), tile):
        values = read(region)
        if halves:
            half, padded = downsample(values, _HALF), np.zeros(piece, values.dtype)
            padded[region_of(half.shape)] = half
            halves.write(padded.data)
        yield values[0, 0, 0]


def _read_pieces(file: IO[bytes], shape: Shape, piece: Shape, dtype: np.dtype, region: Region) -> np.ndarray:
    """A region of an array that a file holds as whole pieces in C order. It starts at the corner of one."""
    counts = [math.ceil(size / side) for size, side in zip(shape, piece, strict=True)]
    out, length = np.empty(extent(region), dtype), math.prod(piece) * dtype.itemsize
    for part in pieces(region, piece):
        cell = [along.start // side for along, side in zip(part, piece, strict=True)]
        file.seek(int(np.ravel_multi_index(cell, counts)) * length)
        values = np.frombuffer(file.read(length), dtype).reshape(piece)
        out[within(part, region)] = values[region_of(extent(part))]
    return out

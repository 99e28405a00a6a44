"""List and read the tiles of a CZI with Zeiss's libCZI."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pylibCZIrw.czi import CziReader

from ....regions import Region, extent
from .tiles import STACK, Painter, Tile, cut_off, located, unlisted


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        reader = CziReader(path)
    except RuntimeError as error:  # its message is of no use to anyone
        raise unlisted(path) from error
    try:
        yield reader
    except RuntimeError as error:
        if "Not enough data" not in str(error):
            raise
        raise cut_off(path) from error
    finally:
        reader.close()


def contents(path: str) -> tuple[list[Tile], str]:
    """Return a file's tiles, and its description in XML."""
    tiles = []

    def add(index: int, block: Any) -> bool:
        box, at = block.logicalRect, located(block.coordinate.to_dict())
        if (box.w, box.h) == (block.physicalSize.w, block.physicalSize.h):  # the others are a pyramid's
            tiles.append(
                Tile(*at, box.y, box.x, box.h, box.w, block.pixelType.name, block.compressionModeRaw)
            )
        return True

    with _opened(path) as reader:
        reader.enumerate_subblocks(add)
        return tiles, reader.raw_metadata


@contextmanager
def painter(path: str) -> Iterator[Painter]:
    """Open a file to read boxes of its planes."""

    def paint(tiles: Sequence[Tile], box: Region) -> np.ndarray:
        plane = dict(tiles[0].place) | dict(zip(STACK, tiles[0].plane, strict=True))
        scene, corner = plane.pop("S", None), (box[1].start, box[0].start)
        return reader.read((*corner, *extent(box)[::-1]), plane, scene, pixel_type=tiles[0].kind)[..., ::-1]

    with _opened(path) as reader:
        yield paint

"""List and read the tiles of a CZI with czifile."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from czifile import CziFile, CziFileError, CziSegment

from ....regions import Region, extent, overlap, within
from ...errors import unlogged
from .tiles import Painter, Tile, cut_off, located, unlisted


def contents(path: str) -> tuple[list[Tile], str]:
    """Return a file's tiles, each after those that it covers, and its description in XML."""
    with _opened(path) as file:
        size = Path(path).stat().st_size
        if not 0 < file.header.directory_position < size:  # czifile would search the file, and may miss some
            raise unlisted(path)
        try:
            entries = sorted(file.subblock_directory, key=attrgetter("mosaic_index"))
        except ValueError as error:
            raise unlisted(path) from error
        if file.header.metadata_position >= size:
            raise cut_off(path)
        return [_tile(entry) for entry in entries if not entry.is_pyramid], file.metadata()


def _tile(entry: Any) -> Tile:
    # The last of an entry's axes is that of the colours. Its letter is also the scenes'.
    starts, sizes = (dict(zip(entry.dims[:-1], each, strict=False)) for each in (entry.start, entry.shape))
    at = located(starts | ({"S": entry.scene_index} if entry.scene_index >= 0 else {}))
    box, kind = (starts["Y"], starts["X"], sizes["Y"], sizes["X"]), entry.pixel_type.name.title()
    return Tile(*at, *box, kind, int(entry.compression), entry.file_position)


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    with unlogged("czifile"):
        try:
            with CziFile(path) as file:
                yield file
        except CziFileError as error:
            if "read" not in str(error):
                raise
            raise cut_off(path) from error


@contextmanager
def painter(path: str) -> Iterator[Painter]:
    """Open a file to read boxes of its planes."""

    def paint(tiles: Sequence[Tile], box: Region) -> np.ndarray:
        out = np.zeros((*extent(box), 3 if tiles[0].kind.startswith("Bgr") else 1), np.float32)
        for tile in tiles:
            own = slice(tile.top, tile.top + tile.height), slice(tile.left, tile.left + tile.width)
            if min(extent(common := overlap(own, box))) > 0:
                block: Any = CziSegment(file, tile.offset).data()
                out[within(common, box)] = block.data().reshape(*extent(own), -1)[within(common, own)]
        return out

    with _opened(path) as file:
        yield paint

"""Uncompressed planes at known places in one or more files. Each costs a few bytes to hold and to send."""

import struct
from collections.abc import Sequence
from io import BufferedReader
from itertools import groupby
from pathlib import Path

import numpy as np

from ....regions import Region, extent, positions
from ...errors import COPY_AGAIN, check_length, refusal
from ...pixels import LazyPixels
from ...raw import read_region

#: For each plane, the number of its file and its offset there. A plane that was not recorded has offset 0.
PLACE = np.dtype([("file", np.uint32), ("offset", np.int64)])
_STRIP_OFFSETS = 273


class Planes(LazyPixels):
    """Planes along the axes of `places`. Those that were not recorded are read as zeros."""

    def __init__(
        self, path: str, files: Sequence[str], places: np.ndarray, plane: Sequence[int], stored: np.dtype
    ) -> None:
        self.files, self.places, self.stored = tuple(files), places, stored
        super().__init__(path, (*places.shape, *plane), stored)

    def read(self, region: Region) -> np.ndarray:
        out, split = np.zeros(extent(region), self.dtype), self.places.ndim
        wanted = ((here, self.places[there]) for here, there in positions(region[:split]))
        recorded = (item for item in wanted if item[1]["offset"])
        for number, planes in groupby(recorded, lambda item: item[1]["file"]):
            with Path(self.files[number]).open("rb") as file:
                for here, place in planes:
                    start = self.start(file, int(place["offset"]))
                    out[here] = read_region(file, start, self.shape[split:], self.stored, region[split:])
        return out

    def start(self, file: BufferedReader, offset: int) -> int:
        """Where the pixels of the plane at an offset begin."""
        return offset


class ListedPages(Planes):
    """Planes whose offsets are those of their TIFF directories, as in Micro-Manager's index.

    The pixels do not follow each directory at the same distance: that depends on colour and on the tags.
    """

    def start(self, file: BufferedReader, offset: int) -> int:
        count, value = directory(file, offset).get(_STRIP_OFFSETS, (0, 0))
        if count != 1:
            raise refusal(file.name, f"damaged: its index points to no plane at byte {offset:,}", COPY_AGAIN)
        return value


def directory(file: BufferedReader, offset: int) -> dict[int, tuple[int, int]]:
    """By tag, the count and the 32-bit value or offset, in one directory of a classic TIFF."""
    file.seek(0)
    order = "<" if file.read(2) == b"II" else ">"
    file.seek(offset)
    size = 12 * int.from_bytes(file.read(2), "little" if order == "<" else "big")
    entries = file.read(size)
    check_length(file.name, offset + 2 + len(entries), offset + 2 + size)
    return {tag: (count, value) for tag, count, value in struct.iter_unpack(f"{order}H2xII", entries)}

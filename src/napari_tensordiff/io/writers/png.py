"""PNG, row by row. Pillow would want the whole picture in memory, and has no 16-bit colour."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..image import Image
from ..pixels import Rearranged
from ..record import KEY
from .slabs import slabs

DTYPES = ("uint8", "uint16")
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_FROM_LEFT = 1


def objection(image: Image) -> str | None:
    """Why the format cannot hold the image, if so."""
    stacked = any(image.sizes.get(axis, 1) > 1 for axis in "TCZ")
    if stacked or image.sizes.get("S", 1) not in _COLOUR_TYPES:
        return f"PNG holds one grey or colour plane, not {image.axes} {image.shape}"
    return None


def write(image: Image, path: Path, record: str) -> None:
    """Write the plane, with the record in a text chunk."""
    pixels = Rearranged(image.pixels, image.axes, "YXS")
    height, width, samples = pixels.shape
    depth = image.dtype.itemsize
    deflate = zlib.compressobj()
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        _chunk(file, b"IHDR", struct.pack(">2I2B3x", width, height, 8 * depth, _COLOUR_TYPES[samples]))
        _chunk(file, b"tEXt", f"{KEY}\0{record}".encode("ascii"))
        for slab in slabs(pixels, image.dtype.newbyteorder(">"), last_axis=0):
            rows = slab.reshape(len(slab), -1).view(np.uint8)
            _chunk(file, b"IDAT", b"".join(deflate.compress(_filtered(row, samples * depth)) for row in rows))
        _chunk(file, b"IDAT", deflate.flush())
        _chunk(file, b"IEND", b"")


def _filtered(row: np.ndarray, pixel_bytes: int) -> bytes:
    """Each byte minus the same byte of the pixel to its left, which compresses far better."""
    return bytes([_FROM_LEFT, *row[:pixel_bytes]]) + (row[pixel_bytes:] - row[:-pixel_bytes]).tobytes()


def _chunk(file: BinaryIO, kind: bytes, content: bytes) -> None:
    checksum = zlib.crc32(content, zlib.crc32(kind))
    file.writelines([struct.pack(">I", len(content)), kind, content, struct.pack(">I", checksum)])

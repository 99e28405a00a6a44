"""Becker & Hickl SDT. Each block of image data, and each routing channel in it, is a series.

`sdtfile.SdtFile` loads every block on opening. So the headers are parsed with sdtfile's description of
them, and the counts are read by region.
"""

import io
import math
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from sdtfile import sdtfile

from ...errors import COPY_AGAIN, check_length, check_planes, refusal
from ...image import Image, dimensions
from ...pixels import Picked
from ...raw import RawPixels
from ...source import Source, Unpacked
from ...units import positive
from ..request import Request
from .bins import decay_image

_MANY_BLOCKS = 0x7FFF  # in place of their number, which is then in a wider field
_NEW_BLOCK_HEADER = 15  # the first revision that has it
_NO_IMAGE = ("FCS_BLOCK", "FIDA_BLOCK", "FILDA_BLOCK", "MCS_BLOCK", "MCSTA_BLOCK")


class Block(NamedTuple):
    """One block of histograms."""

    number: int
    start: int
    end: int
    shape: tuple[int, ...]  #: routing channels, rows, columns and bins
    dtype: np.dtype
    zipped: bool
    bin_seconds: float


class _Zipped(Unpacked):
    """A block that is stored as a zip archive of one member."""

    def __init__(self, path: str, block: Block) -> None:
        super().__init__(path)
        self.start, self.end = block.start, block.end

    def pieces(self) -> Iterator[bytes]:
        with Path(self.path).open("rb") as file:
            file.seek(self.start)
            packed = io.BytesIO(file.read(self.end - self.start))
        with zipfile.ZipFile(packed) as archive, archive.open(archive.filelist[0]) as content:
            yield from iter(lambda: content.read(1 << 20), b"")


def read(request: Request) -> Image:
    """Open the decays of one block and routing channel."""
    blocks = request.once("blocks", lambda: _blocks(request.path))
    if not blocks:
        raise refusal(request.path, "it holds single curves, and no image", "give a scan, or a FIFO image")
    check_planes(request.path, sum(block.shape[0] for block in blocks))
    choices = [(block, route) for block in blocks for route in range(block.shape[0])]
    names = [f"block {b.number}" + f" detector {route}" * (b.shape[0] > 1) for b, route in choices]
    chosen = request.choose(names, [f"YXC {dimensions(block.shape[1:])}" for block, _ in choices])
    block, route = choices[chosen]
    source = _Zipped(request.path, block) if block.zipped else Source(request.path)
    counts = RawPixels(source, 0 if block.zipped else block.start, block.shape, block.dtype)
    image = decay_image(Picked(counts, {0: route}), block.bin_seconds)
    return replace(image, name=names[chosen]) if len(names) > 1 else image


def _record(file: BinaryIO, offset: int, fields: Any) -> Any:
    dtype = np.dtype(fields).newbyteorder("<")
    check_length(file.name, file.seek(0, io.SEEK_END), offset + dtype.itemsize)
    file.seek(offset)
    return np.frombuffer(file.read(dtype.itemsize), dtype)[0]


def _blocks(path: str) -> list[Block]:
    """The blocks that hold images."""
    blocks, length = [], Path(path).stat().st_size
    with Path(path).open("rb") as file:
        header = _record(file, 0, sdtfile.FILE_HEADER)
        count = int(header["no_of_data_blocks"])
        count = int(header["reserved1"]) if count == _MANY_BLOCKS else count
        check_planes(path, count)
        first, size = int(header["meas_desc_block_offs"]), int(header["meas_desc_block_length"])
        settings = sdtfile.record_dtype(sdtfile.MEASURE_INFO, size)
        new = sdtfile.FileRevision(int(header["revision"])).revision >= _NEW_BLOCK_HEADER
        offset = int(header["data_block_offs"])
        for number in range(count):
            entry = _record(file, offset, sdtfile.BLOCK_HEADER if new else sdtfile.BLOCK_HEADER_OLD)
            start, end = (
                int(entry[name]) + (int(entry[f"{name}_ext"]) << 32 if new else 0)
                for name in ("data_offs", "next_block_offs")
            )
            kind, stored = sdtfile.BlockType(int(entry["block_type"])), int(entry["block_length"])
            if start <= offset or (end < start and (kind.compress or number + 1 < count)):
                raise refusal(path, f"damaged at byte {offset:,}", COPY_AGAIN)
            check_length(path, length, end if kind.compress else start + stored)
            measured = _record(file, first + size * int(entry["meas_desc_block_no"]), settings)
            if kind.contents not in _NO_IMAGE and (shape := _shape(measured, stored // kind.dtype.itemsize)):
                window = positive(measured["tac_r"]) or 0
                step = window / (max(int(measured["tac_g"]), 1) * shape[-1])
                blocks.append(Block(number, start, end, shape, kind.dtype, kind.compress, step))
            offset = end
    return blocks


def _shape(measured: Any, count: int) -> tuple[int, ...] | None:
    """The shape that explains a block of `count` values: that of the scan, or of the image in FIFO mode."""
    bins = int(measured["adc_re"]) % 2**16 or 2**16
    for routed in False, True:
        for mode in "scan", "image":
            if f"{mode}_ry" in measured.dtype.names:
                rows, columns, *routes = (int(measured[f"{mode}_{n}"]) for n in ("y", "x", "ry", "rx"))
                shape = (math.prod(routes) if routed else 1, rows, columns, bins)
                if min(shape) > 0 and rows * columns > 1 and math.prod(shape) == count:
                    return shape
    return None

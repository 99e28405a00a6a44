"""Regions of a TIFF series, decoding only the strips or tiles that they touch."""

import functools
import math
import os
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np

from ....regions import Region, extent, overlap, positions, within
from ...errors import COPY_AGAIN, check_claim, check_length, refusal, require
from ...pixels import LazyPixels
from ...raw import RawPixels, read_region
from ...source import Source
from .files import open_set
from .planes import PLACE, ListedPages, Planes

_BUILT_IN_COMPRESSIONS = (1, 8, 32773, 32946, 34925)  # none, deflate, PackBits, old deflate, LZMA


def series_pixels(path: str, index: int, level: int, series: Any) -> LazyPixels:
    """The pixels of one level of an open series, after checking that they are all there."""
    check_claim(path, series.shape, series.dtype)
    parent = series.keyframe.parent
    dtype = series.dtype.newbyteorder(parent.byteorder)
    if series.kind != "mmstack" and not series.is_multifile and series.dataoffset is not None:
        return RawPixels(Source(parent.filehandle.path), series.dataoffset, series.shape, dtype)
    pages = _pages(path, series)
    split = next((k for k in range(series.ndim) if math.prod(series.shape[:k]) == len(pages)), None)
    stored = [page for page in pages if page is not None]
    plain = (p.keyframe.is_final and is_one_run(p) and p.parent.byteorder == parent.byteorder for p in stored)
    if split is None or not all(plain):
        return TiffPixels(path, index, level, series, pages)
    files: dict[str, int] = {}
    places, listed = np.zeros(len(pages), PLACE), series.kind == "mmstack"
    for k, page in enumerate(pages):
        if page is not None:
            number = files.setdefault(page.parent.filehandle.path, len(files))
            places[k] = number, page.offset if listed else page.dataoffsets[0]
    places, plane = places.reshape(series.shape[:split]), series.shape[split:]
    return (ListedPages if listed else Planes)(path, list(files), places, plane, dtype)


def _pages(path: str, series: Any) -> list[Any]:
    """The pages, ready to be decoded once their files are closed. None is a plane that was never recorded."""
    pages = list(series)
    indexed = series.kind == "mmstack"  # its index tells a plane that was skipped from one that is lost
    if indexed and any(page is not None and page.offset == 0 for page in pages):
        raise refusal(path, "truncated: its index lists planes beyond its end", COPY_AGAIN)
    stored = [page for page in pages if page is not None]
    if (len(stored) < len(pages) and not indexed) or len(pages) * series.keyframe.size != series.size:
        raise refusal(path, "some of the planes that its header lists are missing", COPY_AGAIN)
    for page in stored:
        handle = page.parent.filehandle
        end = max(start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True))
        check_length(handle.path, handle.size, end)
    for key in {id(page.keyframe): page.keyframe for page in stored if not page.keyframe.is_final}.values():
        _prepare_decoder(key)
    return pages


def _prepare_decoder(page: Any) -> None:
    """Make tifffile build a page's decoder while the file is open.

    For JPEG, it reads from the file to do so.
    """
    handle = page.parent.filehandle
    closed = handle.closed
    handle.open()
    try:
        _ = page.decode
    finally:
        if closed:
            handle.close()


@functools.lru_cache(maxsize=8)
def _reopened(path: str, index: int, level: int, opening: bytes) -> list[Any]:
    """Parse the pages again for an unpickled copy.

    They are cached, since a worker gets a copy with each task.
    """
    with open_set(path) as found:
        return _pages(path, found.series[index].levels[level])


def _segment_shape(page: Any) -> tuple[int, ...]:
    """A strip or tile on tifffile's five page axes: separate samples, depth, rows, columns, samples."""
    if page.is_tiled:
        return (1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[4])
    return (1, 1, min(page.rowsperstrip, page.imagelength), *page.shaped[3:])


class TiffPixels(LazyPixels):
    """A series whose pages are compressed, tiled or in scattered strips."""

    def __init__(self, path: str, index: int, level: int, series: Any, pages: list[Any]) -> None:
        first = series.keyframe
        if first.compression not in _BUILT_IN_COMPRESSIONS:
            require("imagecodecs", f"{path}: this TIFF compression")
        self.address = (path, index, level, os.urandom(8))  # any file of the set may change between openings
        self.pages: list[Any] | None = pages
        self.page_axes = [axis for axis, size in enumerate(first.shaped) if size > 1]
        self.long_axes = [axis for axis, size in enumerate(series.shape) if size > 1]
        self.split = len(self.long_axes) - len(self.page_axes)
        inner = self.long_axes[self.split :]
        if [series.shape[axis] for axis in inner] != [first.shaped[axis] for axis in self.page_axes]:
            raise refusal(path, "its pages do not have the shape that its header gives", COPY_AGAIN)
        segment = dict(zip(inner, (_segment_shape(first)[axis] for axis in self.page_axes), strict=True))
        chunks = [segment.get(axis, 1) for axis in range(series.ndim)]
        super().__init__(path, series.shape, series.dtype, None if first.is_final else chunks)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "pages": None}

    def read(self, region: Region) -> np.ndarray:
        pages = self.pages or _reopened(*self.address)
        outer, inner = self.long_axes[: self.split], self.long_axes[self.split :]
        wanted = dict(zip(self.page_axes, (region[axis] for axis in inner), strict=True))
        box = tuple(wanted.get(axis, slice(0, 1)) for axis in range(5))
        leading = tuple(region[axis] for axis in outer)
        out = np.empty(extent(leading) + extent(box), self.dtype)
        for here, there in positions(leading):
            page = pages[np.ravel_multi_index(there, [self.shape[axis] for axis in outer]) if outer else 0]
            if page is None:
                out[here] = 0
                continue
            with Path(page.parent.filehandle.path).open("rb") as file:
                _read_page(file, page, box, out[here])
        return out.reshape(extent(region))


def _read_page(file: BufferedReader, page: Any, box: Region, out: np.ndarray) -> None:
    key = page.keyframe
    if key.is_final and is_one_run(page):
        dtype = key.dtype.newbyteorder(page.parent.byteorder)
        out[...] = read_region(file, page.dataoffsets[0], key.shaped, dtype, box)
        return
    segment = _segment_shape(key)
    grid = [math.ceil(size / step) for size, step in zip(key.shaped, segment, strict=True)]
    touched = tuple(slice(s.start // n, math.ceil(s.stop / n)) for s, n in zip(box, segment, strict=True))
    for _, cell in positions(touched):
        place = tuple(slice(i * n, (i + 1) * n) for i, n in zip(cell, segment, strict=True))
        common = overlap(place, box)
        decoded = _decode(file, page, int(np.ravel_multi_index(cell, grid)))
        out[within(common, box)] = (
            key.nodata if decoded is None else decoded[np.newaxis][within(common, place)]
        )


def is_one_run(page: Any) -> bool:
    """Whether the strips of a page follow each other without gaps."""
    return page.dataoffsets[-1] - page.dataoffsets[0] == sum(page.databytecounts[:-1])


def _decode(file: BufferedReader, page: Any, index: int) -> np.ndarray | None:
    """One strip or tile, or None for one that a sparse file leaves out."""
    file.seek(page.dataoffsets[index])
    encoded = file.read(page.databytecounts[index]) or None
    return page.keyframe.decode(
        encoded, index, jpegtables=page.jpegtables, jpegheader=page.keyframe.jpegheader
    )[0]

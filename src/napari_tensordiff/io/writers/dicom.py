"""DICOM from DICOM: for each file of the source, one with its tags and the new pixels, uncompressed."""

import math
import struct
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from pydicom.tag import Tag

from ...regions import Region, pieces
from ..errors import reading
from ..image import Image
from ..pixels import chunks_of
from ..readers.dicom.frames import FramePixels
from ..readers.dicom.tags import PIXEL_TAGS, FrameTags, load_dataset
from ..readers.dicom.values import Scale, line_of, modality_table
from .dicom_derivation import Derivation, is_palette
from .slabs import SLAB_BYTES

#: Whatever it is given, it stores in the source's type.
DTYPES = ("float32", "float64", "uint8", "int8", "uint16", "int16", "uint32", "int32")
_LONGEST_VALUE = 2**32 - 2
_BAND_PIXELS = 1 << 18  # converted at a time, in float64
_HIGH_BYTE = Scale(256, 127.5)
#: By frame of a file, the planes of the image that it holds, and for a mosaic where.
Contents = dict[int, list[tuple[int, Region | None]]]


def objection(image: Image) -> str | None:
    """Why the format cannot hold the image, if so."""
    if image.header.get("dicom", {}).get("shape") != image.shape:
        return "DICOM is written only from DICOM, whose tags it needs, and in the shape of that source"
    files = _files(image)
    source = max(files, key=lambda name: len(files[name]))
    with reading(source), warnings.catch_warnings(action="ignore"):
        dataset = load_dataset(source)
        if dataset.BitsAllocated == 1:
            return "its source is DICOM of one bit a pixel, which holds no smoothed values"
        if is_palette(dataset) and dataset.get("Modality") in ("NM", "CT", "MR", "PT"):
            return "its source has a palette, and this kind of DICOM cannot hold the colours in between"
        if _length(dataset, len(files[source])) > _LONGEST_VALUE:
            return "its frames are over the limit of 4 GiB in one uncompressed DICOM file"
    return None


def write(image: Image, path: Path, record: str) -> None:
    """Write one file if the source is one, and else a folder of them."""
    files, planes, derivation = _files(image), _Planes(image), Derivation(record)
    if len(files) > 1:
        path.mkdir()
    for number, (source, contents) in enumerate(files.items(), start=1):
        target = path / f"{number:0{max(4, len(str(len(files))))}}.dcm" if len(files) > 1 else path
        with warnings.catch_warnings(action="ignore"), target.open("wb") as file:  # of the source's flaws
            _write_file(file, source, dict(sorted(contents.items())), planes, derivation)


def _files(image: Image) -> dict[str, Contents]:
    files: dict[str, Contents] = defaultdict(lambda: defaultdict(list))
    for number, (source, index, tile) in enumerate(image.header["dicom"]["planes"]):
        files[source][index].append((number, tile))
    return files


class _Planes:
    """The planes of an image by number. Those that share their chunks are read together."""

    def __init__(self, image: Image) -> None:
        self.pixels = image.pixels
        count, shape = len(image.header["dicom"]["planes"]), image.shape
        self.split = next(k for k in range(len(shape)) if math.prod(shape[:k]) == count)
        chunk = (chunks_of(image.pixels) or (1,) * len(shape))[self.split - 1]
        self.depth = max(1, min(chunk, SLAB_BYTES // (math.prod(shape[self.split :]) * image.dtype.itemsize)))
        self.key: tuple[Any, ...] | None = None
        self.slab = np.empty(0)

    def __getitem__(self, number: int) -> np.ndarray:
        if not self.split:
            return np.asarray(self.pixels[...])
        *outer, last = map(int, np.unravel_index(number, self.pixels.shape[: self.split]))
        start = last - last % self.depth
        if (key := (*outer, slice(start, start + self.depth))) != self.key:
            self.key, self.slab = key, np.asarray(self.pixels[key])
        return self.slab[last - start]


def _stored_type(dataset: Any) -> np.dtype:
    if is_palette(dataset):
        return np.dtype("u1")
    kind = "f" if "PixelData" not in dataset else "i" if dataset.get("PixelRepresentation") else "u"
    return np.dtype(f"<{kind}{math.ceil(dataset.BitsAllocated / 8)}")


def _frame_shape(dataset: Any) -> tuple[int, ...]:
    samples = 3 if is_palette(dataset) else dataset.get("SamplesPerPixel", 1)
    return (dataset.Rows, dataset.Columns, samples)[: 3 if samples > 1 else 2]


def _length(dataset: Any, frames: int) -> int:
    return frames * math.prod(_frame_shape(dataset)) * _stored_type(dataset).itemsize


def _write_file(
    file: BinaryIO, path: str, contents: Contents, planes: _Planes, derivation: Derivation
) -> None:
    with reading(path):
        source = load_dataset(path)
        result, table = derivation.derived(source, list(contents)), modality_table(source)
        scales = {index: table or _scale(source, index) for index in contents}
    if source.get("Modality") == "PT" and "RescaleSlope" in source and len(contents) == 1:
        ((index, parts),) = contents.items()
        scales[index] = _widened(scales[index], planes[parts[0][0]], result)
    result.save_as(file, enforce_file_format=True)
    dtype, length = _stored_type(source), _length(source, len(contents))
    tag = Tag(next(name for name in PIXEL_TAGS if name in source))
    kind = {"f4": b"OF", "f8": b"OD"}.get(dtype.str[1:], b"OW" if dtype.itemsize > 1 else b"OB")
    file.write(struct.pack("<HH2s2xI", tag.group, tag.element, kind, length + length % 2))
    for index, parts in contents.items():
        frame = np.zeros(_frame_shape(source), dtype)
        for number, tile in parts:
            part, values = frame[tile or ...], planes[number]
            for (rows,) in pieces((slice(0, len(part)),), [max(1, _BAND_PIXELS // part[0].size)]):
                part[rows] = _fitted(scales[index].stored(values[rows]), result, dtype)
        _restore_padding(frame, path, source, index)
        file.write(frame.data)
    file.write(bytes(length % 2))


def _scale(source: Any, index: int) -> Scale:
    if is_palette(source):  # its colours are written with 8 bits
        return _HIGH_BYTE if source.RedPaletteColorLookupTableDescriptor[2] == 16 else Scale()
    return line_of(FrameTags(source, index))


def _range(dataset: Any) -> tuple[int, int]:
    bits = dataset.get("BitsStored") or dataset.BitsAllocated
    return (
        (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if dataset.get("PixelRepresentation") else (0, 2**bits - 1)
    )


def _widened(scale: Scale, values: np.ndarray, result: Any) -> Scale:
    """Raise a PET slice's slope if its brightest value no longer fits the stored type after smoothing."""
    excess = np.nanmax(scale.stored(values), initial=0) / _range(result)[1]
    if excess <= 1 + 1e-5:
        return scale
    result.RescaleSlope = f"{scale.slope * excess * (1 + 1e-8):.9g}"
    return scale._replace(slope=float(result.RescaleSlope))


def _fitted(numbers: np.ndarray, result: Any, dtype: np.dtype) -> np.ndarray:
    return numbers if dtype.kind == "f" else np.clip(np.rint(np.nan_to_num(numbers)), *_range(result))


def _restore_padding(frame: np.ndarray, path: str, source: Any, index: int) -> None:
    """Put back the source's padding value, by which viewers recognise what is outside the field of view."""
    ends = [
        end
        for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")
        if (end := source.get(name)) is not None
    ]
    if ends and frame.ndim == 2 and frame.dtype.kind != "f":
        before, marks = FramePixels(path, source, index)[...], np.array(ends).astype(frame.dtype)
        np.copyto(frame, before, where=(marks.min() <= before) & (before <= marks.max()))

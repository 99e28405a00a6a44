"""MRC2014, with the record at the end of its extended header."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import dtype_from_mode, machine_stamp_from_byte_order, mode_from_dtype

from ..image import Image, spatial
from ..pixels import Rearranged
from ..units import convert
from .slabs import slabs

DTYPES = ("float32", "float16", "uint8", "int8", "uint16", "int16")
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # space groups
_LINE = 80
_ENTRY_AT = 128
_MOMENT_PIXELS = 1 << 18


def objection(image: Image) -> str | None:
    """Why the format cannot hold the image, if so."""
    if image.sizes.get("S", 1) > 1 or min(image.sizes.get(axis, 1) for axis in "TC") > 1:
        return f"MRC holds a stack of grey images or volumes, not {image.axes} {image.shape}"
    return None


def write(image: Image, path: Path, record: str) -> None:
    """Stream the sections, then write the header, which holds their statistics."""
    kept = image.header.get("mrc", {})
    volume = spatial(image.axes) if kept and "Z" in image.axes else "ZYX"
    pixels = Rearranged(image.pixels, image.axes, "TC" + volume)
    header = _header(image, pixels.shape)
    for name, value in kept.items():
        header[name] = value
    extended = _extension(image, header) + record.encode("ascii")
    extended = extended.ljust(math.ceil(len(extended) / _LINE) * _LINE)
    header["nsymbt"] = len(extended)
    statistics = _Statistics()
    with path.open("wb") as file:
        file.seek(header.nbytes)
        file.write(extended)
        for slab in slabs(pixels, dtype_from_mode(header["mode"])):
            file.write(slab.view(np.uint8).data)
            statistics.add(slab)
            del slab
        statistics.store(header)
        file.seek(0)
        file.write(header.tobytes())


def _header(image: Image, shape: tuple[int, ...]) -> Any:
    header = np.zeros((), HEADER_DTYPE)
    frames, channels, depth, height, width = shape
    stack = frames * channels
    steps, origin = image.by_axis(image.spacing), image.by_axis(image.origin)
    header["nx"], header["ny"], header["nz"] = width, height, stack * depth
    header["mx"], header["my"], header["mz"] = width, height, depth
    lengths = (size * steps.get(axis, 0.0) for axis, size in zip("XYZ", (width, height, depth), strict=True))
    header["cella"] = tuple(convert(length, image.unit, "angstrom") for length in lengths)
    header["origin"] = tuple(convert(origin.get(axis, 0.0), image.unit, "angstrom") for axis in "XYZ")
    header["cellb"] = (90, 90, 90)
    header["mapc"], header["mapr"], header["maps"] = 1, 2, 3
    header["mode"] = mode_from_dtype(image.dtype)  # widens uint8, whose sign programs disagree on
    header["ispg"] = _IMAGES if "Z" not in image.axes else _VOLUMES if stack > 1 else _VOLUME
    header["map"], header["exttyp"], header["nversion"] = b"MAP ", b"MRCO", 20141
    header["machst"] = machine_stamp_from_byte_order("=")
    header["nlabl"], header["label"][0] = 1, b"napari-tensordiff"
    return header


def _extension(image: Image, header: Any) -> bytes:
    """The source's extended header, or tilt angles as SerialEM writes them. `header` is made to say so."""
    kept, fields = image.header.get("mrc extension"), header.reshape(1).view(np.uint8)
    if kept and kept["sections"] == header["nz"]:
        for at, content in kept["fields"].items():
            fields[at : at + len(content)] = list(content)
        labels = [header["label"][0], *kept["labels"]][: len(header["label"])]
        header["exttyp"], header["nlabl"], header["label"][: len(labels)] = kept["type"], len(labels), labels
        return kept["content"]
    if image.tilt_angles and len(image.tilt_angles) == header["nz"]:
        header["exttyp"] = b"SERI"
        fields[_ENTRY_AT:][:4].view("i2")[:] = 2, 1  # two bytes a section, which are its angle
        return np.rint(np.multiply(image.tilt_angles, 100)).astype("i2").tobytes()
    return b""


class _Statistics:
    """Range, mean and deviation of the finite values seen so far."""

    def __init__(self) -> None:
        self.count, self.mean, self.squares = 0, 0.0, 0.0
        self.low, self.high = math.inf, -math.inf

    def add(self, slab: np.ndarray) -> None:
        for piece in np.array_split(slab.reshape(-1), math.ceil(slab.size / _MOMENT_PIXELS)):
            values = piece[np.isfinite(piece)].astype(float)
            if not values.size:
                continue
            count, shift = self.count + values.size, values.mean() - self.mean
            self.squares += values.var() * values.size + shift**2 * self.count * values.size / count
            self.mean += shift * values.size / count
            self.count, self.low, self.high = count, min(self.low, values.min()), max(self.high, values.max())

    def store(self, header: Any) -> None:
        undetermined = (0, -1, -2, -1)  # the standard's way to say so
        found = self.count and (self.low, self.high, self.mean, math.sqrt(self.squares / self.count))
        header["dmin"], header["dmax"], header["dmean"], header["rms"] = found or undetermined

"""NRRD, with its pixels attached or in a second file. Its axes are presented fastest last."""

import functools
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from ...regions import Region
from ..errors import COPY_AGAIN, check_length, refusal
from ..image import Image, spatial
from ..pixels import LazyPixels
from ..raw import RawPixels
from ..source import Bzipped, Gzipped, Source
from ..units import seconds
from .geometry import calibrated, shear_notes, with_affine_origin
from .request import UNKNOWN, Request, assumed_axis_note
from .timing import timed

_SIZED_INTEGERS = {"char": 1, "short": 2, "int": 4, "longlong": 8}
_PACKED = {"gzip": Gzipped, "gz": Gzipped, "bzip2": Bzipped, "bz2": Bzipped}
_TEXT = ("ascii", "text", "txt")
_SPACE = ("domain", "space")
_COLOUR = ("rgb-color", "rgba-color", "3-color", "4-color")
_UNNAMED = ("???", "none", "list")
_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_RESAVE = "save it as one raw or gzipped file, as `unu save -f nrrd -e gzip` does"
Header = dict[str, Any]


class _TextPixels(LazyPixels):
    """Numbers that are written out, and can only be parsed all at once."""

    def __init__(self, path: str, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.offset = offset
        super().__init__(path, shape, dtype, chunks=shape)
        check_length(path, Path(path).stat().st_size, offset + 2 * int(np.prod(shape)) - 1)

    def read(self, region: Region) -> np.ndarray:
        modified = Path(self.path).stat().st_mtime_ns
        return _parsed(self.path, self.offset, self.dtype, modified).reshape(self.shape)[region].copy()


@functools.lru_cache(maxsize=1)
def _parsed(path: str, offset: int, dtype: np.dtype, modified: int) -> np.ndarray:
    with Path(path).open("rb") as file:
        file.seek(offset)
        return np.fromfile(file, dtype, sep=" ")


def read(request: Request) -> Image:
    """Open the file's only array."""
    request.only_series()
    header, end = _header(request.path)
    pixels = _pixels(request.path, header, end)
    labels, notes = _labels(header, pixels.shape)
    axes, assumed = request.complete_axes(labels, pixels.shape)
    if diffusion := header["diffusion"] and labels.count("C") == 1:
        notes = ()
    marked = "C" if diffusion and axes.find("C") == labels.index("C") else None
    image = Image(pixels, axes, files=(pixels.path,), notes=notes + assumed, same_scene_axis=marked)
    steps, units = (
        dict(zip(axes[::-1], header.get(name, ()), strict=False)) for name in ("spacings", "units")
    )
    image = timed(image, step=seconds(steps.get("T"), units.get("T")))
    if "spacedirections" in header:
        return _oriented(image, header)
    starts = dict(zip(axes[::-1], np.nan_to_num(header.get("axismins", ())), strict=False))
    return calibrated(image, steps, units, starts)


def _header(path: str) -> tuple[Header, int]:
    """Return the header's fields and the offset of its end.

    Spaces, which are optional in names, are removed.
    """
    with Path(path).open("rb") as file:
        lines = list(takewhile(bytes.strip, iter(lambda: file.readline(1 << 20), b"")))
        end = file.tell()
    if any(line.replace(b" ", b"").startswith(b"datafile:LIST") for line in lines):
        raise refusal(path, "its pixels are spread over a list of files", _RESAVE)
    # Pairs of the user's own may repeat or shadow a field, and pynrrd would drop the first letter of µm.
    fields = [line.replace("µ".encode(), b"u") for line in lines if b":=" not in line]
    header = {name.replace(" ", ""): value for name, value in nrrd.read_header(fields).items()}
    if missing := {"type", "sizes", "encoding"} - header.keys():
        raise refusal(path, f"truncated or damaged: its header gives no {min(missing)}", COPY_AGAIN)
    for line in lines:  # as it is spelled, which need not be in ASCII
        name, _, value = line.partition(b":")
        if name in (b"data file", b"datafile"):
            header["datafile"] = value.strip().decode(errors="surrogateescape")
    header["diffusion"] = any(line.replace(b" ", b"").startswith(b"modality:=DWMRI") for line in lines)
    return header, end


def _dtype(path: str, header: Header) -> np.dtype:
    """Return the pixels' type and byte order. NRRD allows every spelling that C has for a type."""
    name = header["type"].lower().removesuffix("_t")
    unsigned = name.startswith("u")
    core = name.replace("unsigned", "").replace("signed", "").replace(" ", "").removeprefix("u")
    size = _SIZED_INTEGERS.get(core if core == "int" else core.removesuffix("int"))
    dtype = np.dtype(f"{'u' if unsigned else 'i'}{size}" if size else {"float": "f4"}.get(name, name))
    if dtype.itemsize > 1 and "endian" not in header and header["encoding"].lower() not in _TEXT:
        raise refusal(path, "its header does not give the order of bytes", "add a line `endian: little`")
    return dtype.newbyteorder(">" if header.get("endian") == "big" else "<")


def _pixels(path: str, header: Header, start: int) -> LazyPixels:
    shape, dtype = tuple(map(int, header["sizes"][::-1])), _dtype(path, header)
    if name := header.get("datafile"):
        if "%" in name and len(name.split()) > 3:
            raise refusal(path, "its pixels are spread over numbered files", _RESAVE)
        if not (data := Path(path).parent / name).is_file():
            raise refusal(
                path, f"its pixels are in {name!r}, which is missing", "keep the two files together"
            )
        path, start = str(data), 0
    with Path(path).open("rb") as file:
        file.seek(start)
        start += sum(len(line) for _, line in zip(range(header.get("lineskip", 0)), file, strict=False))
    encoding, skip = header["encoding"].lower(), header.get("byteskip", 0)
    if encoding == "raw":
        if skip < 0:  # the pixels end the file
            skip = max(
                Path(path).stat().st_size - start - int(np.prod(shape, dtype=object)) * dtype.itemsize, 0
            )
        return RawPixels(Source(path), start + skip, shape, dtype)
    if encoding in _PACKED and skip >= 0:
        return RawPixels(_PACKED[encoding](path, start), skip, shape, dtype)
    if encoding in _TEXT and skip >= 0:
        return _TextPixels(path, start + skip, shape, dtype)
    raise refusal(path, f"its encoding ({encoding}, skipping {skip} bytes) cannot be read", _RESAVE)


def _directions(header: Header) -> list[np.ndarray | None]:
    """For each axis, its step in space if it has one."""
    rows = header.get("spacedirections", [None] * len(header["sizes"]))
    return [None if row is None or np.isnan(row).any() else np.array(row, float) for row in rows]


def _labels(header: Header, shape: tuple[int, ...]) -> tuple[str, tuple[str, ...]]:
    """Return the axis letters, and notes. The first three axes in space are X, Y and Z, and a fourth is T."""
    kinds = [kind.lower() for kind in header.get("kinds", ["???"] * len(shape))]
    space, letters, listed = iter("XYZT"), [], False
    for kind, direction, size in zip(kinds, _directions(header), shape[::-1], strict=True):
        if kind == "time":
            letters.append("T")
        elif direction is not None or (kind in _SPACE and "spacedirections" not in header):
            letters.append(next(space, UNKNOWN))
        elif kind in _COLOUR and size in (3, 4):
            letters.append("S")
        elif kind in _UNNAMED[:2] and "spacedirections" not in header:
            letters.append(UNKNOWN)
        else:
            letters.append("C")
            listed = listed or (size > 1 and kind in (*_UNNAMED, *_SPACE))
    labels = "".join(a if letters.count(a) == 1 else UNKNOWN for a in reversed(letters))
    return labels, (assumed_axis_note(labels, "C"),) if listed and UNKNOWN not in labels else ()


def _oriented(image: Image, header: Header) -> Image:
    """Spacing from the directions, and an affine if they are given in the patient's space."""
    rows = dict(zip(image.axes[::-1], _directions(header), strict=True))
    steps = {axis: row[:3] for axis in spatial(image.axes) if (row := rows[axis]) is not None}
    words = header.get("space", "").lower().split("-")
    signs = _TO_RAS.get((words[0] if len(words) == 1 else "".join(word[0] for word in words))[:3])
    unit = next(iter(header.get("spaceunits", ())), "mm" if signs else None)
    lengths = {axis: float(f"{np.linalg.norm(step):.12g}") for axis, step in steps.items()}
    corner = np.nan_to_num(header.get("spaceorigin", np.zeros(3)))[:3]
    if not (signs and {"X", "Y"} <= steps.keys() and all(lengths.values())):
        return calibrated(image, lengths, unit, dict(zip("XYZ", corner, strict=False)))
    normal = np.cross(steps["X"], steps["Y"])
    columns = np.array([steps["X"], steps["Y"], steps.get("Z", normal / np.linalg.norm(normal)), corner])
    affine = np.vstack([(columns * signs).T + 0.0, [0, 0, 0, 1]])
    image = replace(calibrated(image, lengths, unit), affine=affine)
    return with_affine_origin(replace(image, notes=image.notes + shear_notes(columns[:3])))

"""MRC and CCP4 maps. Axes stay in the file's order and are named after its mapc, mapr and maps."""

from dataclasses import replace
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import dtype_from_mode

from ..errors import refusal
from ..image import Image
from ..raw import RawPixels
from ..record import Record, find_record, recorded_sizes, restore
from ..source import Source, open_source
from .geometry import calibrated
from .mrc_extension import kept_extension, tilt_angles, without_record
from .request import Request, assumed_axis_note

_GEOMETRY = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz"),
    *("cella", "cellb", "mapc", "mapr", "maps", "origin", "ispg"),
)
_IMOD_STAMP, _IMOD_AT = 1146047817, 152
_COMPLEX_MODES = (3, 4)
_VOLUME_STACKS = range(401, 631)
_SEQUENCE_ENDINGS = (".mrcs", ".st", ".ali")
_EXTENSION_BYTES = 1 << 24


def read(request: Request) -> Image:
    """Open an image, a volume, or a stack of either."""
    request.only_series()
    source = open_source(request.path)
    header, order = _header(source)
    if header["mode"] in _COMPLEX_MODES:
        raise refusal(request.path, "it holds a Fourier transform", "give the image in real space")
    extension, record, lost = _extension(source, header)
    angles = tilt_angles(request.path, header, order, extension)
    volume = _volume_axes(header)
    axes, shape, notes = _layout(request.path, header, volume, record, bool(angles))
    pixels = RawPixels(source, header.nbytes + int(header["nsymbt"]), shape, _dtype(header, order))
    steps = {a: float(header["cella"][a.lower()]) / max(1, int(header[f"m{a.lower()}"])) for a in "XYZ"}
    steps = {axis: float(f"{step:.7g}") for axis, step in steps.items()}  # all that a float32 holds
    kept = {"mrc": {name: header[name].item() for name in _GEOMETRY}}
    if np.dtype(f"{order}i4").isnative:  # results are in this machine's order of bytes
        kept["mrc extension"] = kept_extension(header, extension)
    elif kept_extension(header, extension):
        lost += ("Of its big-endian extended header, only tilt angles reach a result.",)
    image = Image(pixels, axes, notes=notes + lost, header=kept, tilt_angles=angles)
    image = calibrated(image, steps, "angstrom", _origin(header, volume, steps))
    corners = header["cellb"].item()
    if min(corners) > 0 and not np.allclose(corners, 90):
        note = "The cell is not orthogonal; smoothing treats its axes as perpendicular."
        image = replace(image, notes=(*image.notes, note))
    return restore(image, record)


def _header(source: Source) -> tuple[Any, str]:
    """The header and its byte order, which the mode and axis fields tell better than the machine stamp."""
    raw = source.head(HEADER_DTYPE.itemsize)
    if len(raw) == HEADER_DTYPE.itemsize:
        for order in "<>":
            header = np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order)).reshape(())
            if 0 <= header["mode"] <= 101 and 0 <= header["mapc"] <= 3 and header["nsymbt"] >= 0:
                return header, order
    raise refusal(source.path, "it has no MRC header", "check that the file is complete and is MRC")


def _extension(source: Source, header: Any) -> tuple[bytes, Record, tuple[str, ...]]:
    """The extended header without our record, that record, and a note if it is too long to be read."""
    if header["nsymbt"] > _EXTENSION_BYTES:
        return b"", {}, (f"Its extended header is over {_EXTENSION_BYTES >> 20} MiB, and reaches no result.",)
    content, text = without_record(source.head(header.nbytes + int(header["nsymbt"]))[header.nbytes :])
    return content, find_record(text), ()


def _volume_axes(header: Any) -> str:
    mapped = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    return "".join("XYZ"[i - 1] for i in mapped) if sorted(mapped) == [1, 2, 3] else "ZYX"


def _layout(
    path: str, header: Any, volume: str, record: Record, tilted: bool
) -> tuple[str, list[int], tuple[str, ...]]:
    """Return the axes and shape of the file's sections, and notes on what was assumed."""
    sections, rows, columns, depth = (int(header[name]) for name in ("nz", "ny", "nx", "mz"))
    recorded = recorded_sizes(record)
    stack = "C" if recorded.get("C", 1) > 1 else "T"
    if int(header["ispg"]) in _VOLUME_STACKS and depth > 0 and sections % depth == 0:
        return stack + volume, [sections // depth, depth, rows, columns], ()
    if tilted and volume[0] == "Z" and "Z" not in recorded:
        return stack + volume[1:], [sections, rows, columns], ()
    if header["ispg"] != 0 or volume[0] != "Z" or "Z" in recorded:
        return volume, [sections, rows, columns], ()
    if sections == 1:
        return volume[1:], [rows, columns], ()
    # Space group 0 means a stack of images, but IMOD and others have long written tomograms with it.
    if not recorded and not path.lower().removesuffix(".gz").endswith(_SEQUENCE_ENDINGS):
        stack = "Z"
    axes = stack + volume[1:]
    return axes, [sections, rows, columns], () if recorded else (assumed_axis_note(axes, stack),)


def _dtype(header: Any, order: str) -> np.dtype:
    if header["mode"] != 0:
        return dtype_from_mode(header["mode"]).newbyteorder(order)
    stamp, flags = np.frombuffer(header.tobytes(), f"{order}i4", 2, _IMOD_AT)
    unsigned = not flags & 1 if stamp == _IMOD_STAMP else header["dmin"] >= 0 and header["dmax"] > 127
    return np.dtype("u1" if unsigned else "i1")


def _origin(header: Any, volume: str, steps: dict[str, float]) -> dict[str, float]:
    """The origin field if it is set, or else the index of the first column, row and section."""
    if any(origin := header["origin"].item()):
        return dict(zip("XYZ", origin, strict=True))
    starts = (int(header[name]) for name in ("nzstart", "nystart", "nxstart"))
    return {axis: start * steps[axis] for axis, start in zip(volume, starts, strict=True)}

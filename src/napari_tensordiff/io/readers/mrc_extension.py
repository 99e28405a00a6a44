"""The extended header of an MRC file, in which microscopes describe each image of a tilt series."""

from pathlib import Path
from typing import Any

import numpy as np

from ..record import KEY
from ..source import small_text

#: In the header: IMOD's two numbers that describe a section's entry, and its description of a tilt series.
_COUNTS_AT, _IMOD_TILTS = 128, slice(160, 196)
_SERIAL_EM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # that each bit of its flags adds to an entry
_FEI_TILT_AT, _FEI_TILT_BIT = 100, 1 << 7
_SYMMETRY = range(2, 231)  # space groups, whose operators the number implies
_STEEPEST = 180


def without_record(content: bytes) -> tuple[bytes, bytes]:
    """Split an extended header into what the microscope wrote and our record, which follows it."""
    at = content.rfind(f'{{"{KEY}"'.encode())
    return (content, b"") if at < 0 else (content[:at], content[at:])


def kept_extension(header: Any, content: bytes) -> dict[str, Any]:
    """Return what an MRC result inherits: the extended header, and IMOD's label of the tilt axis."""
    if not content or header["exttyp"] == b"CCP4" or int(header["ispg"]) in _SYMMETRY:
        return {}
    raw = header.tobytes()
    return {
        "content": content,
        "type": header["exttyp"].item(),
        "sections": int(header["nz"]),
        "fields": {_COUNTS_AT: raw[_COUNTS_AT : _COUNTS_AT + 4], _IMOD_TILTS.start: raw[_IMOD_TILTS]},
        "labels": [label for label in header["label"].tolist() if b"tilt axis" in label.lower()],
    }


def tilt_angles(path: str, header: Any, order: str, content: bytes) -> tuple[float, ...] | None:
    """Read the tilt angles from the extended header or from IMOD's list beside the file.

    None if all are equal.
    """
    sections = int(header["nz"])
    for angles in _stored(header, order, content, sections), _listed(Path(path)):
        if len(angles) == sections > 1 and np.abs(angles).max() <= _STEEPEST and np.ptp(angles) > 0.5:
            return tuple(np.round(angles.astype(float), 4).tolist())
    return None


def _stored(header: Any, order: str, content: bytes, sections: int) -> np.ndarray:
    def column(dtype: str, at: int, stride: int) -> np.ndarray:
        if not 0 <= at <= stride - np.dtype(dtype).itemsize or not 0 < sections * stride <= len(content):
            return np.empty(0)
        return np.ndarray(sections, dtype, content, at, stride)

    if header["exttyp"] in (b"FEI1", b"FEI2"):
        stride = int.from_bytes(content[:4], "little")
        known = (column("<u4", 8, stride).astype(int) & _FEI_TILT_BIT).all()
        return column("<f8", _FEI_TILT_AT, stride) if known else np.empty(0)
    integers, reals = np.frombuffer(header.tobytes(), f"{order}i2", 2, _COUNTS_AT).tolist()
    if integers == sum(size for bit, size in enumerate(_SERIAL_EM_BYTES) if reals >> bit & 1):
        return column(f"{order}i2", 0, integers) / 100 if reals & 1 else np.empty(0)
    return column(f"{order}f4", 4 * integers, 4 * (integers + reals))  # Agard's, and FEI's before 2015


def _listed(path: Path) -> np.ndarray:
    endings = (".tlt",) if path.suffix == ".ali" else (".rawtlt", ".tlt")
    for beside in filter(Path.is_file, map(path.with_suffix, endings)):
        try:
            return np.array(small_text(beside).split(), float)
        except ValueError:
            continue
    return np.empty(0)

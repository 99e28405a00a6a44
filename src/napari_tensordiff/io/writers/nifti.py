"""NIfTI, plain or gzipped."""

import gzip
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ..image import Image
from ..pixels import Rearranged
from ..units import convert
from .slabs import write_pixels

DTYPES: tuple[str, ...] = (
    "float32",
    "float64",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
)
DTYPES += ("complex64", "complex128")
_UNIT_CODES = {"meter": "meter", "millimeter": "mm", "micrometer": "micron", None: "unknown"}
_NIFTI1_SIDE = 32767


def objection(image: Image) -> str | None:
    """Why the format cannot hold the image, if so."""
    return "NIfTI is not written with RGB samples" if image.sizes.get("S", 1) > 1 else None


def write(image: Image, path: Path, record: str, *, packed: bool = False) -> None:
    """Write a header and stream the voxels after it. Time is the fourth axis and channels the fifth."""
    order = "CTZYX"[min("CTZYX".index(axis) for axis in image.axes if axis != "S") :]
    pixels = Rearranged(image.pixels, image.axes, order)
    header = _header(image, pixels.shape[::-1])
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.encode("ascii")))
    with (
        path.open("wb") as plain,
        # The empty name keeps the path out of the gzip header.
        gzip.GzipFile("", "wb", 1, plain, mtime=0) if packed else nullcontext(plain) as file,
    ):
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        write_pixels(file, pixels, header.get_data_dtype())


def _header(image: Image, shape: tuple[int, ...]) -> Any:
    header = nibabel.Nifti1Header() if max(shape) <= _NIFTI1_SIDE else nibabel.Nifti2Header()
    header.set_data_dtype(image.dtype.newbyteorder("="))
    header.set_data_shape(shape)
    header.set_slope_inter(1, 0)
    if kept := image.header.get("nifti"):
        for name, value in kept.items():
            header[name] = value
        return header
    unit = image.unit
    if unit not in _UNIT_CODES:
        unit = "micrometer" if convert(1, unit, "millimeter") < 1 else "millimeter"
    affine = _affine(image)
    affine[:3] *= convert(1, image.unit, unit)
    space = "aligned" if image.affine is None else "scanner"
    header.set_sform(affine, space)
    header.set_qform(_without_shear(affine), space)
    header["pixdim"][4] = image.frame_time or 1
    header.set_xyzt_units(_UNIT_CODES[unit], "sec" if image.frame_time else "unknown")
    return header


def _without_shear(affine: np.ndarray) -> np.ndarray:
    """Remove the shear of a tilted stack from an affine. ITK reads the qform, which cannot hold a shear."""
    axes, lengths = np.linalg.qr(affine[:3, :3])
    square = affine.copy()
    square[:3, :3] = axes * np.diag(lengths)
    return square


def _affine(image: Image) -> np.ndarray:
    if image.affine is not None:
        return np.array(image.affine, float)
    steps, origin = image.by_axis(image.spacing), image.by_axis(image.origin)
    affine = np.diag([*(steps.get(axis, min(steps.values(), default=1.0)) for axis in "XYZ"), 1.0])
    affine[:3, 3] = [origin.get(axis, 0.0) for axis in "XYZ"]
    return affine

"""Outputs that are written from front to back, chosen by the ending."""

import importlib
import os
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .errors import refusal, require
from .image import Image
from .record import record_text

PathLike = str | os.PathLike[str]


class _Format(NamedTuple):
    title: str
    module: str
    library: str | None = None
    options: Mapping[str, Any] = {}


_ZARR, _DICOM = ".zarr", ".dcm"
_FORMATS = {
    (".tif", ".tiff"): _Format("OME-TIFF", "ome_tiff"),
    (".nii",): _Format("NIfTI", "nifti", "nibabel"),
    (".nii.gz",): _Format("NIfTI", "nifti", "nibabel", {"packed": True}),
    (".mrc", ".mrcs", ".map", ".rec"): _Format("MRC", "mrc", "mrcfile"),
    (_DICOM,): _Format("DICOM", "dicom", "pydicom"),
    (".png",): _Format("PNG", "png"),
}


def is_zarr(path: PathLike) -> bool:
    """Whether a destination is an OME-Zarr store, which is not exported but written block by block."""
    return Path(path).name.lower().endswith(_ZARR)


def is_dicom(path: PathLike) -> bool:
    """Whether a destination is DICOM, which is a folder if its source is several files."""
    return Path(path).name.lower().endswith(_DICOM)


def names_image(path: PathLike) -> bool:
    """Whether a name has the ending of a format that can be written."""
    return is_zarr(path) or any(Path(path).name.lower().endswith(endings) for endings in _FORMATS)


def _format(path: PathLike) -> _Format:
    for endings, found in _FORMATS.items():
        if Path(path).name.lower().endswith(endings):
            return found
    fix = "end the name in .ome.zarr, .ome.tif, .nii, .nii.gz, .mrc, .dcm or .png"
    raise refusal(path, "the ending names no format that can be written", fix)


def _writer(path: PathLike) -> ModuleType:
    found = _format(path)
    if found.library:
        require(found.library, f"{path}: writing {found.title}")
    return importlib.import_module(f".writers.{found.module}", __package__)


def default_dtype(image: Image, path: PathLike) -> np.dtype:
    """The type of a result when the user names none: float32, or for PNG and DICOM the source's own."""
    own = not is_zarr(path) and _format(path).module in ("png", "dicom")
    return image.dtype.newbyteorder("=") if own else np.dtype(np.float32)


def check_writable(image: Image, path: PathLike, dtype: DTypeLike | None = None) -> None:
    """Refuse, before any work is done, a result that the format of `path` cannot hold."""
    if is_zarr(path):
        return
    writer = _writer(path)
    if cause := writer.objection(image):
        raise refusal(path, cause, "write .ome.zarr instead")
    name = np.dtype(default_dtype(image, path) if dtype is None else dtype).name
    if name not in writer.DTYPES:
        fix = f"pass dtype= or --dtype with one of {', '.join(writer.DTYPES)}, or write .ome.zarr"
        raise refusal(path, f"{_format(path).title} cannot hold {name}", fix)


def export(image: Image, path: PathLike, provenance: Mapping[str, Any] | None = None) -> None:
    """Write an image in its own type, with its geometry and `provenance`, holding one slab at a time.

    The file is written in place, so give a temporary name with the right ending and rename it afterwards.
    """
    check_writable(image, path, image.dtype)
    _writer(path).write(image, Path(path), record_text(image, provenance), **_format(path).options)

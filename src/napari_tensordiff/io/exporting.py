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
from .writers.slabs import SLAB_BYTES

PathLike = str | os.PathLike[str]

#: A plane of more pixels is a slide or a mosaic. The frames of usual cameras have fewer.
_LARGE_PLANE = 1 << 23


class _Format(NamedTuple):
    title: str
    module: str
    library: str | None = None
    options: Mapping[str, Any] = {}
    keeps_type: bool = False  #: whether a result has its source's type by default, and not float32


#: By the name of a format, the ending of the results in a folder.
ENDINGS = {"zarr": ".ome.zarr", "tif": ".ome.tif"}
ENDINGS |= {name: f".{name}" for name in ("nii", "nii.gz", "mrc", "dcm", "png", "mkv", "avi", "mp4")}

_ZARR, _DICOM, _TIFF = ".zarr", ".dcm", (".tif", ".tiff")
_FORMATS = {
    _TIFF: _Format("OME-TIFF", "ome_tiff"),
    (".nii",): _Format("NIfTI", "nifti", "nibabel"),
    (".nii.gz",): _Format("NIfTI", "nifti", "nibabel", {"packed": True}),
    (".mrc", ".mrcs", ".map", ".rec"): _Format("MRC", "mrc", "mrcfile"),
    (_DICOM,): _Format("DICOM", "dicom", "pydicom", keeps_type=True),
    (".png",): _Format("PNG", "png", keeps_type=True),
    (".mkv",): _Format("FFV1 video", "ffv1", "av", {"container": "matroska"}, keeps_type=True),
    (".avi",): _Format("FFV1 video", "ffv1", "av", {"container": "avi"}, keeps_type=True),
    (".mp4",): _Format("MP4", "mp4", "av"),
}


def is_zarr(path: PathLike) -> bool:
    """Whether a destination is an OME-Zarr store, which is not exported but written block by block."""
    return Path(path).name.lower().endswith(_ZARR)


def is_dicom(path: PathLike) -> bool:
    """Whether a destination is DICOM, which is a folder if its source is several files."""
    return Path(path).name.lower().endswith(_DICOM)


def is_tiff(path: PathLike) -> bool:
    """Whether a destination is an OME-TIFF."""
    return Path(path).name.lower().endswith(_TIFF)


def is_exact(path: PathLike) -> bool:
    """Whether the format of a destination gives back the numbers that it was given."""
    return is_zarr(path) or _format(path).module not in ("dicom", "mp4")


def holds_floats(path: PathLike) -> bool:
    """Whether the format of a destination stores float32 as it is."""
    return is_exact(path) and (is_zarr(path) or not _format(path).keeps_type)


def names_image(path: PathLike) -> bool:
    """Whether a name has the ending of a format that can be written."""
    return is_zarr(path) or any(Path(path).name.lower().endswith(endings) for endings in _FORMATS)


def _format(path: PathLike) -> _Format:
    for endings, found in _FORMATS.items():
        if Path(path).name.lower().endswith(endings):
            return found
    fix = "end the name in .ome.zarr, .ome.tif, .nii, .nii.gz, .mrc, .dcm, .png, .mkv, .avi or .mp4"
    raise refusal(path, "the ending names no format that can be written", fix)


def _writer(path: PathLike) -> ModuleType:
    found = _format(path)
    if found.library:
        require(found.library, f"{path}: writing {found.title}")
    return importlib.import_module(f".writers.{found.module}", __package__)


def default_dtype(image: Image, path: PathLike) -> np.dtype:
    """The type of a result when the user names none.

    It is float32, complex64 for a complex source, and the source's own for PNG, DICOM and FFV1.
    """
    if image.dtype.kind == "c":
        return np.dtype(np.complex64)
    own = not is_zarr(path) and _format(path).keeps_type
    return image.dtype.newbyteorder("=") if own else np.dtype(np.float32)


def check_writable(image: Image, path: PathLike, dtype: DTypeLike | None = None) -> None:
    """Refuse, before any work is done, a result that the format of `path` cannot hold."""
    if is_zarr(path):
        return
    writer = _writer(path)
    if cause := writer.objection(image):
        raise refusal(path, cause, "write .ome.zarr instead")
    name = np.dtype(default_dtype(image, path) if dtype is None else dtype).name
    if name.startswith("complex") and name not in writer.DTYPES:
        cause = f"{_format(path).title} is not written with complex values"
        raise refusal(path, cause, "write .ome.zarr, .ome.tif or .nii, which keep them")
    if name not in writer.DTYPES:
        fix = f"pass dtype= or --dtype with one of {', '.join(writer.DTYPES)}, or write .ome.zarr"
        raise refusal(path, f"{_format(path).title} cannot hold {name}", fix)


def is_tiled(image: Image, path: PathLike, pyramid: bool | None) -> bool:
    """Whether a result is an OME-TIFF in compressed tiles with a pyramid. By default, large planes are."""
    large = image.sizes["Y"] * image.sizes["X"] > _LARGE_PLANE
    return is_tiff(path) and (large if pyramid is None else bool(pyramid))


def export_bytes(image: Image, path: PathLike) -> int:
    """The most memory that `export` needs."""
    return 3 * SLAB_BYTES + getattr(_writer(path), "working_bytes", lambda image: 0)(image)


def export(
    image: Image,
    path: PathLike,
    provenance: Mapping[str, Any] | None = None,
    *,
    pyramid: bool | None = None,
    threads: int = 1,
) -> None:
    """Write an image in its own type, with its geometry and `provenance`, holding one slab at a time.

    The file is written in place, so give a temporary name with the right ending and rename it afterwards.
    `pyramid` is as for `is_tiled`, and `threads` compress the tiles.
    """
    check_writable(image, path, image.dtype)
    if is_tiled(image, path, pyramid):
        _writer(path).write_tiled(image, Path(path), record_text(image, provenance), threads)
    else:
        _writer(path).write(image, Path(path), record_text(image, provenance), **_format(path).options)

"""NIfTI-1 and NIfTI-2. The first voxel index varies fastest, so (i, j, k, t) is presented as TZYX."""

from dataclasses import replace
from typing import Any

import nibabel
import numpy as np

from ..errors import refusal
from ..gradients import GRADIENTS
from ..image import Image
from ..pixels import LazyPixels, Rearranged, Rescaled
from ..raw import RawPixels
from ..record import Record, find_record, restore
from ..source import Source, open_source, small_text
from ..units import seconds
from .geometry import calibrated, with_affine_origin
from .nifti_sidecars import described_volumes
from .request import ONLY_IMAGE, Request
from .same_scene import CHANNELS, marked

_GEOMETRY = (
    *("pixdim", "xyzt_units", "toffset", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)
_COMMENT = 6


def read(request: Request) -> Image:
    """Open a single-file NIfTI, with its slope and intercept applied."""
    source = open_source(request.path)
    header = _header(source)
    shape = tuple(header.get_data_shape())
    if not 2 <= len(shape) <= 5:
        raise refusal(request.path, f"it has {len(shape)} axes", "give a NIfTI with 2 to 5")
    pixels = _pixels(source, header, shape[::-1])
    axes = "XYZTC"[: len(shape)][::-1] + "S" * (pixels.ndim - len(shape))
    length, time = header.get_xyzt_units()
    image = replace(
        calibrated(Image(pixels, axes), dict(zip("XYZ", header["pixdim"][1:], strict=False)), length),
        frame_time=seconds(header["pixdim"][4], time) if "T" in axes else None,
        affine=header.get_best_affine() if header["sform_code"] or header["qform_code"] else None,
        header={"nifti": {name: header[name].tolist() for name in _GEOMETRY}},
    )
    return _with_sidecar(request, restore(with_affine_origin(image), _record(header)))


def _with_sidecar(request: Request, image: Image) -> Image:
    """Mark the volumes if a file beside the image says that they show one scene, or give them as channels."""
    long = [axis for axis in "CT" if image.sizes.get(axis, 1) > 1]
    volumes, notes = described_volumes(request.path, image.sizes[long[0]]) if len(long) == 1 else (None, ())
    image = replace(image, notes=image.notes + notes)
    if volumes is None:
        request.only_series()
        return image
    if tables := {ending: small_text(file) for ending, file in volumes.tables.items()}:
        files = tuple(map(str, volumes.tables.values()))
        image = replace(image, header={**image.header, GRADIENTS: tables}, files=files)
    if request.choose([ONLY_IMAGE, CHANNELS], distinct=[0]) == 0 and long == ["T"]:
        return marked(image, volumes.kind, CHANNELS)
    if long == ["T"]:
        axes = image.axes.replace("C", "")
        pixels = Rearranged(image.pixels, image.axes, axes)
        image = replace(image, pixels=pixels, axes=axes.replace("T", "C"), frame_time=None)
    return replace(image, channel_names=image.channel_names or volumes.names, same_scene_axis="C")


def _header(source: Source) -> Any:
    kind = nibabel.Nifti2Header if source.head(8)[4:] == b"n+2\0" else nibabel.Nifti1Header
    with source.stream() as file:
        header = kind.from_fileobj(file, check=False)  # the checks would log to the terminal
    pixdim = header["pixdim"]
    pixdim[0], pixdim[1:4] = -1 if pixdim[0] < 0 else 1, np.abs(pixdim[1:4])
    return header


def _pixels(source: Source, header: Any, shape: tuple[int, ...]) -> LazyPixels:
    offset = max(header.get_data_offset(), header.single_vox_offset)
    dtype = header.get_data_dtype()
    if dtype.names:
        return RawPixels(source, offset, (*shape, len(dtype.names)), "u1")
    pixels = RawPixels(source, offset, shape, dtype)
    slope, intercept = header.get_slope_inter()
    if slope is None or (slope, intercept) == (1, 0):
        return pixels
    # The standard scales the real and the imaginary part alike.
    return Rescaled(pixels, slope, intercept * (1 + 1j) if dtype.kind == "c" else intercept)


def _record(header: Any) -> Record:
    comments = (item.get_content() for item in header.extensions if item.get_code() == _COMMENT)
    return next(filter(None, map(find_record, comments)), {})

"""The one way in: from a path to an `Image`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from .errors import reading
from .image import Image
from .readers.detect import load_reader, reader_for
from .readers.request import Request

_PLAUSIBLE_ANISOTROPY = 25


def open_image(
    path: str | os.PathLike[str],
    *,
    series: int | str | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
) -> Image:
    """Open an image without reading its pixels.

    Parameters
    ----------
    path
        A TIFF, CZI, ND2, LIF, Imaris, DICOM, NIfTI, NRRD, MRC, HDF5, .npy, PNG or JPEG file, a folder of
        numbered images or of DICOM slices, or a zarr store, which may be an fsspec URL.
    series
        The number or name of one image, where the path holds several. The error lists them.
    axes, spacing
        Replace what the file says, or what was assumed in its silence.

    Returns
    -------
    Image
        With lazy `data`, and `axes`, `spacing` and `units`.

    Raises
    ------
    ValueError, OSError, ImportError
        With one line that names the file, the cause and the fix.
    """
    location = _locate(os.fspath(path))
    with reading(location):
        reader = load_reader(reader_for(location), location)
        image: Image = reader.read(Request(location, series, axes))
    image = replace(
        image,
        name=_display_name(location) if image.name == Image.name else image.name,
        files=tuple(dict.fromkeys((location, *image.files))),
        notes=image.notes + _spacing_doubts(image),
    )
    return image.override(axes=axes, spacing=spacing)


def _locate(path: str) -> str:
    """A URL, or an absolute path: a worker may have another working directory."""
    if path.startswith("file://"):
        path = url2pathname(urlsplit(path).path)
    if "://" in path:
        return path.rstrip("/")
    local = Path(path).expanduser().absolute()
    if not path or not local.exists():
        raise FileNotFoundError(f"{path}: no such file or folder; check the path.")
    return str(local)


def _display_name(location: str) -> str:
    return Path(Path(location).name.removesuffix(".gz")).stem.removesuffix(".ome")


def _spacing_doubts(image: Image) -> tuple[str, ...]:
    steps = [step for axis, step in image.by_axis(image.spacing).items() if image.sizes[axis] > 1]
    if not steps or (ratio := max(steps) / min(steps)) <= _PLAUSIBLE_ANISOTROPY:
        return ()
    return (f"The coarsest step is {ratio:.0f} times the finest; if that is wrong, pass --spacing.",)

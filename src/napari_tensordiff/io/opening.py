"""Open a path as an `Image`, whatever its format."""

import os
import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from .errors import SeveralSeriesError, reading, without_credentials
from .image import Image
from .readers.detect import load_reader, reader_for
from .readers.request import ONLY_IMAGE, Request

_PLAUSIBLE_ANISOTROPY = 25
_NO_SERIES = "\0"  # asking for it makes a reader list those that there are


def open_image(
    path: str | os.PathLike[str],
    *,
    series: int | str | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Image:
    """Open an image without reading its pixels.

    Parameters
    ----------
    path
        A TIFF, CZI, ND2, LIF, Imaris, SDT, PTU, DICOM, NIfTI, NRRD, MRC, HDF5, .npy, video, PNG or JPEG
        file, a folder of numbered images or of DICOM slices, or a zarr store, which may be an fsspec URL.
    series
        The number or name of one image, where the path holds several. The error lists them.
    axes, spacing
        Replace what the file says, or what was assumed in its silence.
    storage_options
        For a URL, what fsspec needs to reach it, such as an endpoint and keys.

    Returns
    -------
    Image
        With lazy `data`, and `axes`, `spacing` and `units`.

    Raises
    ------
    ValueError, OSError, ImportError
        With one line that names the file, the cause and the fix.
    """
    return Contents(path, storage_options).open(series, axes=axes, spacing=spacing)


class Contents:
    """The series of one path. Its headers are parsed once, however many of the series are opened."""

    def __init__(
        self, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        self._request = Request(_locate(os.fspath(path)), storage_options=storage_options)
        self._lock = threading.Lock()

    @property
    def request(self) -> Request:
        """What readers are given, without a choice of series."""
        return self._request

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each series, by its number. Names need not differ."""
        return self._listing[0]

    @property
    def distinct(self) -> tuple[int, ...]:
        """The series that together hold each image once. The others are these pixels, arranged otherwise."""
        return self._listing[1]

    @cached_property
    def _listing(self) -> tuple[tuple[str, ...], tuple[int, ...]]:
        try:
            self._read(_NO_SERIES, None)
        except SeveralSeriesError as error:
            return error.names, error.distinct
        return (ONLY_IMAGE,), (0,)

    def open(
        self, series: int | str | None = None, axes: str | None = None, spacing: Sequence[float] | None = None
    ) -> Image:
        """Open one series, as `open_image` does."""
        image, location = self._read(series, axes), without_credentials(self._request.path)
        image = replace(
            image,
            name=_display_name(location) if image.name == Image.name else image.name,
            files=tuple(dict.fromkeys((location, *image.files))),
            notes=image.notes + _spacing_doubts(image),
        )
        return image.override(axes=axes, spacing=spacing)

    def _read(self, series: int | str | None, axes: str | None) -> Image:
        request = replace(self._request, series=series, axes=axes)
        with self._lock, reading(request.path):
            reader = request.once("reader", lambda: reader_for(request.path))
            return load_reader(reader, request.path).read(request)


def is_url(path: str) -> bool:
    """Whether a location is a URL. On Windows, people also write a drive as in C://data."""
    return "://" in path and not re.match("[A-Za-z]://", path)


def without_file_scheme(path: str) -> str:
    """Convert a file:// URL to a path. One that names a host is a Windows network share."""
    if not path.startswith("file://"):
        return path
    parts = urlsplit(path)
    host = "" if parts.netloc == "localhost" else parts.netloc
    return (host if host.endswith(":") else host and f"//{host}") + url2pathname(parts.path)


def _locate(path: str) -> str:
    """Return a URL as it is and a path as an absolute one, since a worker may have another working folder."""
    if is_url(path := without_file_scheme(path)):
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

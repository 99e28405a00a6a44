"""The reader and the samples."""

import os
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path

from ..io import open_image
from ..io.readers.detect import identify, reader_for
from ..tasks import samples
from .layers import LayerData, layer_data

_FORMATS = ("dicom", "nifti", "mrc")
_FILES_TRIED = 20


def get_reader(path: str | Sequence[str]) -> Callable[..., list[LayerData]] | None:
    """A reader for this package's OME-Zarr outputs, DICOM, NIfTI and MRC. All else is left to napari."""
    if not isinstance(path, str | os.PathLike):
        return None
    try:
        return _read if _is_ours(Path(path)) else None
    except (OSError, ValueError):
        return None


def _is_ours(path: Path) -> bool:
    if not path.is_dir():
        return identify(path) in _FORMATS
    if reader_for(str(path)) == "zarr_store":
        return open_image(path).recipe is not None
    files = (file for file in path.iterdir() if file.is_file())
    return any(identify(file) == "dicom" for file in islice(files, _FILES_TRIED))


def _read(path: str) -> list[LayerData]:
    return [layer_data(open_image(path))]


def colour_sample() -> list[LayerData]:
    return [layer_data(samples.colour_image())]


def fluorescence_sample() -> list[LayerData]:
    return [layer_data(samples.fluorescence_volume())]


def xray_sample() -> list[LayerData]:
    return [layer_data(samples.xray_sequence())]

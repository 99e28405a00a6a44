"""The reader and the samples."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..io import Image, open_image
from ..io.errors import SeveralSeriesError, UnknownAxesError
from ..io.readers.detect import identify
from ..tasks import samples
from .layers.arrival import prepare_viewer
from .layers.display import image_layers
from .layers.images import File
from .layers.properties import LayerData

#: How a reader tells napari that the user chose to open nothing.
_NOTHING: list[Any] = [(None,)]


def get_reader(path: str | Sequence[str]) -> Callable[..., list[LayerData]] | None:
    """A reader for whatever `open_image` reads."""
    if not isinstance(path, str | os.PathLike):
        return None
    try:
        return _read if "://" in str(path) or Path(path).is_dir() or identify(Path(path)) else None
    except OSError:
        return None
    except ValueError:  # a format that is known and not read: reading it says what to do
        return _read


def _read(path: str) -> list[LayerData]:
    return [layer for file in _files(path, {}) for layer in _layers(file.image, file)] or _NOTHING


def _files(path: str, keywords: dict[str, Any]) -> list[File]:
    """Open a path. In a viewer, ask for the series or the axes if the file leaves them open."""
    try:
        return [File(open_image(path, **keywords), keywords)]
    except (SeveralSeriesError, UnknownAxesError) as error:
        if _viewer() is None or "axes" in keywords:
            raise
        from .base import dialogs

        if isinstance(error, UnknownAxesError):
            axes = dialogs.axes_to_open(error)
            return _files(path, keywords | {"axes": axes}) if axes else []
        if "series" in keywords:
            raise
        chosen = dialogs.series_to_open(Path(path).name, error)
        return [file.named(error.names[k]) for k in chosen for file in _files(path, {"series": k})]


def _viewer() -> Any:
    napari = sys.modules.get("napari")
    return napari and napari.current_viewer()


def _layers(image: Image, file: File | None = None) -> list[LayerData]:
    if viewer := _viewer():
        prepare_viewer(viewer)
    return image_layers(image, file)


def add_image(viewer: Any, image: Image, name: str) -> None:
    """Show an image that is open already, as the reader would."""
    prepare_viewer(viewer)
    for data, keywords, _ in image_layers(replace(image, name=name)):
        viewer.add_image(data, **keywords)


def colour_sample() -> list[LayerData]:
    return _layers(samples.colour_image())


def fluorescence_sample() -> list[LayerData]:
    return _layers(samples.fluorescence_volume())


def xray_sample() -> list[LayerData]:
    return _layers(samples.xray_sequence())

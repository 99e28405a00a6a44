"""Where an image's pixels are kept."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .image import Image
from .pixels import LazyPixels


def local_paths(image: Image) -> list[Path]:
    """The files and folders that an image is known to read."""
    names = [*image.files, *(name for array in _arrays(image.pixels) for name in _names(array))]
    paths = (Path(str(name).removeprefix("file://")) for name in dict.fromkeys(names))
    return [path for path in paths if path.exists()]


def in_memory(image: Image) -> bool:
    """Whether the pixels live in this process, so that another one would have to be sent them."""
    store = getattr(image.pixels, "store", None)
    return isinstance(image.pixels, np.ndarray) or type(store).__name__ == "MemoryStore"


def _arrays(pixels: Any) -> Iterator[Any]:
    """The array itself, and those that a Dask graph or a NumPy view is made from."""
    yield pixels
    if isinstance(pixels, np.ndarray) and pixels.base is not None:
        yield from _arrays(pixels.base)
    for layer in getattr(getattr(pixels, "dask", None), "layers", {}).values():
        if layer.is_materialized():
            yield from (getattr(node, "value", node) for node in layer.values())


def _names(array: Any) -> Iterator[Any]:
    if isinstance(array, LazyPixels):
        yield array.path
    elif isinstance(array, np.memmap) and array.filename:
        yield array.filename
    elif hasattr(array, "store_path"):  # zarr
        store = getattr(array.store, "_store", array.store)
        if root := getattr(store, "root", None) or getattr(store, "path", None):
            yield root if Path(root).is_file() else Path(root, array.path)
    elif name := getattr(getattr(array, "file", None), "filename", None):  # h5py
        yield name

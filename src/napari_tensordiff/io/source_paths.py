"""Where an image's pixels are kept."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .bounded_reader import loaded_distributed
from .image import Image
from .pixels import LazyPixels


def local_paths(*images: Image) -> list[Path]:
    """The files and folders that some images are known to read."""
    paths = (Path(name.removeprefix("file://")) for name in locations(*images))
    return [path for path in paths if os.path.exists(path)]  # noqa: PTH110, as a URL may be no valid path


def locations(*images: Image) -> list[str]:
    """The paths and URLs that some images are known to read."""
    names = [name for image in images for name in image.files]
    names += [name for image in images for array in _arrays(image.pixels) for name in _names(array)]
    return list(dict.fromkeys(map(str, names)))


def in_memory(image: Image) -> bool:
    """Whether the pixels live in this process, so that another one would have to be sent them."""
    store = getattr(image.pixels, "store", None)
    return isinstance(image.pixels, np.ndarray) or type(store).__name__ == "MemoryStore"


def is_persisted(image: Image) -> bool:
    """Whether the pixels are a Dask array that lives on the workers of a cluster."""
    distributed = loaded_distributed()
    return bool(distributed and hasattr(image.pixels, "dask") and distributed.futures_of(image.pixels))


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

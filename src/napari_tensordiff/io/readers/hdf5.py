"""HDF5 datasets, with the axis and spacing attributes of ilastik and Fiji."""

import json
from typing import Any

import h5py
import numpy as np

from ..image import Image, spatial
from ..pixels import LazyPixels
from ..regions import Region
from .geometry import calibrated
from .request import Request, axis_labels


class Hdf5Pixels(LazyPixels):
    """A dataset, whose file is open only during a read."""

    def __init__(self, path: str, dataset: Any) -> None:
        self.name = dataset.name
        super().__init__(path, dataset.shape, dataset.dtype, dataset.chunks)

    def read(self, region: Region) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            return file[self.name][region]


def read(request: Request) -> Image:
    """Open one dataset of two or more dimensions."""
    with h5py.File(request.path, "r") as file:
        paths: list[str] = []
        file.visit(paths.append)
        names = [name for name in paths if _is_image(file[name])]
        dataset = file[names[request.choose(names, [str(file[name].shape) for name in names])]]
        pixels = Hdf5Pixels(request.path, dataset)
        axes, notes = request.complete_axes(axis_labels(_axis_names(dataset), dataset.ndim), dataset.shape)
        steps = np.ravel(dataset.attrs.get("element_size_um", ()))
    image = Image(pixels, axes, notes=notes)
    return calibrated(image, dict(zip(spatial(axes)[::-1], steps[::-1], strict=False)), "um")


def _is_image(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and node.ndim >= 2 and node.dtype.kind in "buif"


def _axis_names(dataset: Any) -> list[str]:
    if "axistags" in dataset.attrs:
        return [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    return [dimension.label for dimension in dataset.dims]

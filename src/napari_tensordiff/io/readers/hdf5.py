"""HDF5 datasets, with the axis and spacing attributes of ilastik and Fiji."""

import json
import re
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ..image import Image, spatial
from ..pixels import LazyPixels, Rescaled
from . import imaris
from .foreign import foreign_refusal
from .geometry import calibrated
from .hdf5_datasets import Hdf5Pixels
from .request import Request, axis_labels, spectral_axis

_BIG_DATA_VIEWER = re.compile(r"/t\d+/s\d+/\d+/cells")
_VELOX = re.compile(r"/Data/Image/\w+/Data")


def read(request: Request) -> Image:
    """Open an Imaris file, or one dataset of two or more dimensions."""
    with h5py.File(request.path, "r") as file:
        if imaris.holds_imaris(file):
            return imaris.read_file(request, file)
        if "minc-2.0" in file:
            raise foreign_refusal(request.path, "a MINC2 file", "convert it with `nib-convert IN OUT.nii.gz`")
        shapes, real = request.once("datasets", lambda: _datasets(file))
        names = list(shapes)
        lone = request.series is None and real == 1
        name = names[0 if lone else request.choose(names, list(shapes.values()))]
        dataset = file[name]
        pixels, labels, notes = _understood(request.path, dataset)
        axes, assumed = request.complete_axes(labels, dataset.shape)
        steps = np.ravel(dataset.attrs.get("element_size_um", ()))
        marked = spectral_axis(_axis_names(dataset), axes)
    image = Image(pixels, axes, notes=notes + assumed, same_scene_axis=marked)
    image = replace(image, name=name) if len(names) > 1 else image
    return calibrated(image, dict(zip(spatial(axes)[::-1], steps[::-1], strict=False)), "um")


def _understood(path: str, dataset: Any) -> tuple[LazyPixels, str, tuple[str, ...]]:
    """Return a dataset's pixels, axis letters and notes, by the conventions of the program that wrote it."""
    unread = "It is a {} file, whose calibration is not read; pass --spacing."
    if _BIG_DATA_VIEWER.fullmatch(dataset.name) and dataset.ndim == 3:  # keeps uint16 in the bits of int16
        dtype = "u2" if dataset.dtype.name == "int16" else None
        return Hdf5Pixels(path, dataset, dtype), "ZYX", (unread.format("BigDataViewer"),)
    pixels: LazyPixels = Hdf5Pixels(path, dataset)
    if _VELOX.fullmatch(dataset.name) and dataset.ndim == 3:
        return pixels, "YXT", (unread.format("Velox EMD"),)
    slope, intercept = (np.ravel(dataset.attrs.get(name, ())) for name in ("scale_factor", "add_offset"))
    if slope.size or intercept.size:  # packed as in netCDF
        pixels = Rescaled(pixels, float(next(iter(slope), 1)), float(next(iter(intercept), 0)))
    return pixels, axis_labels(_axis_names(dataset), dataset.ndim), ()


def _datasets(file: Any) -> tuple[dict[str, str], int]:
    """The shapes of the datasets that can be images, and how many are real.

    Complex ones come last, so that they do not change the numbers by which the others are chosen.
    """
    paths: list[str] = []
    file.visit(paths.append)
    arrays = [name for name in paths if isinstance(file[name], h5py.Dataset) and file[name].ndim >= 2]
    real, others = ([name for name in arrays if file[name].dtype.kind in kinds] for kinds in ("buif", "c"))
    return {name: str(file[name].shape) for name in real + others}, len(real)


def _axis_names(dataset: Any) -> list[str]:
    if "axistags" in dataset.attrs:
        return [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    return [dimension.label for dimension in dataset.dims]

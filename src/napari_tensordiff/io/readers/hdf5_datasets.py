"""Regions of HDF5 datasets, whose file is open only during a read."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from ...regions import Region
from ..errors import refusal, require
from ..pixels import LazyPixels


def ensure_filters(path: str, dataset: Any) -> None:
    """Make sure that this process can decode a dataset. Imaris, for one, compresses with LZ4."""
    pipeline = dataset.id.get_create_plist()
    for number in (pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            require("hdf5plugin", f"{path}: this HDF5 compression")
        if not h5py.h5z.filter_avail(number):
            cause = f"its compression (HDF5 filter {number}) cannot be read"
            raise refusal(path, cause, "save it with gzip compression, or with none")


class Hdf5Pixels(LazyPixels):
    """A dataset, in its own type or in `dtype`."""

    def __init__(self, path: str, dataset: Any, dtype: DTypeLike | None = None) -> None:
        self.name = dataset.name
        super().__init__(path, dataset.shape, dtype or dataset.dtype, dataset.chunks)
        ensure_filters(path, dataset)

    def read(self, region: Region) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            ensure_filters(self.path, file[self.name])
            return file[self.name][region]

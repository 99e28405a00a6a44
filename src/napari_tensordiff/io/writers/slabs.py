"""An array as consecutive pieces of bounded size, for formats that are written from front to back."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..pixels import chunks_of

SLAB_BYTES = 32 << 20


def slabs(pixels: Any, dtype: DTypeLike, last_axis: int = -1) -> Iterator[np.ndarray]:
    """Yield C-contiguous pieces that add up to the array in C order, cutting no axis after `last_axis`."""
    shape = pixels.shape
    itemsize = max(np.dtype(dtype).itemsize, pixels.dtype.itemsize)
    strides = [math.prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape))]
    last_axis %= len(shape)
    axis = next((axis for axis in range(last_axis) if strides[axis] <= SLAB_BYTES), last_axis)
    count = max(1, SLAB_BYTES // strides[axis])
    chunk = (chunks_of(pixels) or (1,) * len(shape))[axis]
    count = count // chunk * chunk or count  # whole chunks are decoded only once
    for outer in np.ndindex(*shape[:axis]):
        for start in range(0, shape[axis], count):
            region = (*(slice(i, i + 1) for i in outer), slice(start, start + count))
            yield np.ascontiguousarray(pixels[region], dtype)


def write_pixels(file: Any, pixels: Any, dtype: DTypeLike) -> None:
    """Append an array to a binary file."""
    for slab in slabs(pixels, dtype):
        file.write(slab.data.cast("B"))
        del slab  # or two would be held while the next is read

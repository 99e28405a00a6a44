"""What the verbs share that keep given pixels or take a second array."""

from typing import Any

import numpy as np

from ..backend.job import result_dtype
from ..backend.layout import Layout
from ..backend.patches import as_dask


def exact_dtype(dtype: Any, source: np.dtype) -> np.dtype:
    """As asked, or by default float32, widened to float64 where it would change a given pixel."""
    return result_dtype(np.promote_types(source, np.float32) if dtype is None else dtype, source)


def aligned(array: Any, layout: Layout, name: str, trailing: tuple[int, ...] = ()) -> Any:
    """A view with every axis of the image, of length 1 where `array` leaves one out, then `trailing`."""
    sizes, ndim = tuple(array.shape), len(layout.shape)
    own = sizes[: len(sizes) - len(trailing)]
    if not isinstance(array, np.ndarray):
        array = as_dask(array)
    if sizes[len(own) :] == trailing:
        for omitted in "", "S", "CS", "TCS", "C", "T", "TS", "TC":
            kept = [k for k in range(ndim) if layout.axes[k] not in omitted]
            if len(kept) == len(own) and all(
                size == layout.shape[k] or (size == 1 and k not in layout.spatial)
                for k, size in zip(kept, own, strict=True)
            ):
                return array[tuple(slice(None) if k in kept else None for k in range(ndim))]
    plain = tuple(size for size, letter in zip(layout.shape, layout.axes, strict=True) if letter not in "CS")
    raise ValueError(
        f"{name} has shape {sizes}, which does not fit an image of shape {layout.shape} with axes "
        f"{layout.axes!r}; pass shape {plain + trailing}"
    )

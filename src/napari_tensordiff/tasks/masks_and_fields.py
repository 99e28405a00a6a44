"""Fit a mask or a field to the axes of its image."""

from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..io.pixels import Rearranged


def aligned(array: Any, layout: Layout, name: str, trailing: tuple[int, ...] = ()) -> Any:
    """A view with every axis of the image, of length 1 where `array` leaves one out, then `trailing`."""
    sizes, ndim = tuple(array.shape), len(layout.shape)
    own = sizes[: len(sizes) - len(trailing)]
    if sizes[len(own) :] == trailing:
        for omitted in "", "S", "CS", "TCS", "C", "T", "TS", "TC":
            kept = [k for k in range(ndim) if layout.axes[k] not in omitted]
            if len(kept) == len(own) and all(
                size == layout.shape[k] or (size == 1 and k not in layout.spatial)
                for k, size in zip(kept, own, strict=True)
            ):
                if isinstance(array, np.ndarray) or hasattr(array, "dask"):
                    return array[tuple(slice(None) if k in kept else None for k in range(ndim))]
                letters, entries = "".join(layout.axes[k] for k in kept), "ij"[: len(trailing)]
                return Rearranged(array, letters + entries, layout.axes + entries)
    plain = tuple(size for size, letter in zip(layout.shape, layout.axes, strict=True) if letter not in "CS")
    raise ValueError(
        f"{name} has shape {sizes}, which does not fit an image of shape {layout.shape} with axes "
        f"{layout.axes!r}; pass shape {plain + trailing}"
    )

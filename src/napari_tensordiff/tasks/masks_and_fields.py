"""The masks and fields that go with an image, and their fit to its axes."""

from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..io.image import Image
from ..io.pixels import LazyPixels, Rearranged, chunks_of
from ..regions import Region


class Marked(LazyPixels):
    """A lazy mask, true where an image is not zero. Any colour marks a pixel, and alpha does not."""

    def __init__(self, image: Image) -> None:
        self.source, self.axes, chunks = image.pixels, image.axes, chunks_of(image.pixels)
        self.colours = slice(0, 3 if image.sizes.get("S", 1) > 2 else 1)
        kept = [k for k, axis in enumerate(image.axes) if axis != "S"]
        path = image.files[0] if image.files else image.name
        super().__init__(path, [image.shape[k] for k in kept], bool, chunks and [chunks[k] for k in kept])

    def read(self, region: Region) -> np.ndarray:
        if "S" not in self.axes:
            return np.asarray(self.source[region]) != 0
        k = self.axes.index("S")
        return np.logical_or.reduce(self.source[*region[:k], self.colours, *region[k:]], axis=k)


def aligned(array: Any, layout: Layout, name: str, trailing: tuple[int, ...] = ()) -> Any:
    """View a mask or a field with all the image's axes, of length 1 where it lacks one, then `trailing`."""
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

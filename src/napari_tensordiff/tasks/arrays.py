"""What the verbs accept as an image, and what they give back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.job import Job
from ..backend.threads import Progress, compute, worker_count
from ..io.image import Image


class Input(NamedTuple):
    pixels: Any  #: NumPy, or something lazy that can be sliced
    axes: str | None
    spacing: Any


def as_input(image: Any, axes: str | None = None, spacing: Any = None, name: str = "image") -> Input:
    """The pixels of an array or an `Image`, unread, with the geometry that was given or that it brings."""
    if isinstance(image, Image):
        image = image.override(axes=axes, spacing=spacing)
        return Input(as_input(image.pixels, name=name).pixels, image.axes, image.spacing)
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise TypeError(f"{name} must be an array; open a file with open_image(path), or pass it to process")
    if hasattr(image, "dims") and hasattr(image, "data"):  # xarray
        image = image.data
    if isinstance(image, np.ma.MaskedArray):
        image = np.ma.filled(image.astype(np.result_type(image.dtype, np.float32)), np.nan)
    if isinstance(image, np.ndarray) or not all(hasattr(image, key) for key in ("shape", "dtype", "chunks")):
        image = np.asarray(image)
    if np.dtype(image.dtype).kind not in "fiub":
        raise TypeError(
            f"{name} must hold real numbers, not {image.dtype}; convert it, e.g. with abs or astype"
        )
    if np.isnan(image.shape).any():
        raise ValueError(f"{name} has an unknown shape; call compute_chunk_sizes() on it first")
    return Input(image, axes, spacing)


def execute(
    job: Job, pixels: Any, workers: int | None, progress: Progress | None, others: Sequence[Any] = ()
) -> Any:
    """A NumPy array for a NumPy array, and a lazy Dask array for everything else."""
    workers = worker_count(workers)
    if isinstance(pixels, np.ndarray):
        return compute(job, pixels, workers=workers, progress=progress, others=others)
    from ..backend.graph import lazy  # Dask takes a second to import

    return lazy(job, [pixels, *others], workers)

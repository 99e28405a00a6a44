"""Take an image in any form that the public functions accept, and return a result of the matching kind."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.job import Job
from ..backend.threads import Progress, compute, worker_count
from ..io.image import Image, spatial
from ..io.labelled import as_labelled, from_labelled


class Input(NamedTuple):
    pixels: Any  #: NumPy, or something lazy that can be sliced
    axes: str | None
    spacing: Any


def as_input(
    image: Any,
    axes: str | None = None,
    spacing: Any = None,
    name: str = "image",
    channel_axis: int | None = None,
    complex_too: bool = False,
) -> Input:
    """The pixels of an array or an `Image`, unread, with the geometry that was given or that it brings.

    A `channel_axis` goes before the names of a labelled array.
    """
    if isinstance(image, Image):
        image = image.override(axes=axes, spacing=spacing)
        return Input(pixels_of(image, name, complex_too), image.axes, image.spacing)
    labelled = as_labelled(image, lazy=False)
    pixels = pixels_of(image if labelled is None else labelled, name, complex_too)
    if labelled is None or (named := from_labelled(labelled, pixels, axes)) is None:
        return Input(pixels, axes, spacing)
    if channel_axis is not None:
        agreed = channel_axis in [
            k - n for k, a in enumerate(named.axes) if a not in "ZYX" for n in (0, pixels.ndim)
        ]
        fitting = agreed and len(spatial(named.axes)) == pixels.ndim - 1
        return Input(pixels, axes, named.spacing if spacing is None and fitting else spacing)
    named = named.override(spacing=spacing)
    if name == "image":  # the names of a mask or a field decide nothing
        warn_of(named)
    return Input(pixels, named.axes, named.spacing)


def warn_of(image: Image) -> None:
    """Log what was assumed of a labelled array, whose notes the caller never sees."""
    for note in image.notes:
        logging.getLogger("napari_tensordiff").warning(note.replace("--spacing", "spacing="))


def pixels_of(image: Any, name: str = "image", complex_too: bool = False) -> Any:
    """Return an image's pixels, unread. Complex ones are refused without `complex_too`."""
    if isinstance(image, Image):
        return pixels_of(image.pixels, name, complex_too)
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise TypeError(f"{name} must be an array; open a file with open_image(path), or pass it to process")
    if (labelled := as_labelled(image, lazy=False)) is not None:
        image = labelled.data
    if isinstance(image, np.ma.MaskedArray):
        image = np.ma.filled(image.astype(np.result_type(image.dtype, np.float32)), np.nan)
    if isinstance(image, np.ndarray) or not all(hasattr(image, key) for key in ("shape", "dtype", "chunks")):
        image = np.asarray(image)
    if np.dtype(image.dtype).kind == "c" and not complex_too:
        raise TypeError(
            f"{name} must hold real numbers here, not {image.dtype}: only denoising takes complex pixels; "
            "pass the magnitude, or the real and imaginary parts as two channels"
        )
    if np.dtype(image.dtype).kind not in "fiubc":
        raise TypeError(f"{name} must hold real numbers, not {image.dtype}; convert it, e.g. with astype")
    if np.isnan(image.shape).any():
        raise ValueError(f"{name} has an unknown shape; call compute_chunk_sizes() on it first")
    return image


def execute(
    job: Job, pixels: Any, workers: int | None, progress: Progress | None, others: Sequence[Any] = ()
) -> Any:
    """Run a job: at once for a NumPy array, and as a lazy Dask array for everything else."""
    workers = worker_count(workers)
    if isinstance(pixels, np.ndarray):
        return compute(job, pixels, workers=workers, progress=progress, others=others)
    from ..backend.graph import lazy  # Dask takes a second to import

    return lazy(job, [pixels, *others], workers)

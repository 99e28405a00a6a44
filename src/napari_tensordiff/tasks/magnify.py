"""Magnify an image without staircases."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..applications.enlarge import MAX_FACTOR
from ..applications.magnification import Magnification
from ..backend.dtypes import exact_dtype
from ..backend.layout import Layout
from ..backend.threads import Progress
from .arrays import as_input, execute


def magnify(
    image: Any,
    factor: int | Sequence[int] | str,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    couple_channels: bool = False,
    dtype: Any = None,
    channel_axis: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Put new pixels between the given ones, so that slanted edges stay smooth.

    A cubic spline is smoothed along the edges by ∂u/∂t = trace(T H) (Tschumperlé and Deriche, 2002), and
    bent back to the given pixels, which are ``out[::factor, ::factor]``.

    Parameters
    ----------
    image
        As for `denoise`. New pixels that are nearest to a NaN or an Inf take that value.
    factor
        A whole number from 1 to 16, or one for each spatial axis in array order. "isotropic" gives each
        axis the factor that brings its spacing nearest to the finest.
    spacing
        Of the input. That of the result is spacing / factor, with the first pixel in the same place.
    dtype
        As for `inpaint`: the default keeps the given pixels bit for bit.
    axes, couple_channels, channel_axis, workers, progress
        As for `denoise`.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        An axis of n pixels has n × factor. It is lazy unless the image was a NumPy array.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> stack = np.random.default_rng(0).random((5, 16, 16))
    >>> fine = td.magnify(stack, "isotropic", spacing=(1.5, 0.5, 0.5))
    >>> fine.shape, np.array_equal(fine[::3], stack)
    ((15, 16, 16), True)
    """
    pixels, axes, spacing = as_input(image, axes, spacing, channel_axis=channel_axis)
    job = magnify_job(pixels, factor, axes, spacing, bool(couple_channels), dtype, channel_axis)
    return execute(job, pixels, workers, progress)


def magnify_job(
    pixels: Any,
    factor: int | Sequence[int] | str,
    axes: str | None,
    spacing: Sequence[float] | None,
    couple_channels: bool,
    dtype: Any,
    channel_axis: int | None = None,
) -> Magnification:
    """The job for the arguments of `magnify`."""
    layout = Layout.of(
        pixels.shape, axes, spacing, couple_channels=couple_channels, channel_axis=channel_axis
    )
    space = [k for k, letter in enumerate(layout.axes) if letter in "ZYX"]
    chosen = magnification_factors(factor, [1.0] * len(space) if spacing is None else spacing)
    if isinstance(factor, str) and spacing is None:
        raise ValueError("factor='isotropic' needs the spacing; pass for example spacing=(2, 0.5, 0.5)")
    along = dict(zip(space, chosen, strict=True))
    if np.ndim(factor) == 0:  # a single plane stays one
        along = {k: along[k] for k in layout.spatial}
    factors = tuple(along.get(k, 1) for k in range(len(layout.shape)))
    steps = np.divide(1 if spacing is None else spacing, [factors[k] for k in space]).tolist()
    shape = [size * f for size, f in zip(layout.shape, factors, strict=True)]
    fine = Layout.of(shape, layout.axes, steps, couple_channels=couple_channels)
    return Magnification(fine, exact_dtype(dtype, pixels.dtype), factors)


def magnification_factors(factor: Any, spacing: Sequence[float]) -> tuple[int, ...]:
    """Expand the argument `factor` to a whole number for each spatial axis."""
    if isinstance(factor, str) and factor == "isotropic":
        factor = [round(step / min(spacing)) for step in spacing]
    factors = [factor] * len(spacing) if np.ndim(factor) == 0 else list(factor)
    if len(factors) != len(spacing) or not all(
        not isinstance(f, bool | str) and np.ndim(f) == 0 and f in range(1, MAX_FACTOR + 1) for f in factors
    ):
        raise ValueError(
            f"factor must be a whole number from 1 to {MAX_FACTOR}, one for each of the {len(spacing)} "
            f"spatial axes, or 'isotropic', not {factor!r}"
        )
    return tuple(map(int, factors))

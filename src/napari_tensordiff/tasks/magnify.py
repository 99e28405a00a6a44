"""Magnify an image without staircases."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..applications.enlarge import MAX_FACTOR, REACH, enlarge, narrowest_gap
from ..backend.layout import Layout
from ..backend.patches import Patch, assemble, converted, unstacked
from ..backend.threads import Progress
from ..backend.tiles import tiles
from ..io.regions import Region, grown, within
from .arrays import as_input
from .diffuse import published_layout
from .masks_and_fields import exact_dtype

#: The tiles are planned for this many threads on every machine, so that all give the same result.
_PLANNED_WORKERS = 4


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
    pixels, axes, spacing = as_input(image, axes, spacing)
    _, layout = published_layout(pixels, axes, spacing, False, bool(couple_channels), channel_axis)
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
    fine = Layout.of(shape, layout.axes, steps, couple_channels=bool(couple_channels))
    result_type = exact_dtype(dtype, pixels.dtype)
    return assemble(
        _patches(fine, factors, result_type), [pixels], fine.shape, result_type, workers, progress
    )


def magnification_factors(factor: Any, spacing: Sequence[float]) -> tuple[int, ...]:
    """What `factor` means for each spatial axis."""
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


def _patches(fine: Layout, factors: tuple[int, ...], dtype: np.dtype) -> list[Patch]:
    gap = narrowest_gap(tuple(factors[k] for k in fine.spatial), fine.spacing)
    along = {k: math.ceil(REACH * gap / h) for k, h in zip(fine.spatial, fine.spacing, strict=True)}
    halo, patches = [along.get(k, 0) for k in range(len(factors))], []
    for tile in tiles(fine, fine.whole, halo, _PLANNED_WORKERS):
        around = zip(grown(tile, halo, fine.shape), factors, strict=True)
        window = tuple(slice(part.start // f, -(-part.stop // f)) for part, f in around)
        patches.append(Patch(tile, (window,), partial(_magnify_tile, fine, factors, tile, window, dtype)))
    return patches


def _magnify_tile(
    fine: Layout,
    factors: tuple[int, ...],
    tile: Region,
    window: Region,
    dtype: np.dtype,
    poll: Callable[[], None],
    data: np.ndarray,
) -> np.ndarray:
    around = tuple(slice(part.start * f, part.stop * f) for part, f in zip(window, factors, strict=True))
    result = enlarge(fine.stacked(data), tuple(factors[k] for k in fine.spatial), fine.spacing, poll)
    out = unstacked(fine, converted(result, dtype), around)
    out[tuple(slice(None, None, f) for f in factors)] = converted(data, dtype)
    return out[within(tile, around)].copy()

"""Denoising with parameters that come from the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..backend.dtypes import result_dtype
from ..backend.filtering import Filtering, Halo
from ..backend.layout import Layout
from ..backend.threads import Progress, worker_count
from ..calibration.calibrator import Calibrator, Wishes
from ..calibration.given import NoiseLike, given_noise
from ..calibration.recipe import MAX_STRENGTH, Recipe
from ..models import MODELS, Fitted, Model
from ..models.base import checked_number
from .arrays import as_input, execute, pixels_of

Method = str | Model | Fitted | Recipe


def denoise(
    image: Any,
    method: Method = "auto",
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    strength: float = 1.0,
    noise: NoiseLike = None,
    temporal: bool = False,
    couple_channels: bool | None = None,
    dtype: Any = None,
    channel_axis: int | None = None,
    halo: Halo = None,
    workers: int | None = None,
    progress: Progress | None = None,
    remove_hot_pixels: bool = False,
) -> Any:
    """Remove the noise from an image, a volume or a sequence.

    The noise is measured on a bounded sample, and everything else follows from it. `calibrate` returns
    these choices.

    Parameters
    ----------
    image
        A NumPy, Dask or zarr array, or an `Image`. It is never modified. NaN and Inf are holes: they
        stay, and do not spread.
    method
        "auto", which is "fitted"; a model's name, such as "tensor-tv", "beltrami" or "trace"; a model, of
        which only the time and a contrast left at None are chosen; or a `Recipe`, with which nothing is
        read or chosen.
    axes
        A letter of ``TCZYXS`` for each axis; ``S`` is RGB(A) and ``C`` is measured channels. A bare
        array is ``YX`` or ``ZYX``.
    spacing
        One value for each spatial axis, in array order. Only the ratios matter.
    strength
        Larger is smoother, and 0 returns the input.
    noise
        A standard deviation or a `Noise`, or one for each channel, in place of the measured noise.
    temporal
        Follow the motion of a sequence of images or volumes and smooth along it too, instead of frame by
        frame. Brief events are kept.
    couple_channels
        Let the channels along ``C`` share one tensor. By default they do not, so that one stain's edges
        are not printed onto another's. RGB always does.
    dtype
        Of the result: float32 by default, or "same". Integers are rounded and clipped.
    channel_axis
        The position of the channels, as in scikit-image, in place of `axes`.
    halo
        By default blocks overlap so far that they agree with the whole within 1e-4 of the range.
        "exact" leaves only rounding errors, and a number of pixels is used as it is.
    workers
        Threads for a NumPy image; by default one for each core.
    progress
        Called with (done, total) while the call works. An exception from it stops the run.
    remove_hot_pixels
        Replace single pixels that are far brighter or darker than all around them. By default they stay as
        they are, and disturb nothing.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        In the input's units. It is lazy unless the input was a NumPy array.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> clean = np.kron(np.eye(2), np.full((48, 48), 100.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> bool(np.std(td.denoise(noisy) - clean) < 4)
    True
    """
    pixels = pixels_of(image)
    result_type = result_dtype(dtype, pixels.dtype)
    recipe = calibrate(
        image,
        method,
        axes=axes,
        spacing=spacing,
        strength=strength,
        noise=noise,
        temporal=temporal,
        couple_channels=couple_channels,
        channel_axis=channel_axis,
        workers=workers,
        progress=progress and (lambda done, total: progress(0, 1)),
        remove_hot_pixels=remove_hot_pixels,
    )
    return execute(recipe_job(recipe, pixels.shape, result_type, halo), pixels, workers, progress)


def calibrate(
    image: Any,
    method: Method = "auto",
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    strength: float = 1.0,
    noise: NoiseLike = None,
    temporal: bool = False,
    couple_channels: bool | None = None,
    channel_axis: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    remove_hot_pixels: bool = False,
) -> Recipe:
    """Decide how `denoise` would treat an image. The parameters are those of `denoise`.

    It reads a bounded sample, which does not depend on the chunks. Given a recipe it reads nothing, and
    returns that recipe with this image's geometry and the product of the two strengths.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> noisy = np.random.default_rng(0).normal(100, 20, (128, 128))
    >>> recipe = td.calibrate(noisy)
    >>> round(recipe.settings[0].noise[0].sigma, -1)
    20.0
    >>> np.array_equal(td.denoise(noisy, recipe), td.denoise(noisy))
    True
    """
    pixels, axes, spacing = as_input(image, axes, spacing, channel_axis=channel_axis)
    strength = checked_number("strength", strength, 0, MAX_STRENGTH)
    if isinstance(method, Recipe):
        if noise is not None:
            raise ValueError("noise cannot be changed in a recipe; pass it to calibrate instead")
        if axes is None and channel_axis is None and len(method.axes or "") == len(pixels.shape):
            axes = method.axes
        if remove_hot_pixels and not method.remove_hot_pixels:
            raise ValueError("remove_hot_pixels cannot be added to a recipe; pass it to calibrate instead")
        remove_hot_pixels = method.remove_hot_pixels
        temporal, strength = temporal or method.temporal, strength * method.strength
        couple_channels = method.couple_channels if couple_channels is None else couple_channels
    coupled = bool(couple_channels)
    layout = Layout.of(
        pixels.shape, axes, spacing, temporal=temporal, couple_channels=coupled, channel_axis=channel_axis
    )
    if isinstance(method, Recipe):
        settings = method.settings
        if spacing is None and _spatial(layout.axes) == _spatial(method.axes or ""):
            spacing = method.spacing
    else:
        worker_count(workers)
        wishes = Wishes(_model(method), isinstance(method, str), bool(remove_hot_pixels))
        report = progress or (lambda done, total: None)
        settings = tuple(
            Calibrator(pixels, layout, k, wishes, given, partial(report, k, layout.groups)).setting()
            for k, given in enumerate(given_noise(noise, layout))
        )
    steps = None if spacing is None else tuple(spacing)
    return Recipe(settings, strength, bool(temporal), coupled, layout.axes, steps, bool(remove_hot_pixels))


def recipe_job(recipe: Recipe, shape: Sequence[int], dtype: np.dtype, halo: Halo = None) -> Filtering:
    """The job for an image that has the recipe's geometry, as `calibrate` returns it."""
    layout = recipe.layout(shape)
    return Filtering(layout, recipe.operations(layout), dtype, halo)


def _spatial(axes: str) -> list[str]:
    return [letter for letter in axes if letter in "ZYX"]


def _model(method: Any) -> Model | Fitted:
    if isinstance(method, Model | Fitted):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name, a model such as TensorTV() or a Recipe, not {method!r}")
    method = method.lower()
    if method in ("auto", Fitted.name):
        return Fitted()
    if method not in MODELS:
        raise ValueError(f"method {method!r} is unknown; choose from auto, fitted, {', '.join(MODELS)}")
    return MODELS[method]()

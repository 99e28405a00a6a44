"""Denoising with parameters that come from the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..backend.dtypes import result_dtype
from ..backend.filtering import Filtering, Halo
from ..backend.layout import Layout
from ..backend.threads import Progress, worker_count
from ..calibration.calibrator import NoiseLike, calibrate_group, given_noise
from ..calibration.recipe import MAX_STRENGTH, Recipe
from ..models import MODELS, AnnealedLog, Model, PeronaMalik, TensorTV
from ..models.base import checked_number
from .arrays import as_input, execute, pixels_of

Method = str | Model | Recipe

#: What "auto" chooses from: the best for most images, for very noisy ones, and for flat regions with
#: edges one pixel sharp.
AUTOMATIC = (AnnealedLog(), TensorTV(), PeronaMalik(rho=0))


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
) -> Any:
    """Remove the noise from an image, a volume or a sequence.

    The noise is measured on a bounded sample, on which model, contrast, window and time are then chosen
    to minimise the estimated error. `calibrate` returns these choices.

    Parameters
    ----------
    image
        A NumPy, Dask or zarr array, or an `Image`. It is never modified. NaN and Inf are holes: they
        stay, and do not spread.
    method
        "auto"; a model's name, such as "tensor-tv", "beltrami" or "trace"; a model, of which only the
        time and a contrast left at None are chosen; or a `Recipe`, with which nothing is read or chosen.
    axes
        A letter of ``TCZYXS`` for each axis; ``S`` is RGB(A) and ``C`` is measured channels. A bare
        array is ``YX`` or ``ZYX``.
    spacing
        One value for each spatial axis, in array order. Only the ratios matter.
    strength
        A factor on the time: larger is smoother, and 0 returns the input.
    noise
        A standard deviation or a `Noise`, or one for each channel, in place of the measured noise.
    temporal
        Smooth a ``TYX`` sequence along time as well, instead of frame by frame.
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
        Threads for a NumPy image and for calibration; by default one for each core.
    progress
        Called with (done, total) while the call works. An exception from it stops the run.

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
        models, named, threads = _candidates(method), isinstance(method, str), worker_count(workers)
        report = progress or (lambda done, total: None)
        settings = tuple(
            calibrate_group(
                pixels, layout, k, models, named, given, threads, partial(report, k, layout.groups)
            )
            for k, given in enumerate(given_noise(noise, layout))
        )
    return Recipe(
        settings, strength, bool(temporal), coupled, layout.axes, None if spacing is None else tuple(spacing)
    )


def recipe_job(recipe: Recipe, shape: Sequence[int], dtype: np.dtype, halo: Halo = None) -> Filtering:
    """The job for an image that has the recipe's geometry, as `calibrate` returns it."""
    layout = Layout.of(
        shape, recipe.axes, recipe.spacing, temporal=recipe.temporal, couple_channels=recipe.couple_channels
    )
    return Filtering(layout, recipe.diffusions(layout), dtype, halo)


def _spatial(axes: str) -> list[str]:
    return [letter for letter in axes if letter in "ZYX"]


def _candidates(method: Any) -> list[Model]:
    if isinstance(method, Model):
        return [method]
    if not isinstance(method, str):
        raise TypeError(f"method must be a name, a model such as TensorTV() or a Recipe, not {method!r}")
    if method == "auto":
        return list(AUTOMATIC)
    if method not in MODELS:
        raise ValueError(f"method {method!r} is unknown; choose from auto, {', '.join(MODELS)}")
    return [MODELS[method]()]

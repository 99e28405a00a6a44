"""Denoising with parameters that come from the data."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.dtypes import result_dtype
from ..backend.filtering import Filtering, Halo
from ..backend.layout import Layout
from ..backend.threads import Progress, worker_count
from ..calibration.calibrator import Request
from ..calibration.deciding import Channels, decided
from ..calibration.given import NoiseLike
from ..calibration.recipe import MAX_STRENGTH, Recipe
from ..io.image import Image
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
        stay, and do not spread. Complex pixels stay complex.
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
        Whether the channels along ``C`` are denoised together. By default the data decide: six or more that
        show one scene, as in a spectrum, FLIM or diffusion MRI, are denoised through their principal
        components, and all others stay apart, so that no marker is printed onto another. True also gives a
        few channels one and the same filter, so that their ratios hold. False keeps all apart.
    dtype
        Of the result: float32 or complex64 by default, or "same". Integers are rounded and clipped. Where an
        image holds only a few counts they are dithered, so that local sums hold.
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
    pixels = pixels_of(image, complex_too=True)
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
    if recipe.finding == "alike" and not isinstance(method, Recipe):
        logging.getLogger("napari_tensordiff").warning(*recipe.channel_notes())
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
    pixels, axes, spacing = as_input(image, axes, spacing, channel_axis=channel_axis, complex_too=True)
    strength = checked_number("strength", strength, 0, MAX_STRENGTH)
    if isinstance(method, Recipe):
        if noise is not None:
            raise ValueError("noise cannot be changed in a recipe; pass it to calibrate instead")
        if remove_hot_pixels and not method.remove_hot_pixels:
            raise ValueError("remove_hot_pixels cannot be added to a recipe; pass it to calibrate instead")
        if axes is None and channel_axis is None and len(method.axes or "") == len(pixels.shape):
            axes = method.axes
        temporal, strength = temporal or method.temporal, strength * method.strength
    layout = Layout.of(pixels.shape, axes, spacing, temporal=temporal, channel_axis=channel_axis)
    if isinstance(method, Recipe):
        recipe = _for_pixels(method, np.dtype(pixels.dtype), couple_channels)
        if spacing is None and _spatial(layout.axes) == _spatial(method.axes or ""):
            spacing = method.spacing
    else:
        threads = worker_count(workers)
        request = Request(_model(method), isinstance(method, str), bool(remove_hot_pixels))
        marked = image.override(axes=axes).same_scene_axis if isinstance(image, Image) else None
        channels = Channels(None if couple_channels is None else bool(couple_channels), marked)
        recipe = decided(
            pixels, layout, request, channels, noise, progress or (lambda done, total: None), threads
        )
    steps = None if spacing is None else tuple(spacing)
    return dataclasses.replace(
        recipe, strength=strength, temporal=bool(temporal), axes=layout.axes, spacing=steps
    )


def _for_pixels(recipe: Recipe, dtype: np.dtype, couple_channels: bool | None) -> Recipe:
    """Check that a given recipe suits pixels of this type, and apply `couple_channels` to it."""
    if recipe.complex_pixels != (dtype.kind == "c"):
        kinds = ("complex", "real") if recipe.complex_pixels else ("real", "complex")
        raise ValueError(
            f"the recipe is for {kinds[0]} pixels, and these are {kinds[1]}; calibrate on this image"
        )
    if couple_channels is None or (couple_channels and recipe.basis):
        return recipe
    return dataclasses.replace(recipe, couple_channels=bool(couple_channels), basis=None)


def recipe_job(recipe: Recipe, shape: Sequence[int], dtype: np.dtype, halo: Halo = None) -> Filtering:
    """The job for an image that has the recipe's geometry, as `calibrate` returns it."""
    layout = recipe.layout(shape)
    return Filtering(
        layout,
        recipe.operations(layout),
        dtype,
        halo,
        recipe.dim_levels(layout) if np.dtype(dtype).kind in "iu" else (),
    )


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

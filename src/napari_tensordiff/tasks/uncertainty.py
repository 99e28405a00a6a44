"""Error bars: how far each pixel of a denoised image is expected to be from the truth."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.filtering import Filtering, Halo
from ..backend.layout import Layout
from ..backend.threads import Progress
from ..calibration.fitted.profile import noisy_channels
from ..calibration.given import NoiseLike
from ..calibration.recipe import Recipe
from ..calibration.setting import Setting
from ..models import Fitted
from ..solver.channels.complex_parts import ComplexParts
from ..solver.channels.in_basis import InBasis
from ..solver.defects import Screened
from ..solver.operation import Operation, Unchanged
from ..solver.uncertainty.channels import ComplexErrors, ErrorsInBasis
from ..solver.uncertainty.error_bars import ErrorBars, NoErrors, ScreenedErrors
from ..solver.uncertainty.predictor import Context, Predictor
from .arrays import execute, pixels_of
from .denoise import Method, calibrate

#: The error bars were fitted up to this strength. Beyond it the lost detail cannot be told from the result.
STRONGEST = 4.0

_NAMED = "error bars are calibrated only for the default method, not for {}; use method 'auto'"


def uncertainty(
    image: Any,
    recipe: Method | None = None,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    strength: float = 1.0,
    noise: NoiseLike = None,
    temporal: bool = False,
    couple_channels: bool | None = None,
    channel_axis: int | None = None,
    halo: Halo = None,
    workers: int | None = None,
    progress: Progress | None = None,
    remove_hot_pixels: bool = False,
) -> Any:
    """The expected root-mean-square error of each pixel of `denoise`'s result, with its bias included.

    About nine in ten true values lie within 1.645 times this of the result. The errors of neighbouring
    pixels are correlated, so they do not average out over a region as independent ones would.

    Parameters
    ----------
    image
        The noisy image, as for `denoise`; not its result.
    recipe
        The `Recipe` of the result. By default the image is calibrated, as `denoise` does it.
    axes, spacing, strength, noise, temporal, couple_channels, channel_axis, halo, workers, progress
        As for `denoise`, and so is `remove_hot_pixels`.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        In float32 and the image's units, with NaN in holes. It is lazy unless the image was a NumPy array.

    Raises
    ------
    ValueError
        For a named model or a strength above 4, for which the errors are not calibrated.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> clean = np.kron(np.eye(2), np.full((48, 48), 100.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> error = np.abs(td.denoise(noisy) - clean)
    >>> bool(np.mean(error < 1.645 * td.uncertainty(noisy)) > 0.85)
    True
    """
    pixels, method = pixels_of(image, complex_too=True), "auto" if recipe is None else recipe
    if isinstance(method, str) and method.lower() not in ("auto", Fitted.name):  # before a search for it
        raise ValueError(_NAMED.format(repr(method)))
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
    return execute(uncertainty_job(recipe, pixels.shape, halo), pixels, workers, progress)


def why_uncalibrated(recipe: Recipe) -> str | None:
    """Why a recipe's result has no error bars, with what to do about it; None if it has them."""
    for setting in recipe.settings:
        if not isinstance(setting.model, Fitted):
            return _NAMED.format(setting.model.title)
        if (strength := recipe.strength * setting.factor) > STRONGEST:
            return f"error bars are calibrated up to a strength of {STRONGEST:g}, not {strength:g}; lower it"
    return None


def uncertainty_job(recipe: Recipe, shape: Sequence[int], halo: Halo = None) -> Filtering:
    """The job that reads the noisy image and gives its result's errors in float32.

    The image has the recipe's geometry, as `calibrate` returns it.
    """
    if reason := why_uncalibrated(recipe):
        raise ValueError(reason)
    layout = recipe.layout(shape)
    # Error bars at a strength of 0 are those of the noise, which a basis needs its operation to know.
    runs = dataclasses.replace(recipe, strength=recipe.strength or 1.0 * bool(recipe.basis)).operations(
        layout
    )
    operations = [_of_group(recipe, *pair, layout) for pair in zip(recipe.settings, runs, strict=False)]
    return Filtering(layout, tuple(operations * (layout.groups // len(operations))), np.dtype("f4"), halo)


def _of_group(recipe: Recipe, setting: Setting, run: Operation, layout: Layout) -> Operation:
    """What gives the errors of the operation for one of the layout's groups of channels."""
    if isinstance(run, ComplexParts):
        return ComplexErrors(_of_group(recipe, setting, run.operation, layout), run.channels)
    if recipe.basis and isinstance(run, Screened):
        return ScreenedErrors(
            _of_group(recipe, setting, run.operation, layout), run.defects, False, run.remove
        )
    if not (recipe.basis and isinstance(run, InBasis)):
        return error_operation(setting, run, recipe.strength, layout)
    pairs = zip(recipe.basis.settings, run.components, strict=True)
    errors = tuple(ErrorBars(each, predictor(own, max(recipe.strength, 1), layout)) for own, each in pairs)
    apart: list[tuple[slice, Operation]] = []
    for channels, _ in run.apart:
        own = (
            None if recipe.couple_channels else recipe.settings[channels.start // (1 + recipe.complex_pixels)]
        )
        each = own and own.operation(
            layout.spacing, recipe.strength, recipe.remove_hot_pixels, layout.temporal
        )
        none = NoErrors(len(layout.spatial))
        apart.append(
            (channels, error_operation(own, each, recipe.strength, layout) if own and each else none)
        )
    fields: dict[str, Any] = vars(run) | {"apart": tuple(apart), "strength": recipe.strength}
    return ErrorsInBasis(**fields, errors=errors, lacking=recipe.basis.lacking)


def error_operation(setting: Setting, operation: Operation, strength: float, layout: Layout) -> Operation:
    """What gives the errors of a setting's operation."""
    if isinstance(operation, Screened):
        inner = error_operation(setting, operation.operation, strength, layout)
        return ScreenedErrors(inner, operation.defects, operation.colour, operation.remove)
    if not noisy_channels(setting.noise, setting.colour):
        return NoErrors(len(layout.spatial))
    if layout.temporal and isinstance(operation, Unchanged):  # a strength of 0
        operation = dataclasses.replace(setting, time=1).along_motion(layout.spacing[1:], 0)
    return ErrorBars(operation, predictor(setting, strength, layout))


def predictor(setting: Setting, strength: float, layout: Layout) -> Predictor:
    frames, contexts = setting.frame_by_frame(layout.by_frame().spacing), []
    geometry, strength = frames.fitted.geometry, strength * setting.factor
    for tuning in frames.fitted.tunings:
        along = (0.0, 0.0, 0.0, *setting.noise[tuning.channel].correlation)[-len(geometry.order) :]
        *_, across, rows, columns = 0.0, *(along[k] for k in geometry.order)
        profile = setting.profiles[tuning.channel] if setting.profiles else None
        context = Context(
            correlation=max(rows, columns),
            least_correlation=min(rows, columns),
            plane_correlation=across * (geometry.ndim == 3),
            doubt=math.sqrt(profile.doubt) if profile else 0,
            given=not (profile and profile.levels),
            unapplied=1 - min(strength, 1),
            stronger=math.log(max(strength, 1)),
            chroma=setting.colour and tuning.channel > 0,
            coupled=len(frames.fitted.tunings) > 1,
            thickness=math.log(geometry.thickness) * (geometry.ndim == 3),
            temporal=layout.temporal,
        )
        contexts.append(context)
    return Predictor(frames, tuple(contexts))

"""Open whatever `process` is given as an `Image`, and settle its axes and spacing."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..backend.layout import resolve_axes
from ..calibration.recipe import Recipe
from ..io import Image
from ..io.errors import UnknownAxesError
from ..io.experiment.opening import survey
from ..io.experiment.survey import Survey
from ..io.labelled import as_labelled, from_labelled
from ..io.opening import Contents
from .arrays import pixels_of, warn_of


def as_image(
    source: Any,
    method: object = None,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    series: int | str | None = None,
) -> Image:
    """Open a source, and settle its axes and spacing.

    They come from the first that has them: the arguments, the file, the recipe, the reader's guess.
    """
    recipe = method if isinstance(method, Recipe) else None
    usual = recipe.axes if recipe else None
    if isinstance(source, str | os.PathLike | Contents):
        image = open_like(source, [usual] if usual else [], series, axes)
    elif series is not None:
        raise ValueError("series chooses an image of a file; leave it out for an array")
    elif isinstance(source, Image):
        image = source.override(axes=axes)
    else:
        image = _from_array(source, axes, usual)
        warn_of(image.override(spacing=spacing))
    if recipe:
        image = image.with_defaults(recipe.axes, recipe.spacing)
    return image.override(spacing=spacing)


def as_survey(
    source: Any,
    method: object = None,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    series: int | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Survey:
    """The chosen image of a source or all of them, each as `as_image` gives it, with their label images."""
    if not isinstance(source, str | os.PathLike):
        return Survey.of_image(as_image(source, method, axes=axes, spacing=spacing, series=series))
    contents = Contents(source, storage_options)
    return survey(
        contents, series, lambda one: as_image(contents, method, axes=axes, spacing=spacing, series=one)
    )


def _from_array(source: Any, axes: str | None, usual: str | None) -> Image:
    labelled = as_labelled(source, lazy=True)
    pixels = pixels_of(source if labelled is None else labelled, "source", complex_too=True)
    if labelled is not None and (named := from_labelled(labelled, pixels, axes)):
        return named
    fitting = usual if len(usual or "") == len(pixels.shape) else None
    return Image(pixels, resolve_axes(tuple(pixels.shape), axes or fitting))


def open_like(
    path: Any, usual: Sequence[str], series: int | str | None = None, axes: str | None = None
) -> Image:
    """Open a file. If it cannot do without named axes, it gets the first of `usual` that has enough."""
    contents = path if isinstance(path, Contents) else Contents(path)
    try:
        return contents.open(series, axes)
    except UnknownAxesError as error:
        for candidate in usual:
            if len(candidate) == error.ndim:
                return contents.open(series, candidate)
        raise

"""Inputs as the flags describe them, and `info`."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

from ..calibration.recipe import Recipe
from ..io import Image
from ..io.experiment.opening import means_all
from ..io.experiment.survey import Survey
from ..io.opening import Contents
from ..tasks.sources import as_image, as_survey
from .console import Console


def info(options: Namespace, console: Console) -> None:
    contents = Contents(options.input)
    opening = partial(contents.open, axes=options.axes, spacing=options.spacing)
    if not means_all(contents, options.series):
        print(opening(options.series).describe())
        return
    for number in contents.distinct:
        with console.reporting(f"series {number}"):
            print(f"{'series:':<12}{number}\n{opening(number).describe()}\n")


def opened(path: str, options: Namespace, console: Console, method: object = None) -> Image:
    """Open an input, and say what was assumed of it."""
    image = as_image(path, method, axes=options.axes, spacing=options.spacing, series=options.series)
    console.notes(tuple(_notes(image, options, method)))
    return image


def surveyed(path: str, options: Namespace, console: Console, method: object) -> Survey:
    """Open an input or all of its images. What was assumed is said once, for however many it holds."""
    found = as_survey(path, method, axes=options.axes, spacing=options.spacing, series=options.series)
    images = [member.image for member in found.members if member.image]
    console.notes(tuple(dict.fromkeys(note for image in images for note in _notes(image, options, method))))
    return found


def _notes(image: Image, options: Namespace, method: object) -> Iterator[str]:
    yield from image.notes
    for name in ("axes", "spacing") if isinstance(method, Recipe) else ():
        ours, theirs = getattr(image, name), getattr(method, name)
        if theirs and ours != theirs and not getattr(options, name):
            yield f"the file's {name} {ours} goes before the recipe's {theirs}; --{name} changes it."

"""Inputs as the flags describe them, and `info`."""

from argparse import Namespace
from collections.abc import Iterator

from ..calibration.recipe import Recipe
from ..io import Image, open_image
from ..io.experiment.survey import Survey
from ..tasks.sources import as_image, as_survey
from .console import Console


def info(options: Namespace, console: Console) -> None:
    print(
        open_image(
            options.input, series=options.series, axes=options.axes, spacing=options.spacing
        ).describe()
    )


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

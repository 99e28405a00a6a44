"""Inputs as the flags describe them, and `info`."""

from argparse import Namespace

from ..calibration.recipe import Recipe
from ..io import Image, open_image
from ..tasks.sources import as_image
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
    console.notes(image.notes)
    if isinstance(method, Recipe):
        for name in ("axes", "spacing"):
            ours, theirs = getattr(image, name), getattr(method, name)
            if theirs and ours != theirs and not getattr(options, name):
                console.say(
                    f"Note: the file's {name} {ours} goes before the recipe's {theirs}; --{name} changes it."
                )
    return image

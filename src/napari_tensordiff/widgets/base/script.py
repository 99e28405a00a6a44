"""The Python script that repeats what a widget does."""

import pprint
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...calibration.recipe import Recipe
from ..layers.images import known
from ..layers.subjects import Subject

IMPORT = "import napari_tensordiff as td"


class Call(NamedTuple):
    """A call of one of the package's functions, which takes the image as its first argument."""

    function: str
    options: dict[str, Any]  #: None stands for the default
    arguments: Sequence[str] = ()  #: as source code
    setup: Sequence[str] = ()  #: lines that define the arguments
    takes_image: bool = True  #: with its axes and spacing, and not only its pixels
    part: str = ""  #: of the part of the result that is wanted, as source code


def keywords(options: dict[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items() if value is not None]


def layer_expression(layer: Any) -> str:
    return f"viewer.layers[{layer.name!r}].data{'[0]' * layer.multiscale}"


def recipe_lines(recipe: Recipe) -> list[str]:
    values = pprint.pformat(recipe.to_dict(), width=100, compact=True, sort_dicts=False)
    return ["recipe = td.Recipe.from_dict(", textwrap.indent(values, "    "), ")"]


def is_whole_file(subject: Subject) -> bool:
    return subject.file is not None and subject.file.image.shape == subject.image.shape


def geometry_options(subject: Subject) -> dict[str, Any]:
    """Return the `axes` and `spacing` keywords, as None where the image's file gives the same."""
    image = subject.image
    if not (subject.file and is_whole_file(subject)):
        return {"axes": image.axes, "spacing": image.spacing}
    stated = subject.file.image
    return {
        "axes": None if image.axes == stated.axes else image.axes,
        "spacing": None if image.spacing == stated.override(axes=image.axes).spacing else image.spacing,
    }


def _image_expression(subject: Subject) -> str:
    file, first = subject.file, known(subject.layers[0])
    if file is None:
        parts = [layer_expression(layer) for layer in subject.layers]
        return parts[0] if len(parts) == 1 else f"np.stack([{', '.join(parts)}], axis={subject.channel_axis})"
    opened = f"td.open_image({', '.join([repr(file.path), *keywords(file.keywords)])})"
    if is_whole_file(subject):
        return opened
    if first.channel_axis is None:  # another reader left out axes of one step
        return f"{opened}.data.reshape({subject.image.shape})"
    channels = [known(layer).channel for layer in subject.layers]
    return f"{opened}.data[{':, ' * first.channel_axis}{channels if len(channels) > 1 else channels[0]}]"


def python_script(calls: Sequence[tuple[Subject, Call]]) -> str:
    lines = []
    for number, (subject, call) in enumerate(calls, start=1):
        geometry = geometry_options(subject) if call.takes_image else {}
        first = "image.data" if is_whole_file(subject) and not call.takes_image else "image"
        arguments = ", ".join([first, *call.arguments, *keywords(geometry | call.options)])
        result = f"result_{number}" if len(calls) > 1 else "result"
        lines += ["", f"image = {_image_expression(subject)}", *call.setup]
        lines.append(f"{result} = td.{call.function}({arguments})" + f"[{call.part}]" * bool(call.part))
    numpy = any(line.startswith("image = np.") for line in lines)
    return "\n".join(["import numpy as np"] * numpy + [IMPORT, *lines, ""])

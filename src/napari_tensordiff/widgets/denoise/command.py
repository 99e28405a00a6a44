"""The call and the command line that repeat what the Denoise widget does."""

import math
import re
import shlex
import sys
from collections.abc import Sequence
from typing import Any

from ..base.names import file_stem
from ..base.script import Call, geometry_options, is_whole_file, recipe_lines
from ..layers.subjects import Subject
from ..state.choices import spans_of
from ..state.request import Request

#: Stands in a command for a layer that comes from no file.
NO_FILE = "INPUT"


def denoise_call(request: Request) -> Call:
    choices, options = request.choices, dict[str, Any](dtype=request.dtype)
    index = _index(request)
    if not request.automatic:
        return Call("denoise", options, ["recipe"], recipe_lines(request.recipe()), part=index)
    given = request.calibration.options
    options |= {
        "method": choices.method,
        "strength": None if choices.strength == 1 else choices.strength,
        "temporal": given["temporal"] or None,
        "couple_channels": given["couple_channels"],
        "remove_hot_pixels": given["remove_hot_pixels"] or None,
    }
    return Call("denoise", options, part=index)


def _index(request: Request) -> str:
    """Return the region as a Python index. A file's result is lazy, so only that part is computed."""
    parts = zip(request.region or (), request.subject.image.shape, strict=False)
    return ", ".join(":" if part == slice(0, size) else f"{part.start}:{part.stop}" for part, size in parts)


def command_words(request: Request) -> list[str]:
    """Return the words of the `tensordiff denoise` command for a request, unquoted."""
    subject = request.subject
    source, options = NO_FILE, geometry_options(subject)
    if file := subject.file:
        if is_whole_file(subject):
            source, options = file.path, file.keywords | {k: v for k, v in options.items() if v}
        elif math.prod(file.image.shape) != math.prod(subject.image.shape):
            raise ValueError(
                "The command measures a whole file; select all its channels and choose some under Region, "
                "or use Copy Python."
            )
        elif _as_in_file(subject):
            source, options = file.path, file.keywords
    spans = tuple(f"{k}={start}:{stop}" for k, start, stop in spans_of(request.region, subject.image))
    words = ["tensordiff", "denoise", source, f"{file_stem(subject.name)}_denoised.ome.zarr"]
    for name, value in (options | denoise_call(request).options | {"region": spans or None}).items():
        if value is not None:
            words.append("--" + "no-" * (value is False) + name.replace("_", "-"))
        if value is not None and not isinstance(value, bool):
            words.append(",".join(map(str, value)) if isinstance(value, tuple) else str(value))
    return words


def _as_in_file(subject: Subject) -> bool:
    """Whether a layer that lacks its file's axes of one step has the file's geometry otherwise."""
    assert subject.file
    image, stated = subject.image, subject.file.image
    return image.sizes.items() <= stated.sizes.items() and (
        image.by_axis(image.spacing).items() <= stated.by_axis(stated.spacing).items()
    )


def command_line(words: Sequence[str], windows: bool = sys.platform == "win32") -> str:
    return " ".join(map(_windows_word, words)) if windows else shlex.join(words)


def _windows_word(word: str) -> str:
    """Quote a word for cmd and PowerShell, or for PowerShell alone if either would expand it."""
    if re.fullmatch(r"[\w.:\\/-]+", word):
        return word
    if re.search('[$`%!"“”„]', word):
        return "'" + re.sub("(['‘’‚‛])", r"\1\1", word) + "'"
    return f'"{word}"'

"""The Python call and the command line that repeat what a widget does."""

import pprint
import re
import shlex
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io import open_image
from .dialogs import file_stem
from .layers import full_resolution, opened_image
from .request import Request

#: Stands in a command for a layer that comes from no file.
NO_FILE = "INPUT"


def source_file(layer: Any) -> str | None:
    """The path from which `open_image` gives this layer's pixels, if there is one."""
    if opened := opened_image(layer):
        return next(iter(opened.files), None)
    try:
        image, pixels = open_image(layer.source.path or ""), full_resolution(layer)
    except (OSError, ValueError, ImportError):
        return None
    return image.files[0] if (image.shape, image.dtype) == (pixels.shape, pixels.dtype) else None


def _options(request: Request) -> dict[str, Any]:
    """The keywords of `denoise` that differ from their defaults."""
    calibration = request.calibration
    options: dict[str, Any] = {
        "axes": calibration.image.axes,
        "spacing": calibration.image.spacing,
        "dtype": request.dtype,
    }
    if request.automatic:  # a recipe holds these
        options |= {
            "method": calibration.method,
            "strength": None if request.strength == 1 else request.strength,
            "temporal": calibration.temporal or None,
            "couple_channels": calibration.couple_channels or None,
        }
    return {name: value for name, value in options.items() if value is not None}


def python_call(request: Request, layer: Any) -> str:
    path = source_file(layer)
    in_viewer = f"viewer.layers[{layer.name!r}].data{'[0]' * layer.multiscale}"
    lines = [
        "import napari_tensordiff as td",
        "",
        f"image = {f'td.open_image({path!r})' if path else in_viewer}",
    ]
    arguments = ["image", *(f"{name}={value!r}" for name, value in _options(request).items())]
    if not request.automatic:
        values = pprint.pformat(request.recipe().to_dict(), width=100, compact=True, sort_dicts=False)
        lines += ["recipe = td.Recipe.from_dict(", textwrap.indent(values, "    "), ")"]
        arguments.insert(1, "recipe")
    return "\n".join([*lines, f"result = td.denoise({', '.join(arguments)})", ""])


def command_words(request: Request, layer: Any, recipe_file: Path | None) -> list[str]:
    """The command, unquoted."""
    words = [
        "tensordiff",
        "denoise",
        source_file(layer) or NO_FILE,
        f"{file_stem(layer.name)}_denoised.ome.zarr",
    ]
    for name, value in _options(request).items():
        words.append("--" + name.replace("_", "-"))
        if value is not True:
            words.append(",".join(map(str, value)) if isinstance(value, tuple) else str(value))
    return words + (["--recipe", str(recipe_file)] if recipe_file else [])


def command_line(words: Sequence[str], windows: bool = sys.platform == "win32") -> str:
    return " ".join(map(_windows_word, words)) if windows else shlex.join(words)


def _windows_word(word: str) -> str:
    """Double quotes suit both cmd and PowerShell. What either expands in them is quoted for PowerShell."""
    if re.fullmatch(r"[\w.:\\/-]+", word):
        return word
    if re.search('[$`%!"“”„]', word):
        return "'" + re.sub("(['‘’‚‛])", r"\1\1", word) + "'"
    return f'"{word}"'

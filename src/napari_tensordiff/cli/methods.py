"""From --method, --set and --recipe to the arguments of `calibrate`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..calibration.recipe import Recipe
from ..io import open_image
from ..io.errors import refusal
from ..io.exporting import names_image
from ..models import MODELS, Model


def chosen_method(options: Namespace) -> str | Model | Recipe:
    if options.set and options.method not in MODELS:
        raise ValueError(
            "--set needs a model; name one with --method, as in --method tensor-tv --set rho=1.5."
        )
    if options.recipe:
        return _recipe(options.recipe)
    return _model(options.method, options.set) if options.set else options.method or "auto"


def choices(options: Namespace) -> dict[str, Any]:
    names = "strength", "noise", "temporal", "couple_channels", "remove_hot_pixels"
    return {name: getattr(options, name) for name in names}


def _recipe(path: str) -> Recipe:
    if not (names_image(path) or "://" in path or Path(path).is_dir()):
        return Recipe.load(path)
    if (stored := open_image(path).recipe) is None:
        raise refusal(path, "it holds no recipe", "give a result of denoise, or a file from calibrate")
    return Recipe.from_dict(stored)


def _model(name: str, assignments: list[str]) -> Model:
    fields = {field.name: field for field in MODELS[name].settings()}
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        if (field := fields.get(key.strip().lower().replace("-", "_"))) is None:
            raise ValueError(f"--set {assignment}: {name} has the parameters {', '.join(fields)}.")
        try:
            values[field.name] = text.lower() if field.metadata["choices"] else float(text)
        except ValueError:
            raise ValueError(f"--set {assignment}: give a number, as in {field.name}=1.5.") from None
    return MODELS[name](**values)

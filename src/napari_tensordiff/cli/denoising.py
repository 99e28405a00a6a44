"""`denoise` and `calibrate`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..calibration.recipe import Recipe
from ..io import Image, open_image
from ..io.errors import refusal
from ..io.source_paths import local_paths
from ..runs.staging import Staging
from ..runs.summary import summary
from ..tasks import denoise as tasks
from ..tasks.advice import would_gain_from_time
from ..tasks.assess import assess, or_excuse
from ..tasks.writing import Writer
from .batch import destinations
from .console import Console
from .methods import choices, chosen_method
from .opening import opened


def denoise(options: Namespace, console: Console) -> None:
    method, keywords = chosen_method(options), choices(options)
    outputs = destinations(options.inputs, options.output, options.format)
    inputs = [path for path in map(Path, options.inputs) if path.exists()]
    for source, destination in zip(options.inputs, outputs, strict=True):
        with console.reporting(source if len(outputs) > 1 else ""):
            console.say(f"{source} -> {destination}")
            image = opened(source, options, console, method)
            if options.shared_recipe and not isinstance(method, Recipe):
                # Before the destination is checked: a batch that is continued must find the same recipe.
                method, keywords = tasks.calibrate(image, method, workers=options.workers, **keywords), {}
            _denoise_one(image, destination, method, keywords, inputs, options, console)
    if len(outputs) > 1 and console.failures:
        console.alert(f"{console.failures} of {len(outputs)} inputs failed.")


def _denoise_one(
    image: Image,
    destination: str,
    method: tasks.Method,
    keywords: dict[str, Any],
    inputs: list[Path],
    options: Namespace,
    console: Console,
) -> None:
    names = "overwrite", "memory", "dtype", "workers", "scheduler", "ome_version", "sharded", "pyramid"
    with console.progress("Denoising") as progress:
        writer = Writer(destination, progress=progress, **{name: getattr(options, name) for name in names})
        with writer.session(image, inputs, dry=options.dry_run) as session:
            recipe = session.calibrate(method, **keywords)
            for setting in recipe.settings:
                console.say(", ".join(f"{name} {value}" for name, value in setting.describe().items()))
            run = session.denoising(recipe, options.halo)
            if options.dry_run:
                print(summary(run))
                return
            run.execute(session.counter)
    if not console.quiet:
        for line in str(or_excuse(lambda: assess(image, open_image(destination), recipe))).splitlines():
            console.say(line)
        if not options.recipe and would_gain_from_time(image.pixels, recipe):
            console.say("These frames match their neighbours, so --temporal would remove much more noise.")


def calibrate(options: Namespace, console: Console) -> None:
    method = chosen_method(options)
    image = opened(options.input, options, console, method)

    def text() -> str:
        return tasks.calibrate(image, method, workers=options.workers, **choices(options)).to_json()

    if options.output is None:
        print(text(), end="")
        return
    if not options.output.lower().endswith(".json"):
        raise refusal(options.output, "a recipe is a JSON file", "end the name in .json")
    with Staging(options.output, options.overwrite, local_paths(image)).file() as path:
        path.write_text(text(), encoding="utf-8")

"""`denoise` and `calibrate`."""

import os
from argparse import Namespace
from pathlib import Path

from ..calibration.recipe import Recipe
from ..io.errors import refusal, without_credentials
from ..io.experiment.survey import Survey, listed
from ..io.source_paths import local_paths
from ..runs.staging import Staging
from ..runs.summary import summary
from ..tasks.delivery import Order, common_recipe, delivering, most_shared
from ..tasks.writing import Writer
from .batch import destinations, expanded, experiment_destination
from .console import Console
from .methods import choices, chosen_method
from .opening import surveyed
from .reports import closing_lines, recipe_lines


def denoise(options: Namespace, console: Console) -> None:
    method, keywords = chosen_method(options), choices(options)
    sources = expanded(options.inputs)
    outputs = destinations(sources, options.output, options.format)
    inputs = [path for path in map(Path, sources) if os.path.exists(path)]  # noqa: PTH110
    for source, destination in zip(sources, outputs, strict=True):
        with console.reporting(without_credentials(source) if len(outputs) > 1 else ""):
            found, format = surveyed(source, options, console, method), None
            if found.whole:
                destination, format = experiment_destination(
                    options.output, destination, len(outputs), options.format
                )
            console.say(f"{source} -> {destination}")
            if options.shared_recipe and not isinstance(method, Recipe) and len(outputs) > 1:
                # Before the destination is checked: a batch that is continued must find the same recipe.
                method, keywords = common_recipe(found, method, keywords, options.workers), {}
            own = options.halo, options.region, options.uncertainty, options.calibrate_each, format
            _denoise_one(found, destination, Order(method, keywords, *own), inputs, options, console)
    if len(outputs) > 1 and console.failures:
        console.alert(f"{console.failures} of {len(outputs)} inputs failed.")


def _denoise_one(
    found: Survey, destination: str, order: Order, inputs: list[Path], options: Namespace, console: Console
) -> None:
    names = "overwrite", "memory", "dtype", "workers", "scheduler", "ome_version", "sharded", "pyramid"
    with console.progress("Denoising") as progress:
        writer = Writer(destination, progress=progress, **{name: getattr(options, name) for name in names})
        with delivering(found, order, writer, inputs, dry=options.dry_run) as delivery:
            for line in recipe_lines(delivery):
                console.say(line)
            if options.dry_run:
                print(summary(*delivery.largest_run()))
                return
            delivery.execute()
    if not console.quiet:
        for line in closing_lines(delivery, advise=not options.recipe):
            console.say(line)


def calibrate(options: Namespace, console: Console) -> None:
    method = chosen_method(options)
    found = surveyed(options.input, options, console, method)

    def text() -> str:
        recipe, numbers, _ = most_shared(found, method, choices(options), options.workers)
        if len(numbers) < len(found.members):
            names = listed(found.members[number].name for number in numbers)
            console.say(f"Note: The images are not all alike. This recipe is for {len(numbers):,}: {names}.")
        return recipe.to_json()

    if options.output is None:
        print(text(), end="")
        return
    if not options.output.lower().endswith(".json"):
        raise refusal(options.output, "a recipe is a JSON file", "end the name in .json")
    with Staging(options.output, options.overwrite, local_paths(*found.images)).file() as path:
        path.write_text(text(), encoding="utf-8")

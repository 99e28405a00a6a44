"""What is done to each item of a batch, and the script that does the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...backend.dtypes import result_dtype
from ...backend.threads import Progress
from ...calibration.recipe import Recipe
from ...io import Image, default_dtype, open_image
from ...io.errors import FileError
from ...io.experiment.survey import Survey
from ...io.exporting import is_zarr
from ...io.opening import Contents
from ...io.source_paths import local_paths
from ...io.writers.names import file_stems
from ...tasks.assess import assess, or_excuse
from ...tasks.delivery import common_recipe
from ...tasks.denoise import calibrate
from ...tasks.process import process
from ...tasks.sources import as_image
from ..base.script import IMPORT, keywords, recipe_lines
from ..denoise.findings import Findings, findings
from ..layers.channels import same_effect
from ..state.calibration import applicable
from ..state.request import recipe_channels
from .listing import Item

_DEFAULTS = {"strength": 1, "temporal": False, "dtype": None, "overwrite": False, "couple_channels": None}
_REMEDY = "If there is some, set it in the Denoise widget, and use that result's recipe here."
_REPLACE = "tick “Replace results that differ”, or choose another folder for the results"


class Written(NamedTuple):
    found: Findings | None  #: None if the same result was there already


@dataclass
class Treatment:
    """The settings of a batch, and the work on one of its items."""

    method: str | Recipe
    ending: str  #: of the results' files
    shared: bool = False  #: whether the first image's recipe serves all
    axes: str | None = None  #: for files that do not state theirs
    strength: float = 1.0
    temporal: bool = False
    couple_channels: bool | None = None
    dtype: str | None = None
    overwrite: bool = False  #: whether to replace a result that differs

    def options(self, item: Item) -> dict[str, Any]:
        """The keywords of `calibrate`."""
        sequences, channels = zip(*map(applicable, item.images), strict=True)
        coupled = self.couple_channels if any(channels) and isinstance(self.method, str) else None
        return {
            "strength": self.strength,
            "temporal": self.temporal and all(sequences),
            "couple_channels": coupled,
        }

    def opening(self, item: Item) -> dict[str, Any]:
        """The keywords of `process` that choose the images, and give them the axes in the list."""
        axes = {image.axes for image in item.images}
        return {
            "series": "all" if item.is_experiment else item.series,
            "axes": self.axes if axes == {self.axes} else None,
            "format": self.ending.lstrip(".") if item.is_experiment and not is_zarr(self.ending) else None,
        }

    def run(self, item: Item, progress: Progress) -> Written:
        """Denoise an item, unless the same result is there already. Another is replaced only if asked."""
        if item.error:
            raise item.error
        exists, method, options = item.destination.exists(), self.method, self.options(item)
        image, recipe = as_image(item.images[0], method), None
        if not item.is_experiment:
            recipe = calibrate(image, method, progress=lambda *_: progress(0, 1), **options)
        elif exists or self.shared:
            recipe = common_recipe(Survey(item.members, whole=True), method, options, None)
        if recipe and self.shared and isinstance(method, str):
            self.method = replace(recipe, strength=1.0, temporal=False)
        if recipe and exists:
            if not (difference := self._difference(item, recipe)):
                return Written(None)
            if not self.overwrite:
                raise FileError(f"Its result exists, but {difference}; {_REPLACE}.")
        common: dict[str, Any] = {"overwrite": self.overwrite, "dtype": self.dtype, "progress": progress}
        if item.is_experiment:
            done = process(item.source, item.destination, method, **self.opening(item), **options, **common)
            result = done[item.members[0].name]
            return Written(_checked(image, result, f"{len(done)} images. Of the first: "))
        assert recipe
        return Written(_checked(image, process(image, item.destination, recipe, **common)))

    def result(self, item: Item, index: int = 0) -> Image:
        """Open what was written for one of an item's images."""
        if not item.is_experiment:
            return open_image(item.destination)
        if not is_zarr(item.destination):
            stem = file_stems(member.name for member in item.members)[index]
            return open_image(item.destination / f"{stem}{self.ending}")
        contents, name = Contents(item.destination), item.members[index].name
        return contents.open(name if contents.names.count(name) == 1 else index)

    def _difference(self, item: Item, recipe: Recipe) -> str:
        """How the result that exists differs from the one that the recipe would give, if it does."""
        wanted, first = recipe.to_dict(), None
        try:
            for index in range(len(item.members)):  # in an experiment, the recipe may serve only some
                old = self.result(item, index)
                first = first or old
                if same_effect(old.recipe, wanted):
                    break
            else:
                return _other_recipe(first.recipe if first else None, wanted)
        except OSError, ValueError:
            return "it cannot be opened"
        source = item.members[index].image or item.images[0]
        dtype = result_dtype(self.dtype or default_dtype(source, self.ending), source.dtype)
        if dtype != old.dtype and self.ending not in (".dcm", ".mp4"):  # those choose a type of their own
            return f"its type is {old.dtype.name}"
        newer = max(path.stat().st_mtime for path in local_paths(source)) > item.destination.stat().st_mtime
        return "the image was changed since" * newer


def _other_recipe(old: Any, new: dict[str, Any]) -> str:
    if not isinstance(old, dict) or "settings" not in old:
        return "it has no recipe"
    models = [each["settings"][0]["model"]["name"] for each in (old, new)]
    if models[0] != models[1]:
        return f"its method is {models[0]}, not {models[1]}"
    if old.get("strength") != new["strength"]:
        return f"its strength is {old.get('strength'):g}, not {new['strength']:g}"
    return (
        f"its axes are {old.get('axes')}, not {new['axes']}"
        if old.get("axes") != new["axes"]
        else "it has another recipe"
    )


def _checked(image: Image, result: Image, prefix: str = "") -> Findings:
    recipe = Recipe.from_dict(result.recipe or {})
    names = recipe_channels(recipe, image)
    found = findings(or_excuse(lambda: assess(image, result, recipe)), recipe, image, names, _REMEDY)
    return found._replace(summary=[prefix + " ".join(found.summary)])


def batch_script(batch: Sequence[Item], treatment: Treatment) -> str:
    """A call of `process` for each item that opens."""
    lines, method = [IMPORT, ""], repr(treatment.method)
    if isinstance(treatment.method, Recipe):
        lines, method = lines + recipe_lines(treatment.method), "recipe"
    for item in batch:
        if item.error:
            lines.append(f"# {item.name!r} cannot be opened")
            continue
        opening, options = treatment.opening(item), treatment.options(item)
        if treatment.shared and method != "recipe":
            lines += _first_recipe(item, treatment)
            method = "recipe"
        choices = options | {"dtype": treatment.dtype, "overwrite": treatment.overwrite}
        given = {name: value for name, value in choices.items() if value != _DEFAULTS[name]}
        given |= {"couple_channels": None} if method == "recipe" else {}
        arguments = [repr(str(item.source)), repr(str(item.destination)), method, *keywords(opening | given)]
        lines.append(f"td.process({', '.join(arguments)})")
    return "\n".join([*lines, ""])


def _first_recipe(item: Item, treatment: Treatment) -> list[str]:
    """Return the script's lines that define the shared recipe. An experiment is measured right away."""
    options = treatment.options(item) | {"strength": 1.0}
    if item.is_experiment:
        recipe = common_recipe(Survey(item.members, whole=True), treatment.method, options, None)
        return recipe_lines(replace(recipe, temporal=False))
    image = f"td.open_image({', '.join([repr(str(item.source)), *keywords(treatment.opening(item))])})"
    given = keywords({name: value for name, value in options.items() if value != _DEFAULTS[name]})
    return [f"recipe = td.calibrate({', '.join([image, repr(treatment.method), *given])})"]

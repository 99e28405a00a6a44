"""A folder of images as a batch: which result each gives, and how it is made."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from ...backend.threads import Progress
from ...calibration.recipe import Recipe
from ...io import Image, open_image
from ...io.errors import SeveralSeriesError, refusal
from ...io.readers.detect import identify
from ...runs.staging import SUFFIX
from ...tasks.assess import Assessment, assess, or_excuse
from ...tasks.denoise import calibrate
from ...tasks.process import process
from ...tasks.sources import as_image, open_like
from ..base.names import FORMATS, file_stem, format_of
from ..base.script import IMPORT, keywords, recipe_lines
from ..state.calibration import applicable

_DEFAULTS = {"strength": 1, "temporal": False, "dtype": None, "overwrite": False}


class Item(NamedTuple):
    source: Path
    series: int | None
    destination: Path

    @property
    def name(self) -> str:
        return self.source.name + ("" if self.series is None else f", image {self.series}")


def items(folder: Path, results: Path, format: str) -> list[Item]:
    """One for each image file, store and subfolder, and for each image of a file that holds several."""
    if not folder.is_dir():
        raise refusal(folder, "it is no folder", "choose the folder that holds the images")
    if results.resolve() == folder.resolve():
        raise refusal(
            results, "results would be taken for images in the next run", "choose another folder for them"
        )
    sources = [path for path in sorted(folder.iterdir(), key=str) if _is_image(path, results)]
    if not sources:
        raise refusal(folder, "it holds no image", "choose another folder")
    found = [(path, series) for path in sources for series in _series(path)]
    stems = [file_stem(_stem(path)) + ("" if series is None else f"_{series}") for path, series in found]
    counts, seen = Counter(stem.casefold() for stem in stems), Counter[str]()  # many systems ignore case
    batch = []
    for (path, series), stem in zip(found, stems, strict=True):
        seen[stem.casefold()] += 1
        number = f"({seen[stem.casefold()]})" * (counts[stem.casefold()] > 1)
        batch.append(Item(path, series, results / f"{stem}{number}_denoised{FORMATS[format][0]}"))
    return batch


def _stem(path: Path) -> str:
    plain = Path(path.name.removesuffix(".gz"))
    return plain.name if path.is_dir() or plain.suffix[1:].isdecimal() else plain.stem


def _is_image(path: Path, results: Path) -> bool:
    """A file that looks like an image and is damaged counts, so that it is listed as failed."""
    if (
        path.name.startswith(".")
        or path.name.endswith(SUFFIX)
        or results.resolve().is_relative_to(path.resolve())
    ):
        return False
    try:
        return path.is_dir() or bool(format_of(path) or identify(path))
    except (OSError, ValueError):
        return True


def _series(path: Path) -> list[int | None]:
    try:
        open_image(path)
    except SeveralSeriesError as error:
        return list(error.distinct)
    except (OSError, ValueError, ImportError):  # it is reported in its turn
        pass
    return [None]


@dataclass
class Treatment:
    """What is done to each image."""

    method: str | Recipe
    shared: bool = False  #: whether the first image's recipe serves all
    axes: str | None = None  #: for files that do not state theirs
    strength: float = 1.0
    temporal: bool = False
    dtype: str | None = None
    overwrite: bool = False

    def image(self, item: Item) -> Image:
        recipe = self.method if isinstance(self.method, Recipe) else None
        usual = [axes for axes in (self.axes, recipe and recipe.axes) if axes]
        image = open_like(item.source, usual, item.series).with_defaults(self.axes, None)
        return as_image(image, recipe)

    def options(self, image: Image) -> dict[str, Any]:
        """The keywords of `calibrate`."""
        return {"strength": self.strength, "temporal": self.temporal and applicable(image)[0]}

    def run(self, item: Item, progress: Progress) -> Assessment | None:
        """Denoise one image, unless its result is there already."""
        skipped = item.destination.exists() and not self.overwrite
        # A batch that is continued must find the same shared recipe, so the first is measured regardless.
        if skipped and (not self.shared or isinstance(self.method, Recipe)):
            return None
        image = self.image(item)
        recipe = calibrate(image, self.method, progress=lambda *_: progress(0, 1), **self.options(image))
        if self.shared and not isinstance(self.method, Recipe):
            self.method = replace(recipe, strength=1.0, temporal=False)
        if skipped:
            return None
        result = process(
            image, item.destination, recipe, overwrite=self.overwrite, dtype=self.dtype, progress=progress
        )
        return or_excuse(lambda: assess(image, result, recipe))


def batch_script(batch: Sequence[Item], treatment: Treatment) -> str:
    """A call of `process` for each image that opens."""
    lines, method = [IMPORT, ""], repr(treatment.method)
    if isinstance(treatment.method, Recipe):
        lines, method = lines + recipe_lines(treatment.method), "recipe"
    for item in batch:
        try:
            image = treatment.image(item)
        except (OSError, ValueError, ImportError):
            lines.append(f"# {item.name!r} cannot be opened")
            continue
        opening = keywords({"series": item.series, "axes": image.axes if treatment.axes else None})
        choices = treatment.options(image) | {"dtype": treatment.dtype, "overwrite": treatment.overwrite}
        given = {name: value for name, value in choices.items() if value != _DEFAULTS[name]}
        if treatment.shared and method != "recipe":
            first = f"td.open_image({', '.join([repr(str(item.source)), *opening])})"
            temporal = keywords({"temporal": given.get("temporal")})
            lines.append(f"recipe = td.calibrate({', '.join([first, method, *temporal])})")
            method = "recipe"
        arguments = [repr(str(item.source)), repr(str(item.destination)), method, *opening, *keywords(given)]
        lines.append(f"td.process({', '.join(arguments)})")
    return "\n".join([*lines, ""])

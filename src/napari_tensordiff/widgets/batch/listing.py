"""What a folder holds, and the name of the result that each image gets. No pixel is read."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...backend.threads import Progress
from ...io import Image
from ...io.errors import refusal
from ...io.experiment.opening import survey
from ...io.experiment.survey import Member, Survey
from ...io.opening import Contents
from ...io.readers.detect import identify, reader_for
from ...runs.staging import SUFFIX
from ...tasks.sources import open_like
from ..base.names import FORMATS, file_stem, format_of

_SLICES = ("tiff", "picture", "dicom")


class Search(NamedTuple):
    """The folder to list, the folder and format of the results, and how to interpret the files."""

    folder: Path
    results: Path
    format: str
    axes: tuple[str, ...] = ()  #: for files that do not state theirs; the first that fits is taken
    separate: bool = False  #: whether the files of a subfolder are never slices of one image


@dataclass(frozen=True)
class Item:
    """One row of a batch, which gives one result: an image, or all images of an experiment."""

    source: Path
    name: str
    members: tuple[Member, ...]
    series: int | None = None  #: of an image that is one of several in its source
    destination: Path = Path()  #: while the list is made, without its ending

    @property
    def is_experiment(self) -> bool:
        """Whether it is a plate or a set of positions, whose images share a recipe and a result."""
        return len(self.members) > 1

    @property
    def images(self) -> list[Image]:
        return [member.image for member in self.members if member.image]

    @property
    def error(self) -> Exception | None:
        """Why it cannot be opened, if it cannot."""
        return None if self.images else self.members[0].error


def is_store(path: Path) -> bool:
    return path.is_dir() and reader_for(str(path)) == "zarr_store"


def items(search: Search, progress: Progress = lambda done, total: None) -> list[Item]:
    """List the images of a folder and its subfolders, or of one plate or file, with their results' paths."""
    folder, results = search.folder, search.results
    if not folder.exists():
        raise refusal(folder, "it is no folder", "choose the folder that holds the images")
    if results.resolve() == folder.resolve():
        cause = "results would be taken for images in the next run"
        raise refusal(results, cause, "choose another folder for them")
    if folder.is_dir() and not is_store(folder):
        found = list(_walk(_entries(folder, results), Path(), search, progress))
    else:
        found = list(_walk([folder], Path(), search, progress))
    if not found:
        raise refusal(folder, "it holds no image", "choose another folder")
    stems = [str(item.destination).casefold() for item in found]  # many systems ignore case
    counts, seen, batch = Counter(stems), Counter[str](), []
    for item, stem in zip(found, stems, strict=True):
        seen[stem] += 1
        number = f"({seen[stem]})" * (counts[stem] > 1)
        ending = "" if item.is_experiment and search.format != "OME-Zarr" else FORMATS[search.format][0]
        batch.append(replace(item, destination=results / f"{item.destination}{number}_denoised{ending}"))
    return batch


def _walk(paths: Sequence[Path], within: Path, search: Search, progress: Progress) -> Iterator[Item]:
    """Yield the items of some paths. `within` is their subfolder, which their results get too."""
    taken: set[str] = set()
    for path in paths:
        progress(0, 1)
        if str(path.absolute()) in taken:  # a further file of an image that is listed
            continue
        contents, found = _opened(path, search.axes)
        if path.is_dir() and not is_store(path):
            entries = _entries(path, search.results)
            if _holds_whole_images(entries, found, search.separate):
                if not path.is_symlink() or not path.parent.resolve().is_relative_to(path.resolve()):
                    yield from _walk(entries, within / path.name, search, progress)
                continue
        taken.update(file for image in found.images for file in image.files)
        name, stem = (within / path.name).as_posix(), within / file_stem(_stem(path))
        if len(found.members) == 1 or _is_experiment(found):
            series = (
                contents.distinct[0] if contents and len(found.members) == 1 < len(contents.names) else None
            )
            yield Item(path, name, found.members, series, stem)
        elif contents:
            for series, member in zip(contents.distinct, found.members, strict=True):
                own = stem.with_name(f"{stem.name}_{file_stem(member.name)}")
                yield Item(path, f"{name}: {member.name}", (member,), series, own)


def _opened(path: Path, axes: Sequence[str]) -> tuple[Contents | None, Survey]:
    """Open all images of a path. An error is returned as a failed member, and not raised."""
    try:
        contents = Contents(path)
        return contents, survey(contents, "all", partial(_with_axes, contents, axes))
    except (OSError, ValueError, ImportError) as error:
        return None, Survey((Member(path.name, None, error),))


def _with_axes(contents: Contents, axes: Sequence[str], series: int) -> Image:
    image = open_like(contents, axes, series if len(contents.names) > 1 else None)
    for each in axes:
        image = image.with_defaults(each, None)
    return image


def _is_experiment(found: Survey) -> bool:
    """Whether the images are a plate, or have one size and several positions, and so belong together."""
    images = [member.image for member in found.members if member.image]
    if found.groups or all("well" in image.header for image in images):
        return True
    places = {(image.origin, str(image.header.get("stage"))) for image in images}
    return len({(image.axes, image.shape, image.dtype) for image in images}) == 1 and len(places) > 1


def _holds_whole_images(entries: Sequence[Path], found: Survey, separate: bool) -> bool:
    """Whether a subfolder's entries are images of their own, and not the slices of what it opens as."""
    if any("dicom" in image.header for image in found.images):
        return False
    if separate or len(entries) < 2:
        return True
    if not found.images:  # slices of which one is missing are a failure, and not many images
        return not all(entry.is_file() and _kind(entry) in _SLICES for entry in entries)
    used = {file for image in found.images for file in image.files}
    runs = Counter(re.sub(r"\d+", "#", entry.stem) for entry in entries)
    alone = any(runs[member.name] == 1 for member in found.members)
    return alone or any(str(entry.absolute()) not in used for entry in entries)


def _stem(path: Path) -> str:
    plain = Path(path.name.removesuffix(".gz"))
    return plain.name if path.is_dir() or plain.suffix[1:].isdecimal() else plain.stem


def _kind(path: Path) -> str | None:
    try:
        return identify(path)
    except OSError, ValueError:
        return "unreadable"


def _entries(folder: Path, results: Path) -> list[Path]:
    """List a folder's subfolders and image files. Damaged ones are included, to be shown as failed."""
    return [
        path
        for path in sorted(folder.iterdir(), key=str)
        if not (
            path.name.startswith(".") or path.name.endswith(SUFFIX) or path.resolve() == results.resolve()
        )
        and (path.is_dir() or format_of(path) or _kind(path))
    ]

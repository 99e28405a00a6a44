"""A folder of DICOM files, or of numbered images of one size."""

import itertools
import os
import re
import shlex
from collections import Counter, defaultdict
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from ..errors import SeveralSeriesError, reading, refusal
from ..image import STAGE, WELL, Image
from ..pixels import Stacked
from .detect import identify, load_reader, reader_for
from .geometry import calibrated
from .request import UNKNOWN, Request

_NUMBER = re.compile(r"[0-9]+")
_AXIS_BEFORE_NUMBER = re.compile(r"(?:^|[^a-z])(t|z|c|ch)_?$")
_TIFF, _PICTURES = (".tif", ".tiff"), (".png", ".jpg", ".jpeg")
_NDTIFF_2 = "Full resolution"  # the folder in which that version keeps its planes
Numbered = dict[tuple[int, ...], Path]


def read(request: Request) -> Image:
    """Open TIFFs if there are any, else DICOM from any depth of the folder, else PNGs or JPEGs."""
    folder = Path(request.path)
    files = request.once("files", lambda: [p for p in sorted(folder.iterdir()) if _is_visible(p, folder)])
    if len(companions := [path for path in files if path.name.lower().endswith(".companion.ome")]) == 1:
        return _open(companions[0], request)
    if tiffs := [path for path in files if path.suffix.lower() in _TIFF]:
        return _one_set(request, tiffs) or _numbered(request, tiffs)
    if (folder / _NDTIFF_2 / "NDTiff.index").is_file():
        return read(replace(request, path=str(folder / _NDTIFF_2)))
    if dicoms := request.once("dicom files", lambda: _dicom_files(folder)):
        return load_reader("dicom", request.path).read_files(request, dicoms)
    if pictures := [path for path in files if path.suffix.lower() in _PICTURES]:
        return _numbered(request, pictures)
    if others := [path for path in files if identify(path)] + list(folder.glob("*.zarr")):
        cause = f"it holds whole images, such as {others[0].name}, and no slices of one"
        raise refusal(folder, cause, f"give one of them; {_batch_hint(others)}")
    raise refusal(folder, "the folder holds no numbered images, DICOM or zarr", "give the path of an image")


def _dicom_files(folder: Path) -> list[str]:
    below = [path for path in sorted(folder.rglob("*")) if _is_visible(path, folder) and path.suffix != ".gz"]
    return [str(path) for path in below if identify(path) == "dicom"]


def _batch_hint(paths: list[Path]) -> str:
    ending = paths[0].suffix if len({path.suffix for path in paths}) == 1 else ""
    folder = str(paths[0].parent)
    pattern = f'"{folder}\\*{ending}"' if os.name == "nt" else f"{shlex.quote(folder)}/*{ending}"
    return f"to treat each file on its own, run a batch: `tensordiff denoise {pattern} denoised/`"


def _is_visible(path: Path, folder: Path) -> bool:
    return path.is_file() and not any(part.startswith(".") for part in path.relative_to(folder).parts)


def _open(path: Path, request: Request) -> Image:
    with reading(path):
        reader = load_reader(reader_for(str(path)), str(path))
        return reader.read(replace(request, path=str(path)))


def _files_of_set(request: Request, path: Path) -> set[str]:
    """The names of the files that are opened together with one."""
    with reading(path):
        if reader_for(str(path)) != "tiff":
            return {path.name}
        return load_reader("tiff", str(path)).files_of_set(replace(request, path=str(path)))


def _one_set(request: Request, paths: list[Path]) -> Image | None:
    """Open the files as one set, if they are a multi-file OME-TIFF or one acquisition of Micro-Manager."""
    if len(paths) == 1 or not request.once("one set", lambda: _is_one_set(request, paths)):
        return None
    runs, first = list(_runs(paths)), replace(request, path=str(paths[0]))
    reader = load_reader("tiff", first.path)
    with reading(first.path):
        try:
            return reader.read(
                replace(first, series=None) if request.series in runs else first, whole_set=True
            )
        except SeveralSeriesError as error:
            if len(error.names) > 1 or str(request.series) not in map(str, range(len(runs))):
                raise
            return reader.read(replace(first, series=None))  # every run of its files means its only image


def _is_one_set(request: Request, paths: list[Path]) -> bool:
    try:
        return {path.name for path in paths} <= _files_of_set(request, paths[0])
    except ValueError, OSError:  # which is reported if that file is wanted
        return False


def _runs(paths: list[Path]) -> dict[str, list[Path]]:
    """Group the files whose names differ only in their numbers, under that name with # for each number."""
    runs: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        runs[_NUMBER.sub("#", path.stem)].append(path)
    return runs


def _numbered(request: Request, paths: list[Path]) -> Image:
    """Open one run of files whose names differ only in their numbers. Each run is a series."""
    runs = request.once("runs", lambda: _runs(paths))
    lone = {run: files[0].stem for run, files in runs.items() if len(files) == 1}
    names = [run if lone.get(run, "0").isdecimal() else lone[run] for run in runs]
    details = [f"{len(files)} file{'s' * (len(files) > 1)}" for files in runs.values()]
    # With one run of files there is nothing to choose here, so a choice means an image within each file.
    inner = request.series if len(names) == 1 and request.series not in (*names, *runs) else None
    chosen = (
        0 if inner is not None else request.choose(names, details, _batch_hint(paths), aliases=list(runs))
    )
    image = _stacked(request, list(runs.values())[chosen], inner)
    return replace(image, name=names[chosen].removesuffix(".ome")) if len(names) > 1 else image


def _stacked(request: Request, members: list[Path], inner: int | str | None) -> Image:
    """Lay the series `inner` of each file along the axes that their numbers give."""
    own_axes = request.axes if len(members) == 1 else None
    in_set = (
        len(members) > 1 and len({path.name for path in members} & _files_of_set(request, members[0])) > 1
    )
    with suppress(SeveralSeriesError) if in_set else nullcontext():
        first = _open(members[0], replace(request, series=inner, axes=own_axes))
        if set(map(str, members)) <= set(first.files) or len(members) == 1:
            return replace(first, files=first.files or (str(members[0]),))
    if in_set:
        cause = f"{members[0].name} belongs to a set of files, and the folder holds more than its one image"
        raise refusal(request.path, cause, "give that file, or one of another set, in place of the folder")
    numbered = _by_numbers(request.path, members)
    values = [sorted(set(column)) for column in zip(*numbered, strict=True)]
    ordered = [numbered[key] for key in _complete_grid(request.path, numbered, values)]
    parts = [_open(path, Request(request.path, inner)) for path in ordered]
    _check_alike(ordered, parts)
    varying = [i for i, column in enumerate(values) if len(column) > 1]
    pixels = Stacked(request.path, [part.pixels for part in parts], [len(values[i]) for i in varying])
    before = _NUMBER.split(members[0].stem.lower())
    labels = _labels([before[i] for i in varying], first.axes)
    axes, notes = request.complete_axes(labels, pixels.shape, _batch_hint(ordered))
    if notes:
        notes = (*notes[:-1], f"{notes[-1]} The files may also be unrelated; {_batch_hint(ordered)}.")
    return replace(_extended(first, pixels, axes, notes), files=tuple(map(str, ordered)))


def _by_numbers(folder: str, paths: list[Path]) -> Numbered:
    numbered: Numbered = {}
    for path in paths:
        twin = numbered.setdefault(tuple(map(int, _NUMBER.findall(path.stem))), path)
        if twin != path:
            raise refusal(
                folder,
                f"{twin.name} and {path.name} have the same number",
                f"remove one of them; {_batch_hint(paths)}",
            )
    return numbered


def _complete_grid(folder: str, numbered: Numbered, values: list[list[int]]) -> list[tuple[int, ...]]:
    """Every combination of the numbers in order, refusing the first that has no file."""
    steps = [min((b - a for a, b in itertools.pairwise(column)), default=1) for column in values]
    # A gap shows within the first len(numbered) + 1 numbers, however far apart they are.
    runs = [range(v[0], v[-1] + 1, step)[: len(numbered) + 1] for v, step in zip(values, steps, strict=True)]
    grid: list[tuple[int, ...]] = []
    for key in itertools.product(*runs):
        if key not in numbered:
            neighbour = f"after {numbered[grid[-1]].name}" if grid else "at the start"
            cause = f"the file numbered {', '.join(map(str, key))} is missing {neighbour}"
            raise refusal(
                folder, cause, f"restore it or renumber the files; {_batch_hint(list(numbered.values()))}"
            )
        grid.append(key)
    return grid


def _check_alike(paths: list[Path], parts: list[Image]) -> None:
    kinds = [f"{part.shape} {part.dtype}" for part in parts]
    usual = Counter(kinds).most_common(1)[0][0]
    for path, kind in zip(paths, kinds, strict=True):
        if kind != usual:
            raise refusal(
                path,
                f"it is {kind} where the others are {usual}",
                f"move it out of the folder; {_batch_hint(paths)}",
            )


def _labels(prefixes: list[str], inner: str) -> str:
    """Take ``t``, ``z``, ``c`` or ``ch`` before a number as the name of its axis."""
    matches = [_AXIS_BEFORE_NUMBER.search(prefix) for prefix in prefixes]
    letters = [match[1][0].upper() if match else UNKNOWN for match in matches]
    return "".join(UNKNOWN if a in inner or letters.count(a) > 1 else a for a in letters) + inner


def _extended(first: Image, pixels: Stacked, axes: str, notes: tuple[str, ...]) -> Image:
    """Make an image of stacked files, with the geometry and channels of the first."""
    notes += tuple(note for note in first.notes if "--axes" not in note)
    image = Image(pixels, axes, frame_time=first.frame_time, notes=notes, inverted=first.inverted)
    image = calibrated(image, first.by_axis(first.spacing), first.unit, first.by_axis(first.origin))
    return replace(
        image,
        channel_names=first.channel_names,
        channel_colors=first.channel_colors,
        channel_wavelengths=first.channel_wavelengths,
        same_scene_axis=first.same_scene_axis,
        name=first.name,
        header={key: first.header[key] for key in (STAGE, WELL) if key in first.header},
    )

"""TIFF: which series is meant, what its axes are, and which dialect describes it."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import COPY_AGAIN, check_planes, reading, refusal
from ...image import Image
from ...pixels import LazyPixels, Picked, Rearranged
from ..geometry import in_well
from ..request import Request, combinations, labelled
from . import dialects, micromanager, ndtiff, ome_xml, scanimage
from .axes import named_axes
from .colours import interpreted
from .files import TiffSet, check_linked, next_page, open_set, open_tiff
from .pages import series_pixels
from .planes import Planes

#: tifffile's letters for the axes along which an image is several. LSM alone means a position by P.
_PLACES = {"R": "position", "M": "tile"}
_LSM_PLACES = {"P": "position", "M": "tile"}
_SLIDES = ("svs", "ndpi", "scn", "qpi", "bif", "philips", "avs")
_SLIDE_EXTRAS = ("thumbnail", "label", "macro", "map", "overview", "probability")
#: Kinds of series that are as long as the chain of their pages, so that a cut one would only be shorter.
_CHAINED = ("generic", "uniform", "shaped", "nih", "fluoview", "sis")
Picks = dict[str, int]


class Choice(NamedTuple):
    """One of tifffile's series, at one stage position or tile if it has an axis of them."""

    number: int
    picks: Picks
    name: str
    alias: str
    detail: str


def read(request: Request, *, whole_set: bool = False) -> Image:
    """Open one series of a TIFF, or of the set that it belongs to.

    Without a choice, a part of a set means the image that it holds, unless it stands for the `whole_set`.
    """
    with _set(request).reopened() as found:
        if found.tiff.is_ndtiff:
            return ndtiff.read(request, found.tiff)
        if found.is_scanimage:
            return interpreted(scanimage.read(request, found.tiff), found.tiff, found.tiff.pages.first)
        choices = request.once("choices", lambda: _choices(request.path, found))
        choice = _choose(request, found, choices, whole_set)
        levels, files = _stored(request, found, choice.number)
        series = found.series[choice.number]
        image = _described(_arranged(request, series, levels, choice.picks), request, found, choice)
        image = interpreted(image, found.tiff, series.keyframe)
        name = choice.name if len(choices) > 1 else image.name
        return replace(image, name=name, files=files, notes=found.notes + image.notes)


def files_of_set(request: Request) -> set[str]:
    """The names of all files that belong with a TIFF, to whichever of the set's images."""
    with _set(request).reopened() as found:
        if found.tiff.is_ndtiff:
            stem = Path(request.path).name.rpartition("NDTiffStack")[0]
            paths = [
                path for path in Path(request.path).parent.iterdir() if path.name.startswith(stem + "NDTiff")
            ]
        elif found.tiff.is_mmstack and found.series and found.series[0].kind == "mmstack":
            paths = list(map(Path, _stored(request, found, 0)[1]))
        else:
            paths = (
                []
                if found.ome is None
                else [*map(Path, found.files), *ome_xml.parts(found.files[-1], found.ome)]
            )
    return {Path(request.path).name, *(path.name for path in paths)}


def _set(request: Request) -> TiffSet:
    def parsed() -> TiffSet:
        with open_set(request.path) as found:
            return found

    return request.once("set", parsed)


def _check_complete(path: str, found: TiffSet) -> None:
    """Refuse the files of which tifffile would give the pages before the damage."""
    tiff = found.tiff
    if not found.series:
        raise refusal(path, "truncated or empty: no page can be read", COPY_AGAIN)
    kind = found.series[0].kind
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if kind in ("generic", "uniform") and promised > len(tiff.pages):
        raise refusal(path, f"truncated: its header lists {promised:,} planes", COPY_AGAIN)
    if kind in _CHAINED:
        check_linked(path, tiff)
    if found.series[0].transform is not None:
        raise refusal(path, "its values are coded as in a gel scan", "save it as a plain TIFF with Fiji")


def _stored(request: Request, found: TiffSet, number: int) -> tuple[list[LazyPixels], tuple[str, ...]]:
    """The levels of one of tifffile's series, and the files that hold them."""
    path, series = request.path, found.series[number]

    def checked() -> tuple[list[LazyPixels], tuple[str, ...]]:
        if series.kind == "ome" and found.ome is not None and any(page is None for page in series):
            _blame_part(ome_xml.parts(path, found.ome))
        levels = [series_pixels(path, number, k, level) for k, level in enumerate(series.levels)]
        pages = filter(None, series) if series.is_multifile else [series.keyframe]
        return levels, tuple(dict.fromkeys([path, *found.files, *(p.parent.filehandle.path for p in pages)]))

    return request.once(("series", number), checked)


def _blame_part(parts: list[Path]) -> None:
    """Name the file of a multi-file set whose planes could not be found."""
    for part in parts:
        with reading(part), open_tiff(part) as tiff:
            if not tiff.pages or next_page(tiff):
                raise refusal(part, f"truncated after page {len(tiff.pages)}", COPY_AGAIN)


def _places(series: Any) -> dict[str, str]:
    return {
        a: word for a, word in (_LSM_PLACES if series.kind == "lsm" else _PLACES).items() if a in series.axes
    }


def _choices(path: str, found: TiffSet) -> list[Choice]:
    """Every image of a set. A position is named by its label, and after its series if there are several."""
    _check_complete(path, found)
    listed = [
        (k, s) for k, s in enumerate(found.series) if not (k and s.keyframe.is_reduced)
    ]  # no thumbnails
    choices: list[Choice] = []
    for number, series in listed:
        sizes = {word: series.shape[series.axes.index(axis)] for axis, word in _places(series).items()}
        check_planes(path, len(choices) + math.prod(sizes.values()))
        title = series.name or f"series {number}"
        for place, picks in combinations(sizes):
            name = f"{title} {place}".strip() if len(listed) > 1 else place or title
            if series.kind == "mmstack":
                name = labelled(micromanager.label_of(found, picks.get("position", 0)), name)
            choices.append(Choice(number, picks, name, place or title, f"{series.axes} {series.shape}"))
    return choices


def _choose(request: Request, found: TiffSet, choices: list[Choice], whole_set: bool) -> Choice:
    if request.series is None and not whole_set:
        meant = [choice for choice in choices if _is_meant(request.path, found, found.series[choice.number])]
        if len(meant) == 1:
            return meant[0]
    distinct = None
    if found.series[0].kind == "mmstack":
        empty = request.once(
            "empty", lambda: micromanager.unrecorded_positions(found, _planes(request, found))
        )
        distinct = [k for k in range(len(choices)) if k not in empty]
    _, _, names, aliases, details = zip(*choices, strict=True)
    return choices[request.choose(names, details, aliases=aliases, distinct=distinct)]


def _planes(request: Request, found: TiffSet) -> Planes:
    """The planes of a Micro-Manager stack."""
    if not isinstance(planes := _stored(request, found, 0)[0][0], Planes):
        raise refusal(request.path, "it has Micro-Manager's index, but other pages", "export it as OME-TIFF")
    return planes


def _is_meant(path: str, found: TiffSet, series: Any) -> bool:
    """Whether a series can be the default: a slide's scan, or the image that a set's file holds."""
    if series.kind in _SLIDES:
        return series.name.lower() not in _SLIDE_EXTRAS
    if series.kind == "ome" and len(set(found.files)) > 1:
        return any(page is not None and Path(page.parent.filehandle.path).samefile(path) for page in series)
    return True


def _arranged(request: Request, series: Any, levels: list[LazyPixels], picks: Picks) -> Image:
    letters = series.axes
    if places := _places(series):
        steps = {letters.index(axis): picks[word] for axis, word in places.items()}
        levels = [Picked(level, steps) for level in levels]
        letters = "".join(letter for letter in letters if letter not in places)
    if series.kind == "lsm" and "Y" not in letters:  # a scan along one line
        order = "".join(axis for axis in "TZCYX" if axis in letters + "Y")
        levels, letters = [Rearranged(level, letters, order) for level in levels], order
    return named_axes(request, levels, letters)


def _described(image: Image, request: Request, found: TiffSet, choice: Choice) -> Image:
    series, root = found.series[choice.number], found.ome
    if series.kind == "mmstack":
        return micromanager.described(image, found, _planes(request, found), choice.picks.get("position", 0))
    if series.kind != "ome" or root is None:
        if root is not None:
            note = "Its OME description does not fit its pages, and is not used; check its axes and spacing."
            image = replace(image, notes=(*image.notes, note))
        return dialects.described(image, found.tiff, series.keyframe, choice.picks)
    if (unread := len(found.ome_images) - len(found.series)) > 0:
        note = f"{unread} of the images that its header lists cannot be read, and are not among its series."
        image = replace(image, notes=(*image.notes, note))
    entry = request.once("entries", lambda: ome_xml.images_of(found.ome_images, found.series))[choice.number]
    well = request.once("wells", lambda: ome_xml.wells(root)).get(entry.get("ID"))
    return ome_xml.described(in_well(image, well), root, entry)

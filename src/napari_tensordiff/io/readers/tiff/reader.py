"""TIFF: which series is meant, what its axes are, and which dialect describes it."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...errors import COPY_AGAIN, reading, refusal
from ...image import AXES, Image
from ...pixels import LazyPixels, Picked, Rearranged
from ..request import UNKNOWN, Request, combinations
from . import dialects, micromanager, ome_xml, scanimage
from .colours import interpreted
from .files import TiffSet, open_set, open_tiff
from .pages import series_pixels

#: tifffile's letters for the axes along which an image is several. LSM alone means a position by P.
_PLACES = {"R": "position", "M": "tile"}
_LSM_PLACES = {"P": "position", "M": "tile"}
_SPECTRAL = "EH"  # wavelength and lifetime, whose steps are channels
_SLIDES = ("svs", "ndpi", "scn", "qpi", "bif", "philips", "avs")
_SLIDE_EXTRAS = ("thumbnail", "label", "macro", "map", "overview", "probability")
Picks = dict[str, int]


def read(request: Request) -> Image:
    """Open one series of a TIFF, or of the set that it belongs to."""
    path = request.path
    with open_set(path) as found:
        _check_complete(path, found)
        index, picks = _choose(request, found)
        series = found.series[index]
        if series.kind == "ome" and found.ome is not None and any(page is None for page in series):
            _blame_part(ome_xml.parts(path, found.ome))
        levels = [series_pixels(path, index, i, level) for i, level in enumerate(series.levels)]
        if series.kind == "scanimage":
            image = scanimage.arranged(request, found.tiff, levels[0])
        else:
            image = _described(_arranged(request, series, levels, picks), found, index, picks)
        image = interpreted(image, found.tiff, series.keyframe)
        return replace(image, files=_files(path, found, series), notes=found.notes + image.notes)


def _check_complete(path: str, found: TiffSet) -> None:
    """Refuse the files of which tifffile would give the pages before the damage."""
    tiff = found.tiff
    if not found.series:
        raise refusal(path, "truncated or empty: no page can be read", COPY_AGAIN)
    kind = found.series[0].kind
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if kind in ("generic", "uniform") and promised > len(tiff.pages):
        raise refusal(path, f"truncated: its header lists {promised:,} planes", COPY_AGAIN)
    linked = kind in ("generic", "uniform", "shaped") or (kind == "scanimage" and tiff.is_bigtiff)
    if linked and _next_page(tiff) >= tiff.filehandle.size - 2:
        raise refusal(path, f"truncated after page {len(tiff.pages)}", COPY_AGAIN)
    if found.series[0].transform is not None:
        raise refusal(path, "its values are coded as in a gel scan", "save it as a plain TIFF with Fiji")


def _blame_part(parts: list[Path]) -> None:
    """Name the file of a multi-file set whose planes could not be found."""
    for part in parts:
        with reading(part), open_tiff(part) as tiff:
            if not tiff.pages or _next_page(tiff):
                raise refusal(part, f"truncated after page {len(tiff.pages)}", COPY_AGAIN)


def _next_page(tiff: Any) -> int:
    """The link that follows the last readable page: zero in a complete file."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))[0]


def _places(series: Any) -> dict[str, str]:
    return {
        a: word for a, word in (_LSM_PLACES if series.kind == "lsm" else _PLACES).items() if a in series.axes
    }


def _choose(request: Request, found: TiffSet) -> tuple[int, Picks]:
    """The chosen series, and its stage position or tile if it has an axis of them."""
    choices: list[tuple[int, Picks]] = []
    names, details = [], []
    for index, series in enumerate(found.series):
        if index and series.keyframe.is_reduced:  # a thumbnail
            continue
        sizes = {word: series.shape[series.axes.index(axis)] for axis, word in _places(series).items()}
        for name, picks in combinations(sizes):
            choices.append((index, picks))
            names.append(name or series.name or f"series {index}")
            details.append(f"{series.axes} {series.shape}")
    if request.series is None:
        meant = [choice for choice in choices if _is_meant(request.path, found, found.series[choice[0]])]
        if len(meant) == 1:
            return meant[0]
    return choices[request.choose(names, details)]


def _is_meant(path: str, found: TiffSet, series: Any) -> bool:
    """A slide means its scan and not its label, and a part of a set means the image that it holds."""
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
    if "C" not in letters:
        letters = "".join("C" if letter in _SPECTRAL else letter for letter in letters)
    labels = "".join(a if a in AXES and letters.count(a) == 1 else UNKNOWN for a in letters)
    axes, notes = request.complete_axes(labels, levels[0].shape)
    return Image(levels[0], axes, notes=notes, levels=tuple(levels[1:]))


def _described(image: Image, found: TiffSet, index: int, picks: Picks) -> Image:
    series = found.series[index]
    if series.kind in ("mmstack", "ndtiff"):
        return micromanager.described(image, found, picks.get("position", 0))
    if series.kind != "ome" or found.ome is None:
        if found.ome is not None:
            note = "Its OME description does not fit its pages, and is not used; check its axes and spacing."
            image = replace(image, notes=(*image.notes, note))
        return dialects.described(image, found.tiff, series.keyframe, picks.get("position", 0))
    if (unread := len(ome_xml.images(found.ome)) - len(found.series)) > 0:
        note = f"{unread} of the images that its header lists cannot be read, and are not among its series."
        image = replace(image, notes=(*image.notes, note))
    return ome_xml.described(image, found.ome, ome_xml.image_of(found.ome, found.series, index))


def _files(path: str, found: TiffSet, series: Any) -> tuple[str, ...]:
    pages = filter(None, series) if series.is_multifile else [series.keyframe]
    return tuple(dict.fromkeys([path, *found.files, *(page.parent.filehandle.path for page in pages)]))

"""TIFF in its plain, ImageJ and OME dialects."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import COPY_AGAIN, reading, refusal
from ..image import AXES, Image
from ..pixels import LazyPixels
from ..units import positive, seconds
from . import ome_xml
from .geometry import calibrated
from .request import UNKNOWN, Request, assumed_axis_note
from .tiff_pages import open_tiff, series_pixels

_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "um"}  # inches are left out: they describe a print, not a sample
_POSITION = "R"


def read(request: Request) -> Image:
    """Open one series of a TIFF."""
    path = request.path
    with open_tiff(path) as tiff:
        ome = ome_xml.parse(path, tiff.ome_metadata) if tiff.ome_metadata else None
        _check_complete(path, tiff)
        index, position = _choose(request, tiff)
        series = tiff.series[index]
        if ome is not None and any(page is None for page in series):
            _blame_part(ome_xml.parts(path, ome))
        levels = [series_pixels(path, index, i, level) for i, level in enumerate(series.levels)]
        letters = series.axes
        if position is not None:
            levels = [_Position(level, letters.index(_POSITION), position) for level in levels]
            letters = letters.replace(_POSITION, "")
        labels = "".join(a if a in AXES and letters.count(a) == 1 else UNKNOWN for a in letters)
        axes, notes = request.complete_axes(labels, levels[0].shape)
        image = Image(levels[0], axes, files=_files(path, series), notes=notes, levels=tuple(levels[1:]))
        if ome is not None and series.kind == "ome":
            return ome_xml.described(image, ome, index)
        return _with_tags(image, tiff, series.keyframe)


def _check_complete(path: str, tiff: Any) -> None:
    """Refuse the files of which tifffile would give the pages before the damage."""
    if not tiff.series:
        raise refusal(path, "truncated or empty: no page can be read", COPY_AGAIN)
    kind = tiff.series[0].kind
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if kind in ("generic", "uniform") and promised > len(tiff.pages):
        raise refusal(path, f"truncated: its header lists {promised:,} planes", COPY_AGAIN)
    if kind in ("generic", "uniform", "shaped") and _next_page(tiff) >= tiff.filehandle.size - 2:
        raise refusal(path, f"truncated after page {len(tiff.pages)}", COPY_AGAIN)


def _blame_part(parts: list[Path]) -> None:
    """Name the file of a multi-file set whose planes could not be found."""
    for part in parts:
        with reading(part), open_tiff(str(part)) as tiff:
            if not tiff.pages or _next_page(tiff):
                raise refusal(part, f"truncated after page {len(tiff.pages)}", COPY_AGAIN)


def _next_page(tiff: Any) -> int:
    """The link that follows the last readable page: zero in a complete file."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))[0]


def _choose(request: Request, tiff: Any) -> tuple[int, int | None]:
    """The chosen series, and the stage position if the series has an axis of them."""
    choices: list[tuple[int, int | None]] = []
    names, details = [], []
    for index, series in enumerate(tiff.series):
        if index and series.keyframe.is_reduced:  # a thumbnail
            continue
        count = series.shape[series.axes.index(_POSITION)] if _POSITION in series.axes else 0
        for position in range(count) or [None]:
            choices.append((index, position))
            names.append(series.name or f"series {index}" if position is None else f"position {position}")
            details.append(f"{series.axes} {series.shape}")
    return choices[request.choose(names, details)]


class _Position(LazyPixels):
    """One step of an axis."""

    def __init__(self, source: LazyPixels, axis: int, index: int) -> None:
        self.source, self.axis, self.index = source, axis, index
        chunks = source.chunks and source.chunks[:axis] + source.chunks[axis + 1 :]
        super().__init__(source.path, source.shape[:axis] + source.shape[axis + 1 :], source.dtype, chunks)

    def read(self, region: tuple[slice, ...]) -> Any:
        return self.source[(*region[: self.axis], self.index, *region[self.axis :])]


def _files(path: str, series: Any) -> tuple[str, ...]:
    pages = series if series.is_multifile else [series.keyframe]
    return tuple(dict.fromkeys([path, *(page.parent.filehandle.path for page in pages)]))


def _with_tags(image: Image, tiff: Any, page: Any) -> Image:
    """Add the resolution tags, and what ImageJ keeps in its description."""
    image = replace(image, inverted=page.photometric == 0)
    steps = {axis: _pixel_size(page, axis) for axis in "YX"}
    imagej = tiff.imagej_metadata or {}
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.resolutionunit)
    if "Z" in image.axes and "slices" in imagej and not imagej.keys() & {"spacing", "frames"}:
        image = replace(image, notes=(assumed_axis_note(image.axes, "Z"),))  # ImageJ's word for any page
    if "T" in image.axes:
        image = replace(image, frame_time=seconds(imagej.get("finterval"), imagej.get("tunit", "s")))
    if not unit:
        return image
    steps["Z"] = imagej.get("spacing", 1.0 if "slices" in imagej else None)  # ImageJ leaves out a step of 1
    units = {axis: imagej.get(f"{axis.lower()}unit", unit) for axis in "ZYX"}
    origin = {a: -imagej.get(f"{a.lower()}origin", 0) * (positive(steps[a]) or 0) + 0.0 for a in "ZYX"}
    return calibrated(image, steps, units, origin)


def _pixel_size(page: Any, axis: str) -> float | None:
    pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
    return float(f"{length / pixels:.9g}") if pixels else None

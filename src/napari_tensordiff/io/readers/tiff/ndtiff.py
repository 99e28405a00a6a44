"""NDTiff, as Pycro-Manager and Micro-Manager write it: an index file names the axes of every plane.

Each stage position, and each tile of a grid, is a series.
"""

import math
import struct
from array import array
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ...errors import COPY_AGAIN, check_length, check_planes, refusal
from ...image import Image
from ..request import Request, labelled
from .axes import named_axes
from .micromanager_planes import (
    Facts,
    complete_part,
    first_recorded,
    in_labelled_well,
    read_facts,
    summarised,
)
from .planes import PLACE, Planes

INDEX = "NDTiff.index"
#: By tifffile's letter, the axes along which an acquisition is several images.
_PLACES = {"R": "position", "M": "tile", "K": "row", "J": "column"}
_RGB, _EIGHT_BITS, _PIXEL_TYPES = 2, (0, 2), range(7)
_MOST_TAGS = 64  # in the directory of a plane


class Index(NamedTuple):
    """The index file, with a row in its arrays for each plane."""

    axes: tuple[str, ...]  #: the slowest first
    steps: np.ndarray  #: along each axis; labels are numbered as they first appear
    labels: dict[str, list[str]]  #: of the axes whose steps are text
    files: tuple[str, ...]
    places: np.ndarray
    facts: np.ndarray  #: the offset and length of the plane's JSON
    plane: tuple[int, ...]
    dtype: np.dtype
    notes: tuple[str, ...]


class Series(NamedTuple):
    """One position or tile."""

    name: str
    alias: str
    rows: np.ndarray  #: of its planes in the index


def read(request: Request, tiff: Any) -> Image:
    """Open one position or tile of the acquisition to which an open TIFF belongs."""
    index = request.once(INDEX, lambda: _index(request.path, tiff.byteorder))
    listed = request.once("positions", lambda: _series(index))
    names, aliases = [item.name for item in listed], [item.alias for item in listed]
    reached = [k for k, item in enumerate(listed) if item.rows.size]
    name, _, rows = listed[request.choose(names, aliases=aliases, distinct=reached)]
    if not rows.size:
        raise refusal(request.path, "no plane of this position was recorded", "choose another series")
    letters, grid = _grid(index, rows)
    recorded = np.asarray(grid >= 0)
    places = np.where(recorded, index.places[grid], np.zeros((), PLACE))
    pixels = Planes(request.path, index.files, places, index.plane, index.dtype)
    image = named_axes(request, [pixels], letters + "YXS"[: len(index.plane)])
    image = replace(image, files=(*_checked_files(index, rows), _index_path(request.path)))

    def facts_at(steps: Mapping[str, int]) -> Facts:
        first = first_recorded(recorded, image.axes, steps)
        return {} if first is None else _facts(index, int(grid[first]))

    summary = tiff.micromanager_metadata.get("Summary", {})
    if (channels := index.labels.get("channel")) and channels != summary.get("ChNames"):
        summary = summary | {"ChNames": channels, "ChColors": ()}
    image = complete_part(
        replace(image, notes=image.notes + index.notes), recorded, int(summary.get("Frames", 1))
    )
    image = in_labelled_well(summarised(image, summary, tiff.pages.first, facts_at), name)
    return replace(image, name=name) if len(names) > 1 else image


def _index_path(path: str) -> str:
    return str(Path(path).with_name(INDEX))


def _whole_entries(path: str) -> Iterator[tuple[Any, ...]]:
    """Yield the entries of the index file, up to one that is cut short. Older tifffile raises there."""
    with suppress(struct.error, ValueError):
        yield from tifffile.read_ndtiff_index(_index_path(path))


def _index(path: str, byte_order: str) -> Index:
    axes: list[str] = []
    labels: dict[str, dict[str, int]] = {}
    files: dict[str, int] = {}
    numbers, kinds = array("q"), set()
    for count, entry in enumerate(_whole_entries(path), start=1):
        steps, name, offset, width, height, kind, compression, facts, length, _ = entry
        check_planes(path, count)
        axes = axes if count > 1 else list(steps)
        if steps.keys() != set(axes):
            raise refusal(path, "its planes do not all have the same axes", "export them as OME-TIFF")
        for axis in axes:
            known = labels.setdefault(axis, {}) if isinstance(step := steps[axis], str) else None
            numbers.append(int(step) if known is None else known.setdefault(str(step), len(known)))
        numbers.extend((files.setdefault(name, len(files)), offset, facts, length))
        kinds.add(
            (height, width, kind == _RGB, kind in _EIGHT_BITS, kind in _PIXEL_TYPES and not compression)
        )
    if not kinds:
        raise refusal(path, f"truncated: its {INDEX} lists no plane", COPY_AGAIN)
    height, width, colour, narrow, plain = kinds.pop()
    if kinds or not plain:
        raise refusal(
            path, "its planes are compressed, or of several sizes or types", "export them as OME-TIFF"
        )
    table = np.reshape(numbers, (-1, len(axes) + 4))
    along = table[:, : len(axes)]
    check_planes(path, math.prod(int(column.max()) - int(column.min()) + 1 for column in along.T))
    order = np.argsort(np.abs(np.diff(along, axis=0)).sum(0), kind="stable")
    places = np.empty(len(table), PLACE)
    places["file"], places["offset"] = table[:, -4], table[:, -3]
    index = Index(
        tuple(axes[k] for k in order),
        along[:, order],
        {axis: list(known) for axis, known in labels.items()},
        tuple(str(Path(path).with_name(Path(name).name)) for name in files),
        places,
        table[:, -2:],
        (height, width, 3) if colour else (height, width),
        np.dtype(byte_order + ("u1" if narrow else "u2")),
        (),
    )
    note = f"Its {INDEX} ends before its planes do, so the later ones are left out; {COPY_AGAIN}."
    return index._replace(notes=(note,)) if _has_unlisted_planes(index) else index


def _plane_bytes(index: Index) -> int:
    return math.prod(index.plane) * index.dtype.itemsize


def _has_unlisted_planes(index: Index) -> bool:
    """Whether another page follows the last one that the index lists, in the same file or in the next."""
    last, first = Path(index.files[index.places["file"][-1]]), Path(index.files[0])
    if first.with_stem(f"{first.stem}_{len(index.files)}").is_file():
        return True
    end = max(int(index.places["offset"][-1]) + _plane_bytes(index), int(index.facts[-1].sum()))
    if not last.is_file() or last.stat().st_size < end + _plane_bytes(index):
        return False
    with last.open("rb") as file:
        file.seek(end)
        start = file.read(3)  # the number of tags, perhaps after a byte of padding
    return 0 < max(start.lstrip(b"\0")[:1] or b"\0") <= _MOST_TAGS


def _letter(axis: str) -> str:
    return tifffile.TIFF.AXES_CODES.get(axis.lower(), "Q")


def _series(index: Index) -> list[Series]:
    """List the positions and tiles.

    A numbered position that was skipped is listed too, to keep the numbering.
    """
    words = {axis: _PLACES[_letter(axis)] for axis in index.axes if _letter(axis) in _PLACES}
    axes = [axis for word in _PLACES.values() for axis in words if words[axis] == word]
    if not axes:
        return [Series("series 0", "", np.arange(len(index.steps)))]
    along = index.steps[:, [index.axes.index(axis) for axis in axes]]
    spots, owners, counts = np.unique(along, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(owners.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    rows = dict(zip(map(tuple, spots.tolist()), groups, strict=True))
    if list(words.values()) == ["position"] and np.ptp(along) < 100 * len(along):
        rows = {(k,): rows.get((k,), np.empty(0, int)) for k in range(along.min(), along.max() + 1)}
    listed = []
    for number, (spot, own) in enumerate(rows.items()):
        parts = []
        for axis, step in zip(axes, spot, strict=True):
            label = index.labels[axis][step] if axis in index.labels else None
            if words[axis] == "position" and label is None and own.size:
                label = _facts(index, int(own[0])).get("PositionName")
            plain = f"{words[axis]} {step if label is None else label}"
            parts.append(labelled(label, plain) if words[axis] == "position" else plain)
        listed.append(Series(" ".join(parts), f"position {number}" if len(rows) > 1 else "series 0", own))
    return listed


def _grid(index: Index, rows: np.ndarray) -> tuple[str, np.ndarray]:
    """The letters of the axes that vary within a series, and the row at each of their steps, or -1."""
    kept = [
        k for k, axis in enumerate(index.axes) if _letter(axis) not in _PLACES and np.ptp(index.steps[:, k])
    ]
    first, last = index.steps[:, kept].min(0), index.steps[:, kept].max(0)
    grid = np.full(last - first + 1, -1)
    grid.flat[
        np.ravel_multi_index(tuple((index.steps[rows][:, kept] - first).T), grid.shape) if kept else 0
    ] = rows if kept else rows[-1]
    return "".join(_letter(index.axes[k]) for k in kept), grid


def _checked_files(index: Index, rows: np.ndarray) -> list[str]:
    """The files that hold some planes, after checking that they hold them to their ends."""
    places = index.places[rows]
    used = np.unique(places["file"]).tolist()
    for number in used:
        end = int(places["offset"][places["file"] == number].max()) + _plane_bytes(index)
        check_length(index.files[number], Path(index.files[number]).stat().st_size, end)
    return [index.files[number] for number in used]


def _facts(index: Index, row: int) -> Facts:
    if not (path := Path(index.files[index.places["file"][row]])).is_file():
        return {}
    with path.open("rb") as file:
        return read_facts(file, *index.facts[row].tolist())

"""The numbers of a plot: original, result and expected error, along a line or along an axis of the image."""

import csv
import io
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...backend.threads import Progress
from ...io.image import Image
from ...io.units import length_symbol
from ...regions import Region, extent, region_of
from ..layers.drawings import Area, Line
from ..state.pixels import error_pixels, result_pixels, why_no_error
from ..state.request import Request

AXIS_TITLES = {"T": "Time", "C": "Channels", "Z": "Depth"}

#: A line is computed in boxes around this many of its samples, and has at most this many samples.
_SAMPLES_AT_ONCE, _MOST_SAMPLES = 256, 20_000
#: Along an axis: the pixels of one batch, and of all. Each step counts as at least a small tile.
_PIXELS_AT_ONCE, _MOST_PIXELS, _LEAST_PIXELS = 1 << 22, 1 << 26, 128**2
#: More channels than this are not plotted together, only the one on the screen.
_MOST_SERIES = 8


class Traces(NamedTuple):
    """The plotted numbers. The arrays have a row for each sample and a column for each series."""

    label: str  #: of the positions
    positions: np.ndarray
    columns: dict[str, Sequence[Any]]  #: what else tells the samples apart, for the CSV
    names: list[str]  #: of the series
    original: np.ndarray
    result: np.ndarray
    error: np.ndarray | None  #: root mean square; for the mean of an area, an upper bound
    note: str

    def csv(self) -> str:
        kinds = {"original": self.original, "result": self.result, "expected error": self.error}
        table = {self.label: self.positions, **self.columns}
        columns: list[tuple[str, Any]] = [*table.items()]
        for k, name in enumerate(self.names):
            columns += [
                (f"{kind} {name}".strip(), each[:, k]) for kind, each in kinds.items() if each is not None
            ]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(title for title, _ in columns)
        writer.writerows(map(_cell, row) for row in zip(*(values for _, values in columns), strict=True))
        return text.getvalue()


def _cell(value: Any) -> str:
    """Format a CSV cell. Text that a spreadsheet would take for a formula gets an apostrophe."""
    if isinstance(value, str):
        return "'" * value.startswith(("=", "+", "-", "@")) + value
    return f"{value:.9g}"


class Probe(NamedTuple):
    """Where a plot is taken."""

    figure: Line | Area
    at: tuple[int, ...]  #: the slice on the screen, in the axes of the subject's layers
    letter: str = ""  #: of the axis along which an area is followed

    def key(self, axes: str) -> tuple[Any, ...]:
        """Return a value that is equal for probes with the same numbers. `axes` are the layers'."""
        if isinstance(self.figure, Line):
            free, shape = [axes[k] for k in self.figure.plane], self.figure.vertices.tobytes()
        else:
            free, shape = [*self.figure.box, self.letter], np.packbits(self.figure.mask).tobytes()
            free.append(str(self.figure.box))
        return free, shape, [i for letter, i in zip(axes, self.at, strict=False) if letter not in free]


#: A box of the image, and what makes rows of samples of its pixels.
_Piece = tuple[Region, Callable[[np.ndarray], np.ndarray]]


def traces(request: Request, layers: tuple[Any, ...], probe: Probe, progress: Progress) -> Traces:
    """Compute a plot from the pixels around the probe. `layers` hold the result if it was applied."""
    image = request.subject.image
    bounds, box = request.region or region_of(image.shape), _slice_on_screen(request, probe)
    if isinstance(probe.figure, Line):
        plane = [
            k + (k >= axis) if (axis := request.subject.channel_axis) is not None else k
            for k in probe.figure.plane
        ]
        head, pieces, note = _along_line(image, probe.figure.vertices, plane, box, bounds)
    else:
        head, pieces, note = _along_axis(request, probe.figure, probe.letter, box, bounds)

    def rows(pixels: Any) -> np.ndarray:
        parts = []
        for region, reduce in pieces:
            progress(0, 1)
            parts.append(reduce(np.asarray(pixels[region], np.float64)))
        return np.concatenate(parts)

    original, result = rows(image.pixels), rows(result_pixels(request, layers, progress))
    reason = why_no_error(request)
    error = None if reason else rows(error_pixels(request, progress))
    averaged = isinstance(probe.figure, Area) and probe.figure.mask.sum() > 1
    band = (
        "The band is ± the expected error"
        + " of one pixel; that of the mean is smaller" * bool(averaged)
        + "."
    )
    names = _series_names(request, box, probe.letter)
    label, positions, columns = head
    return Traces(
        label,
        positions,
        columns,
        names,
        original,
        result,
        error,
        " ".join(filter(None, [note, reason or band])),
    )


def _slice_on_screen(request: Request, probe: Probe) -> list[slice]:
    """Return the box of the current slice, with all colours and all channels that are layers."""
    subject, image = request.subject, request.subject.image
    at = [*probe.at, 0][: len(subject.in_layers(region_of(image.shape)))]
    box = list(subject.in_image(tuple(slice(i, i + 1) for i in at)))
    for k, part in enumerate(request.region or region_of(image.shape)):
        if image.axes[k] == "S":
            box[k] = slice(0, min(part.stop, 3))
        elif k == subject.channel_axis:
            box[k] = slice(part.start, min(part.stop, part.start + _MOST_SERIES))
    return box


def _series_names(request: Request, box: list[slice], letter: str) -> list[str]:
    names = [""]
    for axis, part in zip(request.subject.image.axes, box, strict=True):
        if axis == "S" and part.stop > 1:
            names = [
                f"{name} {colour}".strip() for name in names for colour in ("red", "green", "blue")[part]
            ]
        elif axis == "C" != letter and request.subject.image.sizes["C"] > 1:
            names = [f"{name} {own}".strip() for name in names for own in request.subject.channel_names[part]]
    return names


def _check_inside(box: Sequence[slice], bounds: Region, free: Sequence[int]) -> None:
    for k, (part, limit) in enumerate(zip(box, bounds, strict=True)):
        if k not in free and not limit.start <= part.start < part.stop <= limit.stop:
            raise ValueError("The drawing or this slice lies outside of the result.")


def _along_line(
    image: Image, vertices: np.ndarray, plane: list[int], box: list[slice], bounds: Region
) -> tuple[tuple[Any, ...], list[_Piece], str]:
    """Plan the sampling of a line: the nearest pixel at each step, without interpolation."""
    _check_inside(box, bounds, plane)
    counts = [math.ceil(np.abs(b - a).max() - 1e-6) for a, b in pairwise(vertices)]
    if sum(counts) > _MOST_SAMPLES:
        raise ValueError(f"The line is over {_MOST_SAMPLES:,} pixels long; draw a shorter one.")
    legs = (np.linspace(a, b, n + 1)[1:] for (a, b), n in zip(pairwise(vertices), counts, strict=True))
    points = np.vstack([vertices[:1], *legs])
    spacing = image.by_axis(image.spacing)
    physical = bool(image.unit) and all(image.axes[k] in spacing for k in plane)
    steps = [spacing[image.axes[k]] if physical else 1 for k in plane]
    distance = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0) * steps, axis=1))]
    pixels = np.rint(points).astype(int)
    inside = np.all(
        [(bounds[k].start <= i) & (i < bounds[k].stop) for k, i in zip(plane, pixels.T, strict=True)], 0
    )
    if not inside.any():
        raise ValueError("The line lies outside of the result.")
    pixels = pixels[inside]

    def piece(part: np.ndarray) -> _Piece:
        low, region = part.min(axis=0), list(box)
        for k, start, last in zip(plane, low, part.max(axis=0), strict=True):
            region[k] = slice(int(start), int(last) + 1)
        return tuple(region), lambda block: np.moveaxis(block, plane, (0, 1))[tuple((part - low).T)].reshape(
            len(part), -1
        )

    pieces = [piece(pixels[k : k + _SAMPLES_AT_ONCE]) for k in range(0, len(pixels), _SAMPLES_AT_ONCE)]
    label = f"Distance ({length_symbol(image.unit) if physical and image.unit else 'pixels'})"
    columns = {image.axes[k]: indices for k, indices in zip(plane, pixels.T, strict=True)}
    return (label, distance[inside], columns), pieces, ""


def _along_axis(
    request: Request, area: Area, letter: str, box: list[slice], bounds: Region
) -> tuple[tuple[Any, ...], list[_Piece], str]:
    """Plan the area's mean at each step of an axis. A long axis is cut around the current step."""
    image = request.subject.image
    axis, plane = image.axes.index(letter), tuple(image.axes.index(each) for each in area.box)
    box = [area.box.get(each, part) for each, part in zip(image.axes, box, strict=True)]
    _check_inside(box, bounds, [axis])
    mask, whole = area.mask_for(image.axes), bounds[axis]
    cost = max(area.mask.size, _LEAST_PIXELS)
    count = min(whole.stop - whole.start, max(_MOST_PIXELS // cost, 1))
    start = min(max(box[axis].start - count // 2, whole.start), whole.stop - count)
    steps = range(start, start + count)

    def mean(block: np.ndarray) -> np.ndarray:
        counted = mask & np.isfinite(block)
        total, number = (
            each.sum(axis=plane, keepdims=True) for each in (np.where(counted, block, 0), counted)
        )
        means = np.where(number > 0, total / np.maximum(number, 1), np.nan)
        return np.moveaxis(means, axis, 0).reshape(block.shape[axis], -1)

    def batches() -> Iterator[Region]:
        size = max(_PIXELS_AT_ONCE // math.prod(extent((*box[:axis], *box[axis + 1 :]))), 1)
        for first in steps[::size]:
            yield (*box[:axis], slice(first, min(first + size, steps.stop)), *box[axis + 1 :])

    pixels = int(area.mask.sum())
    note = f"Mean of {pixels:,} pixels." * (pixels > 1)
    note += f" Only steps {start} to {steps[-1]} are taken." * (count < whole.stop - whole.start)
    return _positions(request, letter, steps), [(region, mean) for region in batches()], note.strip()


def _positions(request: Request, letter: str, steps: range) -> tuple[str, np.ndarray, dict[str, Any]]:
    image, numbers = request.subject.image, np.array(steps)
    if letter == "C":
        names = (
            {"Name": request.subject.channel_names[steps.start : steps.stop]} if image.channel_names else {}
        )
        emission = [pair[1] for pair in image.channel_wavelengths or ()]
        if emission and all(emission) and (np.diff(np.array(emission, float)) > 0).all():
            return "Emission (nm)", np.array(emission)[numbers], {"C": numbers, **names}
        return "Channel", numbers, names
    if letter == "T" and image.timestamps:
        return "Time (s)", np.array(image.timestamps)[numbers], {"T": numbers}
    if letter == "T" and image.frame_time:
        return "Time (s)", numbers * image.frame_time, {"T": numbers}
    if letter == "Z" and image.unit and image.spacing:
        return (
            f"Depth ({length_symbol(image.unit)})",
            numbers * image.by_axis(image.spacing)["Z"],
            {"Z": numbers},
        )
    return "Frame" if letter == "T" else "Slice", numbers, {}

"""DICOM frames, from one file or many, put together into volumes and sequences."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import refusal
from ...image import Image
from ...pixels import Stacked
from ...record import Record, find_record, restore
from ..geometry import calibrated, shear_notes
from ..request import Request, assumed_axis_note
from ..timing import timed
from .frames import Frame, read_frames
from .measures import Place
from .tags import RECORD_CREATOR, RECORD_ELEMENT, RECORD_GROUP, load_dataset, private_value

_SAME_PLACE = 1e-2  # millimetres
_SAME_DIRECTION = 1e-2
_EVEN_STEPS = 0.05
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def read(request: Request) -> Image:
    """Open one file."""
    return read_files(request, [request.path])


def read_files(request: Request, paths: Sequence[str]) -> Image:
    """Open one of the series that some files hold."""
    series = _group([frame for path in paths for frame in read_frames(path)])
    details = [f"{len(s)} x {s[0].pixels.shape} {s[0].description}".strip() for s in series]
    frames = series[request.choose([s[0].title for s in series], details)]
    places = [frame.place for frame in frames if frame.place]
    placed = len(places) == len(frames)
    image = _by_position(request.path, frames, places) if placed else _by_number(request.path, frames)
    image = replace(
        image,
        name=frames[0].title,
        inverted=frames[0].inverted,
        window=frames[len(frames) // 2].window,
        files=tuple(dict.fromkeys(frame.pixels.path for frame in frames)),
        notes=image.notes + _doubts(frames),
    )
    return restore(image, _record(frames[0].pixels.path))


def _record(path: str) -> Record:
    with warnings.catch_warnings(action="ignore"):
        return find_record(private_value(load_dataset(path), RECORD_GROUP, RECORD_CREATOR, RECORD_ELEMENT))


def _doubts(frames: list[Frame]) -> tuple[str, ...]:
    notes = dict.fromkeys(note for frame in frames for note in frame.notes + frame.spacing.notes)
    steps = np.array([frame.spacing.steps for frame in frames if frame.spacing.steps])
    if steps.size and not np.allclose(steps, steps[0], rtol=0.01):
        return (
            *notes,
            "Its frames have pixels of different sizes, and are not resampled; check the spacing.",
        )
    return tuple(notes)


def _group(frames: list[Frame]) -> list[list[Frame]]:
    """Split by series, and within one by size and direction, which sets a localiser apart."""
    groups: dict[tuple, list[Frame]] = defaultdict(list)
    directions: list[np.ndarray] = []
    for frame in sorted(frames, key=lambda frame: frame.order):
        own = np.array(frame.place.orientation if frame.place else (0,) * 6)
        near = (i for i, known in enumerate(directions) if abs(known - own).max() < _SAME_DIRECTION)
        direction = next(near, len(directions))
        if direction == len(directions):
            directions.append(own)
        groups[frame.series, frame.pixels.shape, direction].append(frame)
    return sorted(groups.values(), key=lambda group: (len(group[0].title), group[0].title, group[0].series))


def _stack(path: str, frames: Sequence[Frame], leading: dict[str, int], step: float | None) -> Image:
    leading = {axis: size for axis, size in leading.items() if size > 1}
    first = frames[0]
    pixels = Stacked(path, [frame.pixels for frame in frames], list(leading.values()))
    image = Image(pixels if leading else first.pixels, "".join(leading) + "YXS"[: first.pixels.ndim])
    planes = [(frame.pixels.path, frame.index, frame.tile) for frame in frames]
    image = replace(image, header={"dicom": {"shape": image.shape, "planes": planes}})
    image = timed(image, _stamps(frames[:: leading.get("Z", 1)]), first.frame_time)
    steps, unit, _ = first.spacing
    if not steps:
        return image
    return calibrated(image, dict(zip("ZYX", (step if unit else None, *steps), strict=True)), unit)


def _stamps(frames: Sequence[Frame]) -> np.ndarray:
    """The times of some frames since the first, by the first clock that moves on from each to the next."""
    clocks = np.array([frame.clocks for frame in frames], float).T
    running = (clock for clock in clocks if (np.diff(clock) > 0).all())
    return next((np.round(clock - clock[0], 6) for clock in running), np.empty(0))


def _by_number(path: str, frames: list[Frame]) -> Image:
    """Frames that do not say where they are."""
    first = frames[0]
    image = _stack(path, frames, {first.along or "Z": len(frames)}, first.slice_step)
    if first.along or "Z" not in image.axes:
        return image
    return replace(image, notes=(assumed_axis_note(image.axes, "Z"), *image.notes))


def _by_position(path: str, frames: list[Frame], located: list[Place]) -> Image:
    """Order frames along their normal. Those at one place are its time points."""
    along_row, along_column = np.reshape(located[0].orientation, (2, 3))
    normal, corners = located[0].normal, np.array([place.position for place in located])
    heights = corners @ normal
    order = np.argsort(heights)
    places = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE) + 1)
    if len({len(place) for place in places}) > 1:
        cause = "some slice positions have more frames than others"
        raise refusal(path, cause, "remove the duplicate files or add the missing ones")
    grid = np.sort(places).T  # time by depth; `frames` is in order of acquisition
    steps = np.diff(heights[grid[0]])
    step = round(float(steps.mean()), 6) if steps.size else frames[0].slice_step or 1.0
    image = _stack(path, [frames[i] for i in grid.flat], dict(zip("TZ", grid.shape, strict=True)), step)
    notes = image.notes + _uneven(heights[grid[0]])
    if len(grid) > 1:
        other = image.axes.replace("T", "C")
        notes += (f"Frames at one position are taken as time; pass --axes {other} for channels.",)
    spacing, unit, _ = frames[0].spacing
    if not (spacing and unit):
        return replace(image, notes=notes)
    first, last = corners[grid[0, [0, -1]]]
    across = (last - first) / steps.size if steps.size else normal * step  # sheared if the gantry was tilted
    directions = np.array([along_row * spacing[1], along_column * spacing[0], across])
    affine = np.eye(4)
    affine[:3] = np.transpose([*directions, first])
    notes += shear_notes(directions)
    return replace(image, notes=notes, affine=_LPS_TO_RAS @ affine if located[0].in_patient else None)


def _uneven(heights: np.ndarray) -> tuple[str, ...]:
    steps = np.diff(heights)
    if not steps.size or np.ptp(steps) <= _EVEN_STEPS * np.median(steps):
        return ()
    return (
        f"Slices are {steps.min():g} to {steps.max():g} mm apart, the widest gap after "
        f"{heights[steps.argmax()]:g} mm, so files may be missing. The mean step is used; "
        "pass --spacing to set it.",
    )

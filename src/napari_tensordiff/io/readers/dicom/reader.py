"""DICOM frames, from one file or many, put together into volumes and sequences."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import refusal
from ...image import Image
from ...pixels import Stacked
from ...record import Record, find_record, restore
from ..geometry import calibrated, shear_notes
from ..request import Request, assumed_axis_note
from ..same_scene import CHANNELS, diffusion_names, echo_names, marked
from ..timing import past_midnight, timed
from .frames import Frame, read_frames
from .measures import Place
from .tags import RECORD_CREATOR, RECORD_ELEMENT, RECORD_GROUP, load_dataset, private_value

_SAME_PLACE = 1e-2  # millimetres
_SAME_DIRECTION = 1e-2
_EVEN_STEPS = 0.05
_SAME_B_VALUE = 50  # s/mm²: imaging gradients make a volume's slices differ a little
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


class Series(NamedTuple):
    """Frames that make one image, in order of acquisition."""

    frames: list[Frame]
    as_channels: bool = False  #: whether its diffusion volumes or echoes lie along C


class Contrasts(NamedTuple):
    """The diffusion volumes or echoes of a series."""

    kind: str
    names: tuple[str, ...]
    grid: np.ndarray  #: the number of the frame at each time, contrast and depth


def read(request: Request) -> Image:
    """Open one file."""
    return read_files(request, [request.path])


def read_files(request: Request, paths: Sequence[str]) -> Image:
    """Open one of the series that some files hold."""
    offered = request.once(("dicom", len(paths)), lambda: _series(paths))
    details = [
        f"{len(s.frames)} x {s.frames[0].pixels.shape} {s.frames[0].description}".strip() for s in offered
    ]
    names = [item.frames[0].title + f" {CHANNELS}" * item.as_channels for item in offered]
    descriptions = ["" if item.as_channels else item.frames[0].description for item in offered]
    distinct = [k for k, item in enumerate(offered) if not item.as_channels]
    chosen = offered[request.choose(names, details, aliases=descriptions, distinct=distinct)]
    frames = chosen.frames
    image = _by_position(request.path, chosen) if _is_placed(frames) else _by_number(request.path, frames)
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


def _series(paths: Sequence[str]) -> list[Series]:
    """Every series as it is stored, and after them those that can also be had with contrasts as channels."""
    groups = _group([frame for path in paths for frame in read_frames(path)])
    weighted = (frames for frames in groups if _is_placed(frames) and _contrasts(frames, _grid(frames)))
    return [*map(Series, groups), *(Series(frames, as_channels=True) for frames in weighted)]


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
    image = timed(image, _stamps(frames[:: len(frames) // leading.get("T", len(frames))]), first.frame_time)
    steps, unit, _ = first.spacing
    if not steps:
        return image
    return calibrated(image, dict(zip("ZYX", (step if unit else None, *steps), strict=True)), unit)


def _stamps(frames: Sequence[Frame]) -> np.ndarray:
    """Return the seconds since the first frame, from the first of the time tags that rises throughout."""
    clocks = np.array([frame.clocks for frame in frames], float).T
    running = (clock for clock in map(past_midnight, clocks) if (np.diff(clock) > 0).all())
    return next((np.round(clock - clock[0], 6) for clock in running), np.empty(0))


def _by_number(path: str, frames: list[Frame]) -> Image:
    """Stack frames that have no position, in the order of their numbers."""
    first = frames[0]
    image = _stack(path, frames, {first.along or "Z": len(frames)}, first.slice_step)
    if first.along or "Z" not in image.axes:
        return image
    return replace(image, notes=(assumed_axis_note(image.axes, "Z"), *image.notes))


def _is_placed(frames: list[Frame]) -> bool:
    return all(frame.place for frame in frames)


def _places(frames: list[Frame]) -> list[Place]:
    return [frame.place for frame in frames if frame.place]


def _grid(frames: list[Frame]) -> np.ndarray | None:
    """The number of the frame at each repetition and depth, or None if some depths have more than others."""
    located = _places(frames)
    heights = np.array([place.position for place in located]) @ located[0].normal
    order = np.argsort(heights)
    depths = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE) + 1)
    return np.sort(depths).T if len({len(depth) for depth in depths}) == 1 else None


def _contrasts(frames: list[Frame], grid: np.ndarray | None) -> Contrasts | None:
    """Tell what the repetitions in a `_grid` are, if they are not just time."""
    if grid is None or len(grid) < 2:
        return None
    if any(frame.contrast.diffusion for frame in frames):
        b_values = np.array([frame.contrast.b_value or 0 for frame in frames])[grid]
        if np.ptp(b_values, axis=1).max() > _SAME_B_VALUE:  # the slices are not numbered alike
            grid = np.take_along_axis(grid, np.argsort(b_values, axis=0, kind="stable"), 0)
        names = diffusion_names([frames[k].contrast.b_value for k in grid[:, 0]])
        return Contrasts("diffusion volumes", names, grid[np.newaxis])
    times = np.array([frame.contrast.echo_time or 0 for frame in frames])[grid]
    echoes = np.unique(times)
    if len(echoes) < 2 or len(grid) % len(echoes):
        return None
    if (np.repeat(echoes, len(grid) // len(echoes)) != np.sort(times, axis=0).T).any():
        return None
    by_echo = np.take_along_axis(grid, np.argsort(times, axis=0, kind="stable"), 0)
    return Contrasts(
        "echoes", echo_names(echoes.tolist()), by_echo.reshape(len(echoes), -1, grid.shape[1]).swapaxes(0, 1)
    )


def _by_position(path: str, series: Series) -> Image:
    """Order frames along their normal. Those at one place are its time points, or its contrasts."""
    frames, located = series.frames, _places(series.frames)
    along_row, along_column = np.reshape(located[0].orientation, (2, 3))
    normal, corners = located[0].normal, np.array([place.position for place in located])
    heights = corners @ normal
    if (grid := _grid(frames)) is None:
        cause = "some slice positions have more frames than others"
        raise refusal(path, cause, "remove the duplicate files or add the missing ones")
    steps = np.diff(heights[grid[0]])
    step = round(float(steps.mean()), 6) if steps.size else frames[0].slice_step or 1.0
    image = _repeated(path, series, grid, step)
    notes = image.notes + _uneven(heights[grid[0]])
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


def _repeated(path: str, series: Series, grid: np.ndarray, step: float) -> Image:
    """Stack the frames of a `_grid`, and say what its repetitions are."""
    frames, contrasts = series.frames, _contrasts(series.frames, grid)

    def stacked(numbers: np.ndarray, axes: str) -> Image:
        return _stack(
            path, [frames[i] for i in numbers.flat], dict(zip(axes, numbers.shape, strict=True)), step
        )

    if contrasts is None:
        image = stacked(grid, "TZ")
        other = image.axes.replace("T", "C")
        note = f"Frames at one position are taken as time; pass --axes {other} for channels."
        return replace(image, notes=image.notes + (note,) * (len(grid) > 1))
    if series.as_channels:
        return replace(stacked(contrasts.grid, "TCZ"), channel_names=contrasts.names, same_scene_axis="C")
    if (
        len({tuple(frames[i].contrast.echo_time for i in depth) for depth in grid.T}) > 1
        or contrasts.kind != "echoes"
    ):
        grid = contrasts.grid.reshape(grid.shape)  # so that no volume mixes contrasts
    image, other = stacked(grid, "TZ"), f"{frames[0].title} {CHANNELS}"
    if len(contrasts.grid) == 1:
        return marked(image, contrasts.kind, other)
    note = f"Its time axis runs through both echoes and repetitions; the series {other!r} sorts them apart."
    return replace(image, notes=(*image.notes, note))


def _uneven(heights: np.ndarray) -> tuple[str, ...]:
    steps = np.diff(heights)
    if not steps.size or np.ptp(steps) <= _EVEN_STEPS * np.median(steps):
        return ()
    return (
        f"Slices are {steps.min():g} to {steps.max():g} mm apart, the widest gap after "
        f"{heights[steps.argmax()]:g} mm, so files may be missing. The mean step is used; "
        "pass --spacing to set it.",
    )

"""DICOM frames, from one file or many, put together into volumes and sequences."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import refusal
from ..image import Image
from ..pixels import Stacked
from .dicom_frames import Frame, read_frames
from .geometry import calibrated
from .request import Request, assumed_axis_note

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
    placed = not frames[0].cine and all(frame.position and frame.orientation for frame in frames)
    image = _by_position(request.path, frames) if placed else _by_number(request.path, frames)
    return replace(
        image,
        name=frames[0].title,
        inverted=frames[0].inverted,
        frame_time=frames[0].frame_time if "T" in image.axes else None,
        files=tuple(dict.fromkeys(frame.pixels.path for frame in frames)),
    )


def _group(frames: list[Frame]) -> list[list[Frame]]:
    """Split by series, and within one by size and direction, which sets a localiser apart."""
    groups: dict[tuple, list[Frame]] = defaultdict(list)
    directions: list[np.ndarray] = []
    for frame in sorted(frames, key=lambda frame: frame.order):
        own = np.array(frame.orientation or (0,) * 6)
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
    if not first.pixel_spacing:
        return image
    return calibrated(image, dict(zip("ZYX", (step, *first.pixel_spacing), strict=True)), "mm")


def _by_number(path: str, frames: list[Frame]) -> Image:
    """Frames that do not say where they are."""
    first = frames[0]
    image = _stack(path, frames, {"T" if first.cine else "Z": len(frames)}, first.slice_step)
    if "Z" not in image.axes:
        return image
    return replace(image, notes=(assumed_axis_note(image.axes, "Z"), *image.notes))


def _by_position(path: str, frames: list[Frame]) -> Image:
    """Order frames along their normal. Those at one place are its time points."""
    along_row, along_column = np.reshape(frames[0].orientation or (), (2, 3))
    normal = np.cross(along_row, along_column)
    heights = np.array([frame.position for frame in frames]) @ normal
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
    if not frames[0].pixel_spacing:
        return replace(image, notes=notes)
    first, last = (np.array(frames[i].position) for i in grid[0, [0, -1]])
    across = (last - first) / steps.size if steps.size else normal * step  # sheared if the gantry was tilted
    height, width = frames[0].pixel_spacing
    affine = np.eye(4)
    affine[:3] = np.transpose([along_row * width, along_column * height, across, first])
    return replace(image, notes=notes, affine=_LPS_TO_RAS @ affine)


def _uneven(heights: np.ndarray) -> tuple[str, ...]:
    steps = np.diff(heights)
    if not steps.size or np.ptp(steps) <= _EVEN_STEPS * np.median(steps):
        return ()
    return (
        f"Slices are {steps.min():g} to {steps.max():g} mm apart, the widest gap after "
        f"{heights[steps.argmax()]:g} mm, so files may be missing. The mean step is used; "
        "pass --spacing to set it.",
    )

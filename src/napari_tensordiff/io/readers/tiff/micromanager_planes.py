"""What Micro-Manager and Pycro-Manager say of an acquisition: in its summary, and beside each plane."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from io import BufferedReader
from typing import Any

import numpy as np

from ...image import Image
from ...pixels import Picked
from ...units import positive, seconds
from ..channels import Channel, color_of, with_channels
from ..geometry import at_stage, calibrated, in_well
from ..timing import cut_short_note, timed, unrecorded_note
from .dialects import with_resolution

Facts = dict[str, Any]
#: Gives the facts of the first recorded plane at some steps, by axis letter. They are empty if there is none.
FactsAt = Callable[[Mapping[str, int]], Facts]
_LONGEST_FACTS = 1 << 24
_MOST_STAMPS = 20_000  # each takes a read of its own; a longer film gets only its mean frame time
_EVEN_STEPS = 0.05


def read_facts(file: BufferedReader, offset: int, length: int) -> Facts:
    """Parse the JSON of one plane. It is empty if that is missing or damaged."""
    file.seek(offset)
    try:
        facts = json.loads(
            file.read(min(max(length, 0), _LONGEST_FACTS)).rstrip(b"\0 ").decode(errors="replace")
        )
    except ValueError, RecursionError:
        return {}
    return facts if isinstance(facts, dict) else {}


def first_recorded(recorded: np.ndarray, axes: str, steps: Mapping[str, int]) -> tuple[int, ...] | None:
    """The index of the first recorded plane at some steps, by axis letter."""
    box = tuple(
        slice(steps[a], steps[a] + 1) if a in steps else slice(0, None) for a in axes[: recorded.ndim]
    )
    if not (part := recorded[box]).any():
        return None
    return tuple(
        int(k + s.start) for k, s in zip(np.unravel_index(part.argmax(), part.shape), box, strict=True)
    )


def complete_part(image: Image, recorded: np.ndarray, planned: int) -> Image:
    """Leave out the time points that an acquisition did not finish, and note the planes that it skipped.

    `recorded` is a mask along the image's leading axes, and `planned` the number of time points.
    """
    notes = image.notes
    if "T" in image.axes[: recorded.ndim]:
        axis = image.axes.index("T")
        counts = np.moveaxis(recorded, axis, 0).reshape(recorded.shape[axis], -1).sum(1)
        reached = int(np.flatnonzero(counts).max(initial=0))
        kept = max(1, reached + int(counts[reached] >= counts[:reached].min(initial=counts.max())))
        recorded = recorded.take(range(kept), axis)
        image = replace(image, pixels=Picked(image.pixels, {axis: slice(kept)}))
        planned = max(planned, len(counts))
    if image.sizes.get("T", 1) < planned:
        notes += (cut_short_note(image.sizes.get("T", 1), planned, "time points"),)
    if not recorded.all():
        notes += (unrecorded_note(int(recorded.size - recorded.sum()), recorded.size),)
    return replace(image, notes=notes)


def summarised(image: Image, summary: Facts, page: Any, facts_at: FactsAt) -> Image:
    """Add geometry, channels and times. What the planes recorded goes before what the summary planned."""
    first, plane = facts_at({}), with_resolution(image, page)
    centimetres = plane.by_axis(plane.spacing) if plane.unit == "centimeter" else {}
    size = positive(first.get("PixelSizeUm")) or positive(summary.get("PixelSize_um"))
    if size := size or float(f"{centimetres.get('X', 0) * 1e4:.9g}"):
        depth, notes = _z_step(image, summary, facts_at)
        image = calibrated(
            replace(image, notes=image.notes + notes), {"Z": depth, "Y": size, "X": size}, "um"
        )
    names = summary.get("ChNames", ())
    colors = [color_of((int(argb) % 2**24).to_bytes(3, "big")) for argb in summary.get("ChColors", ())]
    image = with_channels(
        at_stage(image, stage_of(first)),
        list(map(Channel, names, colors + [None] * len(names), strict=False)),
    )
    return _timed(image, seconds(summary.get("Interval_ms"), "ms"), facts_at)


def in_labelled_well(image: Image, label: str) -> Image:
    """Record the well that a position's label names, as "B3-Site_0" of the plugin for plates does."""
    well, found, _ = label.partition("-Site_")
    return in_well(image, well) if found else image


def stage_of(facts: Facts) -> dict[str, float]:
    """Where the stage was, or else where it was sent, in micrometres."""
    places = {a: _number(facts, f"{a}PositionUm", f"{a}Position_um_Intended") for a in "ZYX"}
    return {axis: value for axis, value in places.items() if np.isfinite(value)}


def _number(facts: Facts, *names: str) -> float:
    """The first of some facts that is a number, or NaN. Micro-Manager 1 writes numbers as text."""
    for name in names:
        try:
            return float(facts[name])
        except KeyError, TypeError, ValueError:
            continue
    return np.nan


def _z_step(image: Image, summary: Facts, facts_at: FactsAt) -> tuple[float | None, tuple[str, ...]]:
    """The step between slices, and a note if they are uneven. The focus is read back with some jitter."""
    if (planned := positive(summary.get("z-step_um"))) or "Z" not in image.axes:
        return planned, ()
    slices = (facts_at({"Z": z}) for z in range(image.sizes["Z"]))
    steps = np.diff([_number(facts, "ZPosition_um_Intended", "ZPositionUm") for facts in slices])
    if not (steps := steps[np.isfinite(steps)]).size:
        return None, ()
    note = "Its slices are unevenly spaced, so their mean step is used; pass --spacing to set it."
    return positive(f"{steps.mean():.6g}"), (note,) * bool(np.ptp(steps) > _EVEN_STEPS * abs(steps.mean()))


def _timed(image: Image, interval: float | None, facts_at: FactsAt) -> Image:
    count = image.sizes.get("T", 1)
    sampled = range(count) if count <= _MOST_STAMPS else (0, count - 1)
    stamps = [_number(facts_at({"T": time}), "ElapsedTime-ms") / 1e3 for time in sampled]
    if count > _MOST_STAMPS:
        return timed(image, step=positive(f"{(stamps[1] - stamps[0]) / (count - 1):.9g}") or interval)
    return timed(image, stamps, interval)

"""The description of an OME-Zarr image, in versions 0.1 to 0.6."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .channels import Channel, hex_color

_LATEST = (0, 6)
Entry = dict[str, Any]


def version_notes(ome: Entry) -> tuple[str, ...]:
    """A note if the store is of a later version, or holds more than is read."""
    multiscales = ome["multiscales"]
    version = str(ome.get("version") or multiscales[0].get("version") or "")
    notes = []
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > _LATEST:
        notes.append(f"It is OME-Zarr {version}, and is read as if it were 0.6; check its axes and spacing.")
    if len(multiscales) > 1:
        notes.append(f"Only the first of its {len(multiscales)} multiscale images is read.")
    return tuple(notes)


def axis_entries(multiscale: Entry) -> list[Entry]:
    """From 0.6 on, the axes are those of the coordinate system into which the levels are mapped."""
    axes = multiscale.get("axes", "tczyx")
    if systems := multiscale.get("coordinateSystems"):
        steps = multiscale["datasets"][0].get("coordinateTransformations")
        target = steps[0].get("output") if steps else None
        name = target.get("name") if isinstance(target, dict) else target
        axes = next((system for system in systems if system.get("name") == name), systems[0])["axes"]
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]


def transform(axes: str, multiscale: Entry) -> tuple[dict[str, float], dict[str, float], tuple[str, ...]]:
    """Scale and shift by axis, and notes on the transformations that are not applied.

    Up to 0.5, those of the whole multiscale follow the finest level's own. From 0.6 on they lead to
    further coordinate systems, with axes and units of their own.
    """
    own, shared = (
        holder.get("coordinateTransformations") or [] for holder in (multiscale["datasets"][0], multiscale)
    )
    further = shared if "coordinateSystems" in multiscale else []
    scale, shift, left = np.ones(len(axes)), np.zeros(len(axes)), [step["type"] for step in further]
    for step in _flattened(own if further else own + shared):
        if "scale" in step or "translation" in step:
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
        else:
            left.append(step["type"])
    kinds = ", ".join(sorted(set(left) - {"identity"}))
    note = f"Some of its transformations ({kinds}) are not applied; check the spacing, or pass --spacing."
    steps, starts = (dict(zip(axes, values.tolist(), strict=True)) for values in (scale, shift))
    return steps, starts, (note,) if kinds else ()


def _flattened(steps: list[Entry]) -> Iterator[Entry]:
    for step in steps:
        yield from _flattened(step["transformations"]) if step.get("type") == "sequence" else [step]


def channels(ome: Entry) -> list[Channel]:
    """Their labels and colours."""
    return [
        Channel(item.get("label"), hex_color(item.get("color")))
        for item in ome.get("omero", {}).get("channels", ())
    ]

"""The description of an OME-Zarr image, in versions 0.1 to 0.6."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..image import Image
from ..units import convert, length_unit
from .channels import Channel, hex_color
from .geometry import calibrated
from .request import axis_labels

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
    """Return the descriptions of the axes. From 0.6 on, they are in the levels' target coordinate system."""
    axes = multiscale.get("axes", "tczyx")
    if systems := multiscale.get("coordinateSystems"):
        steps = multiscale["datasets"][0].get("coordinateTransformations")
        name = _system_name(steps[0].get("output") if steps else None)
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


def in_scene(image: Image, root: Entry, path: str, multiscale: Entry) -> Image:
    """Move an image to where the scene of a 0.6 collection puts it. `path` leads to it from the `root`.

    The scene's transformations are followed from the image's own coordinates, through those of other images
    if need be. Anything but scales and shifts in the image's own axes and units gets a note.
    """
    scene = root.get("scene") or {}
    links = scene.get("coordinateTransformations") or []
    if not any(_place(link.get(end))[0] == path for link in links for end in ("input", "output")):
        return image
    levels = multiscale["datasets"][0].get("coordinateTransformations") or [{}]
    here, remaining = (path, _system_name(levels[0].get("output"))), list(links)
    steps: list[Entry] = []
    while link := next((item for item in remaining if _leaves(item, here)), None):
        remaining.remove(link)
        here, steps = _place(link.get("output")), [*steps, *_flattened([link])]
    arriving = [link.get("input") for link in links if _place(link.get("output")) == here]
    if not steps and arriving and all(_place(start)[0] for start in arriving):
        return image  # other images are placed relative to this one
    own = axis_entries(multiscale)
    systems = (system["axes"] for system in scene.get("coordinateSystems", ()) if system["name"] == here[1])
    target = own if here[0] else next(systems, own)
    alike = [axis.get("unit") for axis in target] == [axis.get("unit") for axis in own]
    if not steps or not alike or not all(_is_aligned(step, len(own)) for step in steps):
        note = "Its place in the scene is more than a scale and a shift, and is not applied."
        return replace(image, notes=(*image.notes, note))
    scale, shift = np.ones(len(own)), np.zeros(len(own))
    for step in steps:
        scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1) + step.get("translation", 0)
    spacing, origin, starts = image.by_axis(image.spacing), image.by_axis(image.origin), {}
    for entry, factor, moved in zip(own, scale.tolist(), shift.tolist(), strict=True):
        if (axis := axis_labels([entry["name"]], 1)) in spacing:
            spacing[axis] *= factor
            starts[axis] = origin.get(axis, 0) * factor + convert(
                moved, length_unit(entry.get("unit")), image.unit
            )
    return calibrated(image, spacing, image.unit, starts)


def _system_name(end: Any) -> str | None:
    return end.get("name") if isinstance(end, dict) else end


def _place(end: Any) -> tuple[str, str | None]:
    """The path and the name of the coordinate system at one end of a scene's transformation."""
    return (
        (str(end.get("path") or "").strip("/"), end.get("name"))
        if isinstance(end, dict)
        else (str(end), None)
    )


def _leaves(link: Entry, place: tuple[str, str | None]) -> bool:
    """Whether a transformation starts from a coordinate system."""
    path, name = _place(link.get("input"))
    return path == place[0] and name in (None, place[1])


def _is_aligned(step: Entry, ndim: int) -> bool:
    """Whether a transformation only shifts, or scales without mirroring."""
    kind = step.get("type")
    if kind not in ("scale", "translation"):
        return kind == "identity"
    return len(step.get(kind, ())) == ndim and (kind == "translation" or min(step[kind]) > 0)


def _flattened(steps: list[Entry]) -> Iterator[Entry]:
    for step in steps:
        yield from _flattened(step["transformations"]) if step.get("type") == "sequence" else [step]


def channels(ome: Entry) -> list[Channel]:
    """Return the label and the colour of each channel."""
    return [
        Channel(item.get("label"), hex_color(item.get("color")))
        for item in ome.get("omero", {}).get("channels", ())
    ]

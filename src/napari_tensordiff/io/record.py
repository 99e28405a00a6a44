"""The JSON that every output carries: the recipe, and the facts that some formats have no field for."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .image import STAGE, Image, spatial
from .pixels import Rearranged

KEY = "tensordiff"
VERSION = 3
#: The fields that earlier versions lack, with the values that they are given.
_ADDED_LATER: dict[str, Any] = {
    "origin": {},
    "stage": {},
    "channel_colors": [],
    "channel_wavelengths": [],
    "timestamps": [],
    "tilt_angles": [],
    "window": [],
    "same_scene_axis": None,
}
_LISTS = ("channel_names", "channel_colors", "channel_wavelengths", "timestamps", "tilt_angles", "window")
Record = dict[str, Any]


def make_record(image: Image, provenance: Mapping[str, Any] | None) -> Record:
    """Describe an output. The image's name and files are left out: they may name a patient."""
    return {
        "version": VERSION,
        "recipe": None if provenance is None else dict(provenance),
        "sizes": {axis: int(size) for axis, size in image.sizes.items()},
        "spacing": image.by_axis(image.spacing),
        "unit": image.unit,
        "frame_time": image.frame_time,
        "affine": None if image.affine is None else np.asarray(image.affine).tolist(),
        "inverted": bool(image.inverted),
        "origin": {axis: float(start) for axis, start in image.by_axis(image.origin).items()},
        "stage": image.header.get(STAGE, {}),
        "same_scene_axis": image.same_scene_axis,
        **{name: _plain(getattr(image, name) or ()) for name in _LISTS},
    }


def _plain(value: Any) -> Any:
    """Convert tuples and NumPy numbers to the lists and numbers that JSON takes."""
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def record_text(image: Image, provenance: Mapping[str, Any] | None) -> str:
    """The record as ASCII, for formats that store text."""
    return json.dumps({KEY: make_record(image, provenance)})


def find_record(holder: str | bytes | Mapping[str, Any] | None) -> Record:
    """The record in JSON text or in attributes; empty if they hold something else."""
    try:
        parsed = json.loads(holder) if isinstance(holder, str | bytes) else holder
    except ValueError, RecursionError:
        return {}
    record = parsed.get(KEY) if isinstance(parsed, Mapping) else None
    return _migrated(record) if isinstance(record, dict) else {}


def _migrated(record: Record) -> Record:
    """Bring a record of an earlier version into today's form."""
    return {**_ADDED_LATER, **record, "version": VERSION} if record.get("version") in (1, 2) else record


def is_result(image: Image) -> bool:
    """Whether an image was opened from one of this package's outputs, of whatever version."""
    return KEY in image.header


def recorded_sizes(record: Record) -> dict[str, int]:
    """The length of each axis of the image that was written."""
    return record.get("sizes", {}) if record.get("version") == VERSION else {}


def restore(image: Image, record: Record) -> Image:
    """Add what a record knows. The format's own fields win, since another program may have edited them."""
    if not record:
        return image
    image = replace(image, header={**image.header, KEY: {"version": record.get("version")}})
    if record.get("version") != VERSION:
        note = f"Its recipe has format version {record.get('version')}; upgrade napari-tensordiff to read it."
        return replace(image, notes=(*image.notes, note))
    image = replace(image, recipe=record.get("recipe"))
    sizes = recorded_sizes(record)
    if not sizes or any(sizes.get(axis, 1) != size for axis, size in image.sizes.items()):
        return image
    image = _with_recorded_spacing(_without_padding(image, sizes), record)
    if image.affine is None and record["affine"] and image.unit == record["unit"]:
        image = replace(image, affine=np.array(record["affine"], float))
    if image.origin is None and record["origin"] and image.unit == record["unit"]:
        image = replace(image, origin=tuple(record["origin"].get(axis, 0.0) for axis in spatial(image.axes)))
    lists: dict[str, Any] = {name: getattr(image, name) or _tuples(record[name]) or None for name in _LISTS}
    return replace(
        image,
        frame_time=image.frame_time or record["frame_time"],
        inverted=record["inverted"],
        same_scene_axis=image.same_scene_axis or record["same_scene_axis"],
        header={STAGE: record["stage"], **image.header} if record["stage"] else image.header,
        **lists,
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _without_padding(image: Image, sizes: dict[str, int]) -> Image:
    """Drop the axes of length one that the format forced on the image."""
    axes = "".join(axis for axis in image.axes if axis in sizes)
    if axes == image.axes:
        return image
    kept = [spatial(image.axes).index(axis) for axis in spatial(axes)]
    lengths: dict[str, Any] = {name: getattr(image, name) for name in ("spacing", "units", "origin")}
    lengths = {name: values and tuple(values[i] for i in kept) for name, values in lengths.items()}
    return replace(image, pixels=Rearranged(image.pixels, image.axes, axes), axes=axes, **lengths)


def _with_recorded_spacing(image: Image, record: Record) -> Image:
    """Restore the recorded spacing and unit, where the format has only rounded or filled them in."""
    steps = tuple(record["spacing"].get(axis, 1.0) for axis in spatial(image.axes))
    if image.spacing and not np.allclose(image.spacing, steps, rtol=1e-5, atol=0):
        return image
    units = (record["unit"],) * len(steps) if record["unit"] else None
    return replace(image, spacing=steps if record["spacing"] else None, units=units)

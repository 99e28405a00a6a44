"""Micro-Manager's image stacks, whose planes are found through an index in each file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import refusal
from ...image import Image
from ..geometry import at_stage
from . import ome_xml
from .files import TiffSet
from .micromanager_planes import (
    Facts,
    complete_part,
    first_recorded,
    in_labelled_well,
    read_facts,
    stage_of,
    summarised,
)
from .planes import Planes, directory

_POSITION, _POSITION_COLUMN = "R", 3  # tifffile's letter for it, and its place in a row of the index
_FACTS_TAG = 51123


def described(image: Image, found: TiffSet, planes: Planes, position: int) -> Image:
    """Leave out what an acquisition did not reach, and add its OME description or else its summary."""
    series, summary = found.series[0], found.tiff.micromanager_metadata.get("Summary", {})
    places = planes.places
    if _POSITION in series.axes:
        places = np.asarray(places.take(position, series.axes.index(_POSITION)))
    if not (recorded := np.asarray(places["offset"] > 0)).any():
        raise refusal(image.pixels.path, "no plane of this position was recorded", "choose another series")

    def facts_at(steps: Mapping[str, int]) -> Facts:
        if (index := first_recorded(recorded, image.axes, steps)) is None:
            return {}
        with Path(planes.files[places[index]["file"]]).open("rb") as file:
            length, offset = directory(file, int(places[index]["offset"])).get(_FACTS_TAG, (0, 0))
            return read_facts(file, offset, length)

    image = complete_part(image, recorded, int(summary.get("Frames", 1)))
    image = in_labelled_well(image, label_of(found, position))
    if found.ome is None or not found.ome_images:
        return summarised(image, summary, series.keyframe, facts_at)
    entry = found.ome_images[min(_in_acquisition(found, position), len(found.ome_images) - 1)]
    if len(parts := ome_xml.parts(found.files[0], found.ome, entry)) > 1:
        ome_xml.check_parts(parts)
    image = ome_xml.described(image, found.ome, entry, stopped=True)
    return image if image.origin else at_stage(image, stage_of(facts_at({})))


def _in_acquisition(found: TiffSet, position: int) -> int:
    """The number of a position among all. A file that is read alone need not hold the first."""
    if found.series[0].is_multifile:
        return position
    return position + int(found.tiff.micromanager_metadata["IndexMap"][:, _POSITION_COLUMN].min())


def label_of(found: TiffSet, position: int) -> str:
    """The name that the user gave a stage position, or "" if the file has none."""
    summary, number = found.tiff.micromanager_metadata.get("Summary", {}), _in_acquisition(found, position)
    listed: Any = summary.get("StagePositions") or summary.get("InitialPositionList")  # versions 2 and 1
    if isinstance(listed, list) and number < len(listed) and isinstance(listed[number], dict):
        return str(listed[number].get("Label") or "")
    labels = (entry.find("{*}StageLabel") for entry in found.ome_images[number : number + 1])
    return next((label.get("Name", "") for label in labels if label is not None), "")


def unrecorded_positions(found: TiffSet, planes: Planes) -> set[int]:
    """The positions that an acquisition never reached."""
    if (axis := found.series[0].axes.find(_POSITION)) < 0:
        return set()
    offsets = np.moveaxis(planes.places["offset"], axis, 0)
    return set(np.flatnonzero(~offsets.reshape(len(offsets), -1).any(1)).tolist())

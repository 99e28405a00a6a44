"""Micro-Manager's stacks and NDTiff, whose planes are found through an index."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import refusal
from ...image import Image
from ...pixels import Picked
from ...units import positive, seconds
from ..channels import Channel, color_of, with_channels
from ..geometry import calibrated
from ..timing import cut_short_note, timed, unrecorded_note
from . import ome_xml
from .dialects import with_resolution
from .files import TiffSet

_POSITION, _POSITION_COLUMN = "R", 3  # tifffile's letter for it, and its place in a row of the index


def described(image: Image, found: TiffSet, position: int) -> Image:
    """Leave out what an acquisition did not reach, and add its OME description or else its summary."""
    series, facts = found.series[0], found.tiff.micromanager_metadata
    summary = facts.get("Summary", {})
    image = _recorded(image, series, position, int(summary.get("Frames", 1)))
    if series.kind == "ndtiff":  # whose channels are in the order in which its index first names them
        index = tifffile.read_ndtiff_index(Path(found.tiff.filehandle.dirname, "NDTiff.index"))
        named = dict.fromkeys(name for steps, *_ in index if isinstance(name := steps.get("channel"), str))
        if named and list(named) != summary.get("ChNames"):
            summary = summary | {"ChNames": list(named), "ChColors": ()}
        return _summarised(image, summary, series.keyframe)
    if found.ome is None or not (entries := ome_xml.images(found.ome)):
        return _summarised(image, summary, series.keyframe)
    if not series.is_multifile:  # the file is read alone, and need not hold the first position
        position += int(facts["IndexMap"][:, _POSITION_COLUMN].min())
    entry = entries[min(position, len(entries) - 1)]
    if len(parts := ome_xml.parts(found.files[0], found.ome, entry)) > 1:
        ome_xml.check_parts(parts)
    return ome_xml.described(image, found.ome, entry, stopped=True)


def _recorded(image: Image, series: Any, position: int, planned: int) -> Image:
    letters = series.axes[: -len(series.keyframe.shape)]
    stored = np.reshape([page is not None for page in series], series.shape[: len(letters)])
    if _POSITION in letters:
        stored = stored.take(position, letters.index(_POSITION))
    if not stored.any():
        raise refusal(image.pixels.path, "no plane of this position was recorded", "choose another series")
    notes = image.notes
    if "T" in image.axes[: stored.ndim]:
        axis = image.axes.index("T")
        counts = np.moveaxis(stored, axis, 0).reshape(stored.shape[axis], -1).sum(1)
        reached = int(np.flatnonzero(counts).max(initial=0))
        kept = max(1, reached + int(counts[reached] >= counts[:reached].min(initial=counts.max())))
        stored = stored.take(range(kept), axis)
        image = replace(image, pixels=Picked(image.pixels, {axis: slice(kept)}))
        planned = max(planned, len(counts))
    if image.sizes.get("T", 1) < planned:
        notes += (cut_short_note(image.sizes.get("T", 1), planned, "time points"),)
    if not stored.all():
        notes += (unrecorded_note(int(stored.size - stored.sum()), stored.size),)
    return replace(image, notes=notes)


def _summarised(image: Image, summary: dict[str, Any], page: Any) -> Image:
    plane = with_resolution(image, page)
    centimetres = plane.by_axis(plane.spacing) if plane.unit == "centimeter" else {}
    size = positive(summary.get("PixelSize_um")) or float(f"{centimetres.get('X', 0) * 1e4:.9g}")
    if size:
        image = calibrated(image, {"Z": summary.get("z-step_um"), "Y": size, "X": size}, "um")
    names = summary.get("ChNames", ())
    colors = [color_of((int(argb) % 2**24).to_bytes(3, "big")) for argb in summary.get("ChColors", ())]
    image = with_channels(image, list(map(Channel, names, colors + [None] * len(names))))
    return timed(image, step=seconds(summary.get("Interval_ms"), "ms"))

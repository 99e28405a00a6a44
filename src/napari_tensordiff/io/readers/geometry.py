"""From a header's lengths, which may be partial and in mixed units, to those of an `Image`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..image import Image, assumed_step_note, spatial
from ..units import convert, length_unit, positive


def calibrated(
    image: Image, steps: Mapping[str, Any], units: Any, origin: Mapping[str, float] | None = None
) -> Image:
    """Set spacing, units and origin from values by axis letter. `units` is one spelling, or one an axis."""
    axes = spatial(image.axes)
    named = {axis: length_unit(units.get(axis) if isinstance(units, Mapping) else units) for axis in axes}
    given = {axis: step for axis in axes if (step := positive(steps.get(axis)))}
    if not given:
        return image
    unit = next((named[axis] for axis in "XYZ" if axis in given and named[axis]), None)
    known = {axis: convert(step, named[axis], unit) for axis, step in given.items()}
    starts = tuple(convert(float((origin or {}).get(axis, 0)), named[axis], unit) for axis in axes)
    assumed = [assumed_step_note(axis) for axis in axes if axis not in known and image.sizes[axis] > 1]
    return replace(
        image,
        spacing=tuple(known.get(axis, min(known.values())) for axis in axes),
        units=(unit,) * len(axes) if unit else None,
        origin=starts if any(starts) else None,
        notes=(*image.notes, *assumed),
    )

"""From a header's lengths, which may be partial and in mixed units, to those of an `Image`."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..image import STAGE, WELL, Image, assumed_step_note, spatial
from ..units import convert, length_unit, positive

_SQUARE_DEGREES = 0.2  # less comes from rounded positions
_WELL = re.compile(r"([A-Z]{1,2})0*([1-9][0-9]{0,2})")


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


def at_stage(image: Image, micrometres: Mapping[str, Any]) -> Image:
    """Make a stage position the origin. Along axes without a calibrated step it goes into the header."""
    place = {
        axis: float(value) for axis, value in micrometres.items() if value and math.isfinite(float(value))
    }
    axes = spatial(image.axes) if image.unit else ""
    if any(axis in place for axis in axes):
        image = replace(
            image, origin=tuple(convert(place.get(a, 0.0), "micrometer", image.unit) for a in axes)
        )
    rest = {axis: [value, "micrometer"] for axis, value in place.items() if axis not in axes}
    return replace(image, header={**image.header, STAGE: rest}) if rest else image


def in_well(image: Image, well: str | None) -> Image:
    """Record the well of a plate, if `well` names one, as "B3" and "B03" do."""
    if not (match := _WELL.fullmatch(well or "")):
        return image
    return replace(image, header={**image.header, WELL: match[1] + match[2]})


def with_affine_origin(image: Image) -> Image:
    """An affine that only scales and shifts is also an origin, which the other formats can hold."""
    if image.affine is None or not image.affine[:3, 3].any():
        return image
    steps = image.by_axis(image.spacing)
    if not steps or not np.allclose(image.affine[:3, :3], np.diag([steps.get(a, 1.0) for a in "XYZ"])):
        return image
    return replace(image, origin=tuple(float(image.affine["XYZ".index(axis), 3]) for axis in steps))


def shear_notes(directions: np.ndarray) -> tuple[str, ...]:
    """A note if the rows, which are the steps along X, Y and Z, do not put slices squarely on each other."""
    normal = np.cross(directions[0], directions[1])
    lengths = np.linalg.norm(normal) * np.linalg.norm(directions[2])
    tilt = np.degrees(np.arccos(min(abs(normal @ directions[2]) / lengths, 1))) if lengths else 0
    if tilt < _SQUARE_DEGREES:
        return ()
    return (
        f"The slices are sheared by {tilt:.1f} degrees, as by a tilted gantry, and are not resampled. "
        "A DICOM result and the sform of a NIfTI result keep the shear; programs that read the qform, "
        "as ITK then does, and all other formats show the stack as if it were square.",
    )

"""Where and when a DICOM frame was taken. Each modality has its own tags for that."""

from datetime import UTC
from typing import Any, NamedTuple

import numpy as np
from pydicom.valuerep import DT

from ...units import positive, seconds
from .tags import FrameTags, Vector, numbers

_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing")
_FRAME_TIME, _SLICE_VECTOR = 0x00181063, 0x00540080
_PLANAR, _CENTIMETRES = 1, 3  # an ultrasound region's format and units
#: Tags that can time a frame, the most telling first, with the seconds in their unit.
_CLOCKS = {
    "TemporalPositionTimeOffset": 1.0,
    "NominalCardiacTriggerDelayTime": 1e-3,
    "TriggerTime": 1e-3,
    "FrameReferenceTime": 1e-3,
}


class Place(NamedTuple):
    """A frame's position in millimetres, and its directions. The axes point left, posterior and superior."""

    position: Vector
    orientation: Vector
    in_patient: bool = True

    @property
    def normal(self) -> np.ndarray:
        return np.cross(self.orientation[:3], self.orientation[3:])

    def moved(self, shift: np.ndarray) -> Place:
        return self._replace(position=tuple((self.position + shift).tolist()))


class Spacing(NamedTuple):
    """The distances between rows and between columns, in `unit`. Without one, only their ratio is known."""

    steps: Vector | None = None
    unit: str | None = "mm"
    notes: tuple[str, ...] = ()


def spacing_of(tags: FrameTags) -> Spacing:
    """Read the pixel spacing from the first tag that has it. Modalities use different ones."""
    for steps in (tags.vector(tag, 2) for tag in _SPACINGS):
        if steps and min(steps) > 0:
            return Spacing(steps)
    found = _ultrasound(tags.get("SequenceOfUltrasoundRegions") or ())
    ratio = tags.vector("PixelAspectRatio", 2)
    if found.steps is None and ratio and min(ratio) > 0 and ratio[0] != ratio[1]:
        return Spacing((ratio[0] / ratio[1], 1.0), None, found.notes)
    return found


def _ultrasound(regions: Any) -> Spacing:
    """Return the spacing of the first picture on an ultrasound screen, and a note on other regions."""
    planar = [
        tuple(float(f"{10 * (positive(region.get(f'PhysicalDelta{axis}')) or 0):.7g}") for axis in "YX")
        for region in regions
        if region.get("RegionSpatialFormat", _PLANAR) == _PLANAR
        and region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
    ]
    steps = next((steps for steps in planar if all(steps)), None)
    traces = any(region.get("RegionSpatialFormat", 0) > _PLANAR for region in regions)
    if not traces and len(set(planar)) < 2:
        return Spacing(steps)
    which = "the first picture's spacing is used" if steps else "none gives a spacing"
    return Spacing(steps, notes=(f"Its ultrasound regions are not one picture at one scale; {which}.",))


def slice_offsets(dataset: Any, count: int) -> np.ndarray | None:
    """How far each frame lies from the first along the normal, for doses and nuclear tomograms."""
    if len(offsets := numbers(dataset.get("GridFrameOffsetVector"))) == count > 1:
        return offsets - offsets[0]
    slices, step = numbers(dataset.get("SliceVector")), numbers(dataset.get("SpacingBetweenSlices"))
    if _SLICE_VECTOR in _pointers(dataset) and len(slices) == count > 1 and step.size == 1 and step[0]:
        return (slices - 1) * step[0]
    return None


def _pointers(dataset: Any) -> list[float]:
    """The tags whose values change from frame to frame."""
    return numbers(dataset.get("FrameIncrementPointer")).tolist()


def place_of(tags: FrameTags, count: int, offsets: np.ndarray | None) -> Place | None:
    """Return a frame's position and orientation, or None if the file gives only one for all its frames."""
    dataset = tags.dataset
    if offsets is not None:
        detectors = dataset.get("DetectorInformationSequence")
        first = _place(FrameTags(detectors[0], 0) if detectors else tags, "Patient")
        return first and first.moved(first.normal * offsets[tags.index])
    if count > 1 and "PerFrameFunctionalGroupsSequence" not in dataset:
        return None
    return _place(tags, "Patient") or _place(tags, "Volume")


def _place(tags: FrameTags, space: str) -> Place | None:
    position, orientation = (
        tags.vector(f"ImagePosition{space}", 3),
        tags.vector(f"ImageOrientation{space}", 6),
    )
    place = position and orientation and Place(position, orientation, space == "Patient")
    return place if place and place.normal.any() else None


def cine_times(dataset: Any, count: int) -> tuple[float | None, np.ndarray | None]:
    """The even step that a file gives, and the time of each frame if it lists them. Both are in seconds."""
    increments, rate = numbers(dataset.get("FrameTimeVector")), positive(dataset.get("CineRate"))
    even = positive(dataset.get("FrameTime"))
    if len(increments) < 2 or (even and _FRAME_TIME in _pointers(dataset)):
        return seconds(even or (rate and 1e3 / rate), "ms"), None
    times = (np.cumsum(increments) - increments[0]) / 1e3
    return seconds(increments[1:].mean(), "ms"), times if len(times) == count else None


def clocks_of(tags: FrameTags) -> tuple[float | None, ...]:
    """A frame's time in seconds, by each of the clocks that may have one. The last is the calendar."""
    relative = [None if (time := tags.number(tag)) is None else time * unit for tag, unit in _CLOCKS.items()]
    text = tags.get("FrameAcquisitionDateTime") or tags.get("AcquisitionDateTime")
    if not text and (time := tags.get("AcquisitionTime")):
        text = f"{tags.get('AcquisitionDate') or 20000101}{time}"
    try:
        moment = DT(text) if text else None
    except ValueError:
        moment = None
    return (*relative, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else None)

"""The tags of a DICOM file, and those that hold for one of its frames."""

from typing import Any

import numpy as np
import pydicom
from pydicom.uid import ImplicitVRLittleEndian

PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
#: The private block, and the element in it, that hold the record of one of our results.
RECORD_GROUP, RECORD_CREATOR, RECORD_ELEMENT = 0x0099, "napari-tensordiff", 0x01
_MACROS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PlanePositionVolumeSequence",
    "PlaneOrientationVolumeSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
    "FramePixelDataPropertiesSequence",
    "FrameVOILUTSequence",
    "TemporalPositionSequence",
    "CardiacSynchronizationSequence",
    "MREchoSequence",
    "MRDiffusionSequence",
)
Vector = tuple[float, ...]


def load_dataset(path: str) -> Any:
    """A file's tags. Long values, the pixels among them, are read only when they are asked for."""
    dataset = pydicom.dcmread(path, defer_size=1024, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    return dataset


def private_value(dataset: Any, group: int, creator: str, element: int) -> Any:
    """A private tag's value or None. It is bytes if the file does not give the types of its values."""
    try:
        return dataset.get_private_item(group, element, creator).value
    except KeyError:
        return None


def numbers(value: Any) -> np.ndarray:
    """A tag's numbers: none if it is absent, empty or malformed."""
    try:
        values = np.ravel(() if value is None else value).astype(float)
    except TypeError, ValueError:
        return np.empty(0)
    return values if np.isfinite(values).all() else np.empty(0)


class FrameTags:
    """Looks for a tag in a frame's own functional groups, then the shared ones, then the file."""

    def __init__(self, dataset: Any, index: int) -> None:
        own = dataset.get("PerFrameFunctionalGroupsSequence") or ()
        groups = [*own[index : index + 1], *(dataset.get("SharedFunctionalGroupsSequence") or ())]
        self.holders = [item for group in groups for macro in _MACROS for item in group.get(macro) or ()]
        self.holders.append(dataset)
        self.dataset, self.index = dataset, index

    def get(self, tag: str) -> Any:
        return next((value for holder in self.holders if (value := holder.get(tag)) is not None), None)

    def number(self, tag: str) -> float | None:
        """The first of a tag's numbers."""
        return next(iter(numbers(self.get(tag)).tolist()), None)

    def vector(self, tag: str, length: int) -> Vector | None:
        values = numbers(self.get(tag))
        return tuple(values.tolist()) if len(values) == length else None

"""The frames of one DICOM file. Only the geometric and pixel tags named here ever leave the file."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut, pixel_array
from pydicom.pixels.utils import get_expected_length
from pydicom.uid import ImplicitVRLittleEndian

from ..errors import COPY_AGAIN, MAX_PLANES, check_length, reading, refusal
from ..pixels import LazyPixels, Rescaled
from ..regions import Region
from ..units import positive, seconds
from .dicom_codecs import ensure_decoder

_PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_CINE_MODALITIES = ("XA", "RF", "US")
_ORDER_TAGS = ("TemporalPositionIndex", "TemporalPositionIdentifier", "TriggerTime", "InstanceNumber")
_MACROS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
    "FramePixelDataPropertiesSequence",
)
Vector = tuple[float, ...]


@dataclass(frozen=True)
class Frame:
    """One plane. Lengths are in millimetres, and directions point left, posterior and superior."""

    pixels: LazyPixels
    series: str
    title: str
    description: str
    order: tuple[float, ...]
    position: Vector | None
    orientation: Vector | None
    pixel_spacing: Vector | None
    slice_step: float | None
    frame_time: float | None
    cine: bool
    inverted: bool


class FramePixels(LazyPixels):
    """One frame, decoded on its own."""

    def __init__(self, path: str, dataset: Any, index: int) -> None:
        self.index, self.syntax = index, dataset.file_meta.TransferSyntaxUID
        self.palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
        # pydicom reads a frame straight from the file only if that is encoded as it claims.
        honest = _pixel_element(dataset).is_implicit_VR == self.syntax.is_implicit_VR
        self.whole = self.syntax.is_deflated or dataset.preamble is None or not honest
        samples = 3 if self.palette else int(dataset.get("SamplesPerPixel", 1))
        shape = (dataset.Rows, dataset.Columns, samples)[: 3 if samples > 1 else 2]
        super().__init__(path, shape, _dtype(dataset, self.palette), chunks=shape)

    def read(self, region: Region) -> np.ndarray:
        ensure_decoder(self.path, self.syntax)
        frame = pixel_array(_dataset(self.path) if self.whole else self.path, index=self.index)
        return (apply_color_lut(frame, _dataset(self.path)) if self.palette else frame)[region]


def _pixel_element(dataset: Any) -> Any:
    """Where and how the pixels are stored, without loading them."""
    return dataset.get_item(next(tag for tag in _PIXEL_TAGS if tag in dataset), keep_deferred=True)


def _dtype(dataset: Any, palette: bool) -> str:
    if palette:
        return f"u{dataset.RedPaletteColorLookupTableDescriptor[2] // 8}"
    kind = "f" if "PixelData" not in dataset else "i" if dataset.get("PixelRepresentation") else "u"
    return f"{kind}{math.ceil(dataset.BitsAllocated / 8)}"


def _dataset(path: str) -> Any:
    dataset = pydicom.dcmread(path, defer_size=1024, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    return dataset


def read_frames(path: str) -> list[Frame]:
    """The frames of a file: none for a report or a directory."""
    with reading(path), warnings.catch_warnings(action="ignore"):  # pydicom quotes malformed values
        dataset = _dataset(path)
        storage = dataset.file_meta.get("MediaStorageSOPClassUID")
        if not any(tag in dataset for tag in _PIXEL_TAGS):
            if not dataset or (storage and "Image Storage" in storage.name):
                raise refusal(path, "truncated: its pixels are missing or cut short", COPY_AGAIN)
            return []
        count = int(dataset.get("NumberOfFrames") or 1)
        _check_size(path, dataset, count)
        ensure_decoder(path, dataset.file_meta.TransferSyntaxUID)
        return [_frame(path, dataset, index, count) for index in range(count)]


def _check_size(path: str, dataset: Any, count: int) -> None:
    syntax, length = dataset.file_meta.TransferSyntaxUID, Path(path).stat().st_size
    if not 0 < count <= MAX_PLANES:
        raise refusal(
            path, f"the header claims {count:,} frames, against a limit of {MAX_PLANES:,}", COPY_AGAIN
        )
    if syntax.is_encapsulated:
        check_length(path, length, 8 * count)  # each frame has an item header at the least
    elif not syntax.is_deflated:
        check_length(path, length, _pixel_element(dataset).value_tell + get_expected_length(dataset))


def _frame(path: str, dataset: Any, index: int, count: int) -> Frame:
    tags = _FrameTags(dataset, index)
    pixels: LazyPixels = FramePixels(path, dataset, index)
    slope, intercept = float(tags.get("RescaleSlope") or 1), float(tags.get("RescaleIntercept") or 0)
    timed = _frame_time(dataset)
    cine = count > 1 and bool(timed or dataset.get("Modality") in _CINE_MODALITIES)
    placed = count == 1 or "PerFrameFunctionalGroupsSequence" in dataset
    return Frame(
        pixels=pixels if (slope, intercept) == (1, 0) else Rescaled(pixels, slope, intercept),
        series=str(dataset.get("SeriesInstanceUID")) if placed and not cine else path,
        title=f"{dataset.get('Modality') or 'DICOM'}-{dataset.get('SeriesNumber') or 0}",
        description=str(dataset.get("SeriesDescription") or ""),
        order=(*(float(tags.get(tag) or 0) for tag in _ORDER_TAGS), index),
        position=tags.vector("ImagePositionPatient", 3) if placed else None,
        orientation=tags.vector("ImageOrientationPatient", 6),
        pixel_spacing=tags.vector("PixelSpacing", 2) or tags.vector("ImagerPixelSpacing", 2),
        slice_step=positive(tags.get("SpacingBetweenSlices")) or positive(tags.get("SliceThickness")),
        frame_time=timed,
        cine=cine,
        inverted=dataset.get("PhotometricInterpretation") == "MONOCHROME1",
    )


class _FrameTags:
    """Looks for a tag in a frame's own functional groups, then the shared ones, then the file."""

    def __init__(self, dataset: Any, index: int) -> None:
        own = dataset.get("PerFrameFunctionalGroupsSequence") or ()
        groups = [*own[index : index + 1], *(dataset.get("SharedFunctionalGroupsSequence") or ())]
        self.holders = [item for group in groups for macro in _MACROS for item in group.get(macro) or ()]
        self.holders.append(dataset)

    def get(self, tag: str) -> Any:
        return next((value for holder in self.holders if (value := holder.get(tag)) is not None), None)

    def vector(self, tag: str, length: int) -> Vector | None:
        values = np.ravel(self.get(tag) or ())
        return tuple(map(float, values)) if len(values) == length else None


def _frame_time(dataset: Any) -> float | None:
    increments = np.ravel(dataset.get("FrameTimeVector") or ())[1:].astype(float)
    rate = positive(dataset.get("CineRate"))
    milliseconds = dataset.get("FrameTime") or (increments.mean() if increments.size else rate and 1e3 / rate)
    return seconds(milliseconds, "ms")

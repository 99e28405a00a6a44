"""The frames of one DICOM file. Only the tags of geometry, timing and display named here reach an `Image`."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.pixels import apply_color_lut, pixel_array
from pydicom.pixels.utils import get_expected_length

from ....regions import Region
from ...errors import COPY_AGAIN, MAX_PLANES, check_length, reading, refusal
from ...pixels import LazyPixels, Picked
from ...units import positive
from ..foreign import foreign_refusal
from . import measures, mosaic
from .codecs import ensure_decoder
from .contrasts import Contrast, contrast_of
from .tags import PIXEL_TAGS, FrameTags, load_dataset
from .values import line_of, modality_table, window_of

_CINE_MODALITIES = ("XA", "RF", "US", "IVUS", "ES")
_VOLUMES = (
    uid.XRay3DAngiographicImageStorage,
    uid.XRay3DCraniofacialImageStorage,
    uid.EnhancedUSVolumeStorage,
)
_ORDER_TAGS = ("TemporalPositionIndex", "TemporalPositionIdentifier", "TriggerTime", "InstanceNumber")


@dataclass(frozen=True)
class Frame:
    """One plane. Lengths are in millimetres, and times in seconds."""

    pixels: LazyPixels
    index: int  #: among the frames of its file
    series: str
    title: str
    description: str
    order: tuple[float, ...]
    place: measures.Place | None
    spacing: measures.Spacing
    slice_step: float | None
    frame_time: float | None
    clocks: tuple[float | None, ...]
    along: str | None  #: the axis along which the frames of its file follow, if the file says so
    inverted: bool
    window: tuple[float, float] | None
    contrast: Contrast
    tile: Region | None = None  #: its part of a mosaic
    notes: tuple[str, ...] = ()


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
        frame = pixel_array(load_dataset(self.path) if self.whole else self.path, index=self.index)
        if not self.palette:
            return frame[region]
        dataset = load_dataset(self.path)
        colours = apply_color_lut(frame, dataset)[region]
        # pydicom minds the order of bytes only in a palette that is given in segments.
        swapped = not self.syntax.is_little_endian and "RedPaletteColorLookupTableData" in dataset
        return colours.byteswap() if swapped else colours


def _pixel_element(dataset: Any) -> Any:
    """Where and how the pixels are stored, without loading them."""
    return dataset.get_item(next(tag for tag in PIXEL_TAGS if tag in dataset), keep_deferred=True)


def _dtype(dataset: Any, palette: bool) -> str:
    if palette:
        return f"u{dataset.RedPaletteColorLookupTableDescriptor[2] // 8}"
    kind = "f" if "PixelData" not in dataset else "i" if dataset.get("PixelRepresentation") else "u"
    return f"{kind}{math.ceil(dataset.BitsAllocated / 8)}"


def read_frames(path: str) -> list[Frame]:
    """The frames of a file: none for a report or a directory."""
    with reading(path), warnings.catch_warnings(action="ignore"):  # pydicom quotes malformed values
        dataset = load_dataset(path)
        storage = dataset.file_meta.get("MediaStorageSOPClassUID")
        if not any(tag in dataset for tag in PIXEL_TAGS):
            if not dataset or (storage and "Image Storage" in storage.name):
                raise refusal(path, "truncated: its pixels are missing or cut short", COPY_AGAIN)
            return []
        count = int(dataset.get("NumberOfFrames") or 1)
        if count > 1 and "TotalPixelMatrixColumns" in dataset:
            raise foreign_refusal(
                path, "a DICOM slide in tiles", "convert it to OME-Zarr with bioformats2raw"
            )
        _check_size(path, dataset, count)
        ensure_decoder(path, dataset.file_meta.TransferSyntaxUID)
        frames = list(_frames(path, dataset, count))
        return _slices(path, dataset, frames[0]) if count == 1 and mosaic.is_mosaic(dataset) else frames


def _check_size(path: str, dataset: Any, count: int) -> None:
    syntax, length = dataset.file_meta.TransferSyntaxUID, Path(path).stat().st_size
    if not 0 < count <= MAX_PLANES:
        raise refusal(
            path, f"the header claims {count:,} frames, against a limit of {MAX_PLANES:,}", COPY_AGAIN
        )
    if syntax.is_encapsulated:
        check_length(path, length, 8 * count)  # each frame has an item header at the least
    elif syntax.is_deflated:  # which pydicom has unpacked
        check_length(path, _pixel_element(dataset).length, get_expected_length(dataset))
    else:
        check_length(path, length, _pixel_element(dataset).value_tell + get_expected_length(dataset))


def _frames(path: str, dataset: Any, count: int) -> Iterator[Frame]:
    tags = [FrameTags(dataset, index) for index in range(count)]
    offsets, table = measures.slice_offsets(dataset, count), modality_table(dataset)
    places = [measures.place_of(own, count, offsets) for own in tags]
    frame_time, times = measures.cine_times(dataset, count)
    along = _axis(dataset, count, len(set(places)) > 1 or offsets is not None, frame_time)
    between = None if offsets is None else positive(np.diff(offsets).mean())
    for own, place in zip(tags, places, strict=True):
        alone = along == "T" or (count > 1 and not place)  # such frames join those of no other file
        yield Frame(
            pixels=(table or line_of(own)).applied(FramePixels(path, dataset, own.index)),
            index=own.index,
            series=path if alone or offsets is not None else str(dataset.get("SeriesInstanceUID")),
            title=f"{dataset.get('Modality') or 'DICOM'}-{dataset.get('SeriesNumber') or 0}",
            description=str(dataset.get("SeriesDescription") or ""),
            order=(*(own.number(tag) or 0 for tag in _ORDER_TAGS), own.index),
            place=None if alone else place,
            spacing=measures.spacing_of(own),
            slice_step=between
            or positive(own.get("SpacingBetweenSlices"))
            or positive(own.get("SliceThickness")),
            frame_time=frame_time,
            clocks=(None if times is None else times[own.index], *measures.clocks_of(own)),
            along=along,
            inverted=dataset.get("PhotometricInterpretation") == "MONOCHROME1",
            window=window_of(own),
            contrast=contrast_of(own),
            notes=_doubts(dataset, along),
        )


def _axis(dataset: Any, count: int, spread: bool, frame_time: float | None) -> str | None:
    """Return the axis along which a file's frames follow: Z if they lie in different places, T for a film."""
    if count == 1:
        return None
    if spread or dataset.get("SOPClassUID") in _VOLUMES:
        return "Z"
    return "T" if frame_time or dataset.get("Modality") in (*_CINE_MODALITIES, "NM") else None


def _doubts(dataset: Any, along: str | None) -> tuple[str, ...]:
    if dataset.get("Modality") == "NM" and along == "T":
        return ("Its frames may be views, detectors or energies, and are taken as time; see --axes.",)
    if "VFRAME" in (dataset.get("ImageType") or ()):
        return ("Its slices lie side by side in each frame, and are smoothed as one picture.",)
    return ()


def _slices(path: str, dataset: Any, whole: Frame) -> list[Frame]:
    boxes = mosaic.tiles(path, dataset)
    places: list[Any] = [None] * len(boxes)
    notes: tuple[str, ...] = ()
    if whole.place:
        spacing, step = whole.spacing.steps or (1.0, 1.0), whole.slice_step or 1.0
        places, notes = mosaic.places(dataset, whole.place, spacing, step, boxes)
    whole = replace(whole, along="Z", notes=notes, series=whole.series if whole.place else path)
    return [
        replace(whole, pixels=Picked(whole.pixels, dict(enumerate(box))), place=place, tile=box)
        for box, place in zip(boxes, places, strict=True)
    ]

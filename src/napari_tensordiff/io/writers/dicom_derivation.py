"""The tags of a derived DICOM image: those of its source, with a new identity and a reference to the old."""

from copy import copy
from datetime import datetime
from importlib.metadata import version
from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from pydicom.tag import Tag

from ..readers.dicom.tags import RECORD_CREATOR, RECORD_ELEMENT, RECORD_GROUP

_DESCRIPTION = "Smoothed by anisotropic diffusion with napari-tensordiff; for research, not for diagnosis"
_SMOOTHING = ("113087", "Smoothing")
_SOURCE = ("121322", "Source image for image processing operation")
_EQUIPMENT = ("109102", "Processing Equipment")
_SERIES_OFFSET = 1000
_ALWAYS_PRIMARY = ("PT", "NM")  # as are the images that have functional groups
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
_WORD_BYTES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
_FIRST_TAG, _PIXEL_GROUP = Tag(0x0008, 0x0001), 0x7FE0
_PALETTE = range(0x00281100, 0x00281300)
#: What is true only of the old pixels, or of the old file.
_STALE = frozenset(
    Tag(name)
    for name in (
        "IconImageSequence",
        "SmallestImagePixelValue",
        "LargestImagePixelValue",
        "SmallestPixelValueInSeries",
        "LargestPixelValueInSeries",
        "HistogramSequence",
        "InstanceCreatorUID",
        "MACParametersSequence",
        "SourceImageSequence",
        "SourceImageEvidenceSequence",
        "DerivationImageSequence",
    )
)
#: An enhanced MR image needs these only if it is original, and dicom3tools allows them only then.
_PULSE_SEQUENCE = """PulseSequenceName MRAcquisitionType EchoPulseSequence MultipleSpinEcho
MultiPlanarExcitation PhaseContrast VelocityEncodingAcquisitionSequence TimeOfFlightContrast
SteadyStatePulseSequence EchoPlanarPulseSequence SaturationRecovery SpectrallySelectedSuppression
OversamplingPhase GeometryOfKSpaceTraversal RectilinearPhaseEncodeReordering SegmentedKSpaceTraversal
CoverageOfKSpace NumberOfKSpaceTrajectories BulkMotionCompensationTechnique BulkMotionSignalSource"""


def is_palette(dataset: Any) -> bool:
    """Whether the stored numbers are places in a table of colours."""
    return dataset.get("PhotometricInterpretation") == "PALETTE COLOR"


class Derivation:
    """One new series."""

    def __init__(self, record: str) -> None:
        self.record, self.now, self.release = record, datetime.now(), version("napari-tensordiff")
        self.renamed: dict[tuple[str, str], str] = {}

    def derived(self, source: Any, frames: list[int]) -> Dataset:
        """All tags before the pixels, for some frames of a file."""
        result = _copied(source, swap=not source.file_meta.TransferSyntaxUID.is_little_endian)
        self._identify(result, source)
        self._sign(result)
        _describe_pixels(result, source)
        if result.get("PerFrameFunctionalGroupsSequence"):
            _derive_frames(result, source, frames)
        else:
            result.update(_derivation(source))
        if result.SOPClassUID in (uid.EnhancedMRImageStorage, uid.EnhancedMRColorImageStorage):
            for name in _PULSE_SEQUENCE.split():
                result.pop(name, None)
        kinds = _listed(result.get("ImageType"))
        primary = result.get("Modality") in _ALWAYS_PRIMARY or "Enhanced" in result.SOPClassUID.name
        primary = primary or "PerFrameFunctionalGroupsSequence" in result
        result.ImageType = ["DERIVED", "PRIMARY" if primary else "SECONDARY", *kinds[2:]]
        return result

    def _identify(self, result: Any, source: Any) -> None:
        result.SOPClassUID, result.SOPInstanceUID = _class_of(source), uid.generate_uid(None)
        shared = (
            name for name in ("ConcatenationUID", "SOPInstanceUIDOfConcatenationSource") if name in source
        )
        for name in "SeriesInstanceUID", *shared:
            setattr(result, name, self.renamed.setdefault((name, source.get(name)), uid.generate_uid(None)))
        number = source.get("SeriesNumber")
        result.SeriesNumber = ((number if isinstance(number, int) else 0) + _SERIES_OFFSET) % 2**31
        result.SeriesDescription = f"{str(source.get('SeriesDescription') or '')[:53]} tensordiff".strip()
        result.InstanceCreationDate, result.InstanceCreationTime = f"{self.now:%Y%m%d %H%M%S}".split()
        result.file_meta = FileMetaDataset()
        result.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian

    def _sign(self, result: Any) -> None:
        equipment = _item(
            PurposeOfReferenceCodeSequence=_code(*_EQUIPMENT),
            Manufacturer=RECORD_CREATOR,
            SoftwareVersions=self.release,
            ContributionDateTime=f"{self.now:%Y%m%d%H%M%S}",
            ContributionDescription=_DESCRIPTION,
        )
        result.ContributingEquipmentSequence = [
            *(result.get("ContributingEquipmentSequence") or ()),
            equipment,
        ]
        if "ContentQualification" in result:
            result.ContentQualification = "RESEARCH"
        result.private_block(RECORD_GROUP, RECORD_CREATOR, create=True).add_new(
            RECORD_ELEMENT, "UT", self.record
        )


def _class_of(source: Any) -> str:
    stated = source.get("SOPClassUID") or source.file_meta.get("MediaStorageSOPClassUID")
    return stated or uid.SecondaryCaptureImageStorage


def _listed(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value or ())


def _item(**tags: Any) -> Dataset:
    item: Any = Dataset()
    item.update(tags)
    return item


def _code(value: str, meaning: str) -> list[Dataset]:
    return [_item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)]


def _copied(source: Any, swap: bool) -> Dataset:
    """Copy a dataset's tags, but for the pixels and what is true only of them.

    `swap` converts from big-endian.
    """
    copied = Dataset()
    for tag in sorted(source.keys()):
        if tag < _FIRST_TAG or tag.group >= _PIXEL_GROUP or tag in _STALE:
            continue
        try:
            element = source[tag]
        except Exception:  # a value that cannot be parsed cannot be written either
            continue
        if element.VR == "SQ":
            copied.add_new(tag, "SQ", [_copied(item, swap) for item in element.value])
        elif swap and element.value and (size := _WORD_BYTES.get(element.VR)):
            copied.add_new(tag, element.VR, np.frombuffer(element.value, f"u{size}").byteswap().tobytes())
        else:
            copied.add(copy(element))
    return copied


def _describe_pixels(result: Any, source: Any) -> None:
    """Set the tags that describe the result's pixels. Colour is always interleaved RGB."""
    if is_palette(source):
        for tag in [tag for tag in sorted(result.keys()) if tag in _PALETTE]:
            del result[tag]
        result.SamplesPerPixel, result.BitsAllocated, result.BitsStored = 3, 8, 8
    if result.get("SamplesPerPixel", 1) == 3:
        result.PhotometricInterpretation, result.PlanarConfiguration = "RGB", 0
    if result.get("BitsStored"):
        result.HighBit = result.BitsStored - 1
    if source.file_meta.TransferSyntaxUID in _LOSSY:  # once lossy, always marked so
        result.LossyImageCompression = "01"


def _reference(source: Any) -> Dataset:
    return _item(
        ReferencedSOPClassUID=_class_of(source), ReferencedSOPInstanceUID=source.get("SOPInstanceUID")
    )


def _derivation(source: Any, frame: int | None = None) -> Dataset:
    reference = _reference(source)
    reference.PurposeOfReferenceCodeSequence, reference.SpatialLocationsPreserved = _code(*_SOURCE), "YES"
    if frame is not None:
        reference.ReferencedFrameNumber = frame + 1
    earlier = source.get("DerivationDescription")
    codes = [_copied(item, swap=False) for item in source.get("DerivationCodeSequence") or ()]
    return _item(
        DerivationDescription=(f"{earlier}; {_DESCRIPTION}" if earlier else _DESCRIPTION)[-1024:],
        DerivationCodeSequence=[*codes, *_code(*_SMOOTHING)],
        SourceImageSequence=[reference],
    )


def _derive_frames(result: Any, source: Any, frames: list[int]) -> None:
    """Mark each frame of an enhanced image as derived, with a reference to its source frame."""
    groups = [result.PerFrameFunctionalGroupsSequence[index] for index in frames]
    result.PerFrameFunctionalGroupsSequence, result.NumberOfFrames = groups, len(groups)
    for index, group in zip(frames, groups, strict=True):
        group.DerivationImageSequence = [_derivation(source, index)]
    for element in result.iterall():
        if element.keyword == "FrameType":
            element.value = ["DERIVED", *_listed(element.value)[1:]]
    series = _item(
        SeriesInstanceUID=source.get("SeriesInstanceUID"), ReferencedSOPSequence=[_reference(source)]
    )
    result.SourceImageEvidenceSequence = [
        _item(StudyInstanceUID=source.get("StudyInstanceUID"), ReferencedSeriesSequence=[series])
    ]

"""OME-XML, for an OME-TIFF and for an OME-Zarr collection. It is built as a tree, so that names stay text."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from ..image import STAGE, Image
from ..record import KEY
from ..units import length_symbol

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_DESCRIBED_PLANES = 20_000  # an entry for each of more would make the description slow to open
_TYPE_NAMES = {
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}


def tiff_description(image: Image, planes: str, record: str) -> str:
    """Return an image's OME-XML, with the record as a comment. `planes` is the order of T, C and Z."""
    root = _root()
    entry = SubElement(root, "Image", ID="Image:0")
    pixels = SubElement(entry, "Pixels", _pixel_attributes(image, planes))
    for index in range(image.sizes.get("C", 1)):
        SubElement(pixels, "Channel", _channel_attributes(image, index))
    SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(math.prod(image.sizes.get(a, 1) for a in "TCZ")))
    for attributes in _plane_attributes(image, planes):
        SubElement(pixels, "Plane", attributes)
    SubElement(entry, "AnnotationRef", ID="Annotation:0")
    annotations = SubElement(root, "StructuredAnnotations")
    comment = SubElement(annotations, "CommentAnnotation", ID="Annotation:0", Namespace=KEY)
    SubElement(comment, "Value").text = record
    return _text(root)


def collection_description(images: Mapping[str, Image]) -> str:
    """Return the OME-XML of an OME-Zarr collection, with the name, size and position of each image."""
    root = _root()
    for number, (name, image) in enumerate(images.items()):
        entry = SubElement(root, "Image", ID=f"Image:{number}", Name=_NOT_XML.sub(" ", name))
        own = {"ID": f"Pixels:{number}", "Interleaved": "false"}
        pixels = SubElement(entry, "Pixels", _pixel_attributes(image, "TCZ") | own)
        SubElement(pixels, "MetadataOnly")
        for attributes in islice(_plane_attributes(image, "TCZ"), 1):
            SubElement(pixels, "Plane", attributes)
    return _text(root)


def _root() -> Element:
    return Element("OME", xmlns=_SCHEMA, Creator="napari-tensordiff")


def _text(root: Element) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "us-ascii").decode()


def _channel_attributes(image: Image, index: int) -> dict[str, str]:
    attributes = {"ID": f"Channel:0:{index}", "SamplesPerPixel": str(image.sizes.get("S", 1))}
    if image.channel_names:
        attributes["Name"] = _NOT_XML.sub(" ", image.channel_names[index])
    if color := image.channel_colors and image.channel_colors[index]:
        attributes["Color"] = str(int.from_bytes(bytes.fromhex(f"{color[1:]}FF"), "big", signed=True))
    light = image.channel_wavelengths[index] if image.channel_wavelengths else ()
    for kind, length in zip(("Excitation", "Emission"), light, strict=False):
        if length:
            attributes |= {f"{kind}Wavelength": str(length), f"{kind}WavelengthUnit": "nm"}
    return attributes


def _plane_attributes(image: Image, planes: str) -> Iterator[dict[str, str]]:
    """Where and when each plane was taken. All planes of a time point get the time of its first."""
    stage: dict[str, str] = {}
    for axis, (value, unit) in image.header.get(STAGE, {}).items():
        symbol = length_symbol(unit) if unit else "reference frame"
        stage |= {f"Position{axis}": str(value), f"Position{axis}Unit": symbol}
    if not (stage or image.origin or image.timestamps):
        return
    sizes = {axis: image.sizes.get(axis, 1) for axis in planes}
    if math.prod(sizes.values()) > _DESCRIBED_PLANES:
        sizes = dict.fromkeys(planes, 1) | {"T": min(sizes["T"], _DESCRIBED_PLANES)}
    placed = _lengths(image, "Position", image.origin)
    start, step = (image.by_axis(lengths).get("Z", 0) for lengths in (image.origin, image.spacing))
    for indices in np.ndindex(*sizes.values()):
        at = dict(zip(sizes, indices, strict=True))
        attributes = {f"The{axis}": str(index) for axis, index in at.items()} | placed
        if "PositionZ" in placed:
            attributes["PositionZ"] = f"{start + step * at['Z']:.15g}"
        if image.timestamps:
            attributes |= {"DeltaT": str(image.timestamps[at["T"]]), "DeltaTUnit": "s"}
        yield attributes | stage


def _pixel_attributes(image: Image, planes: str) -> dict[str, str]:
    sizes = {**image.sizes, "C": image.sizes.get("C", 1) * image.sizes.get("S", 1)}
    name = np.dtype(image.dtype).name
    return {
        "ID": "Pixels:0",
        "DimensionOrder": "XY" + planes[::-1],
        "Type": _TYPE_NAMES.get(name, name),
        "BigEndian": "false",
        "Interleaved": str(image.sizes.get("S", 1) > 1).lower(),
        **{f"Size{axis}": str(sizes.get(axis, 1)) for axis in "XYZCT"},
        **_lengths(image, "PhysicalSize", image.spacing),
        **({"TimeIncrement": str(image.frame_time), "TimeIncrementUnit": "s"} if image.frame_time else {}),
    }


def _lengths(image: Image, prefix: str, values: tuple[float, ...] | None) -> dict[str, str]:
    symbol = length_symbol(image.unit) if image.unit else "pixel"
    lengths = {f"{prefix}{axis}": str(value) for axis, value in image.by_axis(values).items()}
    return lengths | {f"{name}Unit": symbol for name in lengths}

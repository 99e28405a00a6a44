"""OME-TIFF: uncompressed and contiguous, or for slide viewers in compressed tiles with a pyramid."""

import math
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import tifffile

from ..image import STAGE, Image
from ..pixels import Rearranged
from ..record import KEY
from ..units import convert, length_symbol
from .slabs import SLAB_BYTES, write_pixels
from .tiles import level_tiles, pyramid_shapes, tile_shape

DTYPES: tuple[str, ...] = ("float32", "float64", "uint8", "int8", "uint16", "int16", "uint32", "int32")
DTYPES += ("complex64", "complex128")
_TYPE_NAMES = {
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_CLASSIC_BYTES = 2**32 - 2**25
_STRIP_BYTES = 1 << 20
_DEFLATE_LEVEL = 3  # higher ones take twice as long and save a few per cent
_MOST_THREADS = 8  # one thread reads the tiles, and feeds no more
_DESCRIBED_PLANES = 20_000  # an entry for each of more would make the description slow to open


def objection(image: Image) -> str | None:
    """Why the format cannot hold the image, if so."""
    return "OME-TIFF takes 3 or 4 samples a pixel" if image.sizes.get("S", 1) not in (1, 3, 4) else None


def write(image: Image, path: Path, record: str) -> None:
    """Lay out the pages with tifffile, then stream the pixels into the gap that it leaves."""
    planes, samples = _plane_order(image), image.sizes.get("S", 1)
    pixels = Rearranged(image.pixels, image.axes, planes + ("YXS" if samples > 1 else "YX"))
    dtype = image.dtype.newbyteorder("<")
    overhead = math.prod(pixels.shape[:3]) * 512
    gap = tifffile.imwrite(
        path,
        shape=pixels.shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=math.prod(pixels.shape) * dtype.itemsize + overhead > _CLASSIC_BYTES,
        photometric="rgb" if samples > 1 else "minisblack",
        rowsperstrip=max(1, _STRIP_BYTES // (image.sizes["X"] * samples * dtype.itemsize)),
        description=_description(image, planes, record),
        metadata=None,
        ome=False,
        returnoffset=True,
        **_resolution(image),
    )
    assert gap is not None
    with path.open("r+b") as file:
        file.seek(gap[0])
        write_pixels(file, pixels, dtype)


def write_tiled(image: Image, path: Path, record: str, threads: int) -> None:
    """Hand tifffile one tile at a time. The lower levels are sub-IFDs of each plane, as OME-TIFF has them."""
    planes, samples = _plane_order(image), image.sizes.get("S", 1)
    pixels = Rearranged(image.pixels, image.axes, planes + "YXS")
    shapes, tile = pyramid_shapes(pixels.shape), tile_shape(pixels.shape)
    first = {"description": _description(image, planes, record), "subifds": len(shapes) - 1 or None}
    padded = math.prod(pixels.shape[:3]) * math.prod(np.add(pixels.shape[3:5], tile).tolist()) * samples
    with (
        tifffile.TiffWriter(
            path, bigtiff=2 * padded * image.dtype.itemsize > _CLASSIC_BYTES, byteorder="<", ome=False
        ) as file,
        closing(level_tiles(pixels, path.parent)) as levels,
    ):
        for level, (shape, tiles) in enumerate(zip(shapes, levels, strict=True)):
            file.write(
                tiles,
                shape=shape if samples > 1 else shape[:-1],
                dtype=image.dtype.newbyteorder("<"),
                photometric="rgb" if samples > 1 else "minisblack",
                tile=tile,
                compression="zlib",
                compressionargs={"level": _DEFLATE_LEVEL},
                predictor=image.dtype.kind in "iu",  # many readers lack the one for floats
                maxworkers=min(threads, _MOST_THREADS),
                buffersize=SLAB_BYTES // 2,
                metadata=None,
                **({"subfiletype": 1} if level else first),
                **_resolution(image, 2**level),
            )


def _plane_order(image: Image) -> str:
    """T, C and Z from the slowest to the fastest."""
    return "".join(a for a in "TCZ" if a not in image.axes) + "".join(a for a in image.axes if a in "TCZ")


def _resolution(image: Image, factor: int = 1) -> dict:
    """The plain tags, for programs that do not read OME-XML, where a 32-bit fraction can hold them."""
    steps = image.by_axis(image.spacing)
    if not (image.unit and steps):
        return {}
    density = tuple(1 / convert(factor * steps[axis], image.unit, "centimeter") for axis in "XY")
    fits = all(1e-3 < value < 2**31 for value in density)
    return {"resolution": density, "resolutionunit": "CENTIMETER"} if fits else {}


def _description(image: Image, planes: str, record: str) -> str:
    """Built as a tree, so that any channel name stays text."""
    root = Element("OME", xmlns=_SCHEMA, Creator="napari-tensordiff")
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

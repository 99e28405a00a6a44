"""The description of an OME-TIFF."""

import errno
import math
from dataclasses import replace
from itertools import islice
from pathlib import Path
from string import ascii_uppercase
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ...errors import check_claim, check_planes
from ...image import STAGE, Image
from ...record import KEY, find_record, restore
from ...units import convert, length_unit, positive, seconds, time_unit_seconds
from ..channels import Channel, color_of, is_spectral, with_channels
from ..geometry import calibrated
from ..timing import timed


def parse(path: str, text: str | bytes) -> Element:
    """Parse and check a description before tifffile makes a list of all the planes that it claims."""
    root = ElementTree.fromstring(text)
    for pixels in root.iterfind(".//{*}Pixels"):
        shape = [int(pixels.attrib[f"Size{axis}"]) for axis in "TCZYX"]
        check_claim(path, shape, "u1")
        counts = [int(data.get("PlaneCount", 0)) for data in pixels.iterfind("{*}TiffData")]
        check_planes(path, max([math.prod(shape[:3]), *counts]))
    return root


def parts(path: str | Path, root: Element, image: Element | None = None) -> list[Path]:
    """The other files that hold the planes of a set, or of one image of it."""
    links = (root if image is None else image).iterfind(".//{*}UUID")
    names = {link.get("FileName") for link in links if link.text != root.get("UUID")}
    return [Path(path).parent / name for name in sorted(filter(None, names))]


def check_parts(paths: list[Path]) -> None:
    """Refuse a set that lacks a file."""
    for part in paths:
        if not part.is_file():
            raise FileNotFoundError(errno.ENOENT, f"its part {part.name!r} is missing")


def images(root: Element) -> list[Element]:
    """Each `Image` whose planes are in TIFF files."""
    return [item for item in root.iterfind("{*}Image") if item.find("{*}Pixels/{*}TiffData") is not None]


def images_of(entries: list[Element], series: list[Any]) -> list[Element]:
    """Match each of tifffile's series to its OME `Image`. tifffile skips the images that it cannot read."""
    remaining = iter(entries)
    matched: list[Element] = []
    for found in series:
        sizes = dict(zip(found.axes, found.shape, strict=True))
        fitting = (e for e in remaining if all(int(_pixels(e).attrib[f"Size{a}"]) == sizes[a] for a in "YX"))
        matched += islice(fitting, 1)
    return matched


def _pixels(entry: Element) -> Element:
    return entry.findall("{*}Pixels")[0]


def wells(root: Element) -> dict[str | None, str]:
    """By the ID of an image, the name of the well in which it was taken. Rows and columns count from 0."""
    found: dict[str | None, str] = {}
    for well in root.iterfind("{*}Plate/{*}Well"):
        above, row = divmod(int(well.get("Row", 0)), len(ascii_uppercase))
        name = f"{ascii_uppercase[above - 1 : above]}{ascii_uppercase[row]}{int(well.get('Column', 0)) + 1}"
        found |= {link.get("ID"): name for link in well.iterfind("{*}WellSample/{*}ImageRef")}
    return found


def described(image: Image, root: Element, entry: Element, *, stopped: bool = False) -> Image:
    """Add the geometry, channels, times and record of one of the `images`, which may have `stopped` early."""
    pixels = _pixels(entry)
    steps = {axis: pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"}
    units = {axis: pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}
    image = _placed(image, steps, units, _position(entry))
    channels = pixels.findall("{*}Channel")
    spectral = is_spectral(channel.get("AcquisitionMode") for channel in channels)
    image = with_channels(image, list(map(_channel, channels)), spectral=spectral)
    step = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    image = timed(image, _stamps(pixels)[: image.sizes.get("T") if stopped else None], step)
    note = root.findtext(f"{{*}}StructuredAnnotations/{{*}}CommentAnnotation[@Namespace='{KEY}']/{{*}}Value")
    return restore(image, find_record(note))


def _position(entry: Element) -> dict[str, tuple[float, str | None]]:
    """Where the stage was for the first plane, with the unit if that is one of length."""
    plane, label = entry.find("{*}Pixels/{*}Plane[@TheZ='0']"), entry.find("{*}StageLabel")
    fields = {} if plane is None else plane.attrib
    if label is not None and not any(f"Position{axis}" in fields for axis in "ZYX"):
        fields = {f"Position{name}": value for name, value in label.attrib.items()}
    given = {axis: float(text) for axis in "ZYX" if (text := fields.get(f"Position{axis}"))}
    return {
        axis: (value, length_unit(unit))
        for axis, value in given.items()
        if math.isfinite(value) and (unit := fields.get(f"Position{axis}Unit")) != "pixel"
    }


def _placed(
    image: Image,
    steps: dict[str, str | None],
    units: dict[str, str],
    position: dict[str, tuple[float, str | None]],
) -> Image:
    """Set the spacing, and the stage position as the origin.

    One without a usable unit goes into the header.
    """
    origin = {a: convert(value, unit, length_unit(units[a])) for a, (value, unit) in position.items() if unit}
    image = calibrated(image, steps, units, origin)
    rest = {
        a: list(place) for a, place in position.items() if not (place[1] and image.unit and a in image.axes)
    }
    return replace(image, header={**image.header, STAGE: rest}) if rest else image


def _channel(channel: Element) -> Channel:
    """Describe one OME channel. Its colour is red, green, blue and alpha, packed into a signed number."""
    color = channel.get("Color", "")
    levels = (int(color) % 2**32).to_bytes(4, "big") if color.lstrip("-").isdecimal() else b""
    light = [
        length and convert(length, length_unit(channel.get(f"{name}Unit", "nm")), "nanometer")
        for name in ("ExcitationWavelength", "EmissionWavelength")
        for length in [positive(channel.get(name))]
    ]
    return Channel(channel.get("Name"), color_of(levels), *light)


def _stamps(pixels: Element) -> list[float]:
    """When the first plane of each time point was taken."""
    first: dict[int, float] = {}
    for plane in pixels.iterfind("{*}Plane[@DeltaT]"):
        index = int(plane.get("TheT", 0))
        time = float(plane.attrib["DeltaT"]) * time_unit_seconds(plane.get("DeltaTUnit", "s"))
        first[index] = min(time, first.get(index, time))
    return [first.get(index, math.nan) for index in range(len(first))]

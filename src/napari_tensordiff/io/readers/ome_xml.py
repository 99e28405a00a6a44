"""The description inside an OME-TIFF."""

import errno
import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..errors import MAX_PLANES, check_claim, refusal
from ..image import Image
from ..record import KEY, find_record, restore
from ..units import convert, length_unit, seconds
from .geometry import calibrated


def parse(path: str, text: str) -> Element:
    """Parse and check a description before tifffile makes a list of all the planes that it claims."""
    root = ElementTree.fromstring(text)
    for pixels in root.iterfind(".//{*}Pixels"):
        shape = [int(pixels.attrib[f"Size{axis}"]) for axis in "TCZYX"]
        check_claim(path, shape, "u1")
        counts = [int(data.get("PlaneCount", 0)) for data in pixels.iterfind("{*}TiffData")]
        if (planes := max([math.prod(shape[:3]), *counts])) > MAX_PLANES:
            cause = f"the header claims {planes:,} planes, over the limit of {MAX_PLANES:,}"
            raise refusal(path, cause, "if the file is sound, convert it to OME-Zarr")
    for part in parts(path, root):
        if not part.is_file():
            raise FileNotFoundError(errno.ENOENT, f"its part {part.name!r} is missing")
    return root


def parts(path: str, root: Element) -> list[Path]:
    """The other files of a multi-file set."""
    names = {uuid.get("FileName") for uuid in root.iterfind(".//{*}UUID") if uuid.text != root.get("UUID")}
    return [Path(path).parent / name for name in sorted(filter(None, names))]


def described(image: Image, root: Element, index: int) -> Image:
    """Add the geometry, channel names and record of the `index`-th image that has pixels."""
    pixels = [item for item in root.iterfind(".//{*}Pixels") if item.find("{*}TiffData") is not None][index]
    steps = {axis: pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"}
    units = {axis: pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}
    names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
    named = any(names) and len(names) == image.sizes.get("C")
    step = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    image = replace(
        calibrated(image, steps, units, _origin(pixels, units)),
        channel_names=tuple(names) if named else None,
        frame_time=step if "T" in image.axes else None,
    )
    note = root.findtext(f".//{{*}}CommentAnnotation[@Namespace='{KEY}']/{{*}}Value")
    return restore(image, find_record(note))


def _origin(pixels: Element, units: dict[str, str]) -> dict[str, float]:
    plane = pixels.find("{*}Plane[@TheZ='0']")
    position = {} if plane is None else plane.attrib
    return {
        axis: convert(float(position[f"Position{axis}"]), unit, length_unit(units[axis]))
        for axis in "ZYX"
        if f"Position{axis}" in position and (unit := length_unit(position.get(f"Position{axis}Unit")))
    }

"""Leica LIF and LOF. Each image, and each tile, stage position or wavelength of one, is a series."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import liffile
import numpy as np
from PIL import ImageColor

from ...regions import Region, extent
from ..errors import COPY_AGAIN, check_length, check_planes, refusal
from ..image import Image, dimensions
from ..pixels import LazyPixels, Rearranged
from ..raw import read_strided, span
from ..source import Source
from ..units import convert, length_unit, positive, seconds
from .channels import Channel, color_of, with_channels
from .geometry import at_stage, calibrated
from .request import Request, combinations
from .timing import timed

_AXES = {"4": "T", "3": "Z", "2": "Y", "1": "X"}  # by DimID, in the order in which they are presented
_OTHERS = {"5": "emission", "6": "rotation", "9": "excitation", "10": "position", "11": "loop"}
_WAVELENGTHS = ("excitation", "emission")
_RGB = ["1", "2", "3"]  # as ChannelTag
_TICKS = 1e7  # of a time stamp, in a second


class Dimension(NamedTuple):
    size: int
    stride: int  #: in bytes
    step: float | None
    unit: str
    values: tuple[float, float] = (0, 0)  #: at the first step and at the last


class LifPixels(LazyPixels):
    """Channels, which are the first axis, each with its own offset and type but with the same strides."""

    def __init__(self, path: str, channels: list[tuple[int, np.dtype]], axes: list[Dimension]) -> None:
        self.channels, self.strides = channels, [axis.stride for axis in axes]
        shape = (len(channels), *(axis.size for axis in axes))
        super().__init__(path, shape, np.result_type(*(dtype for _, dtype in channels)))

    def read(self, region: Region) -> np.ndarray:
        out = np.empty(extent(region), self.dtype)
        with Path(self.path).open("rb") as file:
            for k, (offset, dtype) in enumerate(self.channels[region[0]]):
                out[k] = read_strided(file, offset, self.strides, dtype, region[1:])
        return out


class Series(NamedTuple):
    """One image of the file, at one step of each axis that an `Image` cannot have."""

    name: str
    detail: str
    element: Element
    picks: dict[str, int]  #: without the wavelengths, if they are its channels


def read(request: Request) -> Image:
    """Open one series. A scan without Y, such as XZ, gets a Y of length 1."""
    listed, distinct, blocks = request.once("series", lambda: _contents(request.path))
    names, details = [item.name for item in listed], [item.detail for item in listed]
    name, _, element, picks = listed[request.choose(names, details, distinct=distinct)]
    memory = element.find("Memory")
    block = blocks.get(next(iter(blocks), "") if memory is None else memory.get("MemoryBlockID", ""))
    if block is None:
        raise refusal(request.path, f"truncated: the pixels of {name!r} are missing", COPY_AGAIN)
    check_length(request.path, Path(request.path).stat().st_size, block.offset + block.size)
    image = _image(request.path, element, picks, block)
    return replace(image, name=name) if len(names) > 1 else image


def _contents(path: str) -> tuple[list[Series], list[int], dict[str, Any]]:
    """The series, the numbers of those that hold each image once, and the blocks of pixels.

    Each step of a wavelength scan is a series. The whole scans follow after all others.
    """
    header = 13 + 2 * int.from_bytes(Source(path).head(13)[9:], "little")  # counted in UTF-16
    check_length(path, length := Path(path).stat().st_size, header)
    with liffile.LifFile(path) as file:
        root, blocks = file.xml_element, dict(file.memory_blocks)
    listed: list[Series] = []
    scans: list[Series] = []
    distinct: list[int] = []
    for title, element in _images(root):
        found = _dimensions(element)
        others = {name: axis.size for name, axis in found.items() if name not in _AXES.values()}
        check_planes(path, count := len(listed) + math.prod(others.values()))
        check_length(path, length, count)  # each has a pixel at least
        own = {axis: found[axis].size for axis in _AXES.values() if axis in found}
        scanned = [] if _is_colour(element) else [name for name in _WAVELENGTHS if name in others]
        distinct += [] if scanned else range(len(listed), count)
        listed += _series(title, element, others, own)
        if scanned:
            channels = len(_channel_entries(element)) * math.prod(others.pop(name) for name in scanned)
            scans += _series(title, element, others, {"C": channels} | own)
    return listed + scans, [*distinct, *range(len(listed), len(listed) + len(scans))], blocks


def _series(title: str, element: Element, others: dict[str, int], own: dict[str, int]) -> list[Series]:
    detail = f"{''.join(own)} {dimensions(list(own.values()))}"
    return [Series(f"{title} {name}".strip(), detail, element, picks) for name, picks in combinations(others)]


def _images(parent: Element, folder: str = "") -> Iterator[tuple[str, Element]]:
    """Yield every image with its path in the project. liffile's own list drops those that share a name."""
    for element in parent.findall("Element") + parent.findall("Children/Element"):
        name, is_image = folder + element.get("Name", ""), element.find("Data/Image") is not None
        if is_image and _channel_entries(element):
            yield name, element
        yield from _images(element, f"{name}/" if is_image or parent.tag == "Element" else "")


def _channel_entries(element: Element) -> list[Element]:
    return element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")


def _is_colour(element: Element) -> bool:
    return sorted(entry.get("ChannelTag", "") for entry in _channel_entries(element)) == _RGB


def _dimensions(element: Element) -> dict[str, Dimension]:
    """Return an image's axes that are longer than 1.

    The file's `Length` runs from the first step to the last.
    """
    found: dict[str, Dimension] = {}
    for entry in element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        kind, size = entry.attrib["DimID"], int(entry.attrib["NumberOfElements"])
        name, length = (_AXES | _OTHERS).get(kind, f"axis{kind}"), positive(entry.get("Length"))
        if size != 1:
            stride, unit = int(entry.attrib["BytesInc"]), entry.get("Unit", "")
            first = float(entry.get("Origin") or 0)
            last = first + float(entry.get("Length") or 0)
            name = f"axis{kind}-{len(found)}" if name in found else name
            found[name] = Dimension(size, stride, length and length / max(size - 1, 1), unit, (first, last))
    return found


def _image(path: str, element: Element, picks: dict[str, int], block: Any) -> Image:
    found, entries = _dimensions(element), _channel_entries(element)
    colour = _is_colour(element)
    entries.sort(key=lambda entry: int(entry.attrib["ChannelTag" if colour else "BytesInc"]))
    start = sum(step * found[name].stride for name, step in picks.items())
    axes = {a: found.get(a, Dimension(1, 0, None, "")) for a in _AXES.values() if a in found or a in "YX"}
    scanned = {name: found[name] for name in _WAVELENGTHS if name in found and name not in picks}
    bands = [steps for _, steps in combinations({name: axis.size for name, axis in scanned.items()})]
    shifts = [
        block.offset + start + sum(k * found[name].stride for name, k in band.items()) for band in bands
    ]
    channels = [
        (shift + int(entry.attrib["BytesInc"]), _dtype(entry)) for entry in entries for shift in shifts
    ]
    pixels = LifPixels(path, channels, list(axes.values()))
    ends = [offset + span(pixels.shape[1:], pixels.strides, dtype) for offset, dtype in channels]
    if max(ends) > block.offset + block.size or any(axis.stride < 1 for axis in found.values()):
        raise refusal(path, "truncated: the series holds fewer pixels than its header says", COPY_AGAIN)
    stored = ("S" if colour else "C") + "".join(axes)
    order = "".join(a for a in "TCZYXS" if a in stored and (a != "C" or len(channels) > 1))
    image = Image(Rearranged(pixels, stored, order), order, notes=_notes(entries))
    steps = {
        name: float(f"{convert(axis.step, unit, 'micrometer'):.12g}")
        for name, axis in axes.items()
        if axis.step and (unit := length_unit(axis.unit))
    }
    image = at_stage(calibrated(image, steps, "um"), _stage(element, picks.get("position", 0)))
    described = _channels(element, entries)
    if scanned:
        detectors = (
            [item.name or f"detector {k}" for k, item in enumerate(described)] if len(entries) > 1 else [""]
        )
        described = [_band(detector, band, found) for detector in detectors for band in bands]
    image = with_channels(image, described, spectral=bool(scanned))
    if "T" not in axes:
        return image
    time = axes["T"]
    offsets = [start + index * time.stride for index in range(time.size)]
    return timed(image, _stamps(element, offsets, block.size), seconds(time.step, time.unit))


def _dtype(entry: Element) -> np.dtype:
    size = next(size for size in (1, 2, 4, 8) if int(entry.attrib["Resolution"]) <= 8 * size)
    return np.dtype(f"<{'f' if entry.get('DataType') == '1' else 'u'}{size}")


def _notes(entries: list[Element]) -> tuple[str, ...]:
    return tuple(
        f"Channel {index} is read as stored; its values stand for {entry.get('Min')} to "
        f"{entry.get('Max')} {entry.get('Unit')}."
        for index, entry in enumerate(entries)
        if entry.get("Unit") and entry.get("DataType") != "1"
    )


def _stage(element: Element, position: int) -> dict[str, float]:
    """Return the stage position of one tile, or else of the image, converted from metres to micrometres."""
    tiles = element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")[position:]
    holders = [(tile, "Pos") for tile in tiles[:1]]
    holders += [(entry, "StagePos") for entry in element.iterfind("Data/Image/Attachment/*[@StagePosX]")]
    if not holders:
        return {}
    holder, prefix = holders[0]
    return {axis: round(float(holder.get(prefix + axis, 0)) * 1e6, 6) for axis in "ZYX"}


def _channels(element: Element, entries: list[Element]) -> list[Channel]:
    own = [entry.findtext("ChannelProperty[Key='DyeName']/Value") or "" for entry in entries]
    camera = [item.get("UserDefName", "") for item in element.iterfind("Data//WideFieldChannelInfo")]
    sources = (own, _confocal_dyes(element), camera[: len(entries)])
    names = next((names for names in sources if len(names) == len(entries) and any(names)), own)
    return [
        Channel(name.removeprefix("Leica/"), _color(entry.get("LUTName", "")))
        for name, entry in zip(names, entries, strict=True)
    ]


def _band(detector: str, steps: dict[str, int], found: dict[str, Dimension]) -> Channel:
    """One step of a wavelength scan, named after its wavelengths."""
    light, words = {}, [detector]
    for name, step in steps.items():
        (first, last), unit = found[name].values, length_unit(found[name].unit)
        value = first + (last - first) * step / (found[name].size - 1)
        if unit and first > 0:
            light[name] = round(convert(value, unit, "nanometer"), 3)
        prefix = f"{name} " * (len(steps) > 1 or name not in light)
        words.append(prefix + (f"{light[name]:g} nm" if name in light else str(step)))
    return Channel(" ".join(words).strip(), None, light.get("excitation"), light.get("emission"))


def _confocal_dyes(element: Element) -> list[str]:
    """Return the dye of each channel of a confocal scan: one for each active detector of each sequence."""
    main = element.findall("Data/Image/Attachment/ATLConfocalSettingDefinition")
    sequences = element.findall(
        "Data/Image/Attachment//LDM_Block_Sequential_List/ATLConfocalSettingDefinition"
    )
    dyes = []
    for setting in sequences or main:
        bands = (band for holder in (*main, setting) for band in holder.iterfind("Spectro/MultiBand"))
        named = {band.get("Channel"): band.get("DyeName", "") for band in bands}
        dyes += [
            named.get(item.get("Channel"), "") for item in setting.iterfind(".//Detector[@IsActive='1']")
        ]
    return dyes


def _color(table: str) -> str | None:
    """Return the brightest colour of a lookup table that is named after a colour, such as "Green"."""
    if table.lower() not in ImageColor.colormap:
        return None
    levels = ImageColor.getrgb(table)
    return color_of(levels, max(*levels, 1))


def _stamps(element: Element, offsets: list[int], size: int) -> np.ndarray:
    """The times of the frames at some offsets. There is a stamp for each frame, in the order of storage."""
    ticks = [int(word, 16) for word in (element.findtext("Data/Image/TimeStampList") or "").split()]
    for stamp in element.iterfind("Data/Image/TimeStampList/TimeStamp"):
        ticks.append(int(stamp.attrib["HighInteger"]) << 32 | int(stamp.attrib["LowInteger"]))
    if not ticks or size % len(ticks):
        return np.empty(0)
    return np.array([ticks[offset * len(ticks) // size] - ticks[0] for offset in offsets]) / _TICKS

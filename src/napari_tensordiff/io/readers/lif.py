"""Leica LIF and LOF. Each image, and each tile or stage position of one, is a series."""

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
from .geometry import calibrated
from .request import Request, combinations
from .timing import timed

_AXES = {"4": "T", "3": "Z", "2": "Y", "1": "X"}  # by DimID, in the order in which they are presented
_OTHERS = {"5": "emission", "6": "rotation", "9": "excitation", "10": "position", "11": "loop"}
_RGB = ["1", "2", "3"]  # as ChannelTag
_TICKS = 1e7  # of a time stamp, in a second


class Dimension(NamedTuple):
    size: int
    stride: int  #: in bytes
    step: float | None
    unit: str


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


def read(request: Request) -> Image:
    """Open one series. A scan without Y, such as XZ, gets a Y of length 1."""
    header = 13 + 2 * int.from_bytes(Source(request.path).head(13)[9:], "little")  # counted in UTF-16
    check_length(request.path, Path(request.path).stat().st_size, header)
    with liffile.LifFile(request.path) as file:
        root, blocks = file.xml_element, dict(file.memory_blocks)
    names, details, choices = [], [], []
    for title, element in _images(root):
        found = _dimensions(element)
        others = {name: axis.size for name, axis in found.items() if name not in _AXES.values()}
        check_planes(request.path, math.prod(others.values()))
        own = {axis: found[axis].size for axis in _AXES.values() if axis in found}
        for name, picks in combinations(others):
            names.append(f"{title} {name}".strip())
            details.append(f"{''.join(own)} {dimensions(list(own.values()))}")
            choices.append((element, picks))
    chosen = request.choose(names, details)
    element, picks = choices[chosen]
    memory = element.find("Memory")
    block = blocks.get(next(iter(blocks), "") if memory is None else memory.get("MemoryBlockID", ""))
    if block is None:
        raise refusal(request.path, f"truncated: the pixels of {names[chosen]!r} are missing", COPY_AGAIN)
    check_length(request.path, Path(request.path).stat().st_size, block.offset + block.size)
    image = _image(request.path, element, picks, block)
    return replace(image, name=names[chosen]) if len(names) > 1 else image


def _images(parent: Element, folder: str = "") -> Iterator[tuple[str, Element]]:
    """Every image with its path below the project. liffile's own list keeps one of several of a name."""
    for element in parent.findall("Element") + parent.findall("Children/Element"):
        name, is_image = folder + element.get("Name", ""), element.find("Data/Image") is not None
        if is_image and _channel_entries(element):
            yield name, element
        yield from _images(element, f"{name}/" if is_image or parent.tag == "Element" else "")


def _channel_entries(element: Element) -> list[Element]:
    return element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")


def _dimensions(element: Element) -> dict[str, Dimension]:
    """Those that are longer than 1. `Length` runs from the first step to the last."""
    found: dict[str, Dimension] = {}
    for entry in element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        kind, size = entry.attrib["DimID"], int(entry.attrib["NumberOfElements"])
        name, length = (_AXES | _OTHERS).get(kind, f"axis{kind}"), positive(entry.get("Length"))
        if size != 1:
            stride, unit = int(entry.attrib["BytesInc"]), entry.get("Unit", "")
            name = f"axis{kind}-{len(found)}" if name in found else name
            found[name] = Dimension(size, stride, length and length / max(size - 1, 1), unit)
    return found


def _image(path: str, element: Element, picks: dict[str, int], block: Any) -> Image:
    found, entries = _dimensions(element), _channel_entries(element)
    colour = sorted(entry.get("ChannelTag", "") for entry in entries) == _RGB
    entries.sort(key=lambda entry: int(entry.attrib["ChannelTag" if colour else "BytesInc"]))
    start = sum(step * found[name].stride for name, step in picks.items())
    axes = {a: found.get(a, Dimension(1, 0, None, "")) for a in _AXES.values() if a in found or a in "YX"}
    channels = [(block.offset + start + int(entry.attrib["BytesInc"]), _dtype(entry)) for entry in entries]
    pixels = LifPixels(path, channels, list(axes.values()))
    ends = [offset + span(pixels.shape[1:], pixels.strides, dtype) for offset, dtype in channels]
    if max(ends) > block.offset + block.size or any(axis.stride < 1 for axis in found.values()):
        raise refusal(path, "truncated: the series holds fewer pixels than its header says", COPY_AGAIN)
    stored = ("S" if colour else "C") + "".join(axes)
    order = "".join(a for a in "TCZYXS" if a in stored and (a != "C" or len(entries) > 1))
    image = Image(Rearranged(pixels, stored, order), order, notes=_notes(entries))
    steps = {
        name: float(f"{convert(axis.step, unit, 'micrometer'):.12g}")
        for name, axis in axes.items()
        if axis.step and (unit := length_unit(axis.unit))
    }
    image = calibrated(image, steps, "um", _stage(element, picks.get("position", 0)))
    image = with_channels(image, _channels(element, entries))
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
    """In micrometres. The file gives metres."""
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


def _confocal_dyes(element: Element) -> list[str]:
    """A scan has a channel for each active detector of each of its sequences."""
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
    """Leica's plain tables run from black to the fullest shade of the colour after which they are named."""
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

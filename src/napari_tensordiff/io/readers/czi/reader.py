"""Open a Zeiss CZI. Each scene is a series, and its tiles are put together."""

import glob
import math
from collections import Counter, defaultdict
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ....regions import Region, extent, positions, shifted
from ...errors import FileError, check_claim, check_planes, refusal, require
from ...image import Image, dimensions
from ...pixels import LazyPixels
from ...source import Source
from ...units import positive
from ..channels import Channel, hex_color, is_spectral, with_channels
from ..geometry import at_stage, calibrated, in_well
from ..request import Request
from ..timing import cut_short_note, timed, unrecorded_note
from .attachments import attached_stamps
from .tiles import SERIES, STACK, Place, Tile

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2"}
_COMPRESSIONS = (0, 4, 5, 6)  # none, JPEG XR, and two kinds of Zstandard
_SET_ID, _HEADER_BYTES = slice(48, 64), 84
_EXPORT = "export it from ZEN as OME-TIFF"


def _library(path: str) -> ModuleType:
    """Return the module that lists and reads tiles.

    czifile goes first, as pylibCZIrw 6.1 garbles 16-bit colour whose bytes were shuffled for Zstandard.
    """
    if not find_spec("czifile") and find_spec("pylibCZIrw"):
        return import_module(".with_libczi", __package__)
    require("czifile", f"{path}: reading this format")
    return import_module(".with_czifile", __package__)


class CziPixels(LazyPixels):
    """The planes of one series. Along T, C and Z they lie at the file's own `steps`."""

    def __init__(self, path: str, tiles: list[Tile]) -> None:
        self.planes = defaultdict[tuple[int, ...], list[Tile]](list)
        for each in tiles:
            self.planes[each.plane].append(each)
        steps = zip(STACK, zip(*self.planes, strict=True), strict=True)
        self.steps = {axis: range(min(used), max(used) + 1) for axis, used in steps}
        kinds = {tile.kind for tile in tiles}
        self.top, self.left = min(tile.top for tile in tiles), min(tile.left for tile in tiles)
        plane = [
            max(t.top + t.height for t in tiles) - self.top,
            max(t.left + t.width for t in tiles) - self.left,
        ]
        if not kinds <= _TYPES.keys():
            raise refusal(path, f"its pixels are {' and '.join(sorted(kinds))}", _EXPORT)
        if len({kind[:3] for kind in kinds}) > 1:
            raise refusal(
                path, "it mixes grey and colour channels", "split them with ZEN's Create Image Subset"
            )
        samples = [3] if tiles[0].kind.startswith("Bgr") else []
        self.stack = "".join(axis for axis in STACK if len(self.steps[axis]) > 1)
        self.axes = self.stack + "YX" + "S" * len(samples)
        stack = [len(self.steps[axis]) for axis in self.stack]
        check_planes(path, math.prod(stack))
        tile = [max(tile.height for tile in tiles), max(tile.width for tile in tiles)]
        dtype = np.result_type(*(_TYPES[kind] for kind in kinds))
        super().__init__(path, stack + plane + samples, dtype, [1] * len(stack) + tile + samples)

    def read(self, region: Region) -> np.ndarray:
        out, split = np.zeros(extent(region), self.dtype), len(self.stack)
        box, samples = shifted(region[split : split + 2], (self.top, self.left)), region[split + 2 :]
        with _library(self.path).painter(self.path) as paint:
            for here, there in positions(region[:split]):
                wanted = dict(zip(self.stack, there, strict=True))
                plane = tuple(steps[wanted.get(axis, 0)] for axis, steps in self.steps.items())
                if tiles := self.planes.get(plane):
                    out[here] = paint(tiles, box)[..., samples[0] if samples else 0]
        return out


def read(request: Request) -> Image:
    """Open one scene, and within it one view, illumination, rotation and phase."""
    path = request.path
    series, root, stamps = request.once("directory", lambda: _directory(path))
    places = sorted(series)
    details = [f"{len(series[place])} planes or tiles" for place in places]
    names = request.once("names", lambda: _titles(places, root))
    chosen = request.choose(names, details)
    place = places[chosen]
    tiles, notes = _complete(series[place])
    pixels = CziPixels(path, tiles)
    image = Image(pixels, pixels.axes, notes=notes + _gaps(pixels, tiles))
    metres = {
        item.get("Id", ""): item.findtext("Value") for item in root.iterfind(".//Scaling/Items/Distance")
    }
    steps = {axis: float(f"{step * 1e6:.12g}") for axis, text in metres.items() if (step := positive(text))}
    scene = _scenes(root).get(dict(place).get("S", 0), Element("Scene"))
    image = in_well(at_stage(calibrated(image, steps, "um"), _stage(root, scene)), _well(scene))
    image = replace(image, name=names[chosen]) if len(names) > 1 else image
    modes = {mode.text for mode in root.iterfind(".//Image/Dimensions/Channels/Channel/AcquisitionMode")}
    image = with_channels(image, _channels(root, pixels.steps["C"]), spectral=is_spectral(modes))
    if stamps is None:
        note = "Its attachments are cut off or damaged, so time stamps may be missing; the planes are whole."
        image, stamps = replace(image, notes=(*image.notes, note)), np.empty(0)
    return _timed(image, root, stamps, pixels.steps["T"])


def _directory(path: str) -> tuple[dict[Place, list[Tile]], Element, np.ndarray | None]:
    """The tiles of each series, the description, and the attached time stamps (None if they are damaged)."""
    _check_single(path)
    tiles, description = _library(path).contents(path)
    series, root = _series(path, tiles), ElementTree.fromstring(description or "<ImageDocument/>")
    try:
        return series, root, attached_stamps(path)
    except FileError:  # the planes are sound without them
        return series, root, None


def _check_single(path: str) -> None:
    """Refuse a part of a multi-file CZI. It lists planes that lie in the others."""
    file, head = Path(path), Source(path).head(_HEADER_BYTES)
    others = (
        Source(str(other)).head(_HEADER_BYTES)
        for other in file.parent.glob(f"{glob.escape(file.stem)}*(*).czi")
    )
    if any(any(part[-4:]) and part[_SET_ID] == head[_SET_ID] for part in (head, *others)):
        raise refusal(path, "it is one of a set of CZI files", "save the set from ZEN as a single file")


def _series(path: str, tiles: list[Tile]) -> dict[Place, list[Tile]]:
    if not tiles:
        raise refusal(path, "it holds no plane at the resolution that its header gives", _EXPORT)
    if unknown := {tile.compression for tile in tiles}.difference(_COMPRESSIONS):
        raise refusal(path, f"its compression (number {min(unknown)}) cannot be read", _EXPORT)
    for size in {(tile.height, tile.width) for tile in tiles}:
        check_claim(path, size, "u1", at_once=True)
    series: dict[Place, list[Tile]] = defaultdict(list)
    for tile in tiles:
        series[tile.place].append(tile)
    return series


def _scenes(root: Element) -> dict[int, Element]:
    scenes = root.iterfind(".//Image/Dimensions/S/Scenes/Scene")
    return {int(scene.get("Index", index)): scene for index, scene in enumerate(scenes)}


def _titles(places: list[Place], root: Element) -> list[str]:
    """Name each series after the axes along which it differs from the others. A scene has its name in ZEN."""
    shared = set.intersection(*map(set, places))
    scenes = _scenes(root)
    own = {("S", index): scene.get("Name") for index, scene in scenes.items()}
    words = (
        [own.get(at) or f"{SERIES[at[0]]} {at[1]}" for at in place if at not in shared] for place in places
    )
    return [" ".join(title) or "the only image" for title in words]


def _complete(tiles: list[Tile]) -> tuple[list[Tile], tuple[str, ...]]:
    """Leave out the last time point if the acquisition was stopped within it."""
    counts = Counter(tile.plane[0] for tile in tiles)
    last = max(counts)
    if len(counts) == 1 or counts[last] >= min(count for time, count in counts.items() if time != last):
        return tiles, ()
    note = cut_short_note(len(counts) - 1, len(counts), "time points")
    return [tile for tile in tiles if tile.plane[0] != last], (note,)


def _gaps(pixels: CziPixels, tiles: list[Tile]) -> tuple[str, ...]:
    """Notes on the zeros that stand for what was never recorded, and on the joining of tiles."""
    recorded, notes = len(pixels.planes), []
    planes = math.prod(map(len, pixels.steps.values()))
    if recorded < planes:
        notes.append(unrecorded_note(planes - recorded, planes))
    if len({(tile.top, tile.left, tile.height, tile.width) for tile in tiles}) > 1:
        size = dimensions([max(tile.height for tile in tiles), max(tile.width for tile in tiles)])
        notes.append(
            f"Tiles of {size} are laid where the file puts them, without blending; what none covers is zero."
        )
    return tuple(notes)


def _well(scene: Element) -> str | None:
    """The name of the well, if the scene lies on a sample carrier."""
    shape = scene.find("Shape[RowIndex]")
    return None if shape is None else shape.get("Name") or scene.findtext("ArrayName")


def _stage(root: Element, scene: Element) -> dict[str, float]:
    if (position := scene.find("Positions/Position")) is None:
        if centre := scene.findtext("CenterPosition"):
            return dict(zip("XY", map(float, centre.split(",")), strict=False))
        position = root.find(".//Image/SpatialRelations/PixelToStageTransform//Translate")
    return {} if position is None else {axis: float(position.get(axis) or 0) for axis in "ZYX"}


def _channels(root: Element, steps: range) -> list[Channel]:
    """Describe the channels. The colour in which ZEN last showed one goes before its recorded colour."""
    recorded = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
    channels = []
    for index in steps if len(recorded) > len(steps) else range(len(recorded)):
        entries = [*shown[index : index + 1], *recorded[index : index + 1]]
        color, excitation, emission = (
            next(filter(None, (entry.findtext(tag) for entry in entries)), None)
            for tag in ("Color", "ExcitationWavelength", "EmissionWavelength")
        )
        name = next(filter(None, (entry.get("Name") for entry in reversed(entries))), None)
        channels.append(Channel(name, hex_color(color), excitation, emission))
    return channels


def _timed(image: Image, root: Element, attached: np.ndarray, steps: range) -> Image:
    """Add time stamps from the description or else from the attachment, and the nominal interval."""
    listed = (root.findtext(".//Image/Dimensions/T/Positions/List/Offsets") or "").split()
    offsets = np.array(listed, float) if listed else attached - attached[:1]
    interval = positive(root.findtext(".//Image/Dimensions/T/Positions/Interval/Increment"))
    stamps = offsets[steps.start : steps.stop] if len(offsets) > len(steps) else offsets
    return timed(image, stamps, interval)

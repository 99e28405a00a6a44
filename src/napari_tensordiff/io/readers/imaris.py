"""Imaris 5.5 and later: HDF5 with a padded dataset for each level, time point and channel."""

import math
import re
from dataclasses import replace
from datetime import datetime
from itertools import count, takewhile
from typing import Any

import h5py
import numpy as np

from ...regions import Region, extent, positions
from ..errors import COPY_AGAIN, refusal
from ..image import Image
from ..pixels import LazyPixels, Rearranged
from .channels import Channel, color_of, with_channels
from .geometry import calibrated
from .hdf5_datasets import ensure_filters
from .request import Request, labelled
from .timing import timed

_AXES = "TCZYX"
_UNNAMED = "(name not specified)"


class ImarisPixels(LazyPixels):
    """One level of resolution, without the padding that fills its last chunks."""

    def __init__(self, path: str, level: Any, sizes: dict[str, str]) -> None:
        self.level = level.name
        times = _numbered(level, "TimePoint")
        counts = {len(_numbered(level[name], "Channel")) for name in times}
        if (
            len(times) != sum(name.startswith("TimePoint") for name in level)
            or len(counts) != 1
            or 0 in counts
        ):
            raise refusal(path, "some of its time points or channels are missing", COPY_AGAIN)
        first = level["TimePoint 0/Channel 0"]
        data, own = first["Data"], _attributes(first)
        volume = [int(own.get(f"ImageSize{axis}") or sizes[axis]) for axis in "ZYX"]
        chunks = data.chunks and (1, 1, *data.chunks)
        super().__init__(path, (len(times), *counts, *volume), data.dtype, chunks)
        if any(size > stored for size, stored in zip(volume, data.shape, strict=True)):
            raise refusal(path, "it holds fewer pixels than its header says", COPY_AGAIN)
        ensure_filters(path, data)

    def read(self, region: Region) -> np.ndarray:
        out = np.empty(extent(region), self.dtype)
        with h5py.File(self.path, "r") as file:
            for here, (time, channel) in positions(region[:2]):
                data = file[f"{self.level}/TimePoint {time}/Channel {channel}/Data"]
                ensure_filters(self.path, data)
                out[here] = data[region[2:]].reshape(out[here].shape)
        return out


def holds_imaris(file: Any) -> bool:
    """Whether an HDF5 file is laid out as Imaris does it."""
    return "DataSet/ResolutionLevel 0" in file


def read_file(request: Request, file: Any) -> Image:
    """Open one of the file's images, with its pyramid."""
    sets = sorted((name for name in file if re.fullmatch(r"DataSet\d*", name)), key=lambda n: (len(n), n))
    infos = [file.get(name.replace("DataSet", "DataSetInfo"), {}) for name in sets]
    titles = [_attributes(info.get("Image")).get("Name", "") for info in infos]
    names = [labelled(title.replace(_UNNAMED, ""), name) for title, name in zip(titles, sets, strict=True)]
    index = request.choose(names, aliases=sets)
    chosen, info = sets[index], infos[index]
    facts = _attributes(info.get("Image"))
    first, *lower = (file[chosen][name] for name in _numbered(file[chosen], "ResolutionLevel"))
    finest = ImarisPixels(request.path, first, facts)
    sizes = dict(zip(_AXES, finest.shape, strict=True))
    levels = [ImarisPixels(request.path, level, {}) for level in lower if _has_sizes(level)]
    axes = "".join(axis for axis in _AXES if sizes[axis] > 1 or axis in "YX")
    pixels, *coarser = (Rearranged(level, _AXES, axes) for level in (finest, *levels))
    image = _calibrated(Image(pixels, axes, levels=tuple(coarser)), facts)
    image = replace(image, name=names[index]) if len(names) > 1 else image
    channels = [_channel(_attributes(info.get(f"Channel {index}"))) for index in range(sizes["C"])]
    return timed(with_channels(image, channels), _stamps(_attributes(info.get("TimeInfo")), sizes["T"]))


def _has_sizes(level: Any) -> bool:
    """Whether a lower level states its size. Otherwise its pixels cannot be told from its padding."""
    return "ImageSizeX" in _attributes(level.get("TimePoint 0/Channel 0"))


def _numbered(group: Any, stem: str) -> list[str]:
    return list(takewhile(group.__contains__, (f"{stem} {index}" for index in count())))


def _attributes(node: Any) -> dict[str, str]:
    """Return a node's attributes as text. Imaris stores each as an array of single characters."""
    return {} if node is None else {name: _text(value) for name, value in node.attrs.items()}


def _text(value: Any) -> str:
    parts = np.ravel(value).tolist()
    content = b"".join(
        part if isinstance(part, bytes) else str(part).encode(errors="replace") for part in parts
    )
    try:
        return content.decode().strip("\0 ")
    except UnicodeDecodeError:
        return content.decode("latin-1").strip("\0 ")


def _calibrated(image: Image, facts: dict[str, str]) -> Image:
    """Set spacing and origin from the extents, which run from the first voxel's outer face to the last's."""
    steps, origin = {}, {}
    for k, axis in enumerate("XYZ"):
        low, high = (float(facts.get(f"Ext{end}{k}") or "nan") for end in ("Min", "Max"))
        if axis in image.axes and math.isfinite(high - low):
            steps[axis] = float(f"{(high - low) / image.sizes[axis]:.12g}")
            origin[axis] = low + steps[axis] / 2
    return calibrated(image, steps, facts.get("Unit") or "um", origin)


def _channel(facts: dict[str, str]) -> Channel:
    name, levels = facts.get("Name"), re.findall(r"\d*\.?\d+", facts.get("Color", ""))
    light = (facts.get(f"LSM{kind}Wavelength", "").removesuffix("nm") for kind in ("Excitation", "Emission"))
    return Channel(None if name == _UNNAMED else name, color_of(map(float, levels), 1), *light)


def _stamps(facts: dict[str, str], frames: int) -> list[float]:
    try:
        times = [datetime.fromisoformat(facts[f"TimePoint{index + 1}"]) for index in range(frames)]
    except KeyError, ValueError:
        return []
    return [(time - times[0]).total_seconds() for time in times]

"""Nikon ND2. The nd2 library reads the description; it would give zeros for frames that are missing."""

import math
import re
import struct
import warnings
import zlib
from contextlib import suppress
from dataclasses import replace
from io import BufferedReader
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ...regions import Region, extent, positions
from ..errors import COPY_AGAIN, check_claim, check_length, check_planes, refusal
from ..image import Image
from ..pixels import LazyPixels
from ..raw import read_strided, span
from ..units import seconds
from .channels import Channel, color_of, with_channels
from .geometry import at_stage, calibrated
from .request import UNKNOWN, Request
from .timing import cut_short_note, timed

_CHUNK = struct.Struct("<IIQ")  # a mark, the length of the name, and that of the content
_CHUNK_MARK = 0x0ABECEDA
_TAIL = struct.Struct("<32sQ")  # a mark, and where the list of chunks lies
_TAIL_MARK = b"ND2 CHUNK MAP SIGNATURE 0000001!"
_ENTRY = re.compile(rb"([^!]*)!(.{8}).{8}", re.DOTALL)  # a name, an offset and a length
_FRAME = b"ImageDataSeq|"
_STAMP = struct.Struct("<d")  # the milliseconds that come before a frame's pixels
_POSITION = "P"
_FEWEST_BANDS = 6  # a spectral detector also serves as a filter for a few markers
_LOOPS = {"TimeLoop": "T", "NETimeLoop": "T", "ZStackLoop": "Z", "XYPosLoop": _POSITION}
_STEPS = {"T": "time points", "Z": "slices", _POSITION: "positions", UNKNOWN: "steps"}


class Nd2Pixels(LazyPixels):
    """Frames at some offsets. Each has its channels interleaved, and colour as blue, green and red."""

    def __init__(self, path: str, offsets: np.ndarray, attributes: Any) -> None:
        self.offsets, self.packed = offsets, attributes.compressionType == "lossless"
        size, components = attributes.bitsPerComponentInMemory // 8, attributes.componentCount
        self.stored = np.dtype(f"<{attributes.pixelDataType[0]}{size}")
        samples = 3 if components == 3 * (attributes.channelCount or 1) else 1
        axes = {
            "C": (components // samples, samples * size),
            "Y": (attributes.heightPx, attributes.widthBytes),
            "X": (attributes.widthPx, components * size),
            "S": (samples, size),
        }
        self.frame_axes = "".join(axis for axis, (length, _) in axes.items() if length != 1 or axis in "YX")
        self.frame, self.strides = zip(*(axes[axis] for axis in self.frame_axes), strict=True)
        chunks = (1,) * offsets.ndim + self.frame if self.packed else None
        super().__init__(path, offsets.shape + self.frame, self.stored, chunks)
        self.frame_bytes = span(self.frame, self.strides, self.stored)
        if attributes.widthBytes < attributes.widthPx * components * size:
            raise refusal(path, "its rows are shorter than its header says", COPY_AGAIN)
        if self.packed:
            check_claim(path, [self.frame_bytes], "u1", at_once=True)
        else:
            check_length(path, Path(path).stat().st_size, int(offsets.max()) + self.frame_bytes)

    def read(self, region: Region) -> np.ndarray:
        out, split = np.empty(extent(region), self.dtype), self.offsets.ndim
        box, colour = region[split:], "S" in self.frame_axes
        if colour:
            box = (*box[:-1], slice(3 - box[-1].stop, 3 - box[-1].start))
        with Path(self.path).open("rb") as file:
            for here, there in positions(region[:split]):
                values = self._frame(file, int(self.offsets[there]), box)
                out[here] = values[..., ::-1] if colour else values
        return out

    def _frame(self, file: BufferedReader, offset: int, box: Region) -> np.ndarray:
        length = _enter(file, offset) - _STAMP.size
        start = file.seek(_STAMP.size, 1)
        if not self.packed:
            check_length(self.path, start + length, start + self.frame_bytes)
            return read_strided(file, start, self.strides, self.stored, box)
        content = zlib.decompressobj().decompress(file.read(length), self.frame_bytes + self.strides[0] + 8)
        check_length(self.path, len(content), self.frame_bytes)
        return np.ndarray(self.frame, self.stored, content, strides=self.strides)[box]


def read(request: Request) -> Image:
    """Open one stage position."""
    path = request.path
    stored, name = request.once("frames", lambda: _frame_offsets(path)), Image.name
    # The library keeps what it has parsed when it is closed and opened again.
    with warnings.catch_warnings(action="ignore"), request.once("file", lambda: nd2.ND2File(path)) as file:
        if file.attributes.compressionType == "lossy":
            raise refusal(path, "its lossy compression cannot be read", "save it from NIS-Elements without")
        loops, frames, notes = _frames(path, file.experiment, stored)
        if _POSITION in loops:
            names = _position_names(file.experiment)[: frames.shape[loops.index(_POSITION)]]
            chosen = request.choose(names)
            name = names[chosen]
            frames, loops = frames.take(chosen, loops.index(_POSITION)), loops.replace(_POSITION, "")
        else:
            request.only_series()
        loops = "".join(axis for axis, size in zip(loops, frames.shape, strict=True) if size > 1)
        frames = np.squeeze(frames)
        pixels = Nd2Pixels(path, np.vectorize(stored.get, [np.int64])(frames), file.attributes)
        labels = "".join(axis if loops.count(axis) == 1 else UNKNOWN for axis in loops) + pixels.frame_axes
        axes, assumed = request.complete_axes(labels, pixels.shape)
        image = _described(Image(pixels, axes, name=name, notes=notes + assumed), file, int(frames.flat[0]))
        periods = (loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop")
        return timed(image, _stamps(pixels, axes), seconds(next(periods, None), "ms"))


def _enter(file: BufferedReader, offset: int) -> int:
    """Go to the content of a chunk, and return its length."""
    size = file.seek(0, 2)
    check_length(file.name, size, offset + _CHUNK.size)
    file.seek(offset)
    mark, name, length = _CHUNK.unpack(file.read(_CHUNK.size))
    if mark != _CHUNK_MARK:
        raise refusal(file.name, f"damaged at byte {offset:,}", COPY_AGAIN)
    check_length(file.name, size, file.seek(name, 1) + length)
    return length


def _frame_offsets(path: str) -> dict[int, int]:
    with Path(path).open("rb") as file:
        file.seek(max(file.seek(0, 2) - _TAIL.size, 0))
        mark, offset = _TAIL.unpack(file.read().ljust(_TAIL.size))
        if mark != _TAIL_MARK:
            raise refusal(path, "truncated: the list of frames at its end is missing", COPY_AGAIN)
        entries = _ENTRY.findall(file.read(_enter(file, offset)))
    frames = ((name.removeprefix(_FRAME), at) for name, at in entries if name.startswith(_FRAME))
    return {int(index): int.from_bytes(at, "little") for index, at in frames}


def _frames(path: str, experiment: Any, stored: dict[int, int]) -> tuple[str, np.ndarray, tuple[str, ...]]:
    """The letters of the loops, the number of the frame at each of their steps, and notes."""
    loops = "".join(_LOOPS.get(loop.type, UNKNOWN) for loop in experiment if loop.count > 1)
    shape = [loop.count for loop in experiment if loop.count > 1]
    check_planes(path, planned := math.prod(shape))
    if not stored or sorted(stored) != list(range(len(stored))):
        raise refusal(path, "some of its frames are missing", COPY_AGAIN)
    notes: tuple[str, ...] = ()
    if not shape:
        loops, shape = UNKNOWN, [len(stored)]
    elif len(stored) > planned:
        notes = (
            f"{len(stored) - planned} frames lie outside the loops of its experiment, and are left out.",
        )
    elif len(stored) < planned:
        for k, count in enumerate(shape):  # what is complete, of the outermost loop that has anything
            shape[k] = max(1, kept := len(stored) // math.prod(shape[k + 1 :]))
            if kept:
                notes = (cut_short_note(kept, count, _STEPS[loops[k]]),)
                break
    return loops, np.arange(math.prod(shape)).reshape(shape), notes


def _position_names(experiment: Any) -> list[str]:
    points = next(loop.parameters.points for loop in experiment if loop.type == "XYPosLoop")
    return [point.name or f"position {index}" for index, point in enumerate(points)]


def _described(image: Image, file: Any, first: int) -> Image:
    try:
        channels = file.metadata.channels
        volume = channels[0].volume
    except Exception:  # NIS-Elements has written many dialects, and the pixels are sound without it
        note = "Its calibration and channel names could not be read; pass --spacing."
        return replace(image, notes=(*image.notes, note))
    facts = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, volume.axesInterpretation, strict=True)
    steps = {axis: step for axis, step, known, meaning in facts if known and meaning == "distance"}
    if "time" in volume.axesInterpretation:
        image = replace(image, notes=(*image.notes, "It is a line scan: one axis of each picture is time."))
    stage: dict[str, float] = {}
    with suppress(IndexError):  # raised if the file has no table of times
        stage = dict(zip("XYZ", file.frame_metadata(first).channels[0].position.stagePositionUm, strict=True))
    image = at_stage(calibrated(image, steps if "X" in steps else {}, "um"), stage)
    described = [
        Channel(item.name, color_of(item.color), item.excitationLambdaNm, item.emissionLambdaNm)
        for item in (channel.channel for channel in channels)
    ]
    if "S" in image.axes:
        return with_channels(image, [Channel(item.name) for item in described])
    spectral = sum("spectral" in channel.microscope.modalityFlags for channel in channels)
    return with_channels(image, described, spectral=spectral >= max(len(channels) - 1, _FEWEST_BANDS))


def _stamps(pixels: Nd2Pixels, axes: str) -> list[float]:
    """When the first frame of each time point was taken."""
    if "T" not in axes[: pixels.offsets.ndim]:
        return []
    stamps = []
    with Path(pixels.path).open("rb") as file:
        for frames in np.moveaxis(pixels.offsets, axes.index("T"), 0):
            _enter(file, int(frames.flat[0]))
            stamps.append(_STAMP.unpack(file.read(_STAMP.size))[0] / 1e3)
    return stamps

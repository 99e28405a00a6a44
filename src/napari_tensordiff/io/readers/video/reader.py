"""A video as an image: each of its streams is a series, and its frames lie along T."""

import os
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import av
import numpy as np

from ....regions import Region, extent
from ...errors import COPY_AGAIN, check_claim, refusal
from ...image import Image
from ...pixels import LazyPixels, Picked
from ...raw import RawPixels
from ...record import Record, find_record, recorded_sizes, restore
from ...source import Unpacked
from ..request import ONLY_IMAGE, Request, labelled
from ..timing import timed
from .containers import is_cut, opened
from .frames import Index, frames, indexed
from .pictures import ROUNDING, has_colours, in_colour, in_grey

_COLOUR = "colour"
_SAMPLED_FRAMES = 8  # which decide whether a video is grey
_AHEAD_BYTES = 16 << 20  # of frames that are decoded beyond a read, for the next one
_LONGEST_RUN = 600  # frames from one key frame to the next, beyond which all are decoded once to a file


class Stream(NamedTuple):
    """What the container says of one video stream."""

    number: int
    name: str
    codec: str
    lossy: bool
    frame_time: float | None


class _Ahead:
    """The frames that this process last decoded. Reading frame by frame would decode most of them anew."""

    lock = threading.Lock()
    owner = b""
    frames: dict[int, np.ndarray] = {}  # noqa: RUF012


class VideoPixels(LazyPixels):
    """The frames of one stream, which are all like the `first`."""

    def __init__(self, path: str, index: Index, first: np.ndarray) -> None:
        self.index, self.identity = index, os.urandom(8)
        super().__init__(path, (len(index.packets), *first.shape), first.dtype, (1, *first.shape))

    def read(self, region: Region) -> np.ndarray:
        out, (times, *box) = np.empty(extent(region), self.dtype), region
        with _Ahead.lock:
            ready = _Ahead.frames if _Ahead.owner == self.identity else {}
        start = times.start
        while start < times.stop and start in ready:
            out[start - times.start], start = ready[start][tuple(box)], start + 1
        if start == times.stop:
            return out
        room = _AHEAD_BYTES // (np.prod(self.shape[1:]) * self.dtype.itemsize)
        later = self.index.keys[self.index.keys >= times.stop]
        stop, ahead = min(times.stop + int(room), *later[:1].tolist(), self.shape[0]), {}
        for number, picture in enumerate(self.pictures(start, stop), start):
            if number < times.stop:
                out[number - times.start] = picture[tuple(box)]
            if number >= stop - room:
                ahead[number] = picture
        with _Ahead.lock:
            _Ahead.owner, _Ahead.frames = self.identity, ahead
        return out

    def pictures(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Decode some whole frames."""
        for number, frame in enumerate(frames(self.path, self.index, start, stop), start):
            picture = in_grey(frame) if self.ndim == 3 else in_colour(frame)
            if picture is None:
                cause = f"frame {number} is in colour, though the video began grey"
                raise refusal(self.path, cause, f"choose the series {_COLOUR!r} with series= or --series")
            if (picture.shape, picture.dtype) != (self.shape[1:], self.dtype):
                cause = f"its size or depth changes at frame {number}"
                raise refusal(self.path, cause, "split it there, for example with ffmpeg")
            yield picture


class _Played(Unpacked):
    """All frames in a temporary file, for a video with so few key frames that seeking is slow."""

    def __init__(self, pixels: VideoPixels) -> None:
        super().__init__(pixels.path)
        self.pixels = pixels

    def pieces(self) -> Iterator[bytes]:
        return (picture.tobytes() for picture in self.pixels.pictures(0, self.pixels.shape[0]))


def read(request: Request) -> Image:
    """Open one stream. A further series gives it in colour even if it looks grey."""
    path = request.path
    streams, record, cut = request.once("streams", lambda: _streams(path))
    if cut and not streams:
        raise refusal(path, "truncated, or its recording was not finished: it lists no frames", COPY_AGAIN)
    names = [stream.name for stream in streams] if len(streams) > 1 else [ONLY_IMAGE] * len(streams)
    colours = [f"{name} {_COLOUR}".removeprefix(f"{ONLY_IMAGE} ") for name in names]
    coloured, chosen = divmod(request.choose(names + colours, distinct=range(len(names))), len(names))
    stream = streams[chosen]
    index = request.once(("index", chosen), lambda: indexed(path, stream.number, cut))
    (first,), sizes = frames(path, index, 0, 1), recorded_sizes(record)
    grey = not coloured and (sizes.get("S", 1) == 1 if sizes else _is_grey(path, index, first))
    picture = in_grey(first) if grey else None
    video = VideoPixels(path, index, in_colour(first) if picture is None else picture)
    pixels: LazyPixels = video
    if np.diff([0, *index.keys, len(index.packets)]).max() > _LONGEST_RUN:
        pixels = RawPixels(_Played(video), 0, video.shape, video.dtype)
    image = Image(_as_written(pixels, sizes), "TYXS"[: pixels.ndim], notes=_notes(stream, first, index, cut))
    image = replace(image, name=names[chosen]) if len(names) > 1 else image
    if sizes.get("S") == 4 and image.sizes.get("S") == 3:  # MP4 has no alpha channel
        sizes["S"] = 3
    if any(sizes.get(axis, 1) != size for axis, size in image.sizes.items()):
        image = timed(image, index.times, stream.frame_time)
    return restore(image, record)  # our record has the times without the container's rounding


def _streams(path: str) -> tuple[list[Stream], Record, bool]:
    """The video streams, our record if it is there, and whether the file is cut short."""
    streams: list[Stream] = []
    with opened(path) as file:
        for stream in file.streams.video:
            if stream.disposition & av.stream.Disposition.attached_pic:  # a cover or thumbnail
                continue
            if (context := stream.codec_context) is None:
                raise refusal(path, "its codec cannot be read", "export it as FFV1 or as a TIFF stack")
            check_claim(path, (context.height or 1, context.width or 1, 8), "u1", at_once=True)
            title = stream.metadata.get("title", "").encode(errors="replace").decode()  # it may not be UTF-8
            name = labelled(title, f"stream {len(streams)}")
            rate = stream.guessed_rate or stream.average_rate
            step = float(1 / rate) if rate else None
            streams.append(
                Stream(stream.index, name, context.codec.canonical_name, context.codec.lossy, step)
            )
        comments = [text for name, text in file.metadata.items() if name.lower() == "comment"]
    return streams, find_record(next(iter(comments), None)), is_cut(path)


def _is_grey(path: str, index: Index, first: Any) -> bool:
    """Look at key frames from all over the video, and at the middle and last frame."""
    if not has_colours(first):
        return True
    count, keys = len(index.packets), index.keys.tolist()
    sampled = {0, *keys[:: max(len(keys) // _SAMPLED_FRAMES, 1)], min(count // 2, _LONGEST_RUN)}
    if keys and count - keys[-1] <= _LONGEST_RUN:
        sampled.add(count - 1)
    return all(
        in_grey(frame, ROUNDING) is not None
        for k in sorted(sampled)
        for frame in list(frames(path, index, k, k + 1))
    )


def _as_written(pixels: LazyPixels, sizes: dict[str, int]) -> LazyPixels:
    """Take off the row and column with which one of our MP4 files of odd size is padded."""
    padded = {k: sizes[axis] for k, axis in enumerate("YX", 1) if sizes.get(axis) == pixels.shape[k] - 1}
    return Picked(pixels, {k: slice(size) for k, size in padded.items()}) if padded else pixels


def _notes(stream: Stream, first: Any, index: Index, cut: bool) -> tuple[str, ...]:
    notes = []
    if cut:
        notes.append(
            f"The file is cut short, or was not closed: its {len(index.packets)} whole frames are read."
        )
    if stream.lossy:
        notes.append(
            f"Its compression ({stream.codec}) is normally lossy, which alters noise. Prefer raw data."
        )
    if first.rotation:
        notes.append("The pixels are read as stored, without the rotation that the camera asks for.")
    if first.interlaced_frame:
        notes.append("Its frames are interlaced: the odd and even rows are from different times.")
    return tuple(notes)

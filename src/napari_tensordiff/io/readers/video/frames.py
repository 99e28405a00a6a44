"""Any frame of a video, exactly as playing it from the start gives that frame.

Frames are known by the packet that they come from, and packets by their place in the file. Time stamps
cannot serve for that: AVI has none for the order of display, and seeking by them is approximate.
"""

from array import array
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import av
import numpy as np

from ...errors import COPY_AGAIN, check_planes, refusal
from .containers import container_of, opened


class Index(NamedTuple):
    """The packets of one stream in the order of the file, and its frames in the order of display."""

    stream: int
    positions: np.ndarray  #: of each packet in the file
    ticks: np.ndarray  #: for each packet, the time to seek to
    packets: np.ndarray  #: for each frame, the number of its packet
    keys: np.ndarray  #: the numbers of the frames at which decoding can start
    times: np.ndarray  #: of each frame, in seconds from the first


def indexed(path: str, number: int, cut: bool) -> Index:
    """List the packets of a stream. It is decoded only if they do not tell which frames it has."""
    table = array("q")
    with opened(path) as file:
        stream = file.streams[number]
        check_planes(path, stream.frames)
        for packet in _packets(file, stream):
            decoded = packet.dts if packet.dts is not None else packet.pts or 0
            shown = packet.pts if packet.pts is not None else decoded
            table.extend((packet.pos, decoded, shown, packet.is_keyframe, packet.is_discard))
            check_planes(path, len(table) // 5)
        codec, tick = stream.codec_context.codec, float(stream.time_base)
        plain = codec.intra_only or codec.name in ("ffv1", "png")  # one frame from each packet, in order
    positions, decoded, shown, key, hidden = np.reshape(table, (-1, 5)).T
    if counted := container_of(path) == "avi":
        shown = decoded
    packets = np.flatnonzero(hidden == 0)
    packets = packets[np.argsort(shown[packets], kind="stable")]
    ticks = np.minimum(decoded, shown)
    index = Index(number, positions.copy(), ticks, packets, np.flatnonzero(key[packets]), np.empty(0))
    orderly = packets.size and key[0] and shown[0] <= shown[packets[0]] and np.diff(shown[packets]).all()
    if not (orderly and (plain or not (counted or cut))):
        index = _played(path, index)
    if not index.packets.size:
        raise refusal(path, "it holds no frame that can be decoded", COPY_AGAIN)
    times = np.sort(shown[index.packets])
    return index._replace(times=(times - times[0]) * tick)


def _packets(file: Any, stream: Any) -> Iterator[Any]:
    """The packets from here on, up to one that is cut off."""
    for packet in file.demux(stream):
        if packet.is_corrupt:
            return
        if packet.size:
            yield packet


def _played(path: str, index: Index) -> Index:
    """Find the frames and the key frames by decoding all of them."""
    with opened(path) as file:
        found = [(frame.pts, frame.key_frame) for frame in _decoded(file, index, 0)]
    packets, keys = np.array(found, np.int64).reshape(-1, 2).T
    return index._replace(packets=packets.copy(), keys=np.flatnonzero(keys))


def _decoded(file: Any, index: Index, first: int) -> Iterator[Any]:
    """Decode from the packet numbered `first` on. Each frame has the number of its packet as its `pts`."""
    stream = file.streams[index.stream]
    stream.codec_context.thread_count = 1  # the caller has its own threads
    packets = _packets(file, stream)
    if first:
        file.seek(int(index.ticks[first]), stream=stream)
        start = next((packet for packet in packets if packet.pos >= index.positions[first]), None)
        if start is None or start.pos != index.positions[first]:
            return
        packets = chain([start], packets)
    for number, packet in enumerate(packets, first):
        packet.pts = packet.dts = number
        yield from stream.codec_context.decode(packet)
    yield from stream.codec_context.decode(None)


def frames(path: str, index: Index, start: int, stop: int) -> Iterator[Any]:
    """Decode the frames numbered from `start` to `stop`.

    Decoding begins at the last key frame before them. If the file is wrong about that one, it begins again
    further back, and in the end at the start of the file.
    """
    back = 1
    while start < stop:
        place = int(np.searchsorted(index.keys, start, "right")) - back
        key = int(index.keys[place]) if place > 0 else None
        with opened(path) as file, suppress(*[av.FFmpegError] * (key is not None)):
            for number, frame in _numbered(file, index, key):
                if number == start:
                    yield frame
                    if (start := start + 1) == stop:
                        return
        if key is None:
            raise refusal(path, f"damaged: frame {start} cannot be decoded", COPY_AGAIN)
        back *= 2


def _numbered(file: Any, index: Index, key: int | None) -> Iterator[tuple[int, Any]]:
    """The frames from a key frame on, or from the start, for as long as they are those of the index."""
    number, first = key or 0, 0 if key is None else int(index.packets[key])
    for frame in _decoded(file, index, first):
        if number == len(index.packets):
            return
        if frame.pts != index.packets[number]:
            if number == key:  # shown before the key frame, and made from frames before it
                continue
            return
        if frame.is_corrupt or (number == key and not frame.key_frame):
            return
        yield number, frame
        number += 1

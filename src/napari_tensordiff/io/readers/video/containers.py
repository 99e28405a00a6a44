"""Opening a video's container, and telling whether it is whole. FFmpeg plays a cut file without complaint."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import av

from ...errors import COPY_AGAIN, refusal
from ...source import Source

_EBML = b"\x1a\x45\xdf\xa3"
_MOST_BOXES = 1_000_000


def container_of(path: str) -> str:
    """FFmpeg's name for the format. It is never left to guess: some of its formats open other files."""
    head = Source(path).head(4)
    return "avi" if head == b"RIFF" else "matroska" if head == _EBML else "mov"


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """Open a video, and turn FFmpeg's errors into one line."""
    kind = container_of(path)
    try:
        with av.open(Path(path), format=kind) as file:
            yield file
    except av.FFmpegError as error:
        cause = "truncated, or its recording was not finished" if is_cut(path) else "damaged or unsupported"
        raise refusal(path, f"{cause} ({error.strerror})", COPY_AGAIN) from error


def is_cut(path: str) -> bool:
    """Whether the outermost parts of a file claim more bytes than it has."""
    kind = container_of(path)
    with Path(path).open("rb") as file:
        length, end = file.seek(0, 2), 0
        for _ in range(2 if kind == "matroska" else _MOST_BOXES):  # its header, and the segment
            file.seek(end)
            if end + 8 > length or not (size := _SIZES[kind](file)):
                break
            end += size
    return end > length or (kind == "mov" and 0 < length - end < 8)


def _riff_size(file: BinaryIO) -> int:
    name, size = struct.unpack("<4sI", file.read(8))
    return 8 + size + size % 2 if name == b"RIFF" else 0


def _box_size(file: BinaryIO) -> int:
    """Read the size of an MP4 box. It is 0 if the box reaches the end of the file, or if this is no box."""
    start, (size, name) = file.tell(), struct.unpack(">I4s", file.read(8))
    if name == b"moof" and file.seek(0, 2) == start + size:  # it lists frames that should follow
        return size + 1
    return (int.from_bytes(file.read(8), "big") if size == 1 else size) * name.isalnum()


def _element_size(file: BinaryIO) -> int:
    """Read the size of a Matroska element.

    Its leading zeros say how many bytes it takes. All ones mean that a live stream left it open.
    """
    field = file.read(12)[4:]
    width = 9 - field[0].bit_length()
    ones = (1 << 7 * width) - 1
    size = int.from_bytes(field[:width], "big") & ones
    return 0 if size == ones else 4 + width + size


_SIZES = {"avi": _riff_size, "mov": _box_size, "matroska": _element_size}

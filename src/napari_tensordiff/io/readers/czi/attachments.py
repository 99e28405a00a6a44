"""The time stamps that confocal microscopes attach to a CZI. libCZI does not give attachments."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...errors import COPY_AGAIN, check_length, refusal

_DIRECTORY_POINTER = 104  # in the file's header
_SEGMENT_HEADER, _FIXED_PART = 32, 256  # the bytes before a segment's entries or content
_ENTRY = struct.Struct("<12xq20x8s80x")  # where an attachment lies, and its type


def attached_stamps(path: str) -> np.ndarray:
    """The seconds at each time point, from an arbitrary start. There are none if the file attaches none."""
    with Path(path).open("rb") as file:
        directory = int.from_bytes(_read(file, _DIRECTORY_POINTER, 8), "little")
        if not directory:
            return np.empty(0)
        count = _enter(file, directory, b"ZISRAWATTDIR")
        for offset, kind in _ENTRY.iter_unpack(_read(file, file.tell(), count * _ENTRY.size)):
            if kind.partition(b"\0")[0] == b"CZTIMS":
                content = _read(
                    file, offset + _SEGMENT_HEADER + _FIXED_PART, _enter(file, offset, b"ZISRAWATTACH")
                )
                stamps = min(int.from_bytes(content[4:8], "little"), len(content) // 8 - 1)
                return np.frombuffer(content, "<f8", stamps, 8) if stamps > 0 else np.empty(0)
    return np.empty(0)


def _read(file: BinaryIO, offset: int, count: int) -> bytes:
    check_length(file.name, file.seek(0, 2), offset + count)
    file.seek(offset)
    return file.read(count)


def _enter(file: BinaryIO, offset: int, name: bytes) -> int:
    """Go to the content of a segment. Returns its first number, which counts its entries or bytes."""
    head = _read(file, offset, _SEGMENT_HEADER + _FIXED_PART)
    if not head.startswith(name):
        raise refusal(file.name, f"damaged at byte {offset:,}", COPY_AGAIN)
    return int.from_bytes(head[_SEGMENT_HEADER : _SEGMENT_HEADER + 4], "little")

"""Check that a worker process can see the zarr stores behind a source.

A zarr array carries its metadata with it, and takes a missing chunk for fill values. So where its store
cannot be seen, as on a worker that lacks a mount, it reads zeros and reports nothing.
"""

import errno
import os
import socket
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

_METADATA = {2: ".zarray", 3: "zarr.json"}

#: This many bytes of one chunk tell a store from another one at the same path.
_SAMPLE_BYTES = 4096


class Landmark(NamedTuple):
    """A file in a store that the planning process could see, and that each worker must see too."""

    folder: Any  #: an array's `store_path`
    key: str
    checksum: int | None  #: of its first bytes, or None if it only has to be there

    def is_visible(self) -> bool:
        found = _first_bytes(self.folder, self.key)
        return found is not None and self.checksum in (None, zlib.crc32(found))


def landmarks(sources: Sequence[Any], sample: bool = False) -> tuple[Landmark, ...]:
    """List the metadata file of each zarr array behind the sources, and with `sample` one local chunk."""
    marks = []
    for array in _zarr_arrays(sources):
        folder, root = array.store_path, getattr(array.store, "root", None)
        metadata = Landmark(folder, _METADATA[array.metadata.zarr_format], None)
        if isinstance(root, Path) or metadata.is_visible():  # a server may offer consolidated metadata only
            marks.append(metadata)
        if sample and isinstance(root, Path) and (key := _any_chunk(root / array.path)):
            marks.append(Landmark(folder, key, zlib.crc32(_first_bytes(folder, key) or b"")))
    return tuple(marks)


def check_visible(marks: Sequence[Landmark]) -> None:
    """Raise FileNotFoundError if this process cannot see one of the files, or sees other content."""
    for mark in marks:
        if not mark.is_visible():
            cause = (
                f"this source is missing or differs on {socket.gethostname()}, seen from {Path.cwd()}; "
                "open it by an absolute path under which all workers see it"
            )
            raise FileNotFoundError(errno.ENOENT, cause, str(mark.folder).removeprefix("file://"))


def _first_bytes(folder: Any, key: str) -> bytes | None:
    from zarr.abc.store import RangeByteRequest
    from zarr.core.sync import sync

    part = None if key in _METADATA.values() else RangeByteRequest(0, _SAMPLE_BYTES)
    found = sync((folder / key).get(byte_range=part))
    return None if found is None else found.to_bytes()


def _any_chunk(folder: Path) -> str | None:
    for parent, _, names in os.walk(folder):
        for name in names:
            if name.lstrip("c").replace(".", "").isdecimal():
                return Path(parent, name).relative_to(folder).as_posix()
    return None


class _Finder(cloudpickle.Pickler):
    """Collects the zarr arrays in an object by pickling it, which visits any wrapper or Dask graph."""

    def __init__(self, sink: Any) -> None:
        super().__init__(sink)
        self.arrays: dict[int, Any] = {}

    def persistent_id(self, item: Any) -> int | None:
        zarr = sys.modules["zarr"]
        if not isinstance(item, zarr.Array):
            return 0 if isinstance(item, np.ndarray) else None
        if not isinstance(item.store, zarr.storage.MemoryStore):
            self.arrays[id(item)] = item
        return 0


def _zarr_arrays(sources: Sequence[Any]) -> list[Any]:
    if "zarr" not in sys.modules:
        return []
    with Path(os.devnull).open("wb") as sink:
        finder = _Finder(sink)
        for source in sources:
            with suppress(Exception):  # what cannot be pickled never reaches another process
                finder.dump(source)
    return list(finder.arrays.values())

"""Reading any array with bounded memory, on one core, and with a chance to stop in between."""

import math
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import numpy as np

from ..regions import Region, extent, pieces, within
from .pixels import bounding_region, chunks_of

_PIECE_BYTES = 4 << 20
_PIECE_CHUNKS = 128


def _nothing() -> None:
    """Do nothing. This is the default check for cancellation."""


class BoundedReader:
    """Reads a few chunks at a time. On their own, zarr and Dask decode many at once, on many threads."""

    def __init__(self, source: Any, poll: Callable[[], object] = _nothing) -> None:
        self.source, self.poll = source, poll
        self.shape, self.dtype = tuple(source.shape), np.dtype(source.dtype)
        self.ndim, self.chunks = len(self.shape), chunks_of(source)

    @property
    def spare_bytes(self) -> int:
        """The memory that a read needs besides its result: a piece packed, unpacked and cropped."""
        chunk = math.prod(self.chunks or (1,)) * self.dtype.itemsize
        return 3 * max(chunk, _PIECE_BYTES)

    def __getitem__(self, key: Any) -> np.ndarray:
        region, pick = bounding_region(key, self.shape)
        if isinstance(self.source, np.ndarray):
            return self.source[key]
        out = np.empty(extent(region), self.dtype)
        for piece, values in self.parts(region):
            out[within(piece, region)] = values
        return out[pick]

    def parts(self, region: Region) -> Iterator[tuple[Region, np.ndarray]]:
        """Pieces of bounded size that cover a region, each with its pixels."""
        for piece in pieces(region, self._unit(region)) if min(extent(region)) else ():
            self.poll()
            yield piece, _computed(self.source[piece])

    def _unit(self, region: Region) -> list[int]:
        """Return the shape that is read at a time: whole chunks, joined from the last axis on."""
        unit = list(self.chunks or (1,) * self.ndim)
        room = _PIECE_BYTES // (math.prod(unit) * self.dtype.itemsize)
        room = min(room, _PIECE_CHUNKS) if self.chunks else room
        for k, part in reversed(list(enumerate(region))):
            touched = max(math.ceil(part.stop / unit[k]) - part.start // unit[k], 1)
            unit[k] = self.shape[k] if touched <= room else unit[k] * max(room, 1)
            room //= touched
        return unit


def loaded_distributed() -> Any:
    """dask.distributed if it is in use, else None. Another thread may be half way through importing it."""
    try:
        return import_module("distributed") if "distributed" in sys.modules else None
    except ImportError:
        return None


def _computed(part: Any) -> Any:
    if not hasattr(part, "dask"):
        return part
    distributed = loaded_distributed()
    if not (distributed and distributed.futures_of(part)):
        return part.compute(scheduler="synchronous")
    try:
        distributed.get_worker()
    except ValueError:
        return part.compute()
    with distributed.worker_client() as client:  # the array was persisted, and lives on the workers
        return client.compute(part).result()

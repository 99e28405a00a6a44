"""Decode a source's chunks once for two neighbouring blocks.

A halo of a few pixels reaches into whole chunks on every side, so a block may decode ten times what it
needs. Along the axis on which blocks follow each other, the surplus is what the next one will ask for.
"""

import math
import threading
from dataclasses import dataclass, field

import numpy as np

from ..io.bounded_reader import BoundedReader
from ..regions import Region, extent, overlap, within

_HEARTBEAT = 0.1


@dataclass
class _Surplus:
    """The part of the next window that was decoded along with this one: up to `stop` along one axis."""

    window: Region
    axis: int
    stop: int
    settled: threading.Event = field(default_factory=threading.Event)
    values: np.ndarray | None = None  #: of the whole window's shape; stays None if the read fails


class ReadAhead:
    """Reads windows for the threads of one process, and keeps what the latest decoded of the next."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._latest: _Surplus | None = None

    def read(self, reader: BoundedReader, window: Region, following: Region | None) -> np.ndarray:
        """The pixels in a window. `following` is the window that will probably be read next."""
        surplus = _surplus(window, following, reader.chunks)
        try:
            kept = self._exchange(window, surplus, reader)
            if kept and kept.values is not None:
                out, missing = kept.values, _along(window, kept.axis, kept.stop, window[kept.axis].stop)
            else:
                out, missing = np.empty(extent(window), reader.dtype), window
            if surplus is None:
                for piece, values in reader.parts(missing):
                    out[within(piece, window)] = values
                return out
            axis, ahead = surplus.axis, np.empty(extent(surplus.window), reader.dtype)
            had = _along(window, axis, window[axis].start, missing[axis].start)
            _paste(out[within(had, window)], had, ahead, surplus.window)
            for piece, values in reader.parts(_along(missing, axis, missing[axis].start, surplus.stop)):
                _paste(values, piece, out, window)
                _paste(values, piece, ahead, surplus.window)
            surplus.values = ahead
            return out
        finally:
            if surplus:
                surplus.settled.set()

    def _exchange(self, window: Region, surplus: _Surplus | None, reader: BoundedReader) -> _Surplus | None:
        """Take what was kept for this window, and announce its own surplus.

        A thread waits only for one that is reading, never for one that waits, so no queue forms.
        """
        with self._lock:
            kept = self._latest if self._latest and self._latest.window == window else None
            if kept and surplus and kept.axis != surplus.axis:
                kept = None
            if kept is None or kept.settled.is_set():
                self._latest = surplus
                return kept
            self._latest = None
        while not kept.settled.wait(_HEARTBEAT):
            reader.poll()
        with self._lock:
            self._latest = self._latest or surplus
        return kept


def _surplus(window: Region, following: Region | None, chunks: tuple[int, ...] | None) -> _Surplus | None:
    """Return the part of the following window that this window's chunks hold, if it is next on one axis."""
    if following is None or chunks is None:
        return None
    moved = [k for k, part in enumerate(window) if part != following[k]]
    if len(moved) != 1:
        return None
    axis = moved[0]
    here, there = window[axis], following[axis]
    stop = min(math.ceil(here.stop / chunks[axis]) * chunks[axis], there.stop)
    useful = here.start <= there.start < stop and here.stop <= stop
    return _Surplus(following, axis, stop) if useful else None


def _along(region: Region, axis: int, start: int, stop: int) -> Region:
    return (*region[:axis], slice(start, stop), *region[axis + 1 :])


def _paste(values: np.ndarray, place: Region, out: np.ndarray, region: Region) -> None:
    common = overlap(place, region)
    if min(extent(common)) > 0:
        out[within(common, region)] = values[within(common, place)]

"""Decode a source's chunks once for two neighbouring blocks.

A halo of a few pixels reaches into whole chunks on every side, so a block may decode ten times what it
needs. Along the axis on which blocks follow each other, the surplus is what the next one will ask for.
"""

import math
import threading
from dataclasses import dataclass, field

import numpy as np

from ..io.bounded_reader import BoundedReader
from ..io.regions import Region, extent, shared, within

_HEARTBEAT = 0.1


@dataclass
class _Surplus:
    """The start of a window: all of it but the end of one axis."""

    window: Region
    axis: int
    stop: int
    settled: threading.Event = field(default_factory=threading.Event)
    values: np.ndarray | None = None  #: stays None if the read fails

    @property
    def region(self) -> Region:
        return _along(self.window, self.axis, self.window[self.axis].start, self.stop)


class ReadAhead:
    """Serves the threads of one process. It keeps the surplus of the latest read: at most one window."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._latest: _Surplus | None = None

    def read(self, reader: BoundedReader, window: Region, following: Region | None) -> np.ndarray:
        """The pixels in a window. `following` is the window that will probably be read next."""
        out, surplus = np.empty(extent(window), reader.dtype), _surplus(window, following, reader.chunks)
        try:
            missing = self._fill_from_kept(out, window, surplus, reader)
            if surplus is None:
                for piece, values in reader.parts(missing):
                    out[within(piece, window)] = values
                return out
            axis, ahead = surplus.axis, np.empty(extent(surplus.region), reader.dtype)
            for piece, values in reader.parts(_along(missing, axis, missing[axis].start, surplus.stop)):
                _paste(values, piece, out, window)
                _paste(values, piece, ahead, surplus.region)
            _paste(out, window, ahead, surplus.region)
            surplus.values = ahead
            return out
        finally:
            if surplus:
                surplus.settled.set()

    def _fill_from_kept(
        self, out: np.ndarray, window: Region, surplus: _Surplus | None, reader: BoundedReader
    ) -> Region:
        """Take what was kept for this window, announce its own surplus, and return what is still missing.

        A thread waits only for one that is reading, never for one that waits, so no queue forms.
        """
        with self._lock:
            kept = self._latest if self._latest and self._latest.window == window else None
            if kept and surplus and kept.axis != surplus.axis:
                kept = None
            waits = kept is not None and not kept.settled.is_set()
            self._latest = None if waits else surplus
        if kept is None:
            return window
        if waits:
            while not kept.settled.wait(_HEARTBEAT):
                reader.poll()
            with self._lock:
                self._latest = self._latest or surplus
        if kept.values is None:
            return window
        out[within(kept.region, window)] = kept.values
        return _along(window, kept.axis, kept.stop, window[kept.axis].stop)


def _surplus(window: Region, following: Region | None, chunks: tuple[int, ...] | None) -> _Surplus | None:
    """What the chunks of a window hold of the following one, if that lies further along a single axis."""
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
    common = shared(place, region)
    if min(extent(common)) > 0:
        out[within(common, region)] = values[within(common, place)]

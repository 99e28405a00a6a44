"""Scratch memory that a worker thread reuses, since the system must zero each page that is new."""

import threading
import weakref
from dataclasses import dataclass

import numpy as np

#: The bytes of a cache line.
LINE = 64

#: The bytes of the blocks that a thread keeps. Smaller ones are reused by the C library itself. Larger ones
#: are for whole frames, and would add to the peak of the work that follows.
_SMALLEST_KEPT, _LARGEST_KEPT = 2_000_000, 110_000_000


@dataclass
class _Block:
    memory: np.ndarray
    _lent: weakref.ref[np.ndarray] | None = None

    @property
    def is_free(self) -> bool:
        return self._lent is None or self._lent() is None

    def lend(self) -> np.ndarray:
        """Return the memory as an array of its own, which lives as long as any view of it."""
        array = np.frombuffer(self.memory.data, np.uint8)
        self._lent = weakref.ref(array)
        return array


class _Thread(threading.local):
    keeps = False  #: whether it keeps scratch memory after its use
    of_plans: np.ndarray | None = None

    def __init__(self) -> None:
        self.blocks: list[_Block] = []


_thread = _Thread()


def keep_scratch() -> None:
    """Let this thread reuse its scratch memory until it ends."""
    _thread.keeps = True


def _new(size: int) -> np.ndarray:
    """Bytes that start on a cache line, with some to spare for a next use that is a little larger."""
    memory = np.empty(size * 17 // 16 + 2 * LINE, np.uint8)
    return memory[-memory.ctypes.data % LINE :]


def _drop_unused_blocks() -> None:
    _thread.blocks = [each for each in _thread.blocks if not each.is_free]


def plan_scratch(size: int) -> np.ndarray:
    """Return at least `size` bytes for a plan to run in. The thread's next plan gets the same."""
    scratch = _thread.of_plans
    if scratch is None or len(scratch) < size:
        scratch = _thread.of_plans = None
        _drop_unused_blocks()
        scratch = _new(size)
        _thread.of_plans = scratch if _thread.keeps else None
    return scratch


def drop_plan_scratch() -> None:
    """Free the memory of this thread's plans, before work without a plan takes its own."""
    _thread.of_plans = None


def block(size: int) -> np.ndarray:
    """Return at least `size` bytes with arbitrary values. They are reused once no view of them is left."""
    if not (_thread.keeps and _SMALLEST_KEPT <= size <= _LARGEST_KEPT):
        return _new(size)
    fitting = [each for each in _thread.blocks if each.is_free and size <= len(each.memory) <= 1.5 * size]
    if fitting:
        return fitting[0].lend()
    _drop_unused_blocks()
    _thread.blocks.append(_Block(_new(size)))
    return _thread.blocks[-1].lend()

"""The progress text: elapsed time, remaining time, and whether Numba is compiling."""

import time
from typing import Any

from numba.core import event

COMPILING = "Compiling the filters, once for this machine."

#: No time is estimated from less than this many seconds of progress.
_LEAST_SECONDS = 1.0


class _Compiler(event.Listener):
    """Counts the running compilations of our kernels. Loading from Numba's cache does not count."""

    def __init__(self) -> None:
        self.depth, self.until = 0, 0.0

    def on_start(self, event: Any) -> None:
        self.depth += self._is_ours(event)

    def on_end(self, event: Any) -> None:
        if self._is_ours(event):
            self.depth, self.until = max(self.depth - 1, 0), time.monotonic() + 0.3  # the next may follow

    @staticmethod
    def _is_ours(event: Any) -> bool:
        return event.data["dispatcher"].py_func.__module__.startswith(__name__.partition(".")[0])


_COMPILER = _Compiler()
event.register("numba:compile", _COMPILER)


def compiling() -> bool:
    return _COMPILER.depth > 0 or time.monotonic() < _COMPILER.until


def time_text(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Clock:
    """The time that a task has taken, and that it has left."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._total = 0
        self._first = self._last = self._started, 0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def left(self, done: int, total: int) -> float | None:
        """Estimate the remaining seconds from the rate up to the last advance, or None if too early."""
        now = time.monotonic()
        if total != self._total or compiling():  # the total changes once the work is planned
            self._total, self._first, self._last = total, (now, done), (now, done)
        elif done > self._last[1]:
            self._last = now, done
        seconds, count = self._last[0] - self._first[0], self._last[1] - self._first[1]
        if not count or seconds < _LEAST_SECONDS:
            return None
        return max(seconds / count * (total - done) - (now - self._last[0]), 0)

    def text(self, done: int, total: int) -> str:
        left = self.left(done, total)
        so_far = f"{int(self.elapsed) // 60}:{int(self.elapsed) % 60:02}"
        if compiling():
            return f"{COMPILING} {so_far}"
        return f"Working for {so_far}" + ("…" if left is None else f", about {time_text(left)} left.")

"""Tasks that run in a background thread, so that the window stays responsive."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from qtpy.QtCore import QTimer

from ...backend.threads import Progress

Task = Callable[[Progress], Any]

#: A task is looked at often while it may be a quick one, and then more rarely.
_QUICK_MS, _SLOW_MS, _QUICK_SECONDS = 5, 50, 0.5


class _Run(threading.Thread):
    """The thread of one task. It uses no Qt object, so it may outlive its widget."""

    def __init__(self, task: Task, deliver: Callable[[Any], None]) -> None:
        super().__init__(name="tensordiff-widget")
        self.task, self.deliver = task, deliver
        self.cancelled = False
        self.count = 0, 1
        self.head_start: int | None = None  #: what was done at the first report of planned work
        self.created = time.monotonic()
        self.result: Any = None
        self.error: Exception | None = None

    def report(self, done: int, total: int) -> None:
        if self.cancelled:
            raise CancelledError
        self.count = done, total
        if self.head_start is None and total > 1:
            self.head_start = done

    def run(self) -> None:
        try:
            self.result = self.task(self.report)
        except Exception as error:
            self.error = error


class Runner:
    """Runs one task at a time, and calls back in the main thread. A new task cancels the one before.

    napari's workers would not do: they lose a RuntimeError, and can only stop between yields.
    """

    def __init__(
        self, fail: Callable[[Exception], None], tick: Callable[[int, int], None] | None = None
    ) -> None:
        """While a task runs, `tick` is called often with its last report."""
        self._fail, self._tick = fail, tick
        self._running: _Run | None = None
        self._waiting: _Run | None = None
        #: Whether the latest task began with some of its work done, as a continued run does.
        self.head_start = False
        self._timer = QTimer()
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        """Whether a task is running or waiting, and will deliver its result."""
        return bool(self._waiting or (self._running and not self._running.cancelled))

    def start(self, task: Task, deliver: Callable[[Any], None]) -> None:
        self.cancel()
        self._waiting, self.head_start = _Run(task, deliver), False
        self._timer.start(_QUICK_MS)
        self._poll()

    def cancel(self) -> None:
        """Drop the task's result. Its thread ends at its next report of progress."""
        self._waiting = None
        if self._running:
            self._running.cancelled = True

    def _poll(self) -> None:
        run = self._running
        if run and not run.cancelled:
            self.head_start = bool(run.head_start)
        if run and run.is_alive():
            if not self._waiting and time.monotonic() - run.created > _QUICK_SECONDS:
                self._timer.setInterval(_SLOW_MS)
            if self._tick and not run.cancelled:
                self._tick(*run.count)
            return
        self._running, self._waiting = self._waiting, None
        if self._running:
            self._running.start()
        else:
            self._timer.stop()
        if run and not run.cancelled:
            self._finish(run)

    def _finish(self, run: _Run) -> None:
        try:
            if run.error:
                raise run.error
            run.deliver(run.result)
        except Exception as error:
            self._fail(error)

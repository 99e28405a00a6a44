"""Work that leaves the window free."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from qtpy.QtCore import QTimer

from ..backend.threads import Progress

Task = Callable[[Progress], Any]

_POLL_MS = 5


class _Run(threading.Thread):
    """One task. It touches nothing of Qt, so it may outlive its widget."""

    def __init__(self, task: Task, deliver: Callable[[Any], None]) -> None:
        super().__init__(name="tensordiff-widget")
        self.task, self.deliver = task, deliver
        self.cancelled = False
        self.count: tuple[int, int] | None = None
        self.result: Any = None
        self.error: Exception | None = None

    def report(self, done: int, total: int) -> None:
        if self.cancelled:
            raise CancelledError
        self.count = done, total

    def run(self) -> None:
        try:
            self.result = self.task(self.report)
        except Exception as error:
            self.error = error


class Runner:
    """Runs one task at a time, and calls back in the main thread. A new task cancels the one before.

    napari's workers would not do: they lose a RuntimeError, and can only stop between yields.
    """

    def __init__(self, fail: Callable[[Exception], None], progress: Progress | None = None) -> None:
        self._fail, self._progress = fail, progress
        self._running: _Run | None = None
        self._waiting: _Run | None = None
        self._timer = QTimer()
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        """Whether a task is still to deliver."""
        return bool(self._waiting or (self._running and not self._running.cancelled))

    def start(self, task: Task, deliver: Callable[[Any], None]) -> None:
        self.cancel()
        self._waiting = _Run(task, deliver)
        self._timer.start(_POLL_MS)
        self._poll()

    def cancel(self) -> None:
        """Nothing more is delivered. The thread ends at its next report."""
        self._waiting = None
        if self._running:
            self._running.cancelled = True

    def _poll(self) -> None:
        run = self._running
        if run and run.is_alive():
            if self._progress and run.count and not run.cancelled:
                self._progress(*run.count)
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

"""Where tasks run. This module has the loop that feeds them, and the pool of local threads."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from ..backend.threads import worker_count
from ..solver.operation import Poll, never_stop
from .budget import default_budget
from .plan import Resources

Task = Callable[[Any, Poll], Any]
#: Hears of an item and the share of its task that is done.
Report = Callable[[Any, float], object]
_HEARTBEAT = 0.1


class Pool(ABC):
    """Runs `task(item, poll)`. While it waits it calls `beat`, which may raise to stop the tasks."""

    def __init__(self, beat: Callable[[], object]) -> None:
        self.beat = beat

    @property
    @abstractmethod
    def threads(self) -> int:
        """How many threads a task that runs alone may use."""

    @abstractmethod
    def resources(self, memory: int | None) -> Resources:
        """What there is to plan with, given the user's budget."""

    @abstractmethod
    def _starter(self, task: Task, shares: dict[Any, float]) -> Callable[[Any], Any]:
        """A function that starts the task on an item, and returns a future. Its polls go to `shares`."""

    @abstractmethod
    def _stop(self, futures: list[Any], writing: bool) -> None:
        """End tasks that have not finished."""

    def _limit(self, workers: int) -> int:
        return workers

    def each(
        self,
        task: Task,
        items: Iterable[Any],
        workers: int,
        writing: bool = True,
        report: Report | None = None,
    ) -> Generator[tuple[Any, Any], None, None]:
        """Yield items with their results as they finish, with few tasks in flight. Close it when done."""
        shares: dict[Any, float] = {}
        start, waiting = self._starter(task, shares), iter(items)
        running: dict[Any, Any] = {}
        finished: SimpleQueue[Any] = SimpleQueue()
        try:
            while True:
                for item in running.values():
                    if report and item in shares:
                        report(item, shares.pop(item))
                self.beat()
                for item in islice(waiting, max(self._limit(workers) - len(running), 0)):
                    running[future := start(item)] = item
                    future.add_done_callback(finished.put)
                if not running:
                    return
                with suppress(Empty):
                    future = finished.get(timeout=_HEARTBEAT)
                    yield running.pop(future), future.result()
        finally:
            if running:
                self._stop(list(running), writing)

    def call(
        self,
        function: Callable[[Poll], Any],
        writing: bool = False,
        report: Callable[[float], object] = never_stop,
    ) -> Any:
        """Run one task. Unless it is `writing`, a stop does not wait for it: a compiler never polls."""
        [(_, result)] = self.each(partial(_alone, function), [0], 1, writing, lambda _, share: report(share))
        return result


def _alone(function: Callable[[Poll], Any], item: int, poll: Poll) -> Any:
    return function(poll)


class Threads(Pool):
    """A thread for each task, in this process."""

    def __init__(self, beat: Callable[[], object], workers: int | None) -> None:
        super().__init__(beat)
        self.cores, self.stopped = worker_count(workers), threading.Event()

    @property
    def threads(self) -> int:
        return self.cores

    def resources(self, memory: int | None) -> Resources:
        return Resources(memory or default_budget(), self.cores)

    def _starter(self, task: Task, shares: dict[Any, float]) -> Callable[[Any], Any]:
        stopped = self.stopped = threading.Event()

        def poll(item: Any, share: float = 0.0) -> None:
            if stopped.is_set():
                raise CancelledError
            if share:
                shares[item] = share

        def run(item: Any, future: Future[Any]) -> None:
            try:
                future.set_result(task(item, partial(poll, item)))
            except BaseException as error:
                future.set_exception(error)

        def start(item: Any) -> Future[Any]:
            future: Future[Any] = Future()
            threading.Thread(target=run, args=(item, future), name="tensordiff", daemon=True).start()
            return future

        return start

    def _stop(self, futures: list[Any], writing: bool) -> None:
        self.stopped.set()
        wait(futures, timeout=None if writing else _HEARTBEAT)

"""Pools, which run tasks: the loop that feeds any pool, and the pool of local threads."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from ..backend.threads import worker_count
from ..solver.operation import Poll
from .budget import default_budget
from .plan import Resources

Task = Callable[[Any, Poll], Any]
_HEARTBEAT = 0.1
_ROUNDING = 1e-9  # of a sum of loads
_NO_ITEM = object()


@dataclass(frozen=True)
class Step:
    """Calls of `task(item, poll)` that may run in any order."""

    task: Task
    items: Iterable[Any]
    #: How many such tasks one process has the memory and the cores for.
    workers: int = 1
    #: Whether a stop waits for the tasks. One that compiles never polls, and is left behind.
    writing: bool = True
    #: Called with an item and the share of its task that is done.
    report: Callable[[Any, float], object] | None = None
    #: Called with an item and its result.
    done: Callable[[Any, Any], object] | None = None


#: A procedure yields steps, each of which needs the one before. It is sent a step's results by item, or
#: the step's first error is raised in it.
type Steps[Found] = Generator[Step, dict[Any, Any], Found]


def once[Found](function: Callable[[Poll], Found], **options: Any) -> Steps[Found]:
    """Make a procedure that runs one task. The options are those of a `Step`."""
    results = yield Step(partial(_without_item, function), [0], **options)
    return results[0]


def _without_item(function: Callable[[Poll], Any], item: int, poll: Poll) -> Any:
    return function(poll)


class Launcher(Protocol):
    """Starts and stops the tasks of one step."""

    shares: dict[Any, float]  #: by item, what its task last gave to its poll

    def start(self, item: Any) -> Any:
        """Returns a future."""

    def close(self, unfinished: list[Any], writing: bool) -> None:
        """End the step, and stop the tasks of these futures."""


class Pool(ABC):
    """Runs procedures. While it waits it calls `beat`, which may raise to stop them."""

    def __init__(self, beat: Callable[[], object]) -> None:
        self.beat = beat

    @property
    @abstractmethod
    def threads(self) -> int:
        """How many threads a task that runs alone may use."""

    @abstractmethod
    def resources(self, memory: int | None) -> Resources:
        """Return the threads and the memory to plan with, given the user's budget."""

    @abstractmethod
    def launcher(self, task: Task) -> Launcher:
        """What starts a step's task on its items."""

    def load(self, step: Step) -> float:
        """The share of the pool that one task of a step takes."""
        return 1 / step.workers

    def follow(self, procedures: Iterable[Steps[Any]]) -> None:
        """Run procedures to their ends. The next is begun only when those before it leave room."""
        waiting: Iterator[Steps[Any]] = iter(procedures)
        active: list[_Procedure] = []
        finished: SimpleQueue[tuple[_Procedure, Any]] = SimpleQueue()
        try:
            while True:
                for each in active:
                    each.report()
                self.beat()
                active = [each for each in active if each.step]
                if self._fill(active) and (steps := next(waiting, None)):
                    active.append(_Procedure(steps, self, finished))
                    active[-1].advance()
                elif not active:
                    return
                else:
                    with suppress(Empty):
                        procedure, future = finished.get(timeout=_HEARTBEAT)
                        procedure.collect(future)
        finally:
            for each in active:
                each.end_step()
                each.steps.close()

    def _fill(self, active: list[_Procedure]) -> bool:
        """Start the tasks that fit, earlier procedures first. Returns whether all did and room is left."""
        room = 1 + _ROUNDING - sum(each.load * len(each.running) for each in active)
        for each in active:
            while each.upcoming is not _NO_ITEM:
                if each.load > room:
                    return False
                room -= each.load
                each.start()
        return room > 2 * _ROUNDING

    def run[Found](self, steps: Steps[Found]) -> Found:
        """Run one procedure, and give what it returns."""
        found: list[Found] = []

        def keeping() -> Steps[None]:
            found.append((yield from steps))

        self.follow([keeping()])
        return found[0]

    def call[Found](self, function: Callable[[Poll], Found]) -> Found:
        """Run one task that writes nothing."""
        return self.run(once(function, writing=False))


class _Procedure:
    """A procedure that has begun, with the state of its current step."""

    def __init__(self, steps: Steps[Any], pool: Pool, finished: SimpleQueue[Any]) -> None:
        self.steps, self.pool, self.finished = steps, pool, finished
        self.step: Step | None = None
        self.running: dict[Any, Any] = {}  #: items by future
        self.upcoming = _NO_ITEM

    @property
    def load(self) -> float:
        return self.pool.load(self.step) if self.step else 0

    def advance(self, results: Any = None, error: Exception | None = None) -> None:
        """Go on to the next step that has an item."""
        self.end_step()
        with suppress(StopIteration):
            step = self.steps.throw(error) if error else self.steps.send(results)
            while (first := next(items := iter(step.items), _NO_ITEM)) is _NO_ITEM:
                step = self.steps.send({})
            self.launcher = self.pool.launcher(step.task)
            self.step, self.items, self.upcoming = step, items, first
            self.results: dict[Any, Any] = {}

    def end_step(self) -> None:
        step, unfinished = self.step, list(self.running)
        self.step, self.running, self.upcoming = None, {}, _NO_ITEM
        if step:
            self.launcher.close(unfinished, step.writing)

    def start(self) -> None:
        future = self.launcher.start(self.upcoming)
        self.running[future], self.upcoming = self.upcoming, next(self.items, _NO_ITEM)
        future.add_done_callback(lambda future: self.finished.put((self, future)))

    def report(self) -> None:
        if self.step and self.step.report:
            for item in self.running.values():
                if item in self.launcher.shares:
                    self.step.report(item, self.launcher.shares.pop(item))

    def collect(self, future: Any) -> None:
        if not self.step or future not in self.running:  # of a step that has failed
            return
        item = self.running.pop(future)
        try:
            self.results[item] = future.result()
            if self.step.done:
                self.step.done(item, self.results[item])
        except Exception as error:
            self.advance(error=error)
        else:
            if not self.running and self.upcoming is _NO_ITEM:
                self.advance(self.results)


class Threads(Pool):
    """A thread for each task, in this process."""

    def __init__(self, beat: Callable[[], object], workers: int | None) -> None:
        super().__init__(beat)
        self.cores = worker_count(workers)
        self._default_budget = default_budget()

    @property
    def threads(self) -> int:
        return self.cores

    def resources(self, memory: int | None) -> Resources:
        return Resources(memory or self._default_budget, self.cores)

    def launcher(self, task: Task) -> Launcher:
        return _ThreadLauncher(task)


class _ThreadLauncher:
    def __init__(self, task: Task) -> None:
        self.task, self.stopped = task, threading.Event()
        self.shares: dict[Any, float] = {}

    def start(self, item: Any) -> Future[Any]:
        future: Future[Any] = Future()
        threading.Thread(target=self._run, args=(item, future), name="tensordiff", daemon=True).start()
        return future

    def close(self, unfinished: list[Any], writing: bool) -> None:
        self.stopped.set()
        wait(unfinished, timeout=None if writing else _HEARTBEAT)

    def _run(self, item: Any, future: Future[Any]) -> None:
        try:
            future.set_result(self.task(item, partial(self._poll, item)))
        except BaseException as error:
            future.set_exception(error)

    def _poll(self, item: Any, share: float = 0.0) -> None:
        if self.stopped.is_set():
            raise CancelledError
        if share:
            self.shares[item] = share

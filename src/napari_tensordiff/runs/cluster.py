"""Tasks on dask.distributed. Workers read and write the stores; the client hears only checksums."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..io.bounded_reader import loaded_distributed
from ..solver.operation import never_stop
from .budget import default_budget, return_freed_memory
from .plan import Resources
from .pool import Pool, Task, Threads

#: Dask starts to spill, and then pauses a worker, above this share of its limit.
_USABLE = 0.7

#: Enough waiting tasks to make an adaptive cluster grow.
_LEAST_IN_FLIGHT = 32


@contextmanager
def open_pool(scheduler: Any, workers: int | None, beat: Callable[[], object], local: bool) -> Iterator[Pool]:
    """The pool for a `scheduler=` argument. None takes the active Client, unless the pixels are `local`."""
    if scheduler is None and not local:
        scheduler = _active_client()
    if scheduler is None or scheduler == "threads":
        yield Threads(beat, workers)
    elif hasattr(scheduler, "submit"):
        yield Cluster(beat, scheduler)
    else:
        with _connect(scheduler) as client:
            yield Cluster(beat, client)


def _active_client() -> Any:
    distributed = loaded_distributed()
    try:
        return distributed and distributed.default_client()
    except ValueError:
        return None


def _connect(scheduler: Any) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("a scheduler needs dask.distributed: run `pip install distributed`.") from error
    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {scheduler!r}; give its address, as in tcp://HOST:8786."
        ) from error


class Cluster(Pool):
    def __init__(self, beat: Callable[[], object], client: Any) -> None:
        super().__init__(beat)
        self.client, self.slots, self.counted = client, 0, -1.0

    @property
    def threads(self) -> int:
        return 1

    def resources(self, memory: int | None) -> Resources:
        """The budget is that of one worker, and by default follows from its memory limit."""
        limit = self.call(_memory_limit)  # this also waits for a first worker
        threads = list(self.client.nthreads().values()) or [1]
        return Resources(memory or limit, max(threads), sum(threads))

    def _starter(self, task: Task) -> Callable[[Any], Any]:
        # The task is sent once. Unlike scattered data, it is made again if its worker dies.
        name = f"tensordiff-{uuid.uuid4().hex}"
        shared = self.client.submit(_Parcel(task), key=f"{name}-task")
        return lambda item: self.client.submit(_run, shared, item, key=(name, item or 0))

    def _stop(self, futures: list[Any], writing: bool) -> None:
        self.client.cancel(futures)

    def _limit(self, workers: int) -> int:
        if time.monotonic() > self.counted + 5:
            self.slots, self.counted = sum(self.client.nthreads().values()), time.monotonic()
        return max(2 * self.slots, _LEAST_IN_FLIGHT)


class _Parcel:
    """Hides a task from Dask, which would look for keys and collections in it."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __call__(self) -> Task:
        return self.task


def _run(task: Task, item: Any) -> Any:
    return_freed_memory()
    return task(item, never_stop)


def _memory_limit(poll: object) -> int:
    from distributed import get_worker

    return int(_USABLE * (get_worker().memory_manager.memory_limit or default_budget()))

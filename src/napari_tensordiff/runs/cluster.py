"""Tasks on dask.distributed. Workers read and write the stores; the client sees no pixel of a block."""

import math
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from ..backend.machine import usable_memory
from ..io.bounded_reader import loaded_distributed
from .budget import default_budget, return_freed_memory
from .plan import Resources
from .pool import Pool, Task, Threads

#: Dask starts to spill, and then pauses a worker, above this share of its limit.
_USABLE = 0.7

#: Enough waiting tasks to make an adaptive cluster grow.
_LEAST_IN_FLIGHT = 32

#: A task tells the client of its progress at most this often, in seconds.
_REPORT_INTERVAL = 0.4


@contextmanager
def open_pool(scheduler: Any, workers: int | None, beat: Callable[[], object], local: bool) -> Iterator[Pool]:
    """The pool for a `scheduler=` argument. None takes the active Client, unless the pixels are `local`."""
    if scheduler is None and not local:
        scheduler = _active_client()
    if scheduler is None or scheduler == "threads":
        yield Threads(beat, workers)
    elif hasattr(scheduler, "submit"):
        with closing(Cluster(beat, scheduler)) as pool:
            yield pool
    else:
        with _connect(scheduler) as client, closing(Cluster(beat, client)) as pool:
            yield pool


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
        self.client, self.slots, self.counted = client, 0, -math.inf
        self.topic = f"tensordiff-{uuid.uuid4().hex}"
        self.listening: tuple[str, dict[Any, float]] = "", {}
        client.subscribe_topic(self.topic, self._heard)

    def close(self) -> None:
        if self.client.status == "running":
            self.client.unsubscribe_topic(self.topic)

    def _heard(self, event: tuple[float, Any]) -> None:
        (name, item, share), (current, shares) = event[1], self.listening
        if name == current:
            shares[item] = share

    @property
    def threads(self) -> int:
        return 1

    def resources(self, memory: int | None) -> Resources:
        """The budget is that of one worker, and by default follows from its memory limit."""
        limit = self.call(_memory_limit)  # this also waits for a first worker
        threads = list(self.client.nthreads().values()) or [1]
        return Resources(memory or limit, max(threads), sum(threads))

    def _starter(self, task: Task, shares: dict[Any, float]) -> Callable[[Any], Any]:
        # The task is sent once. Unlike scattered data, it is made again if its worker dies.
        name = f"tensordiff-{uuid.uuid4().hex}"
        shared = self.client.submit(_Parcel(task), key=f"{name}-task")
        self.listening = name, shares
        return lambda item: self.client.submit(
            partial(_run, self.topic, name), shared, item, key=(name, item)
        )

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


def _run(topic: str, name: str, task: Task, item: Any) -> Any:
    from distributed import get_worker

    worker, reported = get_worker(), time.monotonic()

    def poll(share: float = 0.0) -> None:
        nonlocal reported
        if share and time.monotonic() > reported + _REPORT_INTERVAL:
            reported = time.monotonic()
            worker.log_event(topic, [name, item, float(share)])

    return_freed_memory()
    return task(item, poll)


def _memory_limit(poll: object) -> int:
    """Dask's own default for a worker overlooks the limit of a batch job."""
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit
    return int(_USABLE * (min(limit, usable_memory()) if limit else default_budget()))

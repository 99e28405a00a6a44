"""Tasks on dask.distributed. Workers read and write the stores; the client sees no pixel of a block."""

import math
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property, partial
from typing import Any

from ..backend.machine import usable_memory
from ..io.bounded_reader import loaded_distributed
from .budget import default_budget, return_freed_memory
from .plan import Resources
from .pool import Launcher, Pool, Step, Task, Threads

#: Dask starts to spill, and then pauses a worker, above this share of its limit.
_USABLE = 0.7

#: Enough waiting tasks to make an adaptive cluster grow.
_LEAST_IN_FLIGHT = 32

#: A task tells the client of its progress at most this often, in seconds.
_REPORT_INTERVAL = 0.4


@contextmanager
def open_pool(
    scheduler: Any, workers: int | None, beat: Callable[[], object], local: bool, persisted: bool = False
) -> Iterator[Pool]:
    """The pool for a `scheduler=` argument. None takes the active Client, unless the pixels are `local`.

    A caller that is itself a Dask task works on threads where it is, unless its pixels are `persisted`
    on the workers.
    """
    if scheduler is None and not local and (persisted or not _in_task()):
        scheduler = _active_client()
    with ExitStack() as stack:
        threads = scheduler is None or scheduler == "threads"
        if (persisted or not threads) and _in_task():
            # The task gives up its thread, which the tasks that it waits for may need.
            stack.enter_context(loaded_distributed().worker_client())
        if threads:
            yield Threads(beat, workers)
        else:
            client = scheduler if hasattr(scheduler, "submit") else stack.enter_context(_connect(scheduler))
            yield stack.enter_context(closing(Cluster(beat, client)))


def _in_task() -> bool:
    """Whether this thread is running a task of dask.distributed."""
    distributed = loaded_distributed()
    try:
        return bool(distributed and distributed.get_worker())
    except ValueError:
        return False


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
        self.listening: dict[str, dict[Any, float]] = {}  #: the shares of each step, by its name
        client.subscribe_topic(self.topic, self._heard)

    def close(self) -> None:
        if self.client.status == "running":
            self.client.unsubscribe_topic(self.topic)

    def _heard(self, event: tuple[float, Any]) -> None:
        name, item, share = event[1]
        self.listening.get(name, {})[item] = share

    @property
    def threads(self) -> int:
        return 1

    @cached_property
    def _workers(self) -> tuple[int, list[int]]:
        """A worker's usable memory, and the threads of each."""
        limit = self.call(_memory_limit)  # this also waits for a first worker
        return limit, list(self.client.nthreads().values()) or [1]

    def resources(self, memory: int | None) -> Resources:
        """Return the threads, and one worker's budget, which by default follows from its memory limit."""
        limit, threads = self._workers
        return Resources(memory or limit, max(threads), sum(threads))

    def launcher(self, task: Task) -> Launcher:
        return _ClusterLauncher(self, task)

    def load(self, step: Step) -> float:
        if time.monotonic() > self.counted + 5:
            self.slots, self.counted = sum(self.client.nthreads().values()), time.monotonic()
        return 1 / max(2 * self.slots, _LEAST_IN_FLIGHT)


class _ClusterLauncher:
    """Submits a step's calls. Their task is sent once, as a future that is remade if its worker dies."""

    def __init__(self, pool: Cluster, task: Task) -> None:
        self.pool, self.name = pool, f"tensordiff-{uuid.uuid4().hex}"
        self.shared = pool.client.submit(_Parcel(task), key=f"{self.name}-task")
        self.shares: dict[Any, float] = pool.listening.setdefault(self.name, {})

    def start(self, item: Any) -> Any:
        run = partial(_run, self.pool.topic, self.name)
        return self.pool.client.submit(run, self.shared, item, key=(self.name, item))

    def close(self, unfinished: list[Any], writing: bool) -> None:
        del self.pool.listening[self.name]
        if unfinished:
            self.pool.client.cancel(unfinished)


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
    """Return the memory that this worker may use. Dask's own limit overlooks that of a batch job."""
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit
    return int(_USABLE * (min(limit, usable_memory()) if limit else default_budget()))

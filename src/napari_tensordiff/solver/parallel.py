"""Work on several threads that stops together."""

import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


def in_parallel(
    task: Callable[[Any, Callable[[], None]], Any],
    items: Iterable[Any],
    workers: int,
    report: Callable[[int], object] = lambda done: None,
) -> list[Any]:
    """`task(item, poll)` for each item. After a failure or an interrupt, `poll` raises in the others.

    The pool lives for one call, so a forked child inherits none.
    """
    stopped = threading.Event()

    def poll() -> None:
        if stopped.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(workers, thread_name_prefix="tensordiff")
    try:
        futures = [pool.submit(task, item, poll) for item in items]
        waiting = set(futures)
        report(0)
        while waiting:
            finished, waiting = wait(waiting, timeout=0.1, return_when="FIRST_EXCEPTION")
            for future in finished:
                future.result()
            report(len(futures) - len(waiting))
        return [future.result() for future in futures]
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)


class Memo(Generic[Key, Value]):
    """Values that are computed once. A thread that asks for one in the making waits for it."""

    def __init__(self) -> None:
        self._lock, self._futures = threading.Lock(), dict[Key, Future[Value]]()

    def get(self, key: Key, compute: Callable[[], Value]) -> Value:
        with self._lock:
            if first := key not in self._futures:
                self._futures[key] = Future()
            future = self._futures[key]
        if first:
            try:
                future.set_result(compute())
            except BaseException as error:
                future.set_exception(error)
        return future.result()

    def keep(self, wanted: Callable[[Key], bool]) -> None:
        with self._lock:
            self._futures = {key: each for key, each in self._futures.items() if wanted(key)}

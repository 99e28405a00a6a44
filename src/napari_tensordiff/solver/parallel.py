"""Run tasks on several threads, which all stop if one fails or the caller is interrupted."""

import heapq
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from itertools import chain
from typing import Any

from .plans import keep_scratch


def in_parallel(
    task: Callable[[Any, Callable[[], None]], Any],
    items: Iterable[Any],
    workers: int,
    report: Callable[[int], object] = lambda done: None,
) -> list[Any]:
    """Call `task(item, poll)` for each item. After a failure or an interrupt, `poll` raises in the others.

    The pool lives for one call, so a forked child inherits none.
    """
    stopped = threading.Event()

    def poll() -> None:
        if stopped.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(workers, thread_name_prefix="tensordiff", initializer=keep_scratch)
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


def in_order[Key: Hashable](
    needs: Mapping[Key, Collection[Key]],
    task: Callable[[Key], object],
    release: Callable[[Key], object],
    workers: int,
    ahead: int,
    report: Callable[[], object],
) -> None:
    """Call `task(key)` for each key once those it needs are done, and `release(key)` after its last use.

    A key needs only earlier ones. The threads take the earliest that are ready, and none that is more than
    `ahead` keys past an unfinished one, which bounds what is held. `report` is called on the caller's thread.
    """
    keys, users = list(needs), Counter(chain.from_iterable(needs.values()))

    def finish(key: Key) -> None:
        for each in needs[key]:
            users[each] -= 1
            if not users[each]:
                release(each)

    if workers == 1:
        for key in keys:
            report()
            task(key)
            finish(key)
        return

    missing, followers = [len(needs[key]) for key in keys], defaultdict[Key, list[int]](list)
    for number, key in enumerate(keys):
        for each in needs[key]:
            followers[each].append(number)
    ready, done = [number for number, count in enumerate(missing) if not count], [False] * (len(keys) + 1)
    changed, oldest = threading.Condition(threading.Lock()), 0

    def work(_: int, poll: Callable[[], None]) -> None:
        nonlocal oldest
        while True:
            with changed:
                while oldest < len(keys) and not (ready and ready[0] <= oldest + ahead):
                    changed.wait(0.1)
                    poll()
                changed.notify()  # each thread that finds work, or the end, wakes one more
                if oldest == len(keys):
                    return
                number = heapq.heappop(ready)
            poll()
            task(keys[number])
            with changed:
                finish(keys[number])
                done[number] = True
                oldest = done.index(False, oldest)
                for follower in followers[keys[number]]:
                    missing[follower] -= 1
                    if not missing[follower]:
                        heapq.heappush(ready, follower)

    in_parallel(work, range(workers), workers, lambda _: report())

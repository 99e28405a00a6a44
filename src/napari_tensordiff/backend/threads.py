"""Run a job in memory, tile by tile, on a pool of threads."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ..io.regions import Region, extent, within
from .job import Job
from .tiles import tiles

#: Called with (done, total) at least every few tenths of a second. An exception from it stops the run.
Progress = Callable[[int, int], object]


def worker_count(workers: int | None) -> int:
    """The number of threads to use: as asked, or one for each core that this process may use."""
    if workers is None:
        from dask.system import CPU_COUNT  # it heeds affinity and container quotas

        return CPU_COUNT
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer) or workers < 1:
        raise ValueError(
            f"workers must be a whole number of at least 1, or None for all cores, not {workers!r}"
        )
    return int(workers)


def compute(
    job: Job,
    source: Any,
    region: Region | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """The job's result in a region, by default all of it. Only the region's surroundings are read.

    The region spans the coupled axes. `source` is anything that gives an array when sliced.
    """
    workers, rounds = worker_count(workers), job.rounds()
    regions = [region or job.layout.whole]
    for later in reversed(rounds):
        regions.insert(0, later.window(regions[0]))
    plans = [
        tiles(job.layout, part, each.halo, workers) for each, part in zip(rounds, regions[1:], strict=True)
    ]
    data, done, total = np.asarray(source[regions[0]]), 0, sum(map(len, plans))
    for k, (each, plan) in enumerate(zip(rounds, plans, strict=True)):

        def report(count: int, before: int = done) -> None:
            if progress:
                progress(before + count, total)

        data = _round(each, data, regions[k], regions[k + 1], plan, workers, report)
        done += len(plan)
    return data


def _round(
    job: Job,
    data: np.ndarray,
    held: Region,
    region: Region,
    plan: list[Region],
    workers: int,
    report: Callable[[int], None],
) -> np.ndarray:
    out = np.empty(extent(region), job.dtype)

    def run(tile: Region, poll: Callable[[], None]) -> None:
        job.run(data[within(job.window(tile), held)], tile, out[within(tile, region)], poll)

    in_parallel(run, plan, workers, report)
    return out


def in_parallel(
    task: Callable[[Any, Callable[[], None]], Any],
    items: Iterable[Any],
    workers: int,
    report: Callable[[int], None] = lambda done: None,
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

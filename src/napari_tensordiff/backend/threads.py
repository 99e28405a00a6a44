"""Run a job in memory, tile by tile, on a pool of threads."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..regions import Region, extent, within
from ..solver.operation import Poll, never_stop
from ..solver.parallel import in_parallel
from .dtypes import converted
from .job import Job, Tile
from .machine import usable_cores

#: Called with (done, total) at least every few tenths of a second. An exception from it stops the run.
Progress = Callable[[int, int], object]

#: The total of a job's progress. A run of a week still moves every second.
PROGRESS_STEPS = 1_000_000


def worker_count(workers: int | None) -> int:
    """The number of threads to use: as asked, or one for each core that this process may use."""
    if workers is None:
        return usable_cores()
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
    others: Sequence[Any] = (),
) -> np.ndarray:
    """The job's result in a region, by default all of it. Only the region's surroundings are read.

    The region spans the coupled axes. `source`, and the `others` of a job that reads several, are
    anything that gives an array when sliced.
    """
    workers, rounds = worker_count(workers), job.rounds()
    regions = [region or job.layout.whole]
    for later in reversed(rounds[1:]):
        regions.insert(0, later.window(regions[0]))

    def report(number: int, share: float = 0.0) -> None:
        if progress:
            progress(int(PROGRESS_STEPS * (number + share) / len(rounds)), PROGRESS_STEPS)

    windows = zip((source, *others), rounds[0].windows(regions[0]), strict=True)
    data = [np.asarray(array[window]) for array, window in windows]
    for number, (each, part) in enumerate(zip(rounds, regions, strict=True)):
        data = [run_block(each, part, data, workers, partial(report, number))]
    report(len(rounds))
    return data[0]


def run_block(
    job: Job,
    region: Region,
    data: Sequence[np.ndarray],
    workers: int = 1,
    poll: Poll = never_stop,
    split: int | None = None,
) -> np.ndarray:
    """The result in a region, from the `data` in its windows. `poll` is called on the caller's thread.

    The tiles are cut for `split` threads, by default as many as there are.
    """
    held, tiles = job.windows(region), job.tiles(region, job.tile_limits.at_once(split or workers))
    at_once = max(min(job.tile_limits.at_once(workers), len(tiles)), 1)
    threads = min(workers // at_once, job.tile_limits.threads)
    if job.sparse:
        out = converted(data[0][within(region, held[0])], job.dtype)
    else:
        out = np.empty(extent(region), job.dtype)
    work = [float(math.prod(extent(tile.windows[0]))) for tile in tiles]
    shares = [0.0] * len(tiles)

    def run(number: int, check: Callable[[], None]) -> None:
        def tile_poll(share: float = 0.0) -> None:
            check()
            shares[number] = max(shares[number], min(share, 1))

        tile = Tile(*tiles[number][:2], threads)
        parts = [array[within(*pair)] for array, *pair in zip(data, tile.windows, held, strict=True)]
        job.run(tile, parts, out[within(tile.region, region)], tile_poll)
        shares[number] = 1

    # With the largest first, the threads end together and the later tiles fit in the scratch of the earlier.
    order, total = sorted(range(len(tiles)), key=work.__getitem__, reverse=True), max(sum(work), 1)
    in_parallel(run, order, at_once, lambda _: poll(math.sumprod(work, shares) / total))
    return out

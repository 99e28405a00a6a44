"""Run a job into a destination, block by block, continuing an interrupted run if there is one."""

import json
import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.job import Job
from ..backend.visibility import Landmark
from ..io.bounded_reader import BoundedReader
from ..io.errors import refusal
from ..io.pixels import LazyPixels
from ..solver.operation import Poll
from .budget import CALIBRATION_BYTES
from .journal import Journal, start_afresh
from .output import Output
from .passes import Grid, Pass, Shrink, Solve
from .plan import Footprint, Plan, Planner
from .pool import Pool
from .progress import Counter
from .read_ahead import ReadAhead
from .resume import Audit
from .staged_array import StagedArray
from .staging import Staging, remove

logger = logging.getLogger("napari_tensordiff")

#: The time for the pyramid and for an export, over that for a usual job. They only shape the progress.
_PYRAMID_COST, _EXPORT_COST = 0.05, 0.06

#: How many blocks one task flushes.
_FLUSHED_AT_ONCE = 64


@dataclass
class StoredRun:
    job: Job
    sources: Sequence[Any]
    landmarks: Sequence[Landmark]
    #: What sets the job apart from others on these pixels, as JSON values. With None it is never continued.
    identity: dict[str, Any] | None
    output: Output
    staging: Staging
    pool: Pool
    memory: int | None

    @cached_property
    def planner(self) -> Planner:
        readers, output = [BoundedReader(source) for source in self.sources], self.output
        reading = max(reader.spare_bytes for reader in readers)
        other = max(CALIBRATION_BYTES + reading, output.finishing_bytes)
        footprint = Footprint(output.grid, max(reading, output.chunk_bytes), output.shard_pixels, other)
        resources = self.pool.resources(self.memory)
        return Planner(self.job, resources, readers, footprint, self.staging.free_bytes())

    @cached_property
    def task(self) -> dict[str, Any]:
        """What a run must share with this one to be continued by it, as JSON values."""
        layout = self.job.layout
        task = {
            "release": version("napari-tensordiff"),
            **(self.identity or {"job": None}),
            "source": [[source.shape, np.dtype(source.dtype).name] for source in self.sources],
            "geometry": [layout.shape, layout.axes, layout.spatial, layout.coupled, layout.spacing],
            "dtype": self.output.dtype.name,
            "format": self.output.format,
        }
        return json.loads(json.dumps(task, default=np.generic.item))

    def execute(self, counter: Counter) -> None:
        """Compute and publish the result. The staging folder must be locked."""
        journal, start = self._continued() or (self._begun(), 0)
        try:
            result = self._result(journal, start, counter)
        except BaseException:
            if not (self.identity and any(journal.finished.values())):  # nothing to continue from
                self.staging.clear()
            raise
        self.staging.publish(result)
        counter.finish()

    def _result(self, journal: Journal, start: int, counter: Counter) -> Path:
        passes, rounds = self._passes(journal), len(self.planner.rounds(journal.plan))
        self.output.create(journal.store, rounds, start)
        finished = [list(journal.finished[number]) for number in range(len(passes))]
        counter.plan(self._weights(passes, rounds), [*finished, []])
        self.pool.call(partial(_warm_up, self.job, self.sources))
        for number in range(start, len(passes)):
            self._complete(journal, number, passes[number], counter)
            if 0 < number < rounds:
                remove(passes[number - 1].target.root)
        finish = partial(self.output.finish, passes[rounds - 1].target)
        return self.pool.call(finish, writing=True, report=partial(counter.advance, len(passes), 0))

    def _weights(self, passes: Sequence[Pass], rounds: int) -> list[np.ndarray]:
        """The time of each block of each pass, then that of finishing, where the job takes 1."""
        levels = [math.prod(each.grid.shape) for each in passes[rounds:]]
        shares = [1 / rounds] * rounds + [_PYRAMID_COST * size / sum(levels) for size in levels]
        known: dict[Grid, np.ndarray] = {}  # the rounds share theirs
        for each in passes:
            if each.grid not in known:
                work = np.array([each.work(index) for index in range(len(each.grid))], float)
                known[each.grid] = work / work.sum()
        blocks = [share * known[each.grid] for share, each in zip(shares, passes, strict=True)]
        return [*blocks, np.array([0.0 if self.output.is_store else _EXPORT_COST])]

    def _complete(self, journal: Journal, number: int, each: Pass, counter: Counter) -> None:
        """Run what is left of a pass, and see it onto the disk before anything relies on it."""
        blocks, workers = range(len(each.grid)), self._workers(journal.plan)
        left = (index for index in blocks if index not in journal.finished[number])
        task, report = (
            each.durably if self.planner.resources.slots else each,
            partial(counter.advance, number),
        )
        with closing(self.pool.each(task, left, workers, report=report)) as results:
            for index, receipt in results:
                journal.add(number, index, receipt)
                counter.complete(number, index)
        with closing(self.pool.each(partial(_flush, each), blocks[::_FLUSHED_AT_ONCE], workers)) as results:
            if not all(found for _, found in results):
                cause = "finished blocks have vanished from it"
                raise refusal(self.staging.folder, cause, "run again to compute them anew")
        journal.flush()

    def _workers(self, plan: Plan) -> int:
        if workers := self.planner.workers(plan):
            return workers
        raise self.planner.refusal(plan, f", or delete {self.staging.folder} to start with smaller blocks")

    def _passes(self, journal: Journal) -> list[Pass]:
        planner, plan = self.planner, journal.plan
        rounds, grid = planner.rounds(plan), Grid(self.job.layout.shape, plan.block)
        passes: list[Pass] = []
        sources, landmarks = self.sources, self.landmarks
        for job, target in zip(rounds, self.output.targets(journal.store, len(rounds)), strict=True):
            ahead = ReadAhead() if planner.reads_ahead else None
            passes.append(
                Solve(grid, target, job, sources, landmarks, plan.split, planner.threads(plan), ahead)
            )
            sources, landmarks = [target], ()
        return [*passes, *self._pyramid(journal)]

    def _pyramid(self, journal: Journal) -> list[Shrink]:
        """The passes that fill the lower levels, in blocks of the same shape as those of level 0."""
        layout, levels = self.output.layout, self.output.levels
        stored = layout.stored_region(tuple(slice(0, side) for side in journal.plan.block))
        sides = tuple(part.stop for part in stored)
        arrays = [StagedArray(journal.store, str(k)) for k in range(len(levels))]
        return [
            Shrink(Grid(level.shape, sides), target, source, level.step)
            for level, target, source in zip(levels[1:], arrays[1:], arrays, strict=False)
        ]

    def _begun(self) -> Journal:
        journal = Journal(self.staging.folder, self.task, self.planner.best())  # a refusal clears nothing
        self.staging.clear()
        journal.save()
        return journal

    def _continued(self) -> tuple[Journal, int] | None:
        """The journal of the sound blocks of an interrupted run, and the first pass that is still needed."""
        journal = Journal.load(self.staging.folder)
        if journal is None or self.identity is None:
            return None
        if changed := [
            key for key in self.task | journal.task if journal.task.get(key) != self.task.get(key)
        ]:
            start_afresh(journal.folder, f"had another {changed[0]}")
            return None
        audit = Audit(journal, self._passes(journal), self.pool, self._workers(journal.plan))
        if objection := audit.objection():
            start_afresh(journal.folder, objection)
            return None
        start = audit.forget_lost()
        if kept := sum(map(len, journal.finished.values())):
            logger.info("Continuing after %d finished block(s).", kept)
        return (journal, start) if kept else None


def _flush(each: Pass, first: int, poll: Poll) -> bool:
    return each.flush(range(first, min(first + _FLUSHED_AT_ONCE, len(each.grid))), poll)


def _warm_up(job: Job, sources: Sequence[Any], poll: Poll) -> None:
    """Do once, before the blocks, what cannot be stopped: compiling, and unpacking a gzipped file."""
    job.warm_up(poll)
    for source in sources:
        if isinstance(source, LazyPixels) and source.chunks is None:
            source[(0,) * source.ndim]

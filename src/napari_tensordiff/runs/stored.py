"""Run a job into a destination, block by block, continuing an interrupted run if there is one."""

import json
import logging
import os
import uuid
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.filtering import Filtering
from ..backend.job import Job
from ..io.bounded_reader import BoundedReader
from ..io.errors import refusal
from ..io.exporting import is_zarr
from ..io.pixels import LazyPixels
from .budget import CALIBRATION_BYTES
from .journal import Journal
from .output import Output
from .passes import Grid, Poll, Shrink, Solve, Stored
from .plan import Plan, Planner
from .pool import Pool
from .staging import Staging, remove

logger = logging.getLogger("napari_tensordiff")


@dataclass
class Counter:
    """Tells `progress` how many tasks are finished. Until they are planned, that is 0 of 1."""

    progress: Callable[[int, int], object] | None
    done: int = 0
    total: int = 1

    def __call__(self) -> None:
        if self.progress:
            self.progress(self.done, self.total)


@dataclass
class StoredRun:
    job: Filtering
    source: Any
    output: Output
    staging: Staging
    pool: Pool
    memory: int | None

    @cached_property
    def planner(self) -> Planner:
        reader = BoundedReader(self.source)
        spare = max(reader.spare_bytes, 5 * self.output.chunk_bytes)
        other = max(CALIBRATION_BYTES + reader.spare_bytes, self.output.finishing_bytes)
        resources, grid, disk = self.pool.resources(self.memory), self.output.grid, self.staging.free_bytes()
        return Planner(self.job, resources, grid, reader.chunks, reader.dtype.itemsize, spare, other, disk)

    @cached_property
    def task(self) -> dict[str, Any]:
        """What a run must share with this one to be continued by it, as JSON values."""
        output = self.output
        task = {
            "release": version("napari-tensordiff"),
            "recipe": output.provenance or uuid.uuid4().hex,  # what has no record is never continued
            "source": [self.job.layout.shape, np.dtype(self.source.dtype).name],
            "dtype": output.dtype.name,
            "halo": str(self.job.halo_rule),
            "format": output.ome_version if is_zarr(output.name) else "file",
        }
        return json.loads(json.dumps(task))

    def execute(self, counter: Counter) -> None:
        """Compute and publish the result. The staging folder must be locked."""
        journal = self._continued() or self._begun()
        try:
            result = self._result(journal, counter)
        except BaseException:
            if not (self.output.provenance and any(journal.finished.values())):  # nothing to continue from
                self.staging.clear()
            raise
        self.staging.publish(result)
        counter.done = counter.total
        counter()

    def _result(self, journal: Journal, counter: Counter) -> Path:
        steps = self._steps(journal)
        counter.total = sum(len(step.grid) for step in steps) + 1
        counter.done = sum(map(len, journal.finished.values()))
        self.pool.call(partial(_warm_up, self.job, self.source))
        for number, step in enumerate(steps):
            self._complete(journal, number, step, counter)
        last = self.output.targets(journal.data, len(self.planner.rounds(journal.plan)))[-1]
        return self.pool.call(partial(self.output.finish, last), writing=True)

    def _complete(self, journal: Journal, number: int, step: Solve | Shrink, counter: Counter) -> None:
        left = (index for index in range(len(step.grid)) if index not in journal.finished[number])
        with closing(self.pool.each(step, left, self._workers(journal.plan))) as results:
            for index, checksum in results:
                journal.add(number, index, checksum)
                counter.done += 1
        spent = isinstance(step, Solve) and isinstance(step.source, Stored)
        if step.target.path.exists() and not self.pool.call(partial(_is_complete, step.target), writing=True):
            self.staging.clear()
            raise refusal(
                self.staging.folder, "finished blocks have vanished from it", "run again to start afresh"
            )
        if spent:
            remove(step.source.path)

    def _workers(self, plan: Plan) -> int:
        if workers := self.planner.workers(plan):
            return workers
        raise self.planner.refusal(plan, f", or delete {self.staging.folder} to start with smaller blocks")

    def _steps(self, journal: Journal) -> list[Solve | Shrink]:
        plan, rounds = journal.plan, self.planner.rounds(journal.plan)
        grid, targets = (
            Grid(self.job.layout.shape, plan.block),
            self.output.targets(journal.data, len(rounds)),
        )
        solving = [
            Solve(grid, target, job, source, plan.split, self.planner.threads(plan))
            for job, target, source in zip(rounds, targets, [self.source, *targets], strict=False)
        ]
        return [*solving, *self.output.pyramid(journal.data, plan.block)]

    def _begun(self) -> Journal:
        journal = Journal(self.staging.folder, self.task, self.planner.best())  # a refusal clears nothing
        self.staging.clear()
        self.output.create(journal.data, len(self.planner.rounds(journal.plan)))
        journal.save()
        return journal

    def _continued(self) -> Journal | None:
        journal = Journal.load(self.staging.folder)
        if journal is None:
            return None
        if objection := self._objection(journal):
            logger.warning("Starting afresh: the interrupted run in %s %s.", journal.folder, objection)
            return None
        logger.info("Continuing after %d finished block(s).", sum(map(len, journal.finished.values())))
        return journal

    def _objection(self, journal: Journal) -> str | None:
        """Why a run cannot be continued, if so. The source is compared by content, not by date."""
        if changed := [key for key, value in self.task.items() if journal.task.get(key) != value]:
            return f"had another {changed[0]}"
        steps = self._steps(journal)
        needed = steps[min(max(journal.finished), len(self.planner.rounds(journal.plan)) - 1) :]
        if not all(step.target.path.is_dir() for step in needed):
            return "has lost its data"
        first, read = steps[0], journal.finished[0]
        assert isinstance(first, Solve)
        with closing(self.pool.each(first.checksum, list(read), self._workers(journal.plan))) as results:
            same = all(read[index] == checksum for index, checksum in results)
        return None if same else "read other pixels than the source has now"


def _is_complete(stored: Stored, poll: Poll) -> bool:
    """Whether every chunk is there. Files that a killed writer left half written are removed."""
    chunks = 0
    for folder, _, names in os.walk(stored.path):
        poll()
        chunks += sum(map(str.isdecimal, names))
        for name in names:
            if name.endswith(".partial"):
                Path(folder, name).unlink(missing_ok=True)
    return chunks == stored.open().nchunks


def _warm_up(job: Job, source: Any, poll: Poll) -> None:
    """Do once, before the blocks, what cannot be stopped: compiling, and unpacking a gzipped file."""
    job.warm_up(poll)
    if isinstance(source, LazyPixels) and source.chunks is None:
        source[(0,) * source.ndim]

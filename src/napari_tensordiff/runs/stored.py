"""Run a job into a destination, block by block, continuing an interrupted run if there is one."""

import hashlib
import json
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from ..backend.job import Job
from ..backend.visibility import Landmark
from ..io.bounded_reader import BoundedReader
from ..io.pixels import LazyPixels
from ..io.record import make_record
from ..regions import extent, region_of
from ..solver.operation import Poll
from .budget import CALIBRATION_BYTES
from .disk import tree_checksum
from .filled import Filled
from .journal import RUN_FILE, Journal, Logbook, Receipt
from .location import Local, Location
from .output import Output
from .passes import Grid, Pass, Shrink, Solve
from .plan import Footprint, Planner
from .pool import Pool, Step, Steps, once
from .progress import Counter, Tally
from .read_ahead import ReadAhead
from .resume import Audit
from .staged_array import StagedArray
from .staging import StagingFolder

logger = logging.getLogger("napari_tensordiff")

#: The time for the pyramid and for an export, over that for a usual job. They only shape the progress.
_PYRAMID_COST, _EXPORT_COST = 0.05, 0.06

#: The number in a journal of the pass that exports an image of an experiment to its file.
_EXPORT = 999_999


class Seat(NamedTuple):
    """The place of an image in the result of an experiment."""

    path: str  #: within the result
    copies: int  #: how many images share the threads or the cluster
    planners: dict[Any, Planner]  #: shared by the images that have this job


@dataclass
class StoredRun:
    """A job with its sources, the output that it fills, and the threads or cluster that run it."""

    job: Job
    sources: Sequence[Any]
    landmarks: Sequence[Landmark]
    #: What sets the job apart from others on these pixels, as JSON values. With None it is never continued.
    identity: dict[str, Any] | None
    output: Output
    staging: StagingFolder
    pool: Pool
    memory: int | None
    seat: Seat | None = None
    preparing_bytes: int = CALIBRATION_BYTES  #: the memory for the calibration, or whatever else came before

    @cached_property
    def planner(self) -> Planner:
        readers, output = [BoundedReader(source) for source in self.sources], self.output
        reading = max(reader.spare_bytes for reader in readers)
        other = max(self.preparing_bytes + reading, output.finishing_bytes)
        footprint = Footprint(output.grid, max(reading, output.chunk_bytes), output.shard_pixels, other)
        planners, copies = (self.seat.planners, self.seat.copies) if self.seat else ({}, 1)
        key = footprint, *((reader.dtype, reader.chunks) for reader in readers)
        if key not in planners:
            resources = self.pool.resources(self.memory)
            planners[key] = Planner(
                self.job, resources, readers, footprint, self.staging.free_bytes(), copies
            )
        return planners[key]

    @property
    def task(self) -> dict[str, Any]:
        """Identify the computation as JSON values. Only a run with equal values is continued."""
        layout = self.job.layout
        task = {
            "release": release(),
            **(self.identity or {"job": None}),
            "source": [[source.shape, np.dtype(source.dtype).name] for source in self.sources],
            "geometry": [layout.shape, layout.axes, layout.spatial, layout.coupled, layout.spacing],
            "dtype": self.output.dtype.name,
            "format": self.output.format,
        }
        return json.loads(json.dumps(task, default=np.generic.item))

    def execute(self, counter: Counter) -> None:
        """Compute and publish the result. The staging folder must be locked."""
        logbook = Logbook(self.staging)
        execution = Execution(self, logbook, Tally(counter, 1))
        with logbook.tidy(self.identity is not None):
            self.pool.run(execution.prepare())
            announce([execution], counter)
            self.pool.run(execution.warm_up())
            self.pool.run(self.pool.run(execution.compute()).secure())
        self.staging.publish_from(execution.result, self.pool)
        counter.finish()


@dataclass
class Execution:
    """The procedures that take a stored run from its plan to a complete image in the staging folder."""

    run: StoredRun
    logbook: Logbook
    tally: Tally
    journal: Journal = field(init=False)
    result: Location = field(init=False)  #: where the image grows
    passes: list[Pass] = field(init=False)  #: as the journal's plan has them
    start: int = 0  #: the first pass that is still needed
    exported: bool = False  #: by an interrupted run

    def prepare(self) -> Steps[None]:
        """Take up the sound blocks of an interrupted run, or else plan a new one."""
        path, task = self.run.seat.path if self.run.seat else "", self.run.task
        earlier = self.logbook.journals.get(path)
        if not (
            earlier and earlier.count and self.run.identity and (yield from self._continue(earlier, task))
        ):
            plan = self.run.planner.best()  # a refusal clears nothing
            self._follow(self.logbook.begin(path, task, plan))
            if earlier and self.run.seat:
                self._discard()
        passes = self.passes
        finished = [list(self.journal.finished[k]) for k in range(len(passes))]
        self.tally.plan(self._weights(passes), [*finished, [0] * self.exported])

    def warm_up(self) -> Steps[None]:
        yield from once(partial(_warm_up, self.run.job, self.run.sources), writing=False)

    def compute(self) -> Steps[Filled]:
        """Run what is left of each pass, and finish the image. Returns what is not yet safely on the disk."""
        if self.exported:
            return Filled(self.result)
        passes, rounds, output = self.passes, self._rounds, self.run.output
        for number in range(self.start, len(passes)):
            yield from self._complete(number, passes[number])
            if 0 < number < rounds:
                yield from Filled(
                    self.run.staging.root, [(passes[number].grid, passes[number].target)]
                ).secure()
                self.run.staging.flush_log()
                passes[number - 1].target.location.remove()
        planner, report = self.run.planner, partial(self.tally.advance, len(passes))
        workers, filled = planner.finishers(self.journal.plan), [each.target for each in passes[rounds - 1 :]]
        if output.is_store:
            describe = partial(_describe, output, filled, self.result, self._on_cluster)
            documents = yield from once(describe, workers=workers)
            return Filled(self.result, [(each.grid, each.target) for each in passes[rounds - 1 :]], documents)
        assert isinstance(self.result, Local)
        threads = max(self.run.pool.threads // workers, 1)
        export = partial(_export, output, filled[0], self.result, threads, bool(self.run.seat))
        checksum = yield from once(export, workers=workers, report=report)
        if self.run.seat:  # the disk holds the uncompressed pixels of only a few images at a time
            self.journal.add(_EXPORT, 0, Receipt(self._description(), checksum))
            filled[0].location.remove()
        self.tally.complete(len(passes), 0)
        return Filled(self.result)

    def _follow(self, journal: Journal) -> None:
        seat, folder = self.run.seat, self.logbook.result
        self.result = folder / seat.path if seat and seat.path else folder
        self.journal, self.start, self.exported = journal, 0, False
        self.passes = self._make_passes()

    def _continue(self, journal: Journal, task: dict[str, Any]) -> Steps[bool]:
        if changed := [key for key in task | journal.task if journal.task.get(key) != task.get(key)]:
            self.logbook.object(f"had another {changed[0]}")
            return False
        self._follow(journal)
        export = journal.finished.pop(_EXPORT, {}).get(0)
        audit = Audit(journal, self.passes, self._workers)
        if objection := (yield from audit.objection()) if journal.count else "has a damaged record":
            self.logbook.object(objection)
            return False
        if export and export.read == self._description() and isinstance(self.result, Local):
            checksum = yield from once(partial(tree_checksum, self.result.path), workers=self._workers)
            self.exported = checksum == export.written
        if not self.exported:
            self.start = yield from audit.forget_lost()
        return journal.count > 0

    def _description(self) -> int:
        """A checksum of what an exported file holds besides its pixels."""
        output = self.run.output
        return int(digest([output.pyramid, make_record(output.image, None)])[:8], 16)

    def _discard(self) -> None:
        """Remove what an earlier run wrote of this image. The labels inside it are images of their own."""
        if self.run.output.is_store:
            for name in set(self.result.names()) - {"labels"}:
                (self.result / name).remove()

    def _weights(self, passes: Sequence[Pass]) -> list[np.ndarray]:
        """The time of each block of each pass, then that of finishing, where the job takes 1."""
        rounds = self._rounds
        levels = [math.prod(each.grid.shape) for each in passes[rounds:]]
        shares = [1 / rounds] * rounds + [_PYRAMID_COST * size / sum(levels) for size in levels]
        known: dict[Grid, np.ndarray] = {}  # the rounds share theirs
        for each in passes:
            if each.grid not in known:
                work = np.array([each.work(index) for index in range(len(each.grid))], float)
                known[each.grid] = work / work.sum()
        blocks = [share * known[each.grid] for share, each in zip(shares, passes, strict=True)]
        return [*blocks, np.array([0.0 if self.run.output.is_store else _EXPORT_COST])]

    def _complete(self, number: int, each: Pass) -> Steps[None]:
        def done(index: int, receipt: Receipt) -> None:
            self.journal.add(number, index, receipt)
            self.tally.complete(number, index)

        left = (index for index in range(len(each.grid)) if index not in self.journal.finished[number])
        task = each.durably if self._on_cluster else each
        yield Step(task, left, self._workers, report=partial(self.tally.advance, number), done=done)

    @property
    def _on_cluster(self) -> bool:
        """Whether files are written through the caches of other machines."""
        return bool(self.run.planner.resources.slots) and isinstance(self.result, Local)

    @property
    def _workers(self) -> int:
        if workers := self.run.planner.workers(self.journal.plan):
            return workers
        alternative = f", or delete {self.run.staging.root} to start with smaller blocks"
        raise self.run.planner.refusal(self.journal.plan, alternative)

    @property
    def _rounds(self) -> int:
        return len(self.run.planner.rounds(self.journal.plan))

    def _make_passes(self) -> list[Pass]:
        run, planner, plan = self.run, self.run.planner, self.journal.plan
        rounds, grid = planner.rounds(plan), Grid(run.job.layout.shape, plan.block)
        passes: list[Pass] = []
        sources, landmarks = run.sources, run.landmarks
        for number, job in enumerate(rounds):
            ahead, last = ReadAhead() if planner.reads_ahead else None, number == len(rounds) - 1
            if last and run.output.is_store:
                target = replace(self._level(0), layout=run.output.layout)
            else:
                location = run.staging.root / f"{self.logbook.run}-{self.journal.image}-{number}"
                target = StagedArray(location, run.output.plain(job.dtype, last), run.staging.root / RUN_FILE)
            passes.append(
                Solve(grid, target, job, sources, landmarks, plan.split, planner.threads(plan), ahead)
            )
            sources, landmarks = [target], ()
        return [*passes, *self._pyramid()]

    def _level(self, index: int) -> StagedArray:
        return StagedArray(
            self.result / str(index), self.run.output.level(index), self.run.staging.root / RUN_FILE
        )

    def _pyramid(self) -> list[Shrink]:
        """The passes that fill the lower levels, in blocks of the same shape as those of level 0."""
        output = self.run.output
        sides = extent(output.layout.stored_region(region_of(self.journal.plan.block)))
        return [
            Shrink(
                Grid(level.shape, sides), self._level(k), self._level(k - 1), level.step, output.label is None
            )
            for k, level in enumerate(output.levels[1:], start=1)
        ]


def announce(executions: Iterable[Execution], counter: Counter) -> None:
    """Say how much of an interrupted run is kept, and start the progress."""
    if kept := sum(execution.journal.count for execution in executions):
        logger.info("Continuing after %d finished block(s).", kept)
    counter.begin()


@cache
def release() -> str:
    return version("napari-tensordiff")


def digest(values: Any) -> str:
    """Return a short hash of JSON values, which a journal stores in their place.

    Floats count to nine digits: on Windows, two calibrations of one image can differ in the sixteenth.
    """
    rounded = json.loads(json.dumps(values, default=repr), parse_float=lambda text: f"{float(text):.8e}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:32]


def _describe(
    output: Output, levels: Sequence[StagedArray], result: Location, durably: bool, poll: Poll
) -> list[str]:
    documents = output.describe(levels, result, poll)
    if durably:
        result.secure(documents, poll)
    return documents


def _export(output: Output, last: StagedArray, result: Local, threads: int, checked: bool, poll: Poll) -> int:
    output.export(last, result, threads, poll)
    return (checked and tree_checksum(result.path, poll)) or 0


def _warm_up(job: Job, sources: Sequence[Any], poll: Poll) -> None:
    """Do once, before the blocks, what cannot be stopped: compiling, and unpacking a gzipped file."""
    job.warm_up(poll)
    for source in sources:
        if isinstance(source, LazyPixels) and source.chunks is None:
            source[(0,) * source.ndim]

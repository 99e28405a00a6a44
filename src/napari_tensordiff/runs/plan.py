"""The blocks, rounds and threads that finish a job soonest within a memory budget."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

from ..backend.job import Job
from ..backend.tiles import tile_counts
from .budget import INTERPRETER_BYTES, format_size

Shape = tuple[int, ...]

#: Larger blocks are hardly faster, and more is lost with them when a run is interrupted.
BLOCK_PIXELS = 1 << 25

_MULTIPLES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128)
_WIDEST = (1 << 30, 160, 64, 40, 24, 12)

# Costs, as fractions of the time in which the whole job takes one pixel.
_TRANSFER_COST = 0.04  # to read or write a pixel
_ROUND_COST = 0.25  # to keep a pixel on disk between two rounds
_TASK_COST = 50_000


class Plan(NamedTuple):
    """All that the result depends on besides the job. An interrupted run keeps it."""

    block: Shape
    widest: int  #: the argument of `Job.rounds`
    split: int  #: among how many threads a block's tiles can be shared


class Resources(NamedTuple):
    memory: int  #: of one process
    cores: int  #: of one process
    #: The threads of a cluster, or 0. Its scheduler may start a block on each of them.
    slots: int = 0


class Tiling(NamedTuple):
    """How one block of one round is cut."""

    tiles: int
    largest: Shape  #: the largest window
    pixels: float  #: in the mean window


@dataclass
class Planner:
    job: Job
    resources: Resources
    grid: Shape  #: blocks are made of whole chunks of this shape
    source_chunks: Shape | None
    source_itemsize: int
    spare_bytes: int  #: what a task needs for the chunks that it is reading or writing
    other_bytes: int  #: the most that is needed before and after the blocks
    free_disk: float

    def __post_init__(self) -> None:
        # A search asks for these thousands of times.
        self._rounds = cache(self.job.rounds)
        self._tiling = cache(self._cut)
        self._scratch_bytes = cache(self.job.scratch_bytes)

    def rounds(self, plan: Plan) -> list[Job]:
        return self._rounds(plan.widest)

    def best(self) -> Plan:
        """The quickest plan that fits, or an error with the least memory that would do.

        The disk only counts against rounds: how far the result will be compressed is not known.
        """
        plans = list(self._candidates())
        if fitting := [plan for plan in plans if self.workers(plan)]:
            return min(fitting, key=lambda plan: (self._overfills(plan), self.duration(plan)))
        raise self.refusal(min(plans, key=self._least))

    def result_bytes(self) -> int:
        return math.prod(self.job.layout.shape) * self.job.dtype.itemsize

    def between_bytes(self, plan: Plan) -> int:
        """The most that is on disk between rounds."""
        return 4 * math.prod(self.job.layout.shape) * min(len(self.rounds(plan)) - 1, 2)

    def _overfills(self, plan: Plan) -> bool:
        between = self.between_bytes(plan)
        return between > 0 and between + self.result_bytes() > self.free_disk

    def refusal(self, plan: Plan, alternative: str = "") -> ValueError:
        where = f" for a worker with {self.resources.cores} thread(s)" if self.resources.slots else ""
        least = format_size(self._least(plan))
        return ValueError(
            f"{format_size(self.resources.memory)} of memory is too little{where}: this run needs at least "
            f"{least}; pass memory='{least}' or --memory {least}{alternative}"
        )

    def _least(self, plan: Plan) -> int:
        return self.memory(plan, self.resources.cores if self.resources.slots else 1)

    def threads(self, plan: Plan) -> int:
        """How many threads work on one block."""
        return 1 if self.resources.slots else min(plan.split, self.resources.cores)

    def workers(self, plan: Plan) -> int:
        """How many blocks one process works on at a time; 0 if the plan does not fit."""
        if self._least(plan) > self.resources.memory:
            return 0
        fitting = (self.resources.memory - INTERPRETER_BYTES) // self._task_bytes(plan)
        return min(fitting, self.resources.cores // self.threads(plan), self.blocks(plan))

    def memory(self, plan: Plan, workers: int) -> int:
        """The peak of a process that works on this many blocks."""
        return INTERPRETER_BYTES + max(self.other_bytes, workers * self._task_bytes(plan))

    def blocks(self, plan: Plan) -> int:
        return math.prod(self._counts(plan))

    def halo(self, plan: Plan) -> Shape:
        return max(job.halo for job in self.rounds(plan))

    def overhead(self, plan: Plan) -> float:
        """Pixels computed, halos included, over pixels kept."""
        tiling = self._tiling(plan)
        return self.blocks(plan) * tiling.tiles * tiling.pixels / math.prod(self.job.layout.shape)

    def duration(self, plan: Plan) -> float:
        """In units of the time in which one thread takes one pixel through the whole job."""
        tiling, rounds = self._tiling(plan), len(self.rounds(plan))
        mean = math.prod(self.job.layout.shape) / self.blocks(plan)
        one = math.ceil(tiling.tiles / self.threads(plan)) * tiling.pixels
        one += _TRANSFER_COST * (self._decoded(plan) + mean) + _ROUND_COST * mean * (rounds - 1)
        one += _TASK_COST * rounds
        waves = math.ceil(self.blocks(plan) / (self.resources.slots or self.workers(plan)))
        return one * (waves - 1 + math.prod(plan.block) / mean)

    def _candidates(self) -> Iterator[Plan]:
        layout, cores = self.job.layout, 1 if self.resources.slots else self.resources.cores
        splits = sorted({cores // workers for workers in (1, 2, 4, 8, 16, cores) if workers <= cores})
        by_length = {len(self._rounds(widest)): widest for widest in reversed(_WIDEST)}
        sides = [self._sides(k) for k in range(len(layout.shape))]
        smallest = math.prod(each[0] for each in sides)
        *_, rows, columns = layout.spatial
        for block in product(*sides):
            # Square blocks have the least halo, and whole rows suit a source that is stored in strips.
            shapely = block[rows] == layout.shape[rows] or block[columns] == layout.shape[columns]
            shapely |= 0.6 < block[rows] / block[columns] < 1.6
            if math.prod(block) == smallest or (shapely and math.prod(block) <= BLOCK_PIXELS):
                yield from (Plan(block, widest, split) for widest in by_length.values() for split in splits)

    def _sides(self, k: int) -> list[int]:
        """The lengths to try along an axis: whole chunks, cutting it as evenly as they can."""
        layout, unit = self.job.layout, self.grid[k]
        size = layout.shape[k]
        if k in layout.coupled:
            return [size]
        if k not in layout.spatial:
            return sorted({1, self.source_chunks[k] if self.source_chunks else 1})
        counts = {math.ceil(size / (unit * multiple)) for multiple in _MULTIPLES}
        return sorted({min(math.ceil(size / (count * unit)) * unit, size) for count in counts})

    def _counts(self, plan: Plan) -> list[int]:
        return [math.ceil(size / side) for size, side in zip(self.job.layout.shape, plan.block, strict=True)]

    def _window(self, plan: Plan, sides: Shape) -> Shape:
        sizes = zip(sides, self.halo(plan), self.job.layout.shape, strict=True)
        return tuple(min(side + 2 * depth, size) for side, depth, size in sizes)

    def _cut(self, plan: Plan) -> Tiling:
        layout, halo = self.job.layout, self.halo(plan)
        counts = tile_counts(
            layout, tuple(slice(0, side) for side in plan.block), halo, plan.split, self.job.tile_limits
        )
        cuts = [counts.get(k, 1 if k in layout.coupled else side) for k, side in enumerate(plan.block)]
        sides = tuple(math.ceil(side / count) for side, count in zip(plan.block, cuts, strict=True))
        along = [tiles * blocks for tiles, blocks in zip(cuts, self._counts(plan), strict=True)]
        mean = (min((n + 2 * h * (m - 1)) / m, n) for n, h, m in zip(layout.shape, halo, along, strict=True))
        return Tiling(math.prod(cuts), self._window(plan, sides), math.prod(mean))

    def _decoded(self, plan: Plan) -> int:
        """The pixels in the source's chunks that a window touches."""
        window, shape = self._window(plan, plan.block), self.job.layout.shape
        sizes = zip(window, self.source_chunks or (1,) * len(shape), self.halo(plan), shape, strict=True)
        return math.prod(min((math.ceil(side / n) + bool(depth)) * n, size) for side, n, depth, size in sizes)

    def _task_bytes(self, plan: Plan) -> int:
        between = 4 * (len(self.rounds(plan)) > 1)
        window = math.prod(self._window(plan, plan.block)) * max(self.source_itemsize, between)
        result = math.prod(plan.block) * max(self.job.dtype.itemsize, between)
        scratch = self.threads(plan) * self._scratch_bytes(self._tiling(plan).largest)
        return window + result + scratch + self.spare_bytes

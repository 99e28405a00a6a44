"""The blocks, rounds and threads that finish a job soonest within a memory budget."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..backend.job import Job, Shape
from ..backend.tiles import tile_counts
from ..io.bounded_reader import BoundedReader
from .budget import INTERPRETER_BYTES, BudgetError, format_size

#: Larger blocks are hardly faster, and more is lost with them when a run is interrupted.
_BLOCK_PIXELS = 1 << 25

#: Yet a block may always be this many halos long, or it would be mostly halo.
_BLOCK_HALOS = 8

_MULTIPLES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 64, 128, 256)
_WIDEST = (1 << 30, 160, 64, 40, 24, 12)

# Costs, as fractions of the time in which the whole job takes one pixel.
_TRANSFER_COST = 0.04  # to read or write a pixel
_ROUND_COST = 0.25  # to keep a pixel on disk between two rounds
_TASK_COST = 50_000


class Plan(NamedTuple):
    """How a job is cut into blocks and rounds. An interrupted run continues with the same plan."""

    block: Shape
    widest: int  #: the argument of `Job.rounds`
    split: int  #: among how many threads a block's tiles can be shared


class Resources(NamedTuple):
    memory: int  #: of one process
    cores: int  #: of one process
    #: The threads of a cluster, or 0. Its scheduler may start a block on each of them.
    slots: int = 0


class Footprint(NamedTuple):
    """The chunks and the memory that reading the sources and writing the result need."""

    grid: Shape  #: blocks are made of whole files of this shape
    chunk_bytes: int  #: for the chunks that a task decodes and packs; the allocator holds on to them
    shard_pixels: int  #: what a task holds while it packs a shard, or 0
    other_bytes: int  #: the most that is needed before and after the blocks


class Tiling(NamedTuple):
    """How one block of one round is cut."""

    tiles: int
    largest: Shape  #: the largest window
    pixels: float  #: in the mean window


def largest_block(job: Job) -> int:
    """The most pixels that a block should have."""
    layout = job.layout
    halos = (min(_BLOCK_HALOS * job.halo[k], layout.shape[k]) for k in layout.spatial)
    return _BLOCK_PIXELS if len(job.rounds()) > 1 else max(_BLOCK_PIXELS, layout.channels * math.prod(halos))


def calibrations_at_once(resources: Resources, each_bytes: int) -> int:
    """How many images one process has the memory and the cores to calibrate at a time."""
    return max(min((resources.memory - INTERPRETER_BYTES) // (2 * each_bytes), resources.cores), 1)


@dataclass
class Planner:
    """Estimates the memory and the time of each plan for a job, and picks the quickest that fits."""

    job: Job
    resources: Resources
    sources: Sequence[BoundedReader]
    footprint: Footprint
    free_disk: float
    copies: int = 1  #: how many images like this one share the threads or the cluster

    def __post_init__(self) -> None:
        # A search asks for these thousands of times.
        self._rounds = cache(self.job.rounds)
        self._tiling = cache(self._cut)
        self._scratch_bytes = cache(self.job.shared_scratch_bytes)
        self._task_bytes = cache(self._peak_of_task)
        self._windows = cache(self._largest_windows)
        self.best, self.workers = cache(self._best), cache(self._workers)

    @property
    def reads_ahead(self) -> bool:
        """Whether a block keeps what it decodes for the next. Not on a cluster, which has no order."""
        return not self.resources.slots

    def rounds(self, plan: Plan) -> list[Job]:
        return self._rounds(plan.widest)

    def _best(self) -> Plan:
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
        return (
            self._between_itemsize(plan)
            * math.prod(self.job.layout.shape)
            * min(len(self.rounds(plan)) - 1, 2)
        )

    def _between_itemsize(self, plan: Plan) -> int:
        first, *later = self.rounds(plan)
        return first.dtype.itemsize if later else 0

    def _overfills(self, plan: Plan) -> bool:
        between = self.between_bytes(plan)
        return between > 0 and between + self.result_bytes() > self.free_disk

    def refusal(self, plan: Plan, alternative: str = "") -> ValueError:
        where = f" for a worker with {self.resources.cores} thread(s)" if self.resources.slots else ""
        least = format_size(self._least(plan))
        return BudgetError(
            f"{format_size(self.resources.memory)} of memory is too little{where}: this run needs at least "
            f"{least}; pass memory='{least}' or --memory {least}{alternative}"
        )

    def _least(self, plan: Plan) -> int:
        return self.memory(plan, self.resources.cores if self.resources.slots else 1)

    def threads(self, plan: Plan) -> int:
        """How many threads work on one block."""
        return 1 if self.resources.slots else min(plan.split, self.resources.cores)

    def _workers(self, plan: Plan) -> int:
        """How many blocks one process works on at a time; 0 if the plan does not fit."""
        if self._least(plan) > self.resources.memory:
            return 0
        room = self.resources.memory - INTERPRETER_BYTES - self._kept_bytes(plan)
        blocks = self.copies * self.blocks(plan)
        return min(room // self._task_bytes(plan), self.resources.cores // self.threads(plan), blocks)

    def finishers(self, plan: Plan) -> int:
        """How many images one process may export at a time."""
        room = self.resources.memory - INTERPRETER_BYTES - self._kept_bytes(plan)
        return max(min(room // self.footprint.other_bytes, self.resources.cores, self.copies), 1)

    def memory(self, plan: Plan, workers: int) -> int:
        """The peak of a process that works on this many blocks."""
        blocks = self._kept_bytes(plan) + workers * self._task_bytes(plan)
        return INTERPRETER_BYTES + max(self.footprint.other_bytes, blocks)

    def blocks(self, plan: Plan) -> int:
        return math.prod(self._counts(plan))

    def halo(self, plan: Plan) -> Shape:
        return self._widest_round(plan).halo

    def _widest_round(self, plan: Plan) -> Job:
        return max(self.rounds(plan), key=lambda job: job.halo)

    def overhead(self, plan: Plan) -> float:
        """Pixels computed, halos included, over pixels kept."""
        tiling = self._tiling(plan)
        return self.blocks(plan) * tiling.tiles * tiling.pixels / math.prod(self.job.layout.shape)

    def duration(self, plan: Plan) -> float:
        """Estimate a plan's time, in units of one thread taking one pixel through the whole job."""
        tiling, rounds = self._tiling(plan), len(self.rounds(plan))
        mean = math.prod(self.job.layout.shape) / self.blocks(plan)
        limits, threads = self.job.tile_limits, self.threads(plan)
        at_once = min(limits.at_once(threads), tiling.tiles)
        tile = limits.cost(mean / tiling.tiles, tiling.pixels) / min(threads // at_once, limits.threads)
        one = math.ceil(tiling.tiles / at_once) * tile
        one += _TRANSFER_COST * (self._decoded(plan) + mean) + _ROUND_COST * mean * (rounds - 1)
        one += _TASK_COST * rounds
        waves = math.ceil(self.copies * self.blocks(plan) / (self.resources.slots or self.workers(plan)))
        return one * (waves - 1 + math.prod(plan.block) / mean)

    def _candidates(self) -> Iterator[Plan]:
        layout, cores = self.job.layout, 1 if self.resources.slots else self.resources.cores
        splits = sorted({cores // workers for workers in (1, 2, 4, 8, 16, cores) if workers <= cores})
        splits += [cores * more for more in (2, 3, 4, 6)]  # smaller tiles need less memory
        by_length = {len(self._rounds(widest)): widest for widest in reversed(_WIDEST)}
        sides = [self._sides(k) for k in range(len(layout.shape))]
        smallest = math.prod(each[0] for each in sides)
        largest = largest_block(self.job)
        *_, rows, columns = layout.spatial
        for block in product(*sides):
            # Square blocks have the least halo, and whole rows suit a source that is stored in strips.
            # Tall ones decode less where the next block to the right gets the surplus.
            shapely = block[rows] == layout.shape[rows] or block[columns] == layout.shape[columns]
            shapely |= 0.6 < block[rows] / block[columns] <= 2
            if math.prod(block) == smallest or (shapely and math.prod(block) <= largest):
                yield from (Plan(block, widest, split) for widest in by_length.values() for split in splits)

    def _sides(self, k: int) -> list[int]:
        """The lengths to try along an axis: whole chunks, cutting it as evenly as they can."""
        layout, unit = self.job.layout, self.footprint.grid[k]
        size = layout.shape[k]
        if k in layout.coupled:
            return [size]
        if k not in layout.spatial:
            chunks = self.sources[0].chunks if self.sources[0].ndim == len(layout.shape) else None
            return sorted(
                {min(math.ceil(side / unit) * unit, size) for side in (1, chunks[k] if chunks else 1)}
            )
        counts = {math.ceil(size / (unit * multiple)) for multiple in _MULTIPLES}
        return sorted({min(math.ceil(size / (count * unit)) * unit, size) for count in counts})

    def _counts(self, plan: Plan) -> list[int]:
        return [math.ceil(size / side) for size, side in zip(self.job.layout.shape, plan.block, strict=True)]

    def _window(self, plan: Plan, sides: Shape) -> Shape:
        sizes = zip(sides, self.halo(plan), self.job.layout.shape, strict=True)
        return tuple(min(side + 2 * depth, size) for side, depth, size in sizes)

    def _cut(self, plan: Plan) -> Tiling:
        layout, halo = self.job.layout, self.halo(plan)
        block, limits = tuple(slice(0, side) for side in plan.block), self.job.tile_limits
        counts = tile_counts(layout, block, halo, limits.at_once(plan.split), limits)
        cuts = [counts.get(k, 1 if k in layout.coupled else side) for k, side in enumerate(plan.block)]
        sides = tuple(math.ceil(side / count) for side, count in zip(plan.block, cuts, strict=True))
        along = [tiles * blocks for tiles, blocks in zip(cuts, self._counts(plan), strict=True)]
        mean = (min((n + 2 * h * (m - 1)) / m, n) for n, h, m in zip(layout.shape, halo, along, strict=True))
        return Tiling(math.prod(cuts), self._window(plan, sides), math.prod(mean))

    def _largest_windows(self, plan: Plan) -> list[Shape]:
        return self._widest_round(plan).largest_windows(plan.block)

    def _decoded(self, plan: Plan) -> float:
        """The pixels in the sources' chunks that a block decodes."""
        pairs = zip(self.sources, self._windows(plan), strict=True)
        return sum(self._decoded_of(plan, source, window) for source, window in pairs)

    def _decoded_of(self, plan: Plan, source: BoundedReader, window: Shape) -> float:
        """Count the pixels that a block decodes of one source, whose last axes are the result's."""
        halo, counts = self.halo(plan), self._counts(plan)
        following = max((k for k, count in enumerate(counts) if count > 1), default=None)
        pixels = 1.0
        for k, (side, size) in enumerate(zip(window, source.shape, strict=True)):
            chunk, axis = source.chunks[k] if source.chunks else 1, k - source.ndim + len(halo)
            touched = min((math.ceil(side / chunk) + (axis >= 0 and halo[axis] > 0)) * chunk, size)
            if axis == following and self.reads_ahead and source is self.sources[0]:
                stride = size / counts[axis]
                pixels *= stride if chunk <= stride else max(stride, touched / 2)
            else:
                pixels *= touched
        return pixels

    def _window_bytes(self, plan: Plan) -> list[int]:
        between = self._between_itemsize(plan)
        pairs = zip(self.sources, self._windows(plan), strict=True)
        return [math.prod(window) * max(source.dtype.itemsize, between) for source, window in pairs]

    def _kept_bytes(self, plan: Plan) -> int:
        """What a process keeps for the next block."""
        chunked = self.sources[0].chunks or len(self.rounds(plan)) > 1
        return self._window_bytes(plan)[0] if self.reads_ahead and chunked and self.blocks(plan) > 1 else 0

    def _peak_of_task(self, plan: Plan) -> int:
        """Return a task's peak memory, over reading, computing and writing."""
        footprint, windows = self.footprint, sum(self._window_bytes(plan))
        itemsize = max(self.job.dtype.itemsize, self._between_itemsize(plan))
        result, packing = math.prod(plan.block) * itemsize, footprint.shard_pixels * itemsize
        tiling = self._tiling(plan)
        wider = np.result_type(self.sources[0].dtype, np.float32).itemsize - 4  # a tile's result in float64
        threads = self.threads(plan)
        scratch = self._scratch_bytes(tiling.largest, threads)
        scratch += self.job.tile_limits.at_once(threads) * wider * math.prod(plan.block) // tiling.tiles
        reordered = result * bool(self.job.layout.coupled)
        phases = windows + self._kept_bytes(plan), windows + result + scratch, result + reordered + packing
        # In an experiment each running block may be of another image, which keeps a window of its own.
        return max(phases) + footprint.chunk_bytes + self._kept_bytes(plan) * (self.copies > 1)

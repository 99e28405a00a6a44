"""The job that applies an operation to each image of an array."""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..regions import Region, extent, positions, within
from ..solver.operation import Operation, Place, Poll, TileLimits, Unchanged, WritesInPlace
from .dtypes import dithered, store_converted
from .job import Job, Shape, Tile
from .layout import Layout

#: What `halo=` takes: None derives it, "exact" is the strict reach, and a number of pixels is used as is.
Halo = int | str | None

#: The length of a round is judged by this many at the start.
_SAMPLED_ROUNDS = 8

#: A rehearsal has few frames, since small ones take far longer for each pixel.
_REHEARSED_FRAMES = 14


@dataclass(frozen=True)
class Filtering(Job):
    layout: Layout
    operations: tuple[Operation, ...]  #: one for each of the layout's groups of channels
    dtype: np.dtype
    halo_rule: Halo = None
    #: For each channel and colour, the level below which an integer result is dithered; or none.
    dim_levels: tuple[float, ...] = ()

    follows_chunks = True

    def __post_init__(self) -> None:
        rule = self.halo_rule
        if rule not in (None, "exact") and not (isinstance(rule, int | np.integer) and rule >= 0):
            raise ValueError(f"halo must be None, 'exact' or a number of pixels, not {rule!r}")

    @cached_property
    def _distinct(self) -> list[Operation]:
        """The operations without repeats, as many channels often share one."""
        return list({id(operation): operation for operation in self.operations}.values())

    @cached_property
    def halo(self) -> Shape:
        return self._halo_of(self._distinct)

    def _halo_of(self, operations: Sequence[Operation]) -> Shape:
        depths = np.max(
            [each.reach() if self.halo_rule == "exact" else each.halo() for each in operations], 0
        )
        if self.halo_rule not in (None, "exact"):
            depths[:] = self.halo_rule
        along = zip(self.layout.along_spatial(depths.tolist()), self.layout.shape, strict=True)
        return tuple(min(depth, size - 1) for depth, size in along)

    @cached_property
    def tile_limits(self) -> TileLimits:
        """The limits on a tile that suit the operations of all channels."""
        limits = TileLimits.strictest(each.tile_limits() for each in self._distinct)
        # Threads share a tile step by step along its first axis.
        return limits._replace(threads=min(limits.threads, self.layout.shape[self.layout.spatial[0]]))

    @cached_property
    def _in_place(self) -> bool:
        """Whether a view of the result can serve an operation as its own."""
        return self.dtype == np.float32 and len(self.layout.coupled) <= 1

    def scratch_bytes(self, shape: Shape) -> int:
        window, core = self._window_and_core(shape)
        dither = bool(self.dim_levels) * (4 * self.layout.channels + 20) * math.prod(core)
        saved = 4 * self.layout.channels * math.prod(core) * self._in_place
        needs = (x.scratch_bytes(window, core) - saved * isinstance(x, WritesInPlace) for x in self._distinct)
        return max(dither * (self.dtype.kind != "f"), *needs)

    def _window_and_core(self, shape: Shape) -> tuple[Shape, Shape]:
        axes = [(shape[k], self.layout.shape[k], self.halo[k]) for k in self.layout.spatial]
        core = tuple(max(side - 2 * depth, 1) if side < size else side for side, size, depth in axes)
        return tuple(side for side, _, _ in axes), core

    def run(self, tile: Tile, data: Sequence[np.ndarray], out: np.ndarray, poll: Poll) -> None:
        layout, operation = self.layout, self.operations[self.layout.group_of(tile.region)]
        image, place = layout.stacked(data[0]), self.place(tile)
        if self._in_place and isinstance(operation, WritesInPlace):
            return operation.write(image, place, poll, layout.stacked(out))
        target = layout.arranged(out)
        result = operation.apply(image, place, poll).reshape(target.shape)
        if self.dim_levels and self.dtype.kind in "iu" and result.dtype.kind == "f":
            self._store_dithered(result, tile.region, target)
        else:
            store_converted(result, target)
        return None

    def _store_dithered(self, result: np.ndarray, region: Region, target: np.ndarray) -> None:
        """Dither a result into an integer target, channel by channel to need little memory.

        Both arrays have their axes in the order that the layout arranges them in.
        """
        layout = self.layout
        order = [
            *(k for k in range(len(region)) if k not in layout.coupled + layout.spatial),
            *layout.coupled,
        ]
        axes, first = (
            "".join(layout.axes[k] for k in (*order, *layout.spatial)),
            layout.group_of(region) * layout.channels,
        )
        for number, (inside, at) in enumerate(positions(tuple(region[k] for k in order)), first):
            place = (*(slice(i, i + 1) for i in at), *(region[k] for k in layout.spatial))
            values = dithered(result[inside].reshape(extent(place)), self.dim_levels[number], place, axes)
            store_converted(values.reshape(result[inside].shape), target[inside])

    def place(self, tile: Tile) -> Place:
        layout, window = self.layout, tile.windows[0]
        core, shared = within(tile.region, window), layout.spatial + layout.coupled
        return Place(
            tuple(window[k].start for k in layout.spatial),
            tuple(layout.shape[k] for k in layout.spatial),
            {letter: window[k].start for k, letter in enumerate(layout.axes) if k not in shared},
            tuple(core[k] for k in layout.spatial),
            tile.threads,
        )

    def rounds(self, widest: int | None = None) -> list[Job]:
        """Split the job into rounds with halos of up to `widest`. All but the last give float32.

        A single stage is never split, however far it reaches.
        """
        divisible = [operation for operation in self._distinct if operation.stage_count() > 1]
        if not divisible or self.halo_rule not in (None, "exact"):
            return [self]
        widest = widest or self.tile_limits.halo
        stages = max(operation.stage_count() for operation in divisible)

        def too_wide(length: int) -> bool:
            starts = range(0, stages, length)[:_SAMPLED_ROUNDS]
            parts = [self._part(each, start, start + length) for each in divisible for start in starts]
            return max(self._halo_of(parts)) > widest

        length = stages
        while length > 1 and too_wide(length):  # shorten the rounds, keeping them equal
            length = math.ceil(stages / math.ceil(stages / max(length * 3 // 4, 1)))
        if length == stages:
            return [self]
        return [self._round(k, k + length, last=k + length >= stages) for k in range(0, stages, length)]

    def _round(self, start: int, stop: int, last: bool) -> Filtering:
        parts = {id(operation): self._part(operation, start, stop) for operation in self._distinct}
        operations = tuple(parts[id(operation)] for operation in self.operations)
        return dataclasses.replace(self, operations=operations, dtype=self.dtype if last else np.dtype("f4"))

    def _part(self, operation: Operation, start: int, stop: int) -> Operation:
        count = operation.stage_count()
        if start >= count:
            return Unchanged(len(self.layout.spatial))
        return operation if count == 1 else operation.part(start, min(stop, count))

    def warm_up(self, poll: Poll) -> None:
        self.rehearse(4 ** len(self.layout.spatial), poll)

    def rehearse(self, pixels: int, poll: Poll) -> float:
        """Run on about this many pixels of noise. Returns the seconds that one took."""
        layout, count = self.layout, len(self.layout.spatial)
        frames = min(round(pixels ** (1 / count)), _REHEARSED_FRAMES) if layout.temporal else 1
        side = round((pixels / frames) ** (1 / (count - layout.temporal)))
        sides = {k: frames if layout.axes[k] == "T" else side for k in layout.spatial}
        shape = tuple(
            min(size, sides[k]) if k in sides else size if layout.axes[k] in "CS" else 1
            for k, size in enumerate(layout.shape)
        )
        small = dataclasses.replace(self, layout=dataclasses.replace(layout, shape=shape))
        noise, out = np.random.default_rng(0).random(shape, np.float32), np.empty(shape, self.dtype)
        start = time.thread_time()
        for image in small.layout.images(small.layout.whole):
            small.run(Tile(image, (image,)), [noise[image]], out[image], poll)
        return (time.thread_time() - start) / math.prod(shape)

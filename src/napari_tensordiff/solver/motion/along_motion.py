"""The operation that follows a sequence's motion."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...kernels.simd import Floats
from ..fitted.diffusion import FittedDiffusion
from ..operation import Place, Poll, SingleStage, TileLimits, never_stop
from ..parallel import in_parallel
from .averaging import STAGES, Averager, radius
from .events import events, hints
from .frames import FrameByFrame, Ladder
from .matching import Grain
from .patches import Patches, interpolated, smoothed, totals

#: Changes of brightness that are wider than this, in patches, are always a frame's own.
_LIGHTING_WIDTH = 8.0

#: This many threads share a tile's averages. Each makes it hold a few more frames.
_THREADS = 4


class Removal(NamedTuple):
    """What averaging and smoothing make of a frame. The last two are of its normalised channels."""

    averaged: np.ndarray
    scale: Floats  #: the factor on the variance of each pixel's noise that is left
    result: np.ndarray
    removed: Floats
    deviations: Floats  #: of the raw noise

    def hints(self, averager: Averager, time: int) -> Iterator[Floats]:
        """For each channel, the state with which the search for events starts."""
        raw, first, last = (averager.frame(stage, time) for stage in (0, 1, STAGES))
        (depth, height, width), deep = averager.patches.shape, averager.patches.sides[0]
        cells = depth, math.ceil(height / 2), math.ceil(width / 2)
        left = [interpolated(each.share / raw.level, (deep, 2, 2), cells) for each in (last, first)]
        for k, deviation in enumerate(self.deviations):
            yield hints(raw.pixels[k] - self.removed[k], first.pixels[k], deviation, *left)


@dataclass(frozen=True)
class AlongMotion(SingleStage):
    """An `Operation` on `(channel, time, *space)`. It averages along the motion, smooths each frame for the
    noise that is left in it, and gives it back the events that were averaged away."""

    frames: FrameByFrame
    spacing: tuple[float, ...]  #: in space
    grain: Grain
    #: For each channel that has noise, what sets the stages that find its events.
    codes: tuple[tuple[float, ...], ...]
    #: For a strength above 1. Events are still sought at 1, or they would undo it.
    stronger: FittedDiffusion | Ladder | None = None

    def halo(self) -> tuple[int, ...]:
        return radius(STAGES), *self.frames.halo()

    def reach(self) -> tuple[int, ...]:
        return self.halo()

    def tile_limits(self) -> TileLimits:
        """A tile works on its halo much more cheaply than on its core, so it may be short."""
        return TileLimits(40_000_000 / self.frames.fitted.channels, shortest=0.6, threads=_THREADS)

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        frame, channels = math.prod(shape[1:]), self.frames.fitted.channels
        # A kept frame has its channels, its guide, and its patches.
        kept = (3 * min(shape[0], 2 * radius(STAGES) + 1) + 12) * (5 * channels + 4) * frame
        return self.frames.scratch_bytes(shape[1:], shape[1:]) + kept + 8 * channels * math.prod(core)

    def averager(self, image: np.ndarray) -> Averager:
        frames, patches = self.frames, Patches.of(image.shape[2:], self.spacing)
        return Averager(
            lambda time: frames.normalised(image[:, time]).reshape(-1, *patches.shape),
            image.shape[1],
            frames.variances,
            lambda pixels: frames.level(pixels.reshape(-1, *image.shape[2:])),
            patches,
            self.grain,
            not frames.fitted.opponent,
            frames.fitted.coefficients,
        )

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        wanted, space = range(place.core[0].start, place.core[0].stop), place.core[1:]
        averager = self.averager(image)
        out = np.empty_like(image[:, *place.core], np.result_type(image.dtype, np.float32), "C")
        steps, left = averager.schedule(wanted, place.threads), np.ones(len(wanted), bool)

        def take(step: tuple[int, int], check: Callable[[], object]) -> None:
            check()
            stage, time = step
            averager.frame(stage, time)
            if stage == STAGES:
                result = self._result(image[:, time], averager, time)
                out[:, time - wanted.start] = self.frames.weakened(image[:, time], result)[:, *space]
                left[time - wanted.start] = False
                averager.forget(wanted.start + int(left.argmax()))

        if place.threads > 1:
            in_parallel(take, steps, place.threads, lambda _: poll(1 - left.mean()))
        else:
            for step in steps:
                take(step, partial(poll, 1 - left.mean()))
        return out

    def removal(self, image: np.ndarray, averager: Averager, time: int) -> Removal:
        frames, patches = self.frames, averager.patches
        raw, last = averager.frame(0, time), averager.frame(STAGES, time)
        scale = patches.spread(last.share).reshape(image.shape[1:])
        averaged = frames.changed(image, last.pixels - raw.pixels)
        result = frames.smoother.apply(averaged, Place.alone(image.shape[1:]), never_stop, scale)
        removed = raw.pixels - frames.normalised(result).reshape(raw.pixels.shape)
        deviations = np.array([patches.spread(np.sqrt(each * raw.level)) for each in last.variance])
        return Removal(averaged, scale, result, removed, deviations)

    def _result(self, image: np.ndarray, averager: Averager, time: int) -> np.ndarray:
        averaged, scale, result, removed, deviations = removal = self.removal(image, averager, time)
        back, patches = np.zeros_like(removed), averager.patches
        if averager.frame(STAGES, time) is not averager.frame(0, time):  # a frame alone has lost no event
            starts, each = removal.hints(averager, time), len(removed) // self.frames.fitted.filters
            for k in range(0, len(removed), each):  # channels under one filter share their events
                own, start = slice(k, k + each), reduce(np.add, islice(starts, each))
                start /= each
                found = events(
                    removed[own] / deviations[own],
                    start,
                    averager.coefficients,
                    self.codes[k],
                    patches.sides[0],
                )
                back[own] = deviations[own] * found
            for channel, taken in zip(back, removed, strict=True):
                channel += _lighting(taken - channel, patches)
        if self.stronger:
            result = self.stronger.apply(averaged, Place.alone(image.shape[1:]), never_stop, scale)
        return self.frames.changed(result, back)


def _lighting(pixels: Floats, patches: Patches) -> Floats:
    """The wide trend of a frame, with the same mean."""
    counts, sums = totals(pixels, patches.sides)
    wide = smoothed(np.array([counts, sums]), _LIGHTING_WIDTH)
    trend = patches.spread(wide[1] / np.maximum(wide[0], 1e-3))
    rest = totals(pixels - trend, patches.sides)[1].sum(dtype=np.float64)
    return trend + np.float32(rest / max(counts.sum(dtype=np.float64), 1))

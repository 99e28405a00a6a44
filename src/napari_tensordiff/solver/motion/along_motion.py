"""The operation that follows a sequence's motion."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.simd import Floats
from ..fitted.diffusion import FittedDiffusion
from ..operation import Place, Poll, SingleStage, TileLimits, never_stop
from .averaging import STAGES, Averager, radius
from .frames import FrameByFrame, Ladder
from .giving_back import given_back
from .matching import Grain
from .merging import Merger
from .patches import Patches

#: Any number of threads can share a tile.
_THREADS = 1 << 20


class Removal(NamedTuple):
    """What averaging and smoothing make of a frame."""

    averaged: np.ndarray
    scale: Floats  #: the factor on the variance of each pixel's noise that is left
    result: np.ndarray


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
            lambda pixels: frames.level(pixels.reshape(-1, *image.shape[2:])),
            Merger(frames.fitted, patches, self.grain),
        )

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        wanted, space = range(place.core[0].start, place.core[0].stop), place.core[1:]
        averager, finished = self.averager(image), []
        out = np.empty_like(image[:, *place.core], np.result_type(image.dtype, np.float32), "C")

        def finish(time: int) -> None:
            result = self._result(image[:, time], averager, time)
            out[:, time - wanted.start] = self.frames.weakened(image[:, time], result)[:, *space]
            finished.append(time)

        averager.go_through(wanted, finish, place.threads, lambda: poll(len(finished) / len(wanted)))
        return out

    def removal(self, image: np.ndarray, averager: Averager, time: int) -> Removal:
        return self._removal(image, averager.load(time), averager, time)

    def _removal(self, image: np.ndarray, raw: Floats, averager: Averager, time: int) -> Removal:
        frames, last = self.frames, averager.frame(STAGES, time)
        scale = averager.patches.spread(last.share).reshape(image.shape[1:])
        averaged = frames.changed(image, last.pixels - raw)
        result = frames.smoother.apply(averaged, Place.alone(image.shape[1:]), never_stop, scale)
        return Removal(averaged, scale, result)

    def _result(self, image: np.ndarray, averager: Averager, time: int) -> np.ndarray:
        raw = averager.load(time)  # it is quicker to make again than to keep
        averaged, scale, result = self._removal(image, raw, averager, time)
        smooth = self.frames.normalised(result).reshape(raw.shape)
        if self.stronger:
            result = self.stronger.apply(averaged, Place.alone(image.shape[1:]), never_stop, scale)
        del averaged, scale
        if averager.is_alone(time):  # it has lost no event
            return result
        first, last = averager.frame(1, time), averager.frame(STAGES, time)
        return self.frames.changed(result, given_back(averager.merger, self.codes, raw, smooth, first, last))

"""The operation that follows a sequence's motion."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.simd import Floats
from ..fitted.diffusion import FittedDiffusion
from ..operation import Place, Poll, SingleStage, TileLimits, WritesInPlace, never_stop
from .averaging import STAGES, Averager, most_held, radius
from .frames import FrameByFrame, Ladder
from .giving_back import finished, given_back
from .matching import NoiseFactors
from .merging import Merger
from .patches import Patches

#: Any number of threads can share a tile.
_THREADS = 1 << 20

#: The most pixels in a tile. Its scratch hardly grows with its length, and its threads idle only at its ends.
_TILE_PIXELS = 320_000_000

#: In bytes for each pixel of a frame: what a thread works in for each channel and besides, and for each
#: channel what is held because a further thread works ahead.
_BUSY, _BUSY_BESIDES, _AHEAD = 45, 35, 20

#: The time for a frame of the halo over that for a wanted one. It is tracked and averaged, but not smoothed.
_HALO_COST = 0.33

#: What the plans take, and for each frame the order of the work.
_PLAN_BYTES, _ORDER_BYTES = 2_000_000, 8000


class Removal(NamedTuple):
    """A frame after averaging along the motion, the noise left in it, and the frame after smoothing."""

    averaged: np.ndarray
    scale: Floats  #: the factor on the variance of each pixel's noise that is left
    result: np.ndarray


@dataclass(frozen=True)
class AlongMotion(SingleStage, WritesInPlace):
    """The `Operation` that denoises `(channel, time, *space)` along the motion.

    It averages each frame with its aligned neighbours, smooths it for the noise that is left, and gives it
    back the events, such as flashes, that were averaged away.
    """

    frames: FrameByFrame
    spacing: tuple[float, ...]  #: in space
    noise_factors: NoiseFactors
    #: For each channel that has noise, the conditioning code of the stages that find its events.
    codes: tuple[tuple[float, ...], ...]
    #: For a strength above 1. Events are still sought at 1, or they would undo it.
    stronger: FittedDiffusion | Ladder | None = None

    def halo(self) -> tuple[int, ...]:
        return radius(STAGES), *self.frames.halo()

    def reach(self) -> tuple[int, ...]:
        return self.halo()

    def tile_limits(self) -> TileLimits:
        channels = self.frames.fitted.channels
        joining = (_BUSY + _AHEAD) * channels + _BUSY_BESIDES
        return TileLimits(
            _TILE_PIXELS / channels, shortest=2, threads=_THREADS, joining=joining, halo_cost=_HALO_COST
        )

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        frame, channels = math.prod(shape[1:]), self.frames.fitted.channels
        frames, guides = most_held(shape[0], core[0])
        # In bytes for each pixel: a frame has its channels and patches, and a guide goes with some motions.
        kept = frames * (4.5 * channels + 0.25) + guides * 2.25
        busy = max(
            self.frames.scratch_bytes(shape[1:], shape[1:]), (_BUSY * channels + _BUSY_BESIDES) * frame
        )
        plans = _PLAN_BYTES + _ORDER_BYTES * shape[0]
        return math.ceil(kept * frame) + plans + busy + 4 * channels * math.prod(core)

    def averager(self, image: np.ndarray) -> Averager:
        frames, patches = self.frames, Patches.of(image.shape[2:], self.spacing)
        merger = Merger.of(frames.fitted, patches, self.noise_factors)
        return Averager(
            lambda time: merger.normalised(image[:, time]),
            image.shape[1],
            lambda pixels: frames.level(pixels.reshape(-1, *image.shape[2:])),
            merger,
        )

    def write(self, image: np.ndarray, place: Place, poll: Poll, out: np.ndarray) -> None:
        wanted, space = range(place.core[0].start, place.core[0].stop), place.core[1:]
        averager, done = self.averager(image), []

        def finish(time: int) -> None:
            result = self._result(image[:, time], averager, time)
            with np.errstate(over="ignore"):
                out[:, time - wanted.start] = self.frames.weakened(image[:, time], result)[:, *space]
            done.append(time)

        averager.go_through(wanted, finish, place.threads, lambda: poll(len(done) / len(wanted)))

    def removal(self, image: np.ndarray, averager: Averager, time: int) -> Removal:
        """Average and smooth the frame `image` at a time, without giving its events back."""
        return self._removal(image, averager.load(time), averager, time)

    def _removal(self, image: np.ndarray, raw: Floats, averager: Averager, time: int) -> Removal:
        frames, last = self.frames, averager.frame(STAGES, time)
        scale = averager.patches.spread(last.share).reshape(image.shape[1:])
        averaged = frames.changed(image, last.pixels - raw)
        result = frames.smoother.apply(averaged, Place.alone(image.shape[1:]), never_stop, scale)
        return Removal(averaged, scale, result)

    def _result(self, image: np.ndarray, averager: Averager, time: int) -> np.ndarray:
        frames, first, last = self.frames, averager.frame(1, time), averager.frame(STAGES, time)
        if not (alone := averager.is_alone(time)) and self._is_usual:
            return finished(averager.merger, self.codes, image, first, last)
        raw = averager.load(time)  # keeping the raw frames would take memory
        averaged, scale, result = self._removal(image, raw, averager, time)
        smooth = frames.normalised(result).reshape(raw.shape)
        if self.stronger:
            result = self.stronger.apply(averaged, Place.alone(image.shape[1:]), never_stop, scale)
        del averaged, scale
        if alone:  # it has lost no event
            return result
        return frames.changed(result, given_back(averager.merger, self.codes, raw, smooth, first, last))

    @cached_property
    def _is_usual(self) -> bool:
        """Whether the frames are planes, which the fitted diffusion smooths at no more than its strength."""
        return len(self.spacing) == 2 and not self.stronger and self.frames.smoother == self.frames.fitted

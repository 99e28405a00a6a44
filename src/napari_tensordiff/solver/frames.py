"""Operations that need whole frames: those whose noise changes, and those that follow their motion."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..kernels.pointwise import CURVE_POINTS, LARGEST
from ..kernels.simd import Floats
from .averaging import STAGES, Averager, Frame, Grain, radius
from .colour import OPPONENT, mix
from .fitted import FittedDiffusion, Tuning
from .operation import Operation, Place, Poll, TileLimits, never_stop
from .patches import Patches, averaged_count, means, moments, smoothed

#: A halo that no frame exceeds.
_WHOLE = 1 << 30

#: What averaging took from a frame is an event from the first of these amplitudes, in deviations of the
#: noise, and fully so from the second.
_EVENT = 0.04, 0.08

#: The same for how many variances of what was taken its shape explains.
_EXPLAINED = 10.0, 20.0

#: The share by which the noise counts less at an event.
_GENTLER = 0.5

#: Changes of brightness that are wider than this, in patches, are always a frame's own.
_LIGHTING_WIDTH = 6.0


@dataclass(frozen=True)
class Ladder:
    """A named model for noise that varies from place to place: its results for some levels, blended."""

    #: By k, the operation for 4^k times the variance.
    rungs: Mapping[int, Operation]

    def apply(self, image: np.ndarray, place: Place, poll: Poll, scale: Floats) -> np.ndarray:
        position = np.clip(np.log2(scale) / 2, min(self.rungs), max(self.rungs))
        result = np.zeros(image.shape, np.result_type(image.dtype, np.float32))
        for k, operation in self.rungs.items():
            if (weight := np.maximum(1 - np.abs(position - k), 0)).any():
                with np.errstate(invalid="ignore"):
                    result += weight * (operation.apply(image, place, poll) - image)
        return np.where(np.isfinite(result), image + result, image)

    def scratch_bytes(self, shape: tuple[int, ...]) -> int:
        return 2 * max(each.scratch_bytes(shape) for each in self.rungs.values()) + 16 * math.prod(shape)


@dataclass(frozen=True)
class FrameByFrame:
    """An `Operation` that measures how strong each image's noise is, and then smooths it."""

    #: For a raw frame. Its tunings describe the typical noise.
    fitted: FittedDiffusion
    #: What smooths a frame, given a factor on the variance for each pixel.
    smoother: FittedDiffusion | Ladder
    #: From a frame's channels, as `normalised` gives them, to its factor on the variance.
    level: Callable[[Floats], float]
    #: How much of the change is applied.
    share: float = 1.0

    def halo(self) -> tuple[int, ...]:
        return (_WHOLE,) * len(self.fitted.geometry.order)

    def reach(self) -> tuple[int, ...]:
        return self.halo()

    def tile_limits(self) -> TileLimits:
        return TileLimits(math.inf)

    def scratch_bytes(self, shape: tuple[int, ...]) -> int:
        return self.smoother.scratch_bytes(shape) + 24 * self.fitted.channels * math.prod(shape)

    def stage_count(self) -> int:
        return 1

    def part(self, start: int, stop: int) -> Self:
        return self

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        scale = np.full(image.shape[1:], self.level(self.normalised(image)), np.float32)
        result = self.smoother.apply(image, Place.alone(image.shape[1:]), poll, scale)
        return self.weakened(image, result)[:, *place.core]

    def normalised(self, image: np.ndarray) -> Floats:
        """The channels that have noise, around 0 and in its deviations. All holes become NaN."""
        pixels = image.astype(np.result_type(image.dtype, np.float32))
        out = np.empty((len(self.fitted.tunings), *image.shape[1:]), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.fitted.opponent:
                mix(OPPONENT, pixels)
            for channel, tuning in zip(out, self.fitted.tunings, strict=True):
                channel[...] = (pixels[tuning.channel] - self.fitted.centre(tuning)) / tuning.unit
        if not -LARGEST < out.min() <= out.max() < LARGEST:
            out[~(np.abs(out) < LARGEST)] = np.nan
        return out

    def variances(self, levels: Floats) -> Floats:
        """Of a typical frame's noise, for normalised intensities of each channel."""
        guides = [0] * len(levels) if self.fitted.opponent else range(len(levels))
        curves = (self.fitted.curve(tuning)[:2] for tuning in self.fitted.tunings)
        return np.array(
            [np.interp(levels[k], *curve) for k, curve in zip(guides, curves, strict=True)], np.float32
        )

    def changed(self, image: np.ndarray, change: Floats) -> np.ndarray:
        """An image plus a change of its normalised channels, which is 0 in holes."""
        result = image.astype(np.result_type(image.dtype, np.float32))
        for channel, tuning in zip(change, self.fitted.tunings, strict=True):
            self.fitted.add(result, tuning, channel.reshape(image.shape[1:]) * result.dtype.type(tuning.unit))
        return result

    def weakened(self, image: np.ndarray, result: np.ndarray) -> np.ndarray:
        if self.share == 1:
            return result
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(result), image + self.share * (result - image), result)


@dataclass(frozen=True)
class AlongMotion:
    """An `Operation` on `(channel, time, *space)`. It averages along the motion, smooths each frame for the
    noise that is left in it, and gives it back the events that were averaged away."""

    frames: FrameByFrame
    spacing: tuple[float, ...]  #: in space
    grain: Grain
    #: The variance that is left is its ideal share to this power. A fixed pattern makes it less than 1.
    exponent: float = 1.0
    #: For a strength above 1. Events are still sought at 1, or they would undo it.
    stronger: FittedDiffusion | Ladder | None = None

    def halo(self) -> tuple[int, ...]:
        return radius(STAGES), *self.frames.halo()

    def reach(self) -> tuple[int, ...]:
        return self.halo()

    def tile_limits(self) -> TileLimits:
        """A tile works on its halo much more cheaply than on its core, so it may be short."""
        return TileLimits(40_000_000 / self.frames.fitted.channels, shortest=0.6)

    def scratch_bytes(self, shape: tuple[int, ...]) -> int:
        frame, channels = math.prod(shape[1:]), self.frames.fitted.channels
        # A kept frame has its channels, its guide, and its patches.
        kept = (3 * min(shape[0], 2 * radius(STAGES) + 1) + 12) * (5 * channels + 8) * frame
        return self.frames.scratch_bytes(shape[1:]) + kept + 8 * channels * math.prod(shape)

    def stage_count(self) -> int:
        return 1

    def part(self, start: int, stop: int) -> Self:
        return self

    def averager(self, image: np.ndarray, start: int = 0, count: int | None = None) -> Averager:
        """For a sequence of `count` frames, of which `image` holds those from `start` on."""
        frames, patches = self.frames, Patches.of(image.shape[2:], self.spacing)
        return Averager(
            lambda time: frames.normalised(image[:, time - start]).reshape(-1, *patches.shape),
            frames.variances,
            lambda pixels: frames.level(pixels.reshape(-1, *image.shape[2:])),
            count or image.shape[1],
            patches,
            self.grain,
            sums=not frames.fitted.opponent,
        )

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        wanted, space = range(place.core[0].start, place.core[0].stop), place.core[1:]
        averager = self.averager(image, place.start[0], place.whole[0])
        out = np.empty_like(image[:, *place.core], np.result_type(image.dtype, np.float32), "C")
        for done, index in enumerate(wanted):
            poll(done / len(wanted))
            averager.forget(time := place.start[0] + index)
            result = self._result(image[:, index], averager.frame(0, time), averager.frame(STAGES, time))
            out[:, done] = self.frames.weakened(image[:, index], result)[:, *space]
        return out

    def _result(self, image: np.ndarray, raw: Frame, averaged: Frame) -> np.ndarray:
        frames, patches, alone = self.frames, raw.patches, Place.alone(image.shape[1:])
        left = averaged.share / raw.share
        mixed = np.clip(3 * smoothed(1 - left, 3.0) - 0.5, 0, 1)
        # A place that stayed alone among averaged ones holds an event, and is smoothed more gently.
        scale = patches.spread(raw.share * left**self.exponent * (1 - _GENTLER * mixed * left))
        scale = scale.reshape(image.shape[1:])
        mean = frames.changed(image, np.nan_to_num(averaged.pixels - raw.pixels, copy=False))
        result = frames.smoother.apply(mean, alone, never_stop, scale)
        removed = raw.pixels - frames.normalised(result).reshape(raw.pixels.shape)
        deviations = np.array([patches.spread(np.sqrt(each * raw.share)) for each in averaged.variance])
        found = self._detector.apply((removed / deviations).reshape(-1, *image.shape[1:]), alone, never_stop)
        if self.stronger:
            result = self.stronger.apply(mean, alone, never_stop, scale)
        parts = zip(removed, found.reshape(removed.shape), deviations, strict=True)
        return frames.changed(result, np.array([_given_back(*each, mixed, patches) for each in parts]))

    @cached_property
    def _detector(self) -> FittedDiffusion:
        """Denoises what was removed, in deviations of its noise."""
        levels, variances = (
            tuple(k - CURVE_POINTS // 2 for k in range(CURVE_POINTS)),
            (1.0,) * CURVE_POINTS,
        )
        tunings = tuple(
            Tuning(k, each.code, levels, variances) for k, each in enumerate(self.frames.fitted.tunings)
        )
        return dataclasses.replace(self.frames.fitted, tunings=tunings, channels=len(tunings), opponent=False)


def _given_back(
    removed: Floats, found: Floats, deviation: Floats, mixed: np.ndarray, patches: Patches
) -> Floats:
    """The part of what was removed from a channel that is not noise: its events, and its lighting.

    Denoising lowers a faint event. So it only gives the event's shape, and least squares gives its height.
    """
    holes = np.isnan(removed)
    lighting = patches.spread(_wide_mean(found, patches))
    events = found - lighting
    energy, overlap = smoothed(
        np.array([means(events * each, patches.sides) for each in (events, removed / deviation - lighting)]),
        1.0,
    )
    certainty = np.clip((np.sqrt(energy) - _EVENT[0]) / (_EVENT[1] - _EVENT[0]), 0, 1)
    explained = (
        np.maximum(overlap, 0) ** 2
        / (energy + 1e-9)
        * averaged_count(energy.shape, 1.0)
        * math.prod(patches.sides)
    )
    certainty *= np.clip((explained - _EXPLAINED[0]) / (_EXPLAINED[1] - _EXPLAINED[0]), 0, 1)
    certainty = np.minimum(2 * smoothed(certainty, 1.0), 1)
    back = np.zeros_like(removed)
    patches.add(back, events * deviation, mixed * certainty * np.clip(overlap / (energy + 1e-9), 0, 2.5))
    back += patches.spread(_wide_mean(removed - back, patches))
    if not holes.all():
        back += np.mean(removed - back, where=~holes, dtype=np.float64).astype(np.float32)
    back[holes] = 0
    return back


def _wide_mean(pixels: Floats, patches: Patches) -> Floats:
    counts, sums = smoothed(moments(pixels, patches.sides, 2), _LIGHTING_WIDTH)
    return sums / np.maximum(counts, 1e-3)

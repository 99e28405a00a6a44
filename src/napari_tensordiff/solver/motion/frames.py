"""The operation for frames whose noise changes from one to the next."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...kernels.fitted.pointwise import LARGEST
from ...kernels.simd import Floats
from ..colour import OPPONENT, mix
from ..fitted.diffusion import FittedDiffusion
from ..operation import Operation, Place, Poll, SingleStage, TileLimits
from ..plans import empty, only_if, stacked
from .patches import along_curve

#: A halo that no frame exceeds.
_WHOLE = 1 << 30


def as_floats(image: np.ndarray) -> np.ndarray:
    """Convert an image to float32, or to float64 where that would lose digits."""
    return image.astype(np.result_type(image.dtype, np.float32), copy=False)


def normalised(fitted: FittedDiffusion, image: np.ndarray) -> Floats:
    """Return a float image's noisy channels, centred and in deviations of the noise. Holes are NaN."""
    out = empty((len(fitted.tunings), *image.shape[1:]))
    with np.errstate(over="ignore", invalid="ignore"):
        if fitted.opponent:
            mix(OPPONENT, image := image.copy())
        for k, tuning in enumerate(fitted.tunings):
            np.divide(image[tuning.channel] - fitted.centre(tuning), tuning.unit, out=out[k])
    for _ in only_if(~((out.min() > -LARGEST) & (out.max() < LARGEST))):
        out[...] = np.where(abs(out) < LARGEST, out, np.nan)
    return out


def changed(fitted: FittedDiffusion, image: np.ndarray, change: Floats) -> np.ndarray:
    """Return a float image plus a change of its normalised channels, which may be overwritten. Holes stay."""
    for _ in only_if(np.isnan(change.min())):
        change[...] = np.where(np.isnan(change), 0, change)
    result = image.copy()
    for channel, tuning in zip(change, fitted.tunings, strict=True):
        fitted.add(result, tuning, channel.reshape(image.shape[1:]) * result.dtype.type(tuning.unit))
    return result


def variances(fitted: FittedDiffusion, levels: Floats) -> Floats:
    """Return the noise variance of a typical frame at some normalised intensities.

    That of colour differences follows the intensity in the first channel.
    """
    curves = enumerate(map(fitted.curve, fitted.tunings))
    return stacked([along_curve(levels[0 if fitted.opponent else k], curve) for k, curve in curves])


@dataclass(frozen=True)
class Ladder:
    """Runs a named PDE on noise that varies from place to place, by blending its results for a few levels."""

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

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        return 2 * max(each.scratch_bytes(shape, shape) for each in self.rungs.values()) + 16 * math.prod(
            shape
        )


@dataclass(frozen=True)
class FrameByFrame(SingleStage):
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

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        return self.smoother.scratch_bytes(shape, shape) + 24 * self.fitted.channels * math.prod(shape)

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        scale = np.full(image.shape[1:], self.level(self.normalised(image)), np.float32)
        result = self.smoother.apply(image, Place.alone(image.shape[1:]), poll, scale)
        return self.weakened(image, result)[:, *place.core]

    def normalised(self, image: np.ndarray) -> Floats:
        """Return the noisy channels, centred on 0 and in deviations of the noise. All holes become NaN."""
        return normalised(self.fitted, as_floats(image))

    def changed(self, image: np.ndarray, change: Floats) -> np.ndarray:
        """Return an image plus a change of its normalised channels, which may be overwritten. Holes stay."""
        return changed(self.fitted, as_floats(image), change)

    def weakened(self, image: np.ndarray, result: np.ndarray) -> np.ndarray:
        if self.share == 1:
            return result
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(result), image + self.share * (result - image), result)

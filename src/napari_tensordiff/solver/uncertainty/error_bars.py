"""The operations that denoise an image and return the expected error of the result in its place."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...kernels.simd import Floats
from ...regions import Region, grown, region_of, within
from ..defects import Screened, screened
from ..motion.along_motion import AlongMotion
from ..motion.averaging import STAGES, Averager
from ..motion.frames import FrameByFrame
from ..operation import Operation, Place, Poll, SingleStage, TileLimits, Unchanged
from .predictor import Predictor

#: `Predictor.errors`, or what stands in for it while the predictor is fitted.
Errors = Callable[[np.ndarray, np.ndarray, Region, float, Floats | None], Floats]


@dataclass(frozen=True)
class ErrorBars(SingleStage):
    """An `Operation` that gives the errors of another's result."""

    operation: Operation
    predictor: Predictor

    def halo(self) -> tuple[int, ...]:
        return self._widened(self.operation.halo())

    def reach(self) -> tuple[int, ...]:
        return self._widened(self.operation.reach())

    def _widened(self, depths: tuple[int, ...]) -> tuple[int, ...]:
        """One pixel more lets every window start on the same grid of cells."""
        margins = (0, *self.predictor.reach())[-len(depths) :]
        return tuple(depth + margin + bool(margin) for depth, margin in zip(depths, margins, strict=True))

    def tile_limits(self) -> TileLimits:
        return self.operation.tile_limits()

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        margins = self._widened((0,) * len(shape))
        wider = tuple(min(side + 2 * m, size) for side, m, size in zip(core, margins, shape, strict=True))
        result = 8 * self.predictor.frames.fitted.channels * math.prod(wider)
        if isinstance(self.operation, AlongMotion):
            return self.operation.scratch_bytes(shape, core) + self.predictor.scratch_bytes(shape[1:])
        return max(self.operation.scratch_bytes(shape, wider), result + self.predictor.scratch_bytes(core))

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        operation, predictor = self.operation, self.predictor
        if isinstance(operation, AlongMotion):
            return _ErrorsAlongMotion.of(operation, predictor.errors).apply(image, place, poll)
        level = operation.level(operation.normalised(image)) if isinstance(operation, FrameByFrame) else 1.0
        wider = list(grown(place.core, self._widened((0,) * len(place.core)), image.shape[1:]))
        for k in predictor.frames.fitted.geometry.order[-2:]:
            odd = (place.start[k] + wider[k].start) % 2
            wider[k] = slice(min(wider[k].start + odd, place.core[k].start), wider[k].stop)
        result = operation.apply(image, dataclasses.replace(place, core=tuple(wider)), poll)
        return predictor.errors(image[:, *wider], result, within(place.core, tuple(wider)), level, None)


@dataclass(frozen=True, kw_only=True)
class _ErrorsAlongMotion(AlongMotion):
    """It judges each frame while it is still known how much the frame was averaged."""

    errors: Errors
    applied: FrameByFrame  #: applies the strength, which `frames` must not do to the errors

    @classmethod
    def of(cls, operation: AlongMotion, errors: Errors) -> Self:
        fields = {field.name: getattr(operation, field.name) for field in dataclasses.fields(operation)}
        fields["frames"] = dataclasses.replace(operation.frames, share=1.0)
        return cls(**fields, errors=errors, applied=operation.frames)

    def _result(self, image: np.ndarray, averager: Averager, time: int) -> np.ndarray:
        result = self.applied.weakened(image, super()._result(image, averager, time))
        last = averager.frame(STAGES, time)
        left = averager.patches.spread(last.share / last.factor).reshape(image.shape[1:])
        return self.errors(image, result, region_of(image.shape[1:]), last.level, left)


@dataclass(frozen=True)
class NoErrors(Unchanged):
    """For an image in which no noise was found."""

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        return np.where(np.isfinite(image[:, *place.core]), np.float32(0), np.float32(np.nan))


@dataclass(frozen=True)
class ScreenedErrors(Screened):
    """Padding has no error. A hot pixel that stays is wrong by as much as it stands out."""

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        pixels, holes = screened(image, self.defects, self.colour, self.remove)
        errors, holes = self.operation.apply(pixels, place, poll), holes[:, *place.core]
        errors[holes] = 0
        if not self.remove and holes.any() and any(each.outlier is not None for each in self.defects):
            mended = screened(image, self.defects, self.colour, True)[0][:, *place.core]
            errors[holes] = np.nan_to_num(np.abs(image[:, *place.core][holes] - mended[holes]))
        return errors

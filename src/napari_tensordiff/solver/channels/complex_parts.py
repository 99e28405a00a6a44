"""Denoise complex pixels as pairs of real channels."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..operation import Operation, Place, Poll, TileLimits


@dataclass(frozen=True)
class ComplexParts:
    """An `Operation` that splits complex channels into real and imaginary parts for another operation."""

    operation: Operation
    channels: int  #: the number of complex channels

    def halo(self) -> tuple[int, ...]:
        return self.operation.halo()

    def reach(self) -> tuple[int, ...]:
        return self.operation.reach()

    def tile_limits(self) -> TileLimits:
        return self.operation.tile_limits()

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        return self.operation.scratch_bytes(shape, core) + 16 * self.channels * (
            math.prod(shape) + math.prod(core)
        )

    def stage_count(self) -> int:
        return self.operation.stage_count()

    def part(self, start: int, stop: int) -> Self:
        return dataclasses.replace(self, operation=self.operation.part(start, stop))

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        parts = np.empty((2 * len(image), *image.shape[1:]), image.real.dtype.newbyteorder("="))
        parts[::2], parts[1::2] = image.real, image.imag
        holes = ~np.isfinite(image)
        parts[::2][holes] = parts[1::2][holes] = np.nan
        parts = self.operation.apply(parts, place, poll)
        result = np.empty(parts[::2].shape, np.result_type(parts.dtype, np.complex64))
        result.real, result.imag = parts[::2], parts[1::2]
        np.copyto(result, image[:, *place.core], "unsafe", holes[:, *place.core])
        return result

"""The coarse grids on which frames are compared. Both are `(z, y, x)`; a picture has one plane."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import gaussian_filter

from ..kernels import alignment
from ..kernels.alignment import Sides
from ..kernels.simd import Floats

_TABLE = alignment.lanczos_table()


class Patches(NamedTuple):
    """Noise and weights are known for each patch, and motion for each cell of two patches a side."""

    shape: Sides  #: of a frame
    sides: Sides  #: of a patch: 4 pixels, or fewer along an axis that is coarse or short

    @classmethod
    def of(cls, shape: Sequence[int], spacing: Sequence[float]) -> Self:
        sizes, steps = (1, *shape)[-3:], (1.0, *spacing)[-3:]
        z, y, x = (
            4 if n >= 16 and h < 1.5 else 2 if n >= 8 and h < 3 else 1
            for n, h in zip(sizes, steps, strict=True)
        )
        return cls((sizes[0], sizes[1], sizes[2]), (z, y, x))

    @property
    def cell(self) -> Sides:
        return 2 * self.sides[0], 2 * self.sides[1], 2 * self.sides[2]

    @property
    def half(self) -> Sides:
        return max(self.sides[0] // 2, 1), max(self.sides[1] // 2, 1), max(self.sides[2] // 2, 1)

    @property
    def cells(self) -> Sides:
        return boxes(self.shape, self.cell)

    def warped(self, frame: Floats, shifts: Floats, finely: bool = False) -> Floats:
        """The frame as seen from each cell after its shift, or `finely` from each patch, which is slower."""
        if not shifts.any():
            return frame
        out = np.empty_like(frame)
        scratch = np.zeros(alignment.WARP_SCRATCH, np.float32)
        sides = self.cell
        if finely and np.ptp(shifts, axis=(1, 2, 3)).max() > 1:
            shifts, sides = self.of_patches(shifts), self.sides
        alignment.warp(frame, np.ascontiguousarray(shifts, np.float32), sides, _TABLE, scratch, out)
        return out

    def of_patches(self, shifts: Floats) -> Floats:
        """The shifts of the cells, interpolated to the patches."""
        out = np.zeros((3, *boxes(self.shape, self.sides)), np.float32)
        for component, values in zip(out, shifts, strict=True):
            line = np.empty((2, out.shape[3] + 8), np.float32)
            alignment.blend(component, np.ones_like(component), np.ascontiguousarray(values), (2, 2, 2), line)
        return out

    def add(self, frame: Floats, change: Floats, weights: np.ndarray) -> None:
        """Add a change to a frame, with a weight for each patch. Holes in the change add nothing."""
        line = np.empty((2, self.shape[2] + 8), np.float32)
        alignment.blend(frame, change, np.ascontiguousarray(weights, np.float32), self.sides, line)

    def spread(self, values: np.ndarray) -> Floats:
        """Values of the patches, interpolated to the pixels."""
        out = np.zeros(self.shape, np.float32)
        self.add(out, np.ones_like(out), values)
        return out


def boxes(shape: Sequence[int], sides: Sides) -> Sides:
    """How many boxes cover a shape."""
    z, y, x = (math.ceil(n / side) for n, side in zip(shape, sides, strict=True))
    return z, y, x


def moments(frame: np.ndarray, sides: Sides, count: int = 3) -> Floats:
    """For each box the number, the sum and the sum of squares of its known pixels, or the first of these."""
    out = np.empty((count, *boxes(frame.shape, sides)), np.float32)
    lines = np.empty((3, out.shape[3] * sides[2]), np.float32)
    alignment.pool(np.ascontiguousarray(frame, np.float32), sides, lines, out)
    return out


def means(frame: np.ndarray, sides: Sides) -> Floats:
    """The mean of each box. One that is all holes takes that of its surroundings."""
    counts, sums = moments(frame, sides, 2)
    if counts.all():
        return sums / counts
    return np.where(
        counts > 0, sums / np.maximum(counts, 1), smoothed(sums, 2) / (smoothed(counts, 2) + 1e-9)
    )


def smoothed(values: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur along the last three axes."""
    axes = [k for k in range(values.ndim - 3, values.ndim) if values.shape[k] > 1]
    return gaussian_filter(values, width, truncate=2.5, axes=axes)


def averaged_count(shape: Sequence[int], width: float) -> float:
    """Over about how many entries `smoothed` averages."""
    return math.prod(min(max(2 * math.sqrt(math.pi) * width, 1), n) for n in shape[-3:])

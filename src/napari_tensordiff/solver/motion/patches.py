"""The coarse grids on which frames are compared. Both are `(z, y, x)`; a picture has one plane."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ...kernels.motion import alignment, boxes
from ...kernels.motion.boxes import PATCH, Sides
from ...kernels.simd import LANES, Floats, Indices

_TABLE = alignment.lanczos_table()


class Patches(NamedTuple):
    """Noise and weights are known for each patch, and motion for each cell of two patches a side."""

    shape: Sides  #: of a frame
    sides: Sides  #: of a patch, which has fewer planes where those are thick or few

    @classmethod
    def of(cls, shape: Sequence[int], spacing: Sequence[float]) -> Self:
        (depth, height, width), step = (1, *shape)[-3:], (1.0, *spacing)[-3]
        deep = PATCH if depth >= 16 and step < 1.5 else 2 if depth >= 8 and step < 3 else 1
        return cls((depth, height, width), (deep, PATCH, PATCH))

    @property
    def cell(self) -> Sides:
        return 2 * self.sides[0], 2 * PATCH, 2 * PATCH

    @property
    def half(self) -> Sides:
        return max(self.sides[0] // 2, 1), PATCH // 2, PATCH // 2

    @property
    def cells(self) -> Sides:
        return covering(self.shape, self.cell)

    def warped(self, frame: Floats, shifts: Floats) -> Floats:
        """The frame as seen from each patch after its shift."""
        if not shifts.any():
            return frame
        out, (depth, height, width) = np.empty_like(frame), self.cells
        parts = np.empty((depth, 2 * height, 2 * width, 3), np.intp)
        alignment.divide(_floats(shifts), parts)
        spare = np.empty((2, alignment.FOOTPRINT, alignment.FOOTPRINT), np.float32)
        alignment.warp(frame, parts, self.cell[0], _TABLE, spare, out)
        return out

    def sampled(self, values: Floats, shifts: Floats) -> Floats:
        """Fields `(field, z, y, x)` of the cells or the patches, taken nearest to where each is shifted."""
        if not shifts.any():
            return values
        out, of_cells = np.empty(values.shape, np.float32), values.shape[1:] == shifts.shape[1:]
        sides, places = self.cell if of_cells else self.sides, np.empty(2 * shifts.shape[3], np.intp)
        alignment.sample(_floats(values), _floats(shifts), sides, 2 - of_cells, places, out)
        return out

    def energies(self, frame: np.ndarray) -> Floats:
        """For each patch the count of the known pixels, their sum, their energy, and that of their sums over
        2×2. For white noise the two energies are equal."""
        out = np.empty((4, *covering(self.shape, self.sides)), np.float32)
        boxes.energies(_floats(frame), self.sides[0], np.empty((5, out.shape[3] * PATCH), np.float32), out)
        return out

    def compared(
        self, other: Floats, own: Floats, gain: float = 1.0, offset: float = 0.0
    ) -> tuple[Floats, Floats]:
        """gain × other + offset − own, and its `energies`."""
        difference = np.empty(own.shape, np.float32)
        boxes.differ(other.reshape(-1), gain, offset, own.reshape(-1), difference.reshape(-1))
        return difference, self.energies(difference)

    def add(self, frame: Floats, change: Floats, weights: np.ndarray) -> None:
        """Add a change to a frame, with a weight for each patch. Holes in the change add nothing."""
        boxes.blend(frame, change, _widened(weights, PATCH), self.sides, True)

    def spread(self, values: np.ndarray) -> Floats:
        return interpolated(values, self.sides, self.shape)


def rows(fields: Floats) -> Floats:
    """`(field, box)`, for the kernels that treat each box alone."""
    return fields.reshape(len(fields), -1)


def _floats(values: np.ndarray) -> Floats:
    return np.ascontiguousarray(values, np.float32)


def _widened(values: np.ndarray, side: int) -> Floats:
    wide = np.empty((*values.shape[:2], values.shape[2] * side), np.float32)
    boxes.widen(_floats(values), side, wide)
    return wide


def interpolated(values: np.ndarray, sides: Sides, shape: Sequence[int]) -> Floats:
    """Values of boxes, at the pixels of a shape."""
    out = np.empty(shape, np.float32)
    boxes.blend(out, out[:0].copy(), _widened(values, sides[2]), sides, False)
    return out


def covering(shape: Sequence[int], sides: Sides) -> Sides:
    """How many boxes cover a shape."""
    z, y, x = (math.ceil(n / side) for n, side in zip(shape, sides, strict=True))
    return z, y, x


def totals(frame: np.ndarray, sides: Sides) -> Floats:
    """For each box the number and the sum of its known pixels."""
    out = np.empty((2, *covering(frame.shape, sides)), np.float32)
    boxes.pool(_floats(frame), sides, np.empty((3, out.shape[3] * sides[2]), np.float32), out)
    return out


def means(frame: np.ndarray, sides: Sides) -> Floats:
    """The mean of each box. One that is all holes takes that of its surroundings."""
    counts, sums = totals(frame, sides)
    if counts.all():
        return sums / counts
    return np.where(
        counts > 0, sums / np.maximum(counts, 1), smoothed(sums, 2) / (smoothed(counts, 2) + 1e-9)
    )


@lru_cache(256)
def _gaussian(width: float, shape: Sides) -> tuple[Floats, tuple[Indices, ...]]:
    """Its taps, and the places of each axis with its mirror images at both ends."""
    reach = int(2.5 * width + 0.5)
    taps = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
    places = tuple(np.pad(np.arange(size), reach, "symmetric") for size in shape)
    return (taps / taps.sum()).astype(np.float32), places


def smoothed(values: np.ndarray, width: float, deep: bool = True) -> Floats:
    """A Gaussian blur along the last three axes, or unless `deep` the last two."""
    shape = values.shape[-3] if deep else 1, values.shape[-2], values.shape[-1]
    (taps, places), size = _gaussian(width, shape), values.size + LANES
    out, spare = np.empty(size, np.float32), np.empty(size + len(places[2]) + LANES, np.float32)
    out[values.size :] = spare[values.size :] = 0
    boxes.smooth(_floats(values).reshape(-1, shape[2]), shape, taps, places, spare, out)
    return out[: values.size].reshape(values.shape)


def averaged_count(shape: Sequence[int], width: float) -> float:
    """Over about how many entries `smoothed` averages."""
    return float(math.prod(min(max(2 * math.sqrt(math.pi) * width, 1), n) for n in shape[-3:]))

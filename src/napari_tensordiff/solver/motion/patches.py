"""The coarse grids on which frames are compared: patches of 4×4 pixels, and cells of 2×2 patches.

Arrays are `(z, y, x)`, and a picture has one plane. In a volume, patches and cells may be several planes
deep.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ...kernels.motion import alignment, boxes
from ...kernels.motion.boxes import PATCH, Sides
from ...kernels.simd import LANES, Floats, Indices
from ..plans import contiguous, empty, only_if

_TABLE = alignment.lanczos_table()


class Patches(NamedTuple):
    """The grid of a frame's patches. Noise and weights are known for each patch, and motion for each cell."""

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
        """Resample a frame at each pixel plus its cell's shift. What lies outside becomes NaN."""
        out, (depth, height, width) = empty(frame.shape), self.cells
        parts = empty((depth, 2 * height, 2 * width, 3), np.intp)
        alignment.divide(contiguous(shifts), parts)
        spare = empty((2, alignment.FOOTPRINT, alignment.FOOTPRINT))
        alignment.warp(frame, parts, self.cell[0], _TABLE, spare, out)
        return out

    def sampled(self, values: Floats, shifts: Floats) -> Floats:
        """Sample fields `(field, z, y, x)` of the cells or the patches, nearest to where each is shifted."""
        out, of_cells = empty(values.shape), values.shape[1:] == shifts.shape[1:]
        sides, places = self.cell if of_cells else self.sides, empty(2 * shifts.shape[3], np.intp)
        alignment.sample(contiguous(values), contiguous(shifts), sides, 2 - of_cells, places, out)
        return out

    def energies(self, frame: np.ndarray) -> Floats:
        """Return four sums for each patch: of its known pixels' count, values, squares, and squared 2×2 sums.

        The last is scaled so that the two energies are equal for white noise.
        """
        out = empty((4, *covering(self.shape, self.sides)))
        boxes.energies(contiguous(frame), self.sides[0], empty((5, out.shape[3] * PATCH)), out)
        return out

    def compared(
        self, other: Floats, own: Floats, gain: float = 1.0, offset: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return gain × other + offset − own, and the sums of that difference for each patch."""
        difference = empty(own.shape)
        boxes.differ(other.reshape(-1), gain, offset, own.reshape(-1), difference.reshape(-1))
        return difference, self.energies(difference)

    def add(self, frame: Floats, change: Floats, weights: np.ndarray) -> None:
        """Add a change to a frame, with a weight for each patch. Holes in the change add nothing."""
        boxes.blend(frame, change, _widened(weights, PATCH), self.sides, True)

    def spread(self, values: np.ndarray) -> Floats:
        return interpolated(values, self.sides, self.shape)


def rows(fields: Floats) -> Floats:
    """Flatten fields to `(field, box)`, for the kernels that treat each box alone."""
    return fields.reshape(len(fields), -1)


def _widened(values: np.ndarray, side: int) -> Floats:
    wide = empty((*values.shape[:2], values.shape[2] * side))
    boxes.widen(contiguous(values), side, wide)
    return wide


def interpolated(values: np.ndarray, sides: Sides, shape: Sequence[int]) -> Floats:
    """Interpolate one value for each box to the pixels of a shape."""
    out = empty(shape)
    boxes.blend(out, out, _widened(values, sides[2]), sides, False)
    return out


def covering(shape: Sequence[int], sides: Sides) -> Sides:
    """How many boxes cover a shape."""
    z, y, x = (math.ceil(n / side) for n, side in zip(shape, sides, strict=True))
    return z, y, x


def totals(frame: np.ndarray, sides: Sides) -> Floats:
    """For each box the number and the sum of its known pixels."""
    out = empty((2, *covering(frame.shape, sides)))
    boxes.pool(contiguous(frame), sides, empty((2, out.shape[3] * sides[2])), out)
    return out


def means(frame: np.ndarray, sides: Sides) -> Floats:
    """The mean of each box. One that is all holes takes that of its surroundings."""
    counts, sums = totals(frame, sides)
    found = sums / np.maximum(counts, 1)
    for _ in only_if(counts.min() == 0):
        found[...] = np.where(counts > 0, found, smoothed(sums, 2) / (smoothed(counts, 2) + 1e-9))
    return found


@lru_cache(256)
def _gaussian(width: float, shape: Sides) -> tuple[Floats, tuple[Indices, ...]]:
    """Its taps, and the places of each axis with its mirror images at both ends."""
    reach = int(2.5 * width + 0.5)
    taps = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
    places = tuple(np.pad(np.arange(size), reach, "symmetric") for size in shape)
    return (taps / taps.sum()).astype(np.float32), places


def smoothed(values: np.ndarray, width: float, deep: bool = True) -> Floats:
    """Blur with a Gaussian along the last three axes, or unless `deep` along the last two."""
    shape = values.shape[-3] if deep else 1, values.shape[-2], values.shape[-1]
    (taps, places), size = _gaussian(width, shape), values.size + LANES
    out, spare = empty(size), empty(size + 2 * len(places[2]) + LANES)
    out[values.size :] = spare[values.size :] = 0
    boxes.smooth(contiguous(values).reshape(-1, shape[2]), shape, taps, places, spare, out)
    return out[: values.size].reshape(values.shape)


def along_curve(levels: Floats, curve: Floats) -> Floats:
    """Interpolate between knots and values, which are the first two rows of `curve`."""
    out = empty(levels.shape)
    boxes.interpolate(contiguous(levels).reshape(-1), curve[0], curve[1], out.reshape(-1))
    return out


def averaged_count(shape: Sequence[int], width: float) -> float:
    """Over about how many entries `smoothed` averages."""
    return float(math.prod(min(max(2 * math.sqrt(math.pi) * width, 1), n) for n in shape[-3:]))

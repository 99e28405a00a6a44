"""Small boxes of a sample, their cosine spectra, and soft bins for them."""

import math
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from ...kernels.fitted.sample import (
    MOMENTS,
    Spectra,
    interpolate_rising,
    measure_boxes,
    spread_over_knots,
    sum_marks,
)
from ...kernels.simd import Floats, Indices, aligned_zeros
from ...kernels.unrolled import WIDTH


class Boxes(NamedTuple):
    """Where some squares or cubes of 16 or 64 pixels lie in a contiguous array `(image, *spatial)`."""

    number: int
    corners: Indices  #: the flat index of each box, continued to fill whole vectors
    offsets: Indices  #: from a box's corner to each of its pixels
    ndim: int

    @classmethod
    @lru_cache(32)
    def of(cls, shape: tuple[int, ...], side: int, step: int, every: int = 1) -> Self:
        """Place boxes `step` pixels apart in every so many images. Axes shorter than a box are mirrored."""
        strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
        starts = [
            np.arange(0, shape[0], every),
            *(np.arange(0, max(n - side, 0) + 1, step) for n in shape[1:]),
        ]
        places = [np.pad(np.arange(n), (0, side), "symmetric")[:side] for n in shape[1:]]
        corners, offsets = (
            reduce(np.add.outer, map(np.multiply, along, strides[-len(along) :], strict=True)).ravel()
            for along in (starts, places)
        )
        return cls(len(corners), np.pad(corners, (0, -len(corners) % WIDTH)), offsets, len(places))

    def measured(self, values: Floats, bands: Floats, keep_coefficients: bool = False) -> Spectra:
        """Measure the boxes in an array with NaN for holes.

        `bands` is `(frequency, energy)`: the weights with which the squared coefficients are summed.
        """
        size, energies = bands.shape
        weights = np.zeros((energies + -energies % 4, size), np.float32)
        weights[:energies] = bands.T
        rows = MOMENTS, size * keep_coefficients, len(weights)
        out = Spectra(*(np.empty((count, len(self.corners)), np.float32) for count in rows))
        transform = cosines(self.ndim, round(size ** (1 / self.ndim))).T.ravel()
        held = aligned_zeros(3, size * WIDTH)
        measure_boxes(values.ravel(), self.corners, self.offsets, transform, weights.ravel(), held, out)
        kept = slice(self.number)
        return Spectra(out.moments[:, kept], out.coefficients[:, kept], out.energies[:energies, kept])

    def summed(self, marks: np.ndarray) -> np.ndarray:
        """Sum an array of int32 over each box."""
        out = np.empty(self.number, np.int32)
        sum_marks(marks.ravel(), self.corners, self.offsets, out)
        return out


@cache
def cosines(ndim: int, side: int) -> Floats:
    """The orthonormal cosine transform of a box, as (pixel, frequency)."""
    line = np.cos(np.pi / side * np.outer(np.arange(side) + 0.5, np.arange(side)))
    lines: list[Any] = [line / np.linalg.norm(line, axis=0)] * ndim
    return np.asfortranarray(reduce(np.kron, lines), np.float32)


def chosen(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The entries of `(..., box)` for the boxes that are used, in float64."""
    return (values if used.all() else values.compress(used, axis=-1)).astype(np.float64)


def interpolated(values: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """`np.interp`, but quicker for many values in no order. All three are contiguous float64."""
    if not (knots[1:] > knots[:-1]).all():
        return np.interp(values, knots, heights)
    out = np.empty(len(values))
    interpolate_rising(values, knots, heights, out)
    return out


def positions_among(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """For each value, the fractional number of the knot at which it lies."""
    return interpolated(values, knots, np.arange(float(len(knots))))


def hats(positions: np.ndarray, knots: int, skirt: float, floor: float) -> np.ndarray:
    """Share each position between the two knots around it, as (knot, position).

    So that no knot is left with nothing, a hat of twice the width is added with the weight `skirt`, and
    never less than `floor`.
    """
    out = np.empty((knots, len(positions)))
    spread_over_knots(positions, skirt, floor, out)
    return out


def quantiles_of(values: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
    """`np.quantile`, with less overhead."""
    ordered, places = np.sort(values), np.multiply(quantiles, len(values) - 1)
    below = places.astype(np.intp)
    low = ordered[below]
    return low + (places - below) * (ordered.take(below + 1, mode="clip") - low)

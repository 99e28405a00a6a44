"""Lay a window's pixels out flat, for the two filters that every channel needs: box sums and a trend.

The trend is a smooth background, interpolated linearly between the knots of a coarse grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.channels.linear import from_knots, sum_neighbours, to_knots
from ...kernels.simd import Floats
from ...regions import region_of, shifted
from ..fitted.diffusion import THICK, Geometry


class Scales(NamedTuple):
    """The sizes of the box and of the trend's grid, in pixels along each diffusing axis."""

    radii: tuple[int, ...]  #: of the box in which a rare spectrum is sought
    knots: tuple[int, ...]  #: the distance between the knots of a trend; 1 where each plane has its own

    @classmethod
    def of(cls, spacing: Sequence[float], temporal: bool = False) -> Scales:
        """Choose about 25 pixels for a box and 1,000 for a knot. If `temporal`, the first axis is time."""
        geometry = Geometry.of(spacing[temporal:])
        if geometry.ndim == 3 and geometry.thickness < THICK:
            radii, knots = [1, 1, 1], [10, 10, 10]
        else:
            radii, knots = [0, 2, 2], [3, 18, 18] if geometry.ndim == 3 else [1, 32, 32]
        ranks = np.argsort(geometry.order) + 3 - len(geometry.order)
        return cls(
            (0,) * temporal + tuple(radii[k] for k in ranks), (1,) * temporal + tuple(knots[k] for k in ranks)
        )

    def padded(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(size + 2 * radius for size, radius in zip(shape, self.radii, strict=True))


class Sheet:
    """The layout of flat arrays `(channel, pixel)` for a window that starts at `start` in the whole image.

    The window has a margin of one box radius, so that neighbours lie at fixed distances in a row.
    """

    def __init__(self, shape: Sequence[int], start: Sequence[int], scales: Scales) -> None:
        self.scales, self.shape = scales, scales.padded(shape)
        self.inside, self.size = shifted(region_of(shape), scales.radii), math.prod(self.shape)
        self._knots = {}
        for axis, (first, radius, step) in enumerate(zip(start, *scales, strict=True)):
            if step > 1:  # knots are tied to the image's corner, so that all windows share them
                below, beyond = np.divmod(first - radius + np.arange(self.shape[axis]), step)
                self._knots[axis] = below - below[0], (beyond / step).astype(np.float32)

    def zeros(self, channels: int) -> Floats:
        return np.zeros((channels, self.size), np.float32)

    def pixels(self, rows: np.ndarray) -> np.ndarray:
        """A view of the window in some rows, as `(channel, *shape)`."""
        return rows.reshape(len(rows), *self.shape)[:, *self.inside]

    def indices(self, pixels: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where some flat positions lie in the window, along each axis."""
        return tuple(np.unravel_index(pixels, self.shape) - np.array(self.scales.radii)[:, None])

    def box_offsets(self) -> np.ndarray:
        """The flat distances from a pixel to those of its box."""
        box = np.indices([2 * radius + 1 for radius in self.scales.radii]).reshape(len(self.shape), -1)
        offsets = np.asarray(np.ravel_multi_index(tuple(box), self.shape))
        return offsets - offsets[len(offsets) // 2]

    def box_sums(self, rows: Floats) -> Floats:
        """The sum over the box around each pixel. The margin must hold zeros."""
        axes = [axis for axis, radius in enumerate(self.scales.radii) if radius]
        out, spare = np.empty_like(rows), np.empty(self.size, np.float32)
        for source, result in zip(rows, out, strict=True):
            for left, axis in zip(range(len(axes), 0, -1), axes, strict=True):
                target = result if left % 2 else spare
                sum_neighbours(source, target, math.prod(self.shape[axis + 1 :]), self.scales.radii[axis])
                source = target
        return out

    def at_knots(self, rows: Floats) -> Floats:
        """Share each pixel out among the knots around it. The sum of a row stays the same."""
        values = rows.reshape(len(rows), *self.shape)
        for axis, (below, shares) in self._knots.items():
            knots = np.zeros(_resized(values.shape, axis + 1, below[-1] + 2), np.float32)
            to_knots(_around(values, axis + 1), _around(knots, axis + 1), below, shares)
            values = knots
        return values

    def interpolated(self, knots: Floats) -> Floats:
        """Interpolate values at the knots linearly to all pixels, as flat rows."""
        for axis, (below, shares) in reversed(self._knots.items()):
            values = np.empty(_resized(knots.shape, axis + 1, len(below)), np.float32)
            from_knots(_around(knots, axis + 1), _around(values, axis + 1), below, shares)
            knots = values
        return knots.reshape(len(knots), self.size)


def _resized(shape: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    return *shape[:axis], size, *shape[axis + 1 :]


def _around(values: Floats, axis: int) -> Floats:
    """View an array with three axes: all before `axis`, that axis, and all after it."""
    return values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)

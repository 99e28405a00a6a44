"""What predicts the error of a result: how busy it is around a pixel, and what was removed there.

All is measured on cells of 2×2 pixels within planes, in units of the local noise.
"""

import numpy as np

from ...kernels.simd import Floats
from ...kernels.uncertainty.cells import (
    FEATURES,
    GAP,
    SUMS,
    average_cells,
    list_features,
    smooth_sums,
    sum_cells,
)
from ...kernels.unrolled import WIDTH
from ...regions import Region, extent

#: How far the features of a pixel look, within planes and across them.
REACH, PLANE_REACH = 20, 2


def cell_means(image: Floats) -> tuple[Floats, Floats]:
    """For each cell of `(plane, row, column)`: the mean of its known pixels, or 0, and their share."""
    means, shares = np.empty((2, len(image), image.shape[1] // 2, image.shape[2] // 2), np.float32)
    average_cells(image, means, shares)
    return means, shares


class Cells:
    """The cells of one channel before and after denoising, each `(plane, row, column)` with even sides.

    `means` are the result's `cell_means`, `variance` is that of each cell's noise, and `left` the share of it
    that averaging over time has left. Holes are NaN.
    """

    def __init__(
        self, before: Floats, after: Floats, means: tuple[Floats, Floats], variance: Floats, left: Floats
    ) -> None:
        planes, rows, columns = variance.shape
        self.variance, self._left, padded = variance, left, (rows + 2 * GAP, columns + GAP)
        self._sums = np.zeros((planes, SUMS, *padded), np.float32)
        sum_cells(before, after, *means, variance, np.empty((5, 2, 2 * columns), np.float32), self._sums)
        self._smooth = np.zeros((2, SUMS, *padded), np.float32)
        self._scratch = np.zeros((3, *padded), np.float32)

    def features(self, plane: int, box: Region) -> Floats:
        """Of a box of a plane, as `(feature, cell)`. Empty cells fill up the last vector."""
        rows, columns = extent(box)
        count = rows * columns
        out = np.empty((FEATURES, count + -count % WIDTH), np.float32)
        out[:, count:] = 0
        smooth_sums(self._sums, plane, self._smooth, self._scratch)
        corner = box[0].start, box[1].start, rows, columns
        list_features(self._sums[plane], self._smooth, self.variance[plane], self._left[plane], corner, out)
        return out

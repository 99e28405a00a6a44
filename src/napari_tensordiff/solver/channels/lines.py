"""Find thin lines, such as a nerve tract one voxel wide, in what smoothing removed from the components.

Each component is smoothed alone, and a line may be too faint in any one of them. In all together it is plain.
"""

import itertools
import math

import numpy as np

from ...kernels.channels.linear import sum_neighbours
from ...kernels.channels.residual import add_products
from ...kernels.simd import Floats
from .evidence import LENIENT, bounds, ramp
from .sheet import Sheet


def lines_in(taken: Floats, sheet: Sheet, variance: float) -> tuple[np.ndarray, Floats]:
    """Return the flat positions of the pixels on lines, and the lines' part of `taken` there.

    `taken` is what smoothing removed, as `(component, pixel)`. Each pixel adds this `variance` of noise to a
    sum along a line.
    """
    radius = max(sheet.scales.radii)
    length, sums = 2 * radius + 1, sheet.zeros(1)
    low, high = map(float, bounds(len(taken) * length * variance, length * variance, LENIENT))
    places, weights, spectra = [], [], []
    for stride in _strides(sheet):
        [squares] = sheet.zeros(1)
        for row in taken:
            sum_neighbours(row, sums[0], stride, radius)
            add_products(sums, sums, squares)
        places.append(found := np.flatnonzero(squares > low))
        weights.append(ramp(squares[found], low, high))
        spectra.append(weights[-1] * sum(taken[:, found + k * stride] for k in range(-radius, radius + 1)))
    # Each pixel is projected on the spectrum of the lines through it, so that no line is blurred.
    pixels, owners = np.unique(np.concatenate(places), return_inverse=True)
    spectrum = np.array([np.bincount(owners, row, len(pixels)) for row in np.concatenate(spectra, axis=1)])
    weight = np.minimum(np.bincount(owners, np.concatenate(weights), len(pixels)), 1)
    along = np.sum(spectrum * taken[:, pixels], axis=0) / (np.sum(spectrum**2, axis=0) + 1e-12)
    return pixels, (weight * along * spectrum).astype(np.float32)


def _strides(sheet: Sheet) -> list[int]:
    """The flat distance to a neighbour in each direction: along the axes of a box, and its diagonals."""
    axes = [math.prod(sheet.shape[k + 1 :]) for k, radius in enumerate(sheet.scales.radii) if radius]
    steps = (int(np.dot(signs, axes)) for signs in itertools.product((-1, 0, 1), repeat=len(axes)))
    return [step for step in steps if step > 0]

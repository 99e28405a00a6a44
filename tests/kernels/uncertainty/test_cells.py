"""The features behind the error bars, against their definition in float64."""

import numpy as np
import pytest
from scipy import ndimage

from napari_tensordiff.kernels.uncertainty.cells import spread_cells
from napari_tensordiff.solver.uncertainty.features import Cells, cell_means

FLOOR = 2.0**-12


def pooled(image):
    return np.nan_to_num(image).reshape(len(image), image.shape[1] // 2, 2, -1, 2).sum(axis=(2, 4))


def bend(image, axis):
    return ndimage.correlate1d(image, [1, -2, 1], axis, mode="nearest")


def smoothed(cells, steps):
    weights = [1.0]
    for step in steps:
        weights = np.convolve(weights, np.kron([0.25, 0.5, 0.25], np.eye(step)[0])[: 2 * step + 1])
    cells = ndimage.correlate1d(cells, [0.25, 0.5, 0.25], -3, mode="nearest")
    for axis in -2, -1:
        cells = ndimage.correlate1d(cells, weights, axis, mode="constant")
    return cells


def rough_log2(values):
    fraction, exponent = np.frexp(values + FLOOR)
    return exponent + 2 * fraction - 2


def reference(before, after, variance, left):
    shares = pooled(1.0 * np.isfinite(after)) / 4
    means = np.where(shares > 0, pooled(after) / np.maximum(4 * shares, 1), np.nan)
    slopes = np.zeros_like(means)
    slopes[:, 1:-1] += np.nan_to_num(means[:, 2:] - means[:, :-2]) ** 2
    slopes[..., 1:-1] += np.nan_to_num(means[..., 2:] - means[..., :-2]) ** 2
    removed, curvature = before - after, bend(after, 1) + bend(after, 2)
    energies = [pooled(removed**2), pooled(removed) ** 2, pooled(curvature**2), 4 * slopes]
    energies = np.array([*energies, pooled(bend(after, 0) ** 2), pooled(removed * curvature)]) / (
        4 * variance
    )
    near, wide = (smoothed(energies, steps) / (smoothed(shares, steps) + 1e-6) for steps in ([1], [1, 2, 4]))
    links = [each[5] / np.sqrt((each[0] + FLOOR) * (each[2] + FLOOR)) for each in (near, wide)]
    logs = rough_log2(np.array([*near[:5], *wide[:5], *energies[2:5], variance, left]))
    return np.array([*logs, *links, smoothed(shares, [1, 2, 4])])


@pytest.mark.parametrize("shape", [(1, 2, 2), (1, 36, 70), (2, 6, 2), (5, 22, 38)])
@pytest.mark.parametrize("holes", [0, 0.3])
def test_the_features_follow_their_definition(shape, holes):
    random = np.random.default_rng(0)
    before, after = random.standard_normal((2, *shape), np.float32)
    lacking = random.random(shape) < holes
    before[lacking] = after[lacking] = np.nan
    means = cell_means(after)
    variance, left = random.uniform(0.2, 2, (2, *means[0].shape)).astype(np.float32)
    expected = reference(before.astype(float), after.astype(float), variance, left)
    cells, (_, rows, columns) = Cells(before, after, means, variance, left), variance.shape
    for box in np.s_[0:rows, 0:columns], np.s_[rows // 2 : rows, columns // 3 : columns]:
        for plane in range(shape[0]):
            wanted = expected[:, plane, *box].reshape(len(expected), -1)
            np.testing.assert_allclose(cells.features(plane, box)[:, : wanted.shape[1]], wanted, atol=2e-3)


@pytest.mark.parametrize(("top", "start"), [(0, 0), (3, 1)])
def test_cells_are_interpolated_to_their_pixels(top, start):
    cells = np.random.default_rng(0).random((7, 21), np.float32)
    expected = ndimage.zoom(cells.astype(float), 2, order=1, mode="nearest", grid_mode=True)[top:, start:]
    out = np.empty(expected.shape, np.float32)
    spread_cells(cells, top, start, np.empty((2, 44), np.float32), out)
    np.testing.assert_allclose(out, expected, atol=1e-6)

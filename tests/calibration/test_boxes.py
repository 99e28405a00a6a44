"""The kernels that measure a sample, against NumPy and SciPy in float64."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_tensordiff.calibration.fitted.boxes import Boxes, hats, interpolated, quantiles_of
from napari_tensordiff.calibration.fitted.statistics import measure


@pytest.mark.parametrize(
    ("shape", "side", "step", "every"),
    [((3, 37, 20), 8, 8, 1), ((2, 3, 9, 13), 4, 4, 1), ((5, 11, 14), 4, 3, 2), ((1, 3, 17), 8, 8, 1)],
)
def test_boxes_have_the_moments_and_spectra_of_their_pixels(shape, side, step, every):
    rng, ndim = np.random.default_rng(0), len(shape) - 1
    values = rng.gamma(2, 0.1, shape).astype("f4")
    values[rng.random(shape) < 0.1] = np.nan
    bands = rng.random((side**ndim, 7), "f4")
    moments, coefficients, energies = Boxes.of(shape, side, step, every).measured(values, bands, True)

    mirrored = np.pad(values[::every], [(0, 0), *((0, max(side - n, 0)) for n in shape[1:])], "symmetric")
    boxes = sliding_window_view(mirrored.astype("f8"), [side] * ndim, range(1, ndim + 1))
    pixels = boxes[:, *[slice(None, None, step)] * ndim].reshape(-1, side**ndim)
    known, mean = np.isfinite(pixels).mean(axis=1), np.nanmean(pixels, axis=1)
    detail = np.nan_to_num(pixels - mean[:, None]) / np.sqrt(np.maximum(known, 0.5))[:, None]
    second, third, fourth = (np.sum(detail**n, axis=1) for n in (2, 3, 4))
    spectra = fft.dctn(detail.reshape(-1, *[side] * ndim), axes=range(1, ndim + 1), norm="ortho")
    spectra = spectra.reshape(len(pixels), -1)
    np.testing.assert_allclose(
        moments, [known, mean, second, third / second**1.5, fourth / second**2], atol=1e-5
    )
    np.testing.assert_allclose(coefficients.T, spectra, atol=1e-6)
    np.testing.assert_allclose(energies.T, spectra**2 @ bands, rtol=1e-5)


def test_binning_agrees_with_numpy():
    values, heights = np.random.default_rng(1).normal(0, 2, 301), np.array([3.0, -1, 4, 2])
    for knots in [-2.0, -0.1, 0, 3], [-1.0, 0, 0, 1]:
        found = interpolated(values, np.array(knots), heights)
        np.testing.assert_allclose(found, np.interp(values, knots, heights), atol=1e-12)
    np.testing.assert_allclose(quantiles_of(values, (0, 0.37, 1)), np.quantile(values, (0, 0.37, 1)))
    positions = np.clip(values, 0, 3)
    np.testing.assert_allclose(np.arange(4) @ hats(positions, 4, 0.0, 0.0), positions, atol=1e-12)


def test_pixels_at_either_end_of_the_range_count_as_clipped():
    noisy = np.linspace(0, 100, 128) + np.random.default_rng(2).normal(0, 5, (2, 64, 128))
    found = measure(noisy.clip(20, 90))
    extreme = ((noisy <= 20) | (noisy >= 90)).reshape(2, 8, 8, 16, 8).mean(axis=(2, 4)).ravel()
    assert extreme.max() == 1
    np.testing.assert_allclose(found.clipped, found.shares @ extreme, atol=1e-12)

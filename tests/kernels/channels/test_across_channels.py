"""The loops across channels against NumPy in float64."""

import numpy as np
from hypothesis import given, settings, strategies as st
from scipy.ndimage import convolve

from napari_tensordiff.kernels.channels import residual
from napari_tensordiff.kernels.channels.linear import add_product, spread_boxes
from napari_tensordiff.solver.channels.sheet import Scales, Sheet

quick = settings(max_examples=15, deadline=None, derandomize=True)


def floats(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@quick
@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 1200))
def test_a_product_is_added(rows, columns, pixels):
    matrix, values, out = floats(rows, columns), floats(columns, pixels, seed=1), floats(rows, pixels, seed=2)
    expected = out + matrix.astype(float) @ values
    add_product(matrix, values, out)
    np.testing.assert_allclose(out, expected, atol=1e-5)


@quick
@given(st.sampled_from([(1, 1), (1, 1, 1), (1, 3, 1), (20, 1, 1)]), st.integers(0, 99), st.data())
def test_boxes_and_knots(spacing, start, data):
    shape = [data.draw(st.integers(1, 40)) for _ in spacing]
    scales, image = Scales.of(spacing), floats(2, *shape)
    sheet = Sheet(shape, [start] * len(shape), scales)
    rows = sheet.zeros(2)
    sheet.pixels(rows)[...] = image
    box = np.ones([1, *(2 * radius + 1 for radius in scales.radii)])
    expected = convolve(image.astype(float), box, mode="constant")
    np.testing.assert_allclose(sheet.pixels(sheet.box_sums(rows)), expected, atol=1e-4)

    weights = sheet.zeros(1)
    sheet.pixels(weights)[...] = np.maximum(floats(*shape, seed=1) - 1.5, 0)
    centres, pixels = np.flatnonzero(weights), sheet.pixels(np.arange(sheet.size)[None]).ravel()
    spread = np.empty((2, len(pixels)), np.float32)
    spread_boxes(
        image.reshape(2, -1),
        pixels,
        centres,
        weights[0, centres],
        sheet.box_offsets(),
        sheet.zeros(2),
        spread,
    )
    twice = convolve(expected * sheet.pixels(weights), box, mode="constant")
    np.testing.assert_allclose(spread.reshape(image.shape), twice, atol=1e-3)
    np.testing.assert_array_equal(sheet.indices(pixels), np.nonzero(np.ones(shape)))

    knots = sheet.at_knots(rows)
    others = floats(*knots.shape, seed=3)
    np.testing.assert_allclose(np.sum(knots * others), np.sum(rows * sheet.interpolated(others)), atol=5e-3)
    np.testing.assert_allclose(sheet.interpolated(np.ones_like(knots)), 1, atol=1e-6)


def test_the_misfit_is_standardised_and_its_noise_is_kept():
    values, fit, gains = 4 * floats(5, 333), floats(5, 333, seed=1), np.float32([0, 0.1, 0.5, 1, 3])
    values[2, ::7] = np.nan
    known, variance = ~np.isnan(values), 2 * np.maximum(1 + gains[:, None] * fit.astype(float), 0.03)
    deviation = np.sqrt(variance + gains[:, None] ** 2) * known
    misfit = np.where(known, (values - fit) / np.maximum(deviation, 1e-9), 0)
    share = known * variance / np.maximum(deviation, 1e-9) ** 2
    moments = np.zeros((2, 333), np.float32)
    residual.standardise(values, fit, gains, 2.0, moments)
    np.testing.assert_allclose([values, fit], [misfit, deviation], atol=1e-4)
    np.testing.assert_allclose(moments, [share.sum(axis=0), (share**2).sum(axis=0)], atol=1e-4)

    (sums, largest, products), rare = np.zeros((3, 333), np.float32), floats(5, 333, seed=4)
    residual.add_squares(values, sums, largest)
    residual.add_products(values, rare, products)
    expected = (misfit**2).sum(axis=0), (misfit**2).max(axis=0), (misfit * rare).sum(axis=0)
    np.testing.assert_allclose([sums, largest, products], expected, rtol=1e-4, atol=1e-4)

    kept = floats(333, seed=5)
    usual = np.interp(np.abs(misfit), residual.PIXEL_LIMITS, [1, 0])
    residual.keep_noise(values, fit, kept)
    assert usual.min() == 0
    np.testing.assert_allclose(values, misfit * kept * usual * deviation, atol=1e-3)

import dask.array as da
import numpy as np
import pytest
import zarr
from reference import noisy, phantom, rms
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td

IMAGE = noisy(phantom((40, 45)), 10)
TENSOR = np.array([[1.0, 0.5], [0.5, 0.6]])


def vortex(size):
    y, x = np.indices((size, size)) - size / 2
    return np.stack([x, -y])


@pytest.mark.parametrize(("scheme", "tolerance"), [("differences", 0.04), ("gaussian", 0.12)])
@pytest.mark.parametrize(
    ("tensor", "spacing"),
    [(TENSOR, (1, 1)), (3 * TENSOR, (1.5, 1)), ([[1, 0.3, -0.2], [0.3, 0.7, 0], [-0.2, 0, 0.8]], (1, 1, 1))],
)
def test_a_constant_tensor_convolves_with_the_oriented_gaussian(tensor, spacing, scheme, tolerance):
    offsets = np.moveaxis(np.indices((49,) * len(spacing)) - 24, 0, -1) * spacing
    gaussian = np.exp(-np.einsum("...i,ij,...j", offsets, np.linalg.inv(tensor), offsets) / (4 * 8))
    result = td.smooth_along(~offsets.any(axis=-1), tensor, 8, spacing=spacing, scheme=scheme)
    np.testing.assert_allclose(result * gaussian.sum(), gaussian, atol=tolerance)


def test_a_field_acts_where_it_is_and_nan_is_no_tensor():
    field = np.zeros((*IMAGE.shape, 2, 2))
    field[:, :30], field[:, 40:] = TENSOR, np.nan
    result = td.smooth_along(IMAGE, field, 2)
    np.testing.assert_allclose(result[:, 30:], IMAGE[:, 30:], atol=1e-4)
    np.testing.assert_allclose(result[:, :15], td.smooth_along(IMAGE, TENSOR, 2)[:, :15], atol=1e-3)


def test_the_gaussian_scheme_never_overshoots():
    edges = IMAGE > 100
    result = td.smooth_along(edges, td.structure_tensor(edges), 20, scheme="gaussian")
    assert -1e-6 < result.min() < result.max() < 1 + 1e-6
    assert rms(result - edges) > 0.05


def test_axes_in_any_order_take_the_layout_of_structure_tensor():
    movie = np.stack([[IMAGE, IMAGE[::-1], -IMAGE], [IMAGE, IMAGE, IMAGE]]).transpose(2, 1, 3, 0)
    field = td.structure_tensor(movie, axes="YCXT") / 1000
    field[..., 0, :, :] = field[..., 1, :, :]
    result = td.smooth_along(movie, field, 1, axes="YCXT")
    np.testing.assert_allclose(result[:, 1, :, 0], td.smooth_along(IMAGE[::-1], field[:, :, 0], 1), atol=1e-3)


def test_holes_stay_and_units_do_not_matter():
    image = np.where(IMAGE > 220, np.nan, IMAGE)
    result = td.smooth_along(image * 1e-20, TENSOR * 1e8, 3e-8) * 1e20
    np.testing.assert_array_equal(np.isnan(result), IMAGE > 220)
    np.testing.assert_allclose(result, td.smooth_along(image, TENSOR, 3), atol=0.05)


@pytest.mark.parametrize("scheme", ["differences", "gaussian"])
def test_chunked_smoothing_equals_whole(scheme):
    image = noisy(phantom((300, 310)), 30)
    field = td.structure_tensor(image)
    field /= np.trace(field, axis1=2, axis2=3)[..., None, None]
    lazy = td.smooth_along(
        zarr.array(image), da.from_array(field, (64, 99, 1, 2)), 6, scheme=scheme, workers=4
    )
    assert lazy.npartitions > 1
    whole = td.smooth_along(image, field, 6, scheme=scheme, workers=1)
    np.testing.assert_allclose(lazy.compute(), whole, atol=1e-4 * np.ptp(image))


@pytest.mark.parametrize(
    "tensor", [[[1, 2], [2, 1]], [[1, 1], [0, 1]], -TENSOR, np.eye(3), np.ones((5, 5, 2, 2))]
)
def test_bad_tensors_are_named(tensor):
    with pytest.raises(ValueError, match="tensors"):
        td.smooth_along(IMAGE, tensor, 1)


@pytest.mark.parametrize("direction", [(0, 1), (1, 2), (1, -1), (2, 0, 1), (0, 1, -1)])
def test_streaks_follow_the_field(direction):
    shape = (64, 64) if len(direction) == 2 else (32, 32, 32)
    picture = td.visualize_flow(np.multiply.outer(direction, np.ones(shape)), time=20)
    slopes = np.array(np.gradient(gaussian_filter(picture, 1)))[:, *[slice(6, -6)] * len(shape)]
    _, axes = np.linalg.eigh(np.cov(slopes.reshape(len(shape), -1)))
    assert abs(axes[:, 0] @ direction) > 0.995 * np.linalg.norm(direction)
    assert 0 <= picture.min() < picture.max() <= 1
    assert picture.std() > 0.05


def test_slow_regions_have_short_streaks_unless_normalized():
    field = np.zeros((2, 64, 64))
    field[1, :32], field[1, 32:] = 1, 0.01

    def roughness(**options):
        steps = np.diff(td.visualize_flow(field, **options))
        return rms(steps[36:]) / rms(steps[:28])

    assert roughness() > 4
    assert roughness(normalize=True) < 1.5


def test_the_seed_decides_and_the_units_do_not():
    picture = td.visualize_flow(vortex(48), seed=3)
    np.testing.assert_allclose(td.visualize_flow(-1e200 * vortex(48), seed=3), picture, atol=1e-5)
    assert rms(td.visualize_flow(vortex(48), seed=4) - picture) > 0.1


def test_no_flow_leaves_the_noise():
    still = td.visualize_flow(np.full((2, 16, 16), np.nan))
    np.testing.assert_allclose(still, td.visualize_flow(vortex(16), time=0), atol=1e-6)


def test_the_lazy_scale_space_equals_single_pictures():
    lazy = td.visualize_flow(da.from_array(vortex(300), (1, 70, 128)), time=[10, 2], workers=4)
    assert lazy.npartitions > 2
    expected = [td.visualize_flow(vortex(300), time=time, workers=1) for time in (10, 2)]
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("field", np.ones((8, 8, 2))), ("time", -1), ("time", []), ("time", 1e9), ("seed", 0.5), ("scheme", "")],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        td.visualize_flow(**{"field": vortex(8), name: value})

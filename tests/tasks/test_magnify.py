import dask.array as da
import numpy as np
import pytest
import zarr
from reference import noisy, phantom, rms
from scipy.ndimage import affine_transform

import napari_tensordiff as td

IMAGE = noisy(phantom((30, 37)), 5)


def cubic(small, factors):
    shape = tuple(np.multiply(small.shape, factors))
    return affine_transform(small, np.diag(1 / np.array(factors)), output_shape=shape, mode="reflect")


@pytest.mark.parametrize(("shape", "factors"), [((160, 160), (4, 4)), ((40, 40, 40), (4, 1, 1))])
def test_beats_the_cubic_spline(shape, factors):
    clean = phantom(shape)
    small = clean[tuple(slice(None, None, f) for f in factors)]
    ours = td.magnify(small, factors, spacing=factors)
    assert 20 * np.log10(rms(cubic(small, factors) - clean) / rms(ours - clean)) > 0.2


@pytest.mark.parametrize("run", [1, 2])
def test_a_slanted_edge_has_no_staircase(run):
    y, x = np.indices((32, 32))
    small = 1.0 * (run * (y - 16) > x - 16)

    def ripple(image):
        return rms((image - np.roll(image, (2, 2 * run), (0, 1)))[32:-32, 32:-32])

    assert ripple(td.magnify(small, 4)) < 0.6 * ripple(cubic(small, (4, 4)))


@pytest.mark.parametrize("dtype", ["u1", ">i4", "f2", "f8"])
def test_given_pixels_are_kept_exactly(dtype):
    image = (IMAGE + (2**30 if dtype == ">i4" else 0)).astype(dtype)
    result = td.magnify(image, (2, 3))
    assert result.shape == (60, 111)
    assert result[::2, ::3].tolist() == image.tolist()
    assert td.magnify(image, 1).tolist() == image.tolist()


def test_overshoot_is_clipped_and_not_wrapped():
    edge = np.where(np.indices((8, 16))[1] < 8, 0, 65535).astype("u2")
    result = td.magnify(edge, 4, dtype="same")
    assert result[:, :28].max() < 3000
    assert result[:, 32:].min() > 62000


@pytest.mark.parametrize(("gain", "offset"), [(1e-20, 0), (-1e25, 0), (1, 1e9)])
def test_units_do_not_matter(gain, offset):
    result = (td.magnify(gain * IMAGE + offset, 3) - offset) / gain
    np.testing.assert_allclose(result, td.magnify(IMAGE, 3), atol=0.01)


def test_a_hole_keeps_its_area():
    image = IMAGE.copy()
    image[5, 7], image[20, 20] = np.nan, np.inf
    result = td.magnify(image, 3)
    assert np.isnan(result[14:17, 20:23]).all()
    assert np.count_nonzero(~np.isfinite(result)) == 18
    assert np.abs(result - td.magnify(IMAGE, 3))[np.isfinite(result)].mean() < 0.2


def test_only_spatial_axes_grow():
    plane = td.magnify(IMAGE, 2)
    np.testing.assert_array_equal(td.magnify(IMAGE[None, None, None], 2)[0, 0], [plane])
    np.testing.assert_array_equal(td.magnify(np.stack([IMAGE, 0 * IMAGE]), 2, axes="TYX"), [plane, 0 * plane])
    colour = td.magnify(np.stack([IMAGE] * 3, axis=-1), 2, channel_axis=-1)
    np.testing.assert_allclose(colour[..., 1], plane, atol=0.01)


def test_isotropic_rounds_the_ratio_of_the_spacings():
    assert td.magnify(np.ones((5, 8, 8)), "isotropic", spacing=(0.29, 0.1, 0.1)).shape == (15, 8, 8)


@pytest.mark.parametrize(
    "lazy", [lambda x: da.from_array(x, (1, 33)), lambda x: zarr.array(x, chunks=(32, 32))]
)
def test_chunked_equals_whole_and_tiles_leave_no_seam(lazy):
    image = noisy(phantom((130, 121)), 10)
    result, whole = td.magnify(lazy(image), 3), td.magnify(image, 3)
    assert result.numblocks == (2, 2)
    np.testing.assert_array_equal(result.compute(), whole)
    single = td.magnify(image[30:100, 30:100], 3)
    np.testing.assert_allclose(single[45:-45, 45:-45], whole[135:255, 135:255], atol=1e-4 * np.ptp(image))


@pytest.mark.parametrize("factor", [0, -2, 1.5, 17, True, None, "2", (2,), (2, 2, 2), np.nan, "isotropic"])
def test_bad_factors_are_named(factor):
    with pytest.raises(ValueError, match="factor"):
        td.magnify(IMAGE, factor)

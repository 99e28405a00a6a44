"""Padding and hot pixels."""

import dask.array as da
import numpy as np
import pytest
import reference as ref
from scipy.ndimage import binary_dilation, gaussian_filter

import napari_tensordiff as td

METHODS = pytest.mark.parametrize("method", ["auto", "tensor-tv"])
CLEAN = gaussian_filter(ref.phantom((200, 220)), 1.5) / 20


def with_hot_pixels(share):
    random = np.random.default_rng(4)
    counts, hot = random.poisson(CLEAN).astype(np.uint16), random.random(CLEAN.shape) < share
    return counts, np.where(hot, random.integers(80, 600, CLEAN.shape), counts).astype(np.uint16), hot


@METHODS
@pytest.mark.parametrize("share", [0.001, 0.01])
def test_hot_pixels_stay_and_mislead_nothing(method, share):
    counts, image, hot = with_hot_pixels(share)
    result, far = td.denoise(image, method), ~binary_dilation(hot, iterations=2)
    assert np.mean(result[hot] == image[hot]) > 0.97
    assert ref.rms((result - CLEAN)[far]) < 1.1 * ref.rms((td.denoise(counts, method) - CLEAN)[far])
    assert td.calibrate(image).settings[0].noise[0].variance(5) == pytest.approx(5, rel=0.2)


@METHODS
@pytest.mark.parametrize("sign", [1, -1])
def test_hot_and_dead_pixels_are_removed_on_request(method, sign):
    counts, image, _ = with_hot_pixels(0.002)
    recipe = td.Recipe.from_json(
        td.calibrate(sign * image.astype(int), method, remove_hot_pixels=True).to_json()
    )
    error = sign * td.denoise(sign * image.astype(int), recipe) - CLEAN
    assert np.abs(error).max() < 6
    assert ref.rms(error) < 1.1 * ref.rms(td.denoise(counts, method) - CLEAN)


def test_removal_spares_spots_of_the_optics():
    y, x = np.indices((128, 128)) % 16 - 8
    image = np.random.default_rng(0).poisson(5 + 900 * np.exp(-(y**2 + x**2) / (2 * 0.9**2)))
    assert td.denoise(image, remove_hot_pixels=True)[8::16, 8::16].min() > 780


def test_removal_cannot_be_added_to_a_recipe():
    image = with_hot_pixels(0.01)[1]
    with pytest.raises(ValueError, match="calibrate"):
        td.denoise(image, td.calibrate(image), remove_hot_pixels=True)


@METHODS
@pytest.mark.parametrize("fill", [0, 103])
def test_the_padding_of_a_deskewed_stack_is_left_alone(method, fill):
    z, _, x = np.indices((20, 50, 120))
    inside = (x >= 3 * z) & (x < 3 * z + 60)
    image = np.where(inside, ref.noisy(np.full(z.shape, 105), 6), fill).round().astype(np.uint16)
    result = td.denoise(image, method)
    assert (result[~inside] == fill).all()
    assert result[inside].mean() == pytest.approx(image[inside].mean(), abs=0.01)
    assert result[inside].std() < 1.5


def test_padding_that_ends_where_the_patches_do():
    image = np.zeros((256, 256))
    image[64:192, 64:192] = ref.noisy(np.full((128, 128), 20), 10)
    assert not td.denoise(image)[image == 0].any()


def test_the_darkness_between_sparse_photons_is_no_padding():
    counts = np.random.default_rng(0).poisson(0.1, (256, 256))
    assert td.calibrate(counts).settings[0].defects == ()
    assert ref.rms(td.denoise(counts) - 0.1) < 0.04


@pytest.mark.parametrize("remove", [False, True])
def test_defects_leave_no_seams(remove):
    image = np.tile(with_hot_pixels(0.01)[1][:, :60], (4, 1))
    image[np.add.outer(np.arange(800) % 150, np.arange(60)) < 40] = 1000
    recipe = td.calibrate(image, remove_hot_pixels=remove)
    assert recipe.settings[0].defects[0].padding == 1000
    lazy = td.denoise(da.from_array(image, 37), recipe)
    np.testing.assert_allclose(lazy, td.denoise(image, recipe, workers=1), atol=0.01)

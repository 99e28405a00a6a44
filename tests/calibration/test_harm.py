"""Images that a denoiser can make worse: small, sharp and nearly clean ones, and ones that were enlarged."""

import numpy as np
import pytest
import reference as ref
from scipy import ndimage
from skimage import data

import napari_tensordiff as td


def gain(noisy, clean):
    """In decibels over the input."""
    return 20 * np.log10(ref.rms(noisy - clean) / ref.rms(td.denoise(noisy) - clean))


@pytest.mark.parametrize("picture", [data.camera, data.moon, data.astronaut])
@pytest.mark.parametrize("factor", [4, 8])
def test_a_small_sharp_and_nearly_clean_picture_is_not_harmed(picture, factor):
    clean = np.atleast_3d(picture()).mean(-1).reshape(512 // factor, factor, -1, factor).mean(axis=(1, 3))
    assert gain(ref.noisy(clean, 1), clean) > -1.5


@pytest.mark.parametrize(
    "pattern",
    [
        lambda y, x: 100.0 * ((x + y) // 9 % 2),
        lambda y, x: 100.0 * ((x // 6 + y // 6) % 2),
        lambda y, x: 50 * np.sin(0.9 * x + 0.4 * y),
    ],
    ids=["stripes", "squares", "fringes"],
)
def test_a_pattern_that_fills_the_field_is_told_from_its_noise(pattern):
    clean = pattern(*np.indices((256, 256)))
    noisy = ref.noisy(clean, 20)
    assert 14 < td.calibrate(noisy).settings[0].reference < 30
    assert gain(noisy, clean) > 2


def test_a_small_clean_wall_is_kept():
    clean = data.brick().reshape(64, 8, 64, 8).mean(axis=(1, 3))
    assert gain(ref.noisy(clean, 1), clean) > -1


def test_a_trial_holds_back_the_change_only_where_it_is_in_doubt():
    texture = ref.noisy(data.gravel().reshape(256, 2, 256, 2).mean(axis=(1, 3))[:48, :48], 1)
    [held], [plain] = (
        td.calibrate(each).settings for each in (texture, ref.noisy(ref.phantom((64, 64)), 20))
    )
    assert held.factor < 0.7 < 0.95 < plain.factor
    assert (held.profiles[0].cautious, plain.profiles[0].cautious) == (True, False)
    assert td.calibrate(texture, noise=held.reference).settings[0].factor > held.factor
    assert td.calibrate(7 - 300 * texture.astype(float)).settings[0].factor == pytest.approx(
        held.factor, abs=0.01
    )


def test_a_small_noisy_picture_is_still_denoised():
    clean = data.camera().reshape(32, 16, 32, 16).mean(axis=(1, 3))
    assert gain(ref.noisy(clean, 25), clean) > 3


def test_a_tall_streak_on_a_small_map_is_kept():
    clean = np.full((48, 44), 400.0)
    clean[20, 5:35] += 30_000 * np.random.default_rng(0).lognormal(0, 0.5, 30)
    assert gain(ref.noisy(clean, 15), clean) > -1


def test_following_the_motion_does_not_harm_unrelated_clean_frames():
    clean = data.camera().reshape(2, 128, 2, 2, 128, 2).mean(axis=(2, 5)).swapaxes(1, 2).reshape(4, 128, 128)
    result = td.denoise(ref.noisy(clean, 0.1), axes="TYX", temporal=True, noise=0.1)
    assert ref.rms(result - clean) < 0.12


def test_doubt_is_said(caplog):
    texture = data.gravel().reshape(32, 16, 32, 16).mean(axis=(1, 3))
    clean = np.where(np.arange(32) < 20, data.camera()[::16, ::16], texture)
    noisy = ref.noisy(clean, 3)
    assert "low estimate" in td.assess(noisy, td.denoise(noisy)).summary
    assert "hardly be told from detail" in caplog.text


@pytest.mark.parametrize(
    "enlarge",
    [lambda image: ndimage.zoom(image, 4, order=1), lambda image: np.repeat(image[None], 16, axis=0)],
    ids=["interpolated", "repeated"],
)
def test_an_enlarged_image_loses_its_noise(enlarge):
    clean = ref.phantom((64, 64))
    assert gain(enlarge(ref.noisy(clean, 20)), enlarge(clean)) > 4


def test_sparse_counts_are_denoised_in_spite_of_doubt():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 5)
    clean = 0.001 + 0.3 * np.clip(field / field.std() - 1.5, 0, None)
    assert gain(np.random.default_rng(1).poisson(clean).astype(np.float32), clean) > 13


@pytest.mark.parametrize("rows", [2, 4, 7])
def test_a_strip_of_a_few_rows_is_denoised_and_not_harmed(rows):
    clean = data.camera()[150 : 150 + rows].astype(float)
    for strip in clean, clean.T:
        assert gain(ref.noisy(strip, 20), strip) > 4
        assert gain(ref.noisy(strip, 2), strip) > -1


@pytest.mark.parametrize("axis", [0, 2])
def test_a_stack_of_two_planes_is_denoised_and_not_harmed(axis):
    scene = ndimage.gaussian_filter(np.float32(data.camera()), 1)
    clean = np.stack([scene[100 + k : 200 + k, 200:300] for k in range(2)], axis)
    assert gain(ref.noisy(clean, 20), clean) > 6
    assert gain(ref.noisy(clean, 2), clean) > 0

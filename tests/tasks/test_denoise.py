"""What `denoise` achieves with no parameter given."""

import dataclasses

import numpy as np
import pytest
import reference as ref
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import denoise_tv_chambolle

import napari_tensordiff as td
from napari_tensordiff.calibration.pde.search import scale_contrast
from napari_tensordiff.models import MODELS

PHOTO = data.astronaut()[20:276, 100:356].astype(np.float32)
GREY = PHOTO.mean(axis=-1)


def decibels(worse, better, clean):
    return 20 * np.log10(ref.rms(worse - clean) / ref.rms(better - clean))


def tuned_tv(noisy, clean, channel_axis=None):
    weights = ref.rms(noisy - clean) * np.array([0.4, 0.55, 0.75, 1, 1.4, 2])
    results = (denoise_tv_chambolle(noisy, weight=w, channel_axis=channel_axis) for w in weights)
    return min(results, key=lambda result: ref.rms(result - clean))


@pytest.mark.parametrize("sigma", [10, 40])
def test_it_beats_tuned_tv(sigma):
    noisy = ref.noisy(GREY, sigma)
    assert decibels(tuned_tv(noisy, GREY), td.denoise(noisy), GREY) > 0.7


def test_it_beats_tuned_tv_in_colour():
    noisy = ref.noisy(PHOTO, 25)
    assert decibels(tuned_tv(noisy, PHOTO, -1), td.denoise(noisy, axes="YXS"), PHOTO) > 2


def test_it_beats_tuned_tv_in_a_volume():
    clean = gaussian_filter(ref.phantom((40, 48, 48)), 1)
    noisy = ref.noisy(clean, 20)
    assert decibels(tuned_tv(noisy, clean), td.denoise(noisy), clean) > 1


def test_it_beats_tuned_tv_on_a_drawing():
    clean = ref.phantom((150, 150))
    noisy = ref.noisy(clean, 10)
    assert decibels(tuned_tv(noisy, clean), td.denoise(noisy), clean) > 3


def test_it_beats_tuned_tv_on_correlated_noise():
    noise = gaussian_filter(ref.noisy(0 * GREY, 1), 0.8)
    noisy = GREY + 15 * noise / noise.std()
    assert decibels(tuned_tv(noisy, GREY), td.denoise(noisy), GREY) > 0.3


def test_the_estimated_risk_finds_nearly_the_best_contrast():
    noisy = ref.noisy(GREY, 20)
    recipe = td.calibrate(noisy, "annealed")
    for factor in 0.6, 0.8, 1.25, 1.6:
        other = dataclasses.replace(recipe, settings=[scale_contrast(recipe.settings[0], factor)])
        assert decibels(td.denoise(noisy, recipe), td.denoise(noisy, other), GREY) < 0.05


@pytest.mark.parametrize("name", ["fitted", *MODELS])
@pytest.mark.parametrize("kind", ["grey", "colour", "volume"])
def test_every_model_denoises(name, kind):
    clean = {"grey": GREY[:128, :128], "colour": PHOTO[:96, :96], "volume": ref.phantom((16, 32, 32))}[kind]
    noisy = ref.noisy(clean, 20)
    assert decibels(noisy, td.denoise(noisy, name, axes="YXS" if kind == "colour" else None), clean) > 4


@pytest.mark.parametrize(
    "clean",
    [
        GREY,
        gaussian_filter(ref.phantom((300, 300)), 1.5).round(),
        data.camera(),
        ref.phantom((200, 200)),
        50.0 * (GREY > 120),
    ],
    ids=range(5),
)
def test_a_clean_image_comes_back_nearly_untouched(clean):
    assert ref.rms(td.denoise(clean) - clean) < 0.006 * np.ptp(clean)


@pytest.mark.parametrize("peak", [0.5, 5, 100])
@pytest.mark.parametrize("method", ["auto", "tensor-tv"])
def test_photon_counts_keep_their_mean(method, peak):
    clean = (ref.phantom((200, 200)) - 15) * peak / 200
    counts = np.random.default_rng(0).poisson(clean)
    result = td.denoise(counts, method)
    assert result.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert decibels(counts, result, clean) > 5


def test_strength_is_monotonic_and_0_returns_the_input():
    noisy = ref.noisy(GREY, 20).astype(np.float32)
    removed = [
        ref.rms(td.denoise(noisy, strength=s) - noisy) for s in (0, 0.01, 0.25, 0.5, 0.9, 1, 1.1, 2, 10, 100)
    ]
    assert removed[0] == 0
    assert np.all(np.diff(removed) > 0)


def test_what_a_model_states_is_kept():
    noisy = ref.noisy(GREY, 20)
    assert td.calibrate(noisy, td.TensorTV(0.7, 3.0)).settings[0].model == td.TensorTV(0.7, 3.0)
    chosen = td.calibrate(noisy, td.TracePDE(rho=1.2)).settings[0].model
    assert chosen.rho == 1.2
    assert 1 < chosen.contrast < 20
    astrom = td.calibrate(noisy, "astrom").settings[0]
    assert astrom.model.sigma == pytest.approx(20, rel=0.05)


def test_alpha_passes_through():
    noisy = ref.noisy(np.dstack([PHOTO, GREY]), 20).astype(np.float32)
    result = td.denoise(noisy, axes="YXS")
    np.testing.assert_array_equal(result[..., 3], noisy[..., 3])
    np.testing.assert_allclose(result[..., :3], td.denoise(noisy[..., :3], axes="YXS"), atol=1e-3)


def test_grey_saved_as_rgb_stays_grey():
    noisy = ref.noisy(GREY, 20)
    result = td.denoise(np.dstack([noisy] * 3), axes="YXS")
    assert np.ptp(result, axis=-1).max() < 1e-3
    assert decibels(td.denoise(noisy), result[..., 0], GREY) > -0.3

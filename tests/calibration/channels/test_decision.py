"""Which channels are denoised together, and what is measured of them."""

import threading
import time

import dask.array as da
import numpy as np
import pytest
import spectra
from scipy.ndimage import gaussian_filter
from spectra import counted, error, noisy, scene

import napari_tensordiff as td
from napari_tensordiff.calibration import recipe as recipe_module


def test_channels_are_calibrated_side_by_side_with_the_same_result():
    image, threads = np.random.default_rng(0).normal(0, np.arange(1, 7)[:, None, None], (6, 48, 48)), set()
    options = {"axes": "CYX", "couple_channels": False}
    found = td.calibrate(image, workers=4, progress=lambda *_: threads.add(threading.get_ident()), **options)
    assert found == td.calibrate(image, workers=1, **options)
    assert threads == {threading.get_ident()}


def test_a_spectrum_goes_together_with_its_true_noise():
    deviations = np.linspace(4, 16, 24)
    recipe = td.calibrate(noisy(scene(), deviations[:, None, None]), axes="CYX")
    assert recipe.basis.channels == tuple(range(24))
    assert 3 <= len(recipe.basis.settings) <= 6
    assert [each.noise[0].sigma for each in recipe.settings] == pytest.approx(deviations, rel=0.06)
    assert "All 24 channels show one scene" in recipe.channel_notes()[0]
    assert recipe.channel_notes()[0] in repr(recipe)
    assert "principal components of 24 channels" in td.methods_sentence(recipe)


@pytest.mark.parametrize("light", [1 / 50, 1 / 2000])
def test_a_thousand_sparse_channels_have_few_components(light):
    basis = td.calibrate(counted(light * scene(1024, (70, 70))), axes="CYX").basis
    assert len(basis.channels) > 1020
    assert 3 <= len(basis.settings) <= 7


def test_the_gain_of_photons_is_measured():
    recipe = td.calibrate(100 + 3 * counted(scene() / 10), axes="CYX")
    for setting in recipe.settings:
        assert setting.noise[0].variance(np.array([109, 124])) == pytest.approx([27, 72], rel=0.12)


@pytest.mark.parametrize(
    "clean",
    [
        spectra.markers(8),
        spectra.markers(12, height=np.geomspace(0.5, 100, 12)),
        spectra.markers(12, height=0.7),
        spectra.markers(10) + 8 * np.clip(spectra.fields(1, (96, 96), 8), 0, None),
        spectra.markers(8, width=1) + 8 * np.clip(spectra.fields(1, (96, 96), 8), 0, None),
        np.full((9, 40, 40), 5.0),
    ],
    ids=["equal", "unequal", "dim", "on one background", "fine spots on one background", "empty"],
)
def test_independent_markers_stay_apart(clean):
    image = counted(clean)
    recipe = td.calibrate(image, axes="CYX")
    assert recipe.basis is None
    assert "do not show one scene" in recipe.channel_notes()[0]
    assert recipe.settings == td.calibrate(image, axes="CYX", couple_channels=False).settings


def test_what_is_left_of_a_panel_of_markers_stays_apart():
    """Dim markers of one tissue look like one scene, but the bright ones show that it is a panel."""
    own = spectra.markers(20, height=[15] * 4 + [0.5] * 16)
    tissue = np.clip(spectra.fields(1, (96, 96), 4), 0, None)
    assert td.calibrate(counted(own + 0.4 * tissue), axes="CYX").basis is None


def test_markers_beside_a_spectrum_stay_out_of_it():
    image = counted(np.concatenate([scene(20, (96, 96)), spectra.markers(2), np.zeros((1, 96, 96))]))
    recipe = td.calibrate(image, axes="CYX")
    assert recipe.basis.channels == tuple(range(20))
    assert "GFP, DAPI, channel 22." in recipe.channel_notes([*"abcdefghijklmnopqrst", "GFP", "DAPI", ""])[1]
    apart = td.denoise(image[20:], axes="CYX", couple_channels=False)
    np.testing.assert_array_equal(td.denoise(image, recipe)[20:], apart)


def test_a_few_channels_stay_apart_with_advice_if_they_look_alike(caplog):
    alike = counted(scene(1) * np.reshape([1, 0.3], (2, 1, 1)))
    np.testing.assert_array_equal(td.denoise(alike, axes="CYX")[1], td.denoise(alike[1]))
    assert caplog.text.count("before you take ratios") == 1
    assert "before you take ratios" in td.assess(alike, alike, axes="CYX").summary
    assert not td.calibrate(counted(spectra.markers(3)), axes="CYX").channel_notes()
    assert not td.calibrate(alike, axes="CYX", couple_channels=False).channel_notes()


@pytest.mark.parametrize("blur", [(0, 0.6, 0.6), (0.7, 0, 0)], ids=["between pixels", "between channels"])
def test_correlated_noise_is_removed_and_not_taken_for_markers(blur):
    clean = scene(48)
    image = clean + gaussian_filter(noisy(0 * clean, 20), blur)
    assert error(td.denoise(image, axes="CYX"), clean) < 0.33 * error(image, clean)


def test_cosmic_rays_neither_mislead_nor_spread():
    clean = scene()
    image, rays = noisy(clean), np.random.default_rng(2).random(clean.shape) < 1e-4
    usual = error(td.denoise(image, axes="CYX"), clean)
    image[rays] += 3000
    result = td.denoise(image, axes="CYX")
    np.testing.assert_allclose(result[rays], image[rays], rtol=0.01)
    assert error(result[~rays], clean[~rays]) < 1.25 * usual
    assert error(td.denoise(image, axes="CYX", remove_hot_pixels=True), clean) < 1.4 * usual


def test_an_axis_that_the_file_marks_is_treated_as_channels():
    pixels = noisy(clean := scene(12, (6, 30, 30)))
    image = td.Image(pixels, "TZYX", same_scene_axis="T")
    recipe = td.Recipe.from_json(td.calibrate(image).to_json())
    assert (recipe.axes, len(recipe.basis.channels)) == ("TZYX", 12)
    frames = td.denoise(pixels, axes="TZYX")
    assert error(td.denoise(image, recipe), clean) < 0.95 * error(frames, clean)
    np.testing.assert_array_equal(td.denoise(image, couple_channels=False), frames)


@pytest.mark.parametrize("coupled", [None, True])
def test_a_recipe_with_a_basis_is_stored_and_repeats(coupled, tmp_path):
    image = noisy(scene(12, (40, 40)))
    recipe = td.calibrate(image, axes="CYX", couple_channels=coupled)
    recipe.save(tmp_path / "r.json")
    assert td.Recipe.load(tmp_path / "r.json") == recipe
    assert td.calibrate(da.from_array(image, (5, 17, 9)), axes="CYX", couple_channels=coupled) == recipe
    noise = recipe.settings[0].noise[11] if coupled else recipe.settings[11].noise[0]
    assert noise.sigma == pytest.approx(10, rel=0.1)
    with pytest.raises(ValueError, match="12 channels together, but the image has 11"):
        td.denoise(image[:11], recipe)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("vectors", "AAAA", "damaged"), ("means", [1], "must be 12 numbers"), ("channels", [3, 1], "rising")],
)
def test_a_damaged_basis_is_refused(key, value, message):
    stored = td.calibrate(noisy(scene(12, (40, 40))), axes="CYX").to_dict()
    stored["basis"][key] = value
    with pytest.raises(ValueError, match=message):
        td.Recipe.from_dict(stored)


def test_a_recipe_that_could_not_be_loaded_is_not_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(recipe_module, "MAX_BYTES", 500)
    with pytest.raises(ValueError, match="at most"):
        td.calibrate(noisy(scene(1))).save(tmp_path / "r.json")
    assert not (tmp_path / "r.json").exists()


def test_too_many_channels_are_refused_unread():
    unreadable = da.zeros((8193, 64, 64), chunks=-1).map_blocks(lambda block: time.sleep(-1), dtype="f4")
    with pytest.raises(ValueError, match="at most 8,192 channels"):
        td.denoise(unreadable, axes="CYX")


@pytest.mark.parametrize("shape", [(7, 1, 1), (7, 2, 3), (40, 1, 50), (300, 5, 5), (9, 2, 4, 4)])
@pytest.mark.parametrize("coupled", [None, True])
def test_tiny_images_come_to_no_harm(shape, coupled):
    clean = np.broadcast_to(np.linspace(50, 90, shape[0]).reshape(-1, *[1] * len(shape[1:])), shape)
    result = td.denoise(image := noisy(clean), axes="C" + "ZYX"[4 - len(shape) :], couple_channels=coupled)
    assert np.isfinite(result).all()
    assert error(result, clean) < 1.01 * error(image, clean)


def test_clean_and_repeated_channels_come_to_no_harm():
    clean = scene().astype(np.float32)
    assert error(td.denoise(clean, axes="CYX"), clean) < 0.5
    copies = np.repeat(noisy(clean[:1]), 8, axis=0)
    assert error(td.denoise(copies, axes="CYX"), clean[:1]) < 5

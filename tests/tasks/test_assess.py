"""Whether to trust a result, and how to cite it."""

import dataclasses
import io
import re
from pathlib import Path

import dask.array as da
import numpy as np
import PIL.Image
import pytest
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td
from napari_tensordiff.models import MODELS

#: Flat on the left, and fibres on the right.
CLEAN = 100 + 50 * np.sin(np.indices((256, 256)).sum(axis=0) / 2) * (np.arange(256) > 150)


def white(*shape):
    return np.random.default_rng(0).standard_normal(shape or CLEAN.shape)


@pytest.fixture
def knowing(recipe):
    """A recipe with this noise for each channel."""
    return lambda *noises: td.Recipe(
        [dataclasses.replace(recipe.settings[0], noise=(each,)) for each in noises]
    )


def correlated():
    field = gaussian_filter(white(), 1)
    return CLEAN + 10 * field / field.std(), td.Noise(10, correlation=(0.78, 0.78)), "Correlated noise, σ"


def photons():
    return (
        2.0 * np.random.default_rng(0).poisson(CLEAN / 2),
        td.Noise(0, 2),
        "White noise, stronger where bright",
    )


def gaussian():
    return CLEAN + 10 * white(), td.Noise(10), "White noise, σ ≈ 10."


@pytest.mark.parametrize("make", [gaussian, correlated, photons])
def test_a_perfect_a_blurred_and_a_timid_result(make, knowing):
    noisy, noise, words = make()
    found = td.assess(noisy, CLEAN, knowing(noise))
    assert found.warnings == ()
    assert str(found).startswith(words)
    assert found.removed + found.noise == pytest.approx([np.std(noisy - CLEAN)] * 2, rel=0.03)
    assert td.assess(noisy, gaussian_filter(noisy, 3), knowing(noise)).flags == {"structure"}
    assert td.assess(noisy, 0.7 * noisy + 0.3 * CLEAN, knowing(noise)).flags == {"noise left"}


def test_clipping_is_told_from_padding_and_from_few_photons(knowing):
    noisy, recipe = CLEAN + 10 * white(), knowing(td.Noise(10))
    assert "lowest" in td.assess(np.maximum(noisy, 95), CLEAN, recipe).warnings[-1]
    assert "highest" in td.assess(np.minimum(noisy, 150).round(), CLEAN, recipe).warnings[-1]
    assert not td.assess(np.pad(noisy, 70), np.pad(CLEAN, 70), recipe).flags
    light = (CLEAN / 100) ** 6 / 4
    assert not td.assess(np.random.default_rng(0).poisson(light), light, knowing(td.Noise(0, 1))).flags


def test_jpeg_is_found_in_a_crop_and_enlarging_is_not_taken_for_it(knowing):
    noisy, recipe = (CLEAN + 10 * white()).astype("u1"), knowing(td.Noise(10))
    PIL.Image.fromarray(noisy).save(file := io.BytesIO(), "JPEG", quality=85)
    assert "compressed" in td.assess(np.asarray(PIL.Image.open(file))[3:, 5:], CLEAN[3:, 5:], recipe).flags
    doubled = noisy.repeat(2, 0).repeat(2, 1)
    assert "compressed" not in td.assess(doubled, doubled, recipe).flags


def test_channels_are_judged_apart_and_their_names_stay_text(knowing):
    noisy = td.Image(CLEAN + white(2, 256, 256) * [[[5]], [[20]]], "CYX", channel_names=("<b>a", "b\nc"))
    found = td.assess(noisy, np.stack([CLEAN, noisy.pixels[1]]), knowing(td.Noise(5), td.Noise(20)))
    assert [line.split(":")[0] for line in str(found).splitlines()] == ["<b>a", "b c", "Warning"]
    assert found.warnings[0].startswith("b c: Much noise")
    assert "&lt;b&gt;a" in found._repr_html_()


@pytest.mark.parametrize("light", [0.006, 0.05, 2, 40])
def test_an_empty_field_gets_no_warning(light):
    counts = np.random.default_rng(0).poisson(light, CLEAN.shape)
    found = td.assess(counts, td.denoise(counts))
    assert not found.warnings
    assert found.removed == pytest.approx([np.sqrt(light)], rel=0.15)


def test_more_than_the_noise_is_never_removed_without_a_word(knowing):
    noisy = CLEAN + 18 * white()
    assert "probably stronger than measured" in td.assess(noisy, CLEAN, knowing(td.Noise(10))).summary
    noisy = CLEAN + white()
    assert td.assess(noisy, gaussian_filter(noisy, 0.7), knowing(td.Noise(1))).flags == {"structure"}


def test_a_recipe_with_too_much_noise_is_found_out(knowing):
    noisy = CLEAN + white()
    [warning] = td.assess(noisy, gaussian_filter(noisy, 0.7), knowing(td.Noise(10))).warnings
    assert "less noise than the recipe says" in warning


def test_many_channels_share_a_line_and_the_harmed_one_is_named(knowing):
    clean = np.tile(CLEAN[:96, 120:216], (200, 1, 1))
    noisy, result = clean + 5 * white(*clean.shape), clean.copy()
    result[77] = gaussian_filter(noisy[77], 3)
    found = td.assess(noisy, result, knowing(td.Noise(5)), axes="CYX")
    assert found.summary == "200 channels, σ ≈ 5. Removed: typically 100% of that."
    assert [warning.split(":")[0] for warning in found.warnings] == ["1 of 8 checked channels (Channel 77)"]
    assert np.delete(found.removed, 77) == pytest.approx([5] * 199, rel=0.05)


def test_a_basis_of_sparse_counts_gets_no_warning():
    decay = np.exp(-np.arange(40) / 5)[:, None, None]
    counts = np.random.default_rng(0).poisson(decay * (CLEAN[:96, 120:216] / 100) ** 3 * 3)
    recipe = td.calibrate(counts, axes="CYX")
    found = td.assess(counts, td.denoise(counts, recipe), recipe)
    assert recipe.basis
    assert found.summary.splitlines()[1:] == recipe.channel_notes()
    assert not found.warnings


def test_complex_pixels_are_judged_by_their_real_part():
    noise = 10 * white(2, 128, 128)
    image = CLEAN[:128, 100:228] * np.exp(0.5j) + noise[0] + 1j * noise[1]
    found = td.assess(image, td.denoise(image))
    assert (*found.noise, *found.flags) == pytest.approx((10,), rel=0.1)


def test_colour_is_judged_by_its_brightness():
    clean = np.repeat(CLEAN[..., None], 3, axis=-1)
    found = td.assess(
        clean + 10 * white(256, 256, 3), clean, td.calibrate(clean, "tensor-tv", axes="YXS", noise=10)
    )
    assert (*found.noise, *found.removed, *found.flags) == pytest.approx((10, 10), rel=0.02)


def test_a_stored_result_brings_its_recipe_and_its_order_of_axes(recipe, noisy, tmp_path):
    image = td.Image(noisy(3, 2, 40, 40), "ZCYX")
    stored = td.process(image, tmp_path / "a.ome.zarr", recipe)
    expected = td.assess(image, td.denoise(image, recipe), recipe)
    assert td.assess(image, stored).removed == pytest.approx(expected.removed, rel=1e-3)


@pytest.mark.parametrize(
    "pixels", [np.ones((40, 40)), np.full((40, 40), np.nan), white(1, 5), white(3, 9, 9)]
)
def test_images_that_tell_nothing_get_no_warning(recipe, pixels):
    assert not td.assess(pixels, pixels, recipe).warnings


def test_holes_are_left_out(knowing):
    noisy = CLEAN + 10 * white()
    noisy[::50, ::50], noisy[7, 7] = np.nan, np.inf
    found = td.assess(noisy, np.where(np.isfinite(noisy), CLEAN, noisy), knowing(td.Noise(10)))
    assert (*found.removed, *found.flags) == pytest.approx((10,), rel=0.02)


def test_a_huge_image_is_sampled(recipe):
    huge = da.random.default_rng(0).normal(0, 20, (1024, 4096, 4096), chunks=(32, 256, 256))
    assert td.assess(huge, 0 * huge, recipe).removed == pytest.approx((20,), rel=0.02)


def test_refusals(recipe):
    with pytest.raises(ValueError, match="must be equal"):
        td.assess(CLEAN, CLEAN[1:], recipe)
    with pytest.raises(TypeError, match="must be a Recipe"):
        td.assess(CLEAN, CLEAN, "auto")
    with pytest.raises(TypeError, match="must be a Recipe"):
        td.methods_sentence(recipe.to_dict())


@pytest.mark.parametrize("model", [td.Fitted, *MODELS.values()])
def test_the_methods_sentence_names_version_and_model_and_cites_what_the_project_cites(recipe, model):
    setting = dataclasses.replace(recipe.settings[0], model=model())
    sentence, empty, *works = td.methods_sentence(td.Recipe([setting], 0.5, temporal=True)).splitlines()
    assert all(words in sentence for words in (td.__version__, model.title, "strength 0.5", "frames"))
    cited = (Path(__file__).parents[2] / "CITATION.cff").read_text(encoding="utf-8")
    assert (empty, len(works)) == ("", 1)
    author, year, title = re.match(r"(\w+),.*\((\d+)\)\. (.*?)\.", works[0]).groups()
    assert all(words in sentence for words in (author, year))
    assert title in cited

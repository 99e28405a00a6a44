"""What people measure across channels survives denoising."""

import numpy as np
import pytest
import spectra
from scipy.ndimage import gaussian_filter
from spectra import counted, error, noisy, scene

import napari_tensordiff as td


@pytest.mark.parametrize("method", ["auto", "tensor-tv"])
def test_together_is_far_cleaner_than_apart(method):
    clean = scene(shape=(48, 48))
    apart = td.denoise(noisy(clean)[::6], method, axes="CYX")
    assert error(td.denoise(noisy(clean), method, axes="CYX"), clean) < 0.65 * error(apart, clean[::6])


def test_lifetimes_are_neither_shortened_nor_invented():
    clean, cells, times = spectra.decays()

    def arrival(image):
        return (times * image).sum(axis=0)[cells] / image.sum(axis=0)[cells]

    found = arrival(td.denoise(counted(clean), axes="CYX"))
    assert found.mean() == pytest.approx(arrival(clean).mean(), rel=0.02)
    assert error(found, arrival(clean)) < error(arrival(counted(clean)), arrival(clean)) / 3

    brightness = np.exp(spectra.fields(1, cells.shape, 1)[0])
    uniform = 100 * brightness * clean.mean(axis=(1, 2), keepdims=True) / clean.sum(axis=0).mean()
    found = arrival(td.denoise(counted(uniform), axes="CYX"))
    assert (
        error(found, arrival(uniform))
        < 0.4 * arrival(gaussian_filter(1.0 * counted(uniform), (0, 1, 1))).std()
    )


def test_filaments_do_not_show_between_two_lifetimes():
    """With two lifetimes, the second component has the filaments too, but too faintly to keep them alone."""
    times = spectra.decays()[2]
    decay = np.exp(-times / np.where(np.arange(96) < 32, 1.0, 2.5))
    filaments = spectra.fields(1, (96, 96), 0.7)
    result = td.denoise(counted(500 * np.exp(0.3 * filaments) * decay / decay.sum(axis=0)), axes="CYX")
    arrival = ((times * result).sum(axis=0) / result.sum(axis=0))[:, 48:]
    assert abs(np.polyfit(filaments[0, :, 48:].ravel(), arrival.ravel(), 1)[0]) < 0.008
    assert arrival.std() < 0.02


def test_a_thin_tract_keeps_its_contrast():
    z, y, x = np.indices((12, 36, 48))
    tract = (z == 6) & (y % 12 == 6) & (x % 24 > 3)
    contrast = np.random.default_rng(0).normal(0, 12, 30)
    result = td.denoise(noisy(50 + np.multiply.outer(contrast, tract)), axes="CZYX")
    assert (result[:, tract].mean(axis=1) - 50) @ contrast / (contrast @ contrast) > 0.92
    assert error(result[:, ~tract], 50) < 1.2


@pytest.mark.parametrize("shape", [(64, 96), (12, 40, 48)])
def test_a_thin_tract_survives_beside_bundles_of_its_kind(shape):
    """Its contrast is spread over components that hold much else, and is faint in each."""
    kinds, clean = np.random.default_rng(0).normal(0, 6, (4, 30)), np.full((30, *shape), 50.0)
    for k, kind in enumerate(kinds):
        clean[..., :16, 12 * k : 12 * k + 12] += kind.reshape(-1, *[1] * len(shape))
    tract, contrast = np.zeros(shape, bool), kinds.sum(axis=0)
    tract[(6,) * (len(shape) - 2)][24::8, 4:-4] = True
    clean[:, tract] += contrast[:, None]
    result = td.denoise(noisy(clean), axes="C" + "ZYX"[-len(shape) :])
    assert (result[:, tract].mean(axis=1) - 50) @ contrast / (contrast @ contrast) > 0.9
    assert error(result, clean) < 1.4


@pytest.mark.parametrize("width", [0.4, 3])
@pytest.mark.parametrize("in_the_sample", [True, False])
def test_a_rare_spectrum_keeps_its_height(width, in_the_sample):
    usual, peak = scene(64), 30 * np.exp(-0.5 * ((np.arange(64) - 40) / width) ** 2)
    rare = usual.copy()
    rare[:, 31:36, 42:47] += peak[:, None, None]
    recipe = td.calibrate(noisy(rare if in_the_sample else usual), axes="CYX")
    height = (td.denoise(noisy(rare), recipe) - noisy(usual))[40, 31:36, 42:47].mean()
    assert 0.85 < height / 30 < 1.1


def test_a_recipe_of_another_specimen_does_no_harm():
    recipe, other = td.calibrate(noisy(scene()), axes="CYX"), 20 + spectra.markers(24, (80, 90), 40)
    assert error(td.denoise(noisy(other), recipe), other) < 10.5


@pytest.mark.parametrize("shape", [(256, 256), (16, 96, 96)])
def test_coupled_channels_keep_the_ratios_of_two_kinds_of_spot(shape):
    spots = np.zeros((2, *shape))
    spots[0][..., 8::32, 8::16] = spots[1][..., 24::32, 8::16] = 1
    spots = gaussian_filter(spots, 1.5, axes=(-2, -1))
    spots /= spots.max()
    image = counted(np.stack([16 + 32 * spots[0] + 12 * spots[1], 2 + 4 * spots[0] + 6 * spots[1]]))
    result = td.denoise(image, axes="C" + "ZYX"[-len(shape) :], couple_channels=True)
    for kind in spots:
        raw, found = (
            each[:, kind > 0.5].mean(axis=1) - each[:, spots.sum(axis=0) < 1e-3].mean(axis=1)
            for each in (image, result)
        )
        assert found[0] / found[1] == pytest.approx(raw[0] / raw[1], rel=0.05)


@pytest.mark.parametrize("axes", ["CYX", "CZYX", "CTYX"])
def test_one_filter_is_linear_across_channels(axes):
    """A channel that is the sum of two others stays their sum."""
    first, second = noisy(scene(2, (8, 40, 40)[-len(axes) + 1 :]))
    first[..., 3, 10:14] += 60
    image = np.stack([first, second, first + second])
    result = td.denoise(image, axes=axes, couple_channels=True, temporal="T" in axes, noise=10)
    assert error(result, image) > 5
    assert np.abs(result[0] + result[1] - result[2]).max() < 0.02 + 2 * ("T" in axes)


def test_a_sequence_of_spectra_gains_from_time():
    clean = np.stack([np.roll(scene(12, (48, 48)), time, axis=-1) for time in range(7)])
    frames, along = (td.denoise(noisy(clean, 25), axes="TCYX", temporal=each) for each in (False, True))
    assert error(along, clean) < 0.85 * error(frames, clean) < 8


def wave(shape=(96, 96)):
    clean = 100 * np.exp(3j * spectra.fields(1, shape, 10)[0])
    return clean, (noisy(clean.real, 25) + 1j * noisy(clean.imag, 25, seed=2)).astype(np.complex64)


@pytest.mark.parametrize("method", ["auto", "tensor-tv"])
def test_a_complex_image_stays_complex_whatever_its_global_phase(method):
    clean, image = wave()
    result = td.denoise(image, method)
    assert result.dtype == np.complex64
    assert error(result, clean) < 0.36 * error(image, clean)
    assert error(td.denoise(image * np.exp(1j), method) / np.exp(1j), result) < 0.5


def test_complex_echoes_go_together():
    field = wave((48, 48))[0] * (1 + (spectra.fields(1, (48, 48), 1)[0] > 0))
    clean = field * np.exp((0.4j - 0.1) * np.arange(10))[:, None, None]
    image = noisy(clean.real, 25) + 1j * noisy(clean.imag, 25, seed=2)
    image[3, 5, 5] = np.nan
    together, apart = (td.denoise(image, axes="CYX", couple_channels=each) for each in (None, False))
    assert np.isnan(together).sum() == np.isnan(apart).sum() == 1
    assert error(together, clean) < 0.6 * error(apart, clean)


def test_what_cannot_hold_complex_pixels_says_so():
    image = wave((32, 32))[1]
    with pytest.raises(ValueError, match="complex64"):
        td.denoise(image, dtype="uint16")
    with pytest.raises(ValueError, match="for real pixels"):
        td.denoise(image, td.calibrate(image.real))
    with pytest.raises(TypeError, match="only denoising takes complex"):
        td.magnify(image, 2)


@pytest.mark.parametrize("strength", [0, 0.5, 1])
def test_error_bars_cover_a_basis(strength):
    clean = np.concatenate([scene(20, (96, 96)) / 4, spectra.markers(1)])
    image = counted(clean).astype(np.float32)
    image[3, 4, 5] = np.nan
    recipe = td.calibrate(image, axes="CYX", strength=strength)
    bars = td.uncertainty(image, recipe)
    np.testing.assert_array_equal(np.isnan(bars), np.isnan(image))
    assert 0.84 < np.mean(np.abs(td.denoise(image, recipe) - clean) < 1.645 * bars) < 0.96


def test_error_bars_of_complex_pixels_are_distances():
    clean, image = wave()
    bars = td.uncertainty(image)
    assert bars.dtype == np.float32
    parts = td.uncertainty(np.stack([image.real, image.imag]), axes="CYX", couple_channels=True, noise=25)
    assert error(bars, 0) == pytest.approx(error(np.hypot(*parts), 0), rel=0.15)
    assert np.mean(np.abs(td.denoise(image) - clean) < 1.645 * bars) > 0.85

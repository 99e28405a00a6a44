"""An integer result keeps the photons of a dim image, and any other is plainly rounded."""

import dask.array as da
import numpy as np
import pytest
import spectra

import napari_tensordiff as td


@pytest.mark.parametrize("background", [0.1, 0.3, 0.6, 1.4])
@pytest.mark.parametrize("offset", [0, 100])
def test_a_dim_background_keeps_its_photons(background, offset):
    clean = np.full((128, 128), background)
    clean[90:110, 90:110] += 8
    counts = spectra.counted(clean)
    result = td.denoise(counts + offset, dtype="same").astype(int) - offset
    assert result[:80].sum() == pytest.approx(int(counts[:80].sum()), rel=0.03)
    squares = result[:64].reshape(4, 16, 8, 16).mean(axis=(1, 3))
    assert np.abs(squares - background).max() < 0.2 * np.sqrt(background)


def test_chunks_and_padding_change_nothing():
    counts = spectra.counted(np.full((2, 60, 400), 2.6)) + 10
    counts[:, :, :40] = 0
    whole = td.denoise(counts, axes="CYX", dtype="same")
    lazy = td.denoise(da.from_array(counts, (1, 60, 133)), axes="CYX", dtype="same").compute()
    assert np.mean(whole != lazy) < 1e-3
    assert not whole[:, :, :40].any()
    np.testing.assert_array_equal(td.denoise(counts, axes="CYX", dtype="same", strength=0), counts)


@pytest.mark.parametrize("sigma", [5, 15])
def test_other_images_are_rounded(sigma):
    image = spectra.noisy(spectra.scene(1)[0] + 40, sigma).astype(np.uint8)
    np.testing.assert_array_equal(td.denoise(image, dtype="same"), np.rint(td.denoise(image)))

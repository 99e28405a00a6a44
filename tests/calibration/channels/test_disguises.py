"""Dyes that were saved as RGB, and phases that were saved as intensities."""

import numpy as np
import pytest
import reference as ref
import spectra
from spectra import counted, error, noisy

import napari_tensordiff as td

RED, GREEN = counted(10 * spectra.markers(2, (64, 64), height=4) + 10).astype(np.uint8)
BLACK = 0 * RED


@pytest.mark.parametrize(
    "colours",
    [
        (RED, GREEN, BLACK),
        (BLACK, GREEN, BLACK),
        (RED, BLACK + 255, GREEN),
        (RED, GREEN, RED),
        (RED, BLACK, BLACK + 9, BLACK + 255),
    ],
    ids=["two dyes", "one", "saturated", "magenta", "constant with alpha"],
)
def test_dyes_are_denoised_as_channels_would_be(colours, caplog):
    image = np.stack(colours, axis=-1)
    result = td.denoise(image, td.Recipe.from_json(td.calibrate(image, axes="YXS").to_json()))
    assert not caplog.records
    np.testing.assert_array_equal(result, td.denoise(image, axes="YXC", couple_channels=False))


@pytest.mark.parametrize("noise", [None, 10])
def test_grey_as_rgb_is_denoised_as_grey(noise):
    clean = spectra.scene(1)[0]
    result = td.denoise(np.stack([noisy(clean)] * 3, axis=-1), axes="YXS", noise=noise)
    assert np.ptp(result, axis=-1).max() < 1e-4
    assert error(result[..., 0], clean) < 1.03 * error(td.denoise(noisy(clean), noise=noise), clean)


@pytest.mark.parametrize("scale", [1, 4096 / np.pi])
def test_a_wrapped_phase_gets_a_warning(scale, caplog):
    td.calibrate(scale * np.angle(np.exp(1j * noisy(4 * spectra.fields(1, (128, 128), 10)[0], 0.2))))
    assert "Denoise the complex image" in caplog.text


def test_other_images_get_none(caplog):
    stripes = 255.0 * (np.indices((96, 96)).sum(axis=0) // 6 % 2)
    salted = np.choose(
        np.random.default_rng(0).choice(3, (96, 96), p=[0.8, 0.1, 0.1]), [ref.phantom((96, 96)), 0, 255]
    )
    for image in stripes, noisy(stripes, 3), salted, np.random.default_rng(0).random((96, 96)), RED:
        td.calibrate(image)
    assert "phase" not in caplog.text

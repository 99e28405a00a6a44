import numpy as np
import pytest

from napari_tensordiff.tasks import samples


@pytest.mark.parametrize("sample", [samples.colour_image, samples.fluorescence_volume, samples.xray_sequence])
def test_a_sample_is_its_clean_picture_with_repeatable_noise(sample):
    noisy, clean = sample(), sample(noisy=False)
    np.testing.assert_array_equal(noisy.pixels, sample().pixels)
    noise = noisy.pixels.astype(float) - clean.pixels
    assert 0.2 < noise.std() / clean.pixels.std() < 1
    assert abs(noise.mean()) < 0.02 * noise.std()
    assert abs(np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1]) < 0.02

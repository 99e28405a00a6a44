"""The noise estimate, and what must not fool it."""

import io

import numpy as np
import pytest
import reference as ref
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

import napari_tensordiff as td

CLEAN = ref.phantom((320, 320))


def measured(image, **options):
    return td.calibrate(image, "tv", **options).settings[0].noise[0]


def correlated(shape, width):
    noise = gaussian_filter(np.random.default_rng(3).standard_normal(shape), width)
    return noise / noise.std()


@pytest.mark.parametrize("sigma", [1, 5, 50])
def test_white_noise(sigma):
    noise = measured(ref.noisy(CLEAN, sigma))
    assert (noise.gain, noise.correlation) == (0, ())
    assert noise.sigma == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize("texture", [data.gravel, data.brick, data.camera])
def test_texture(texture):
    noise = measured(ref.noisy(texture(), 10))
    assert np.sqrt(noise.variance(texture()).mean()) == pytest.approx(10, rel=0.12)
    assert noise.correlation == ()


@pytest.mark.parametrize("shape", [(320, 320), (30, 90, 90)])
@pytest.mark.parametrize(("gain", "read"), [(3, 4), (40, 0)])
def test_photon_noise(shape, gain, read):
    clean = ref.phantom(shape)
    image = ref.noisy(gain * np.random.default_rng(0).poisson(clean / gain), read) + 500
    levels = np.array([50, 120, 200])
    np.testing.assert_allclose(measured(image).variance(levels + 500), gain * levels + read**2, rtol=0.2)


def test_clipped_and_saturated_pixels():
    noise = measured(np.clip(ref.noisy(CLEAN, 15), 35, 190))
    assert np.sqrt(noise.variance(120)) == pytest.approx(15, rel=0.08)


@pytest.mark.parametrize("fill", [0, 100, np.nan])
def test_a_masked_background(fill):
    inside = np.hypot(*(np.indices(CLEAN.shape) - 150)) < 90
    noise = measured(np.where(inside, ref.noisy(CLEAN, 8), fill))
    assert np.sqrt(noise.variance(120)) == pytest.approx(8, rel=0.08)


def test_scattered_holes():
    holes = np.random.default_rng(5).random(CLEAN.shape) < 0.05
    assert measured(np.where(holes, np.nan, ref.noisy(CLEAN, 20))).sigma == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("sigma", [0.4, 0.8, 2])
def test_noise_near_one_grey_level(sigma):
    image = ref.noisy(CLEAN, sigma).round()
    assert measured(image).sigma == pytest.approx(ref.rms(image - CLEAN), rel=0.12)


@pytest.mark.parametrize("widths", [(0.5, 0.5), (0.8, 0.8), (1.3, 1.3), (0, 1), (1, 0.7, 0.7)])
def test_correlated_noise(widths, caplog):
    clean = CLEAN if len(widths) == 2 else ref.phantom((40, 90, 90))
    field = correlated(clean.shape, widths)
    # Edges as sharp as a pixel, in nearly every block, leave the level in doubt. Much of it must still go.
    assert ref.rms(td.denoise(clean + 10 * field) - clean) < 7.5
    caplog.clear()
    noise = measured(gaussian_filter(clean, 1) + 10 * field)
    least = 4 if "hardly be told from detail" in caplog.text else 7.5  # a low reading must be announced
    assert least < np.sqrt(noise.variance(120)) < 12.5
    neighbours = [np.mean(field * np.roll(field, 1, axis)) for axis in range(field.ndim)]
    np.testing.assert_allclose(noise.correlation, neighbours, atol=0.2)


def test_noise_that_varies_from_place_to_place_is_not_read_from_the_quietest():
    deviation = np.linspace(3, 20, 320)[:, None]
    assert 8 < measured(ref.noisy(gaussian_filter(CLEAN, 8), deviation)).sigma < 15


def test_noise_that_jpeg_has_smoothed():
    clean, file = gaussian_filter(CLEAN, 6), io.BytesIO()
    Image.fromarray(ref.noisy(clean, 5).round().astype(np.uint8)).save(file, "JPEG", quality=45)
    image = np.asarray(Image.open(file))
    assert np.sqrt(measured(image).variance(120)) == pytest.approx(ref.rms(image - clean), rel=0.35)


def test_each_channel_has_its_own():
    recipe = td.calibrate(
        np.stack([ref.noisy(CLEAN, 3), ref.noisy(100 * CLEAN, 2000), 0 * CLEAN]), axes="CYX"
    )
    assert [setting.noise[0].sigma for setting in recipe.settings] == pytest.approx([3, 2000, 0], rel=0.05)


def test_given_noise_overrides_the_estimate():
    image, camera = ref.noisy(CLEAN, 10), td.Noise(2, gain=0.5, offset=10)
    assert measured(image, noise=30).sigma == 30
    assert measured(image, noise=camera) == camera
    for method in "auto", "tensor-tv":
        assert 0.3 < ref.rms(td.denoise(image, method, noise=3) - image) < 3.7
    np.testing.assert_array_equal(td.denoise(image, noise=0), image.astype(np.float32))
    pair = td.calibrate(np.stack([image, image]), axes="CYX", noise=np.array([4, 9]))
    assert [setting.noise[0].sigma for setting in pair.settings] == [4, 9]


@pytest.mark.parametrize("mark", [2**16 - 1, 2**24 - 1, 2**32 - 1])
@pytest.mark.parametrize("where", [np.s_[9, 9], np.s_[:, :10]], ids=["pixel", "band"])
def test_marks_for_bad_pixels(mark, where):
    counts = np.random.default_rng(0).poisson(5, (256, 256)).astype(np.uint32)
    counts[where] = mark
    assert ref.rms(td.denoise(counts)[40:, 40:] - 5) < 0.3


@pytest.mark.parametrize("width", [0.6, 0.8])
def test_correlated_noise_in_an_empty_scene(width):
    assert measured(100 + 10 * correlated((256, 256), width)).sigma == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("size", [64, 256])
@pytest.mark.parametrize("seed", range(3))
def test_photons_in_spots_on_an_empty_background(size, seed):
    random = np.random.default_rng(seed)
    spots = gaussian_filter(1.0 * (random.random((size, size)) < 1 / 300), 1.5)
    assert measured(3 * random.poisson(50 * spots / spots.max())).variance(60) == pytest.approx(180, rel=0.3)


@pytest.mark.parametrize(
    ("drawing", "blur"),
    [(data.checkerboard(), 0), (data.horse(), 1), (np.random.default_rng(0).random((256, 256)) < 0.003, 0.5)],
    ids=["checkerboard", "horse", "dots"],
)
def test_soft_edges_of_a_clean_drawing(drawing, blur):
    image = gaussian_filter(1.0 * drawing, blur)
    image = np.round(255 * image / image.max())
    assert np.abs(td.denoise(image) - image).max() < 2

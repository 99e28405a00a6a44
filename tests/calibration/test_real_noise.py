"""Noise as instruments make it. The rival is the Gaussian blur that is best for the clean image."""

import numpy as np
import pytest
import reference as ref
from scipy import ndimage, signal

import napari_tensordiff as td


@pytest.fixture
def random():
    return np.random.default_rng(7)


def cloud(shape, width, seed=3):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width)
    return field / field.std()


def bodies(shape, blur):
    return ndimage.gaussian_filter(1.0 * (cloud(shape, 4.5) > 0.4), blur)


def over_blur(noisy, clean, method="auto", part=np.s_[:]):
    """In decibels."""
    blurs = (ndimage.gaussian_filter(noisy.astype(float), width) for width in (0.7, 1, 1.4, 2, 2.8, 4))
    best = min(ref.rms((blur - clean)[part]) for blur in blurs)
    return 20 * np.log10(best / ref.rms((td.denoise(noisy, method) - clean)[part]))


@pytest.mark.parametrize(
    ("shape", "within_planes", "sigma"),
    [((32, 72, 72), False, 1), ((32, 72, 72), True, 0.2), ((256, 256), True, 0.4)],
)
def test_noise_with_a_sharp_cut_off(random, shape, within_planes, sigma):
    k = np.abs(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    band = k[-2:].max(axis=0) < 0.25 if within_planes else np.linalg.norm(k, axis=0) < 0.25
    noise, clean = np.fft.ifftn(np.fft.fftn(random.standard_normal(shape)) * band).real, bodies(shape, 2)
    assert over_blur(clean + sigma * noise / noise.std(), clean) > -1


@pytest.mark.parametrize("method", ["auto", "tensor-tv"])
def test_a_detectors_tail_along_scan_lines(random, method):
    clean = 2 + 8 * bodies((256, 256), 1.5)
    noisy, clean = (signal.lfilter([0.4], [1, -0.6], image) for image in (random.poisson(clean), clean))
    assert over_blur(noisy, clean, method) > 0
    rows, columns = td.calibrate(noisy).settings[0].noise[0].correlation
    assert (rows, columns) == pytest.approx((0, 0.6), abs=0.15)


@pytest.mark.parametrize("method", ["auto", "tensor-tv"])
def test_log_compressed_speckle_leaves_no_specks(random, method):
    clean = 2 * bodies((256, 256), 1.5) - np.euler_gamma
    noisy = clean + np.log(random.exponential(size=clean.shape)) + np.euler_gamma
    assert over_blur(noisy, clean, method) > (0 if method == "auto" else -1)
    result = td.denoise(noisy)
    assert np.abs(result - ndimage.median_filter(result, 3)).max() < 1


def test_noise_that_is_stronger_in_the_centre(random):
    clean = 100 + 30 * bodies((256, 256), 1)
    radius = np.hypot(*(np.indices(clean.shape) - 128))
    noisy = clean + (4 + 10 * np.exp(-((radius / 60) ** 2))) * random.standard_normal(clean.shape)
    assert over_blur(noisy, clean, part=radius < 40) > -1
    assert over_blur(noisy, clean) > 0.5
    assert over_blur(noisy, clean, part=radius > 110) > 0


def test_noise_that_grows_with_depth(random):
    clean, light = 6 + 18 * bodies((30, 72, 72), 1.4), np.geomspace(1, 0.1, 30)[:, None, None]
    noisy = random.poisson(clean * light) / light
    assert over_blur(noisy, clean) > 0
    assert over_blur(noisy, clean, part=np.s_[-5:]) > -0.5


@pytest.mark.parametrize("kind", ["rows", "ripple"])
def test_patterns_of_the_electronics(random, kind):
    clean, (y, x) = 100 + 12 * cloud((256, 256), 4), np.indices((256, 256))
    pattern = random.normal(0, 5, (256, 1)) if kind == "rows" else 6 * np.cos(0.5 * y - 1.4 * x)
    assert over_blur(clean + pattern + random.normal(0, 9, clean.shape), clean) > -0.5


def test_a_mostly_clipped_image(random, caplog):
    scene = 60 * bodies((256, 256), 2) ** 4 - 12
    exposures = np.maximum(scene + random.normal(0, 10, (60, *scene.shape)), 0)
    assert np.mean(exposures == 0) > 0.6
    assert over_blur(exposures[0], exposures[1:].mean(axis=0)) > 0
    assert "no noise" not in caplog.text


def test_the_noise_of_a_magnitude_image_is_read_in_the_tissue(random):
    head = np.broadcast_to(np.hypot(*(np.indices((96, 96)) - 47.5)) < 38, (24, 96, 96))
    clean = head * (70 + 8 * cloud(head.shape, 1.2))
    noisy = np.abs(clean + random.normal(0, 5, head.shape) + 1j * random.normal(0, 5, head.shape))
    assert np.sqrt(td.calibrate(noisy).settings[0].noise[0].variance(70)) == pytest.approx(5, rel=0.15)
    errors = [ref.rms((td.denoise(noisy, noise=noise) - clean)[head]) for noise in (None, 5)]
    assert errors[0] < 1.1 * errors[1]


def test_a_small_specimen_in_a_large_field_keeps_its_detail(random):
    clean, where = np.full((1500, 1500), 100.0), np.s_[900:1100, 250:450]
    clean[where] = 140 + 10 * cloud((200, 200), 2.5)
    noisy = clean + random.normal(0, 10, clean.shape)
    in_field, alone = (
        result - clean[where] for result in (td.denoise(noisy)[where], td.denoise(noisy[where]))
    )
    assert ref.rms(in_field[12:-12, 12:-12]) < 1.3 * ref.rms(alone[12:-12, 12:-12])


@pytest.mark.parametrize("width", [1.0, 1.3])
def test_dim_spots_keep_their_flux(random, width):
    y, x = np.indices((320, 320)) % 32 - 15.7
    clean, radius = 20 + 25 * np.exp(-(y**2 + x**2) / (2 * width**2)), np.hypot(y, x)

    def flux(image):
        return image[radius < 4].mean() - image[(radius > 7) & (radius < 12)].mean()

    counts = random.poisson(clean)
    assert flux(td.denoise(counts)) > 0.88 * flux(counts)

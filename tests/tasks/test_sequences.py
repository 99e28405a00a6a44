"""`temporal=True`, and sequences whose noise changes."""

import dask.array as da
import numpy as np
import pytest
import reference as ref
from scipy import ndimage, signal
from skimage import data

import napari_tensordiff as td
from napari_tensordiff.calibration.motion.sequence import bounded_noise, changing_noise

PHOTO = data.camera().astype(np.float32)
TIME = np.arange(20).reshape(-1, 1, 1, 1)
Y, X = np.indices((96, 96))


def filmed(shifts):
    return np.array([ndimage.map_coordinates(PHOTO, np.add([Y + 110, X + 200], each)) for each in shifts])


def gain(clean, noisy, axes="TYX", **options):
    """Of time over frame by frame, in decibels."""
    alone, along = (
        ref.rms(td.denoise(noisy, axes=axes, temporal=t, **options) - clean) for t in (False, True)
    )
    return 20 * np.log10(alone / along)


@pytest.mark.parametrize(
    ("shifts", "least"),
    [
        (0 * TIME, 5.5),
        (TIME * np.reshape([1.3, 2.7], (2, 1, 1)), 4),
        (np.random.default_rng(0).normal(0, 3, (20, 2, 1, 1)), 3.5),
        (TIME % 2 * np.reshape([9.3, -11.8], (2, 1, 1)), 3),
        (8 * np.sin(TIME / 2.5) * np.array([np.sin(X / 50), np.cos(Y / 45)]), 1),
    ],
    ids=["still", "drift", "jitter", "jumps", "beat"],
)
def test_it_follows_the_motion(shifts, least):
    clean = filmed(shifts)
    assert gain(clean, ref.noisy(clean, 20)) > least


@pytest.mark.parametrize("method", ["tensor-tv", "beltrami", "trace"])
def test_the_named_models_follow_it_too(method):
    clean = filmed(TIME[:12] * np.reshape([1.3, 2.7], (2, 1, 1)))
    assert gain(clean, ref.noisy(clean, 20), method=method) > 3


def test_unrelated_frames_lose_next_to_nothing():
    """Those of the empty sky do match, and get back a little noise as events."""
    clean = filmed(
        np.random.default_rng(1).permutation(
            [(a, b) for a in (-100, 0, 100, 200) for b in (-190, -90, 10, 110)]
        )[..., None, None]
    )
    assert gain(clean, ref.noisy(clean, 20)) > -0.25


def lagging(noise, share):
    return signal.lfilter([np.sqrt(1 - share**2)], [1, -share], noise, axis=0)[-20:]


@pytest.mark.parametrize(
    ("common", "least"),
    [
        (lambda noise: noise[:1].repeat(20, axis=0), -0.2),
        (lambda noise: noise[:10].repeat(2, axis=0), 4),
        (lambda noise: lagging(noise, 0.5), 3.5),
        (lambda noise: 0.77 * noise[-1] + 0.63 * noise[:20], 0.3),
    ],
    ids=["frozen", "each frame twice", "lag", "fixed pattern"],
)
def test_noise_that_frames_have_in_common_is_not_taken_for_picture(common, least):
    clean = filmed(0 * TIME)
    assert gain(clean, clean + common(np.random.default_rng(0).normal(0, 20, (30, 96, 96)))) > least


@pytest.mark.parametrize("share", [0.35, 0.5, 0.7])
@pytest.mark.parametrize("told", [18.5, 24])
def test_a_lag_does_not_hide_that_the_noise_was_misjudged(share, told):
    noisy = filmed(0 * TIME) + lagging(np.random.default_rng(0).normal(0, 20, (40, 96, 96)), share)
    [setting] = td.calibrate(noisy, axes="TYX", temporal=True, noise=told).settings
    assert setting.frames.grain[0] == pytest.approx((20 / told) ** 2, rel=0.1)


def test_frames_in_which_few_pixels_have_a_photon():
    clean = filmed(0 * TIME) / 10_000
    assert gain(clean, np.random.default_rng(0).poisson(clean)) > 0


def test_nothing_crosses_a_cut():
    clean = filmed(150 * (TIME >= 10))
    error = td.denoise(ref.noisy(clean, 20), axes="TYX", temporal=True) - clean
    assert ref.rms(error[9:11]) < 1.25 * ref.rms(error[[0, -1]])


@pytest.mark.parametrize("axes", ["TZYX", "TYXS", "TCYX"])
def test_volumes_and_channels(axes):
    scene = (
        ndimage.gaussian_filter(ref.phantom((16, 48, 48)), 0.7)
        if "Z" in axes
        else data.astronaut()[80:144, 180:244]
    )
    clean = np.stack([np.moveaxis(scene, -1, 0) if "C" in axes else scene] * 12)
    assert gain(clean, ref.noisy(clean, 20), axes) > 3


def test_a_volume_that_drifts():
    scene = ndimage.gaussian_filter(ref.phantom((36, 70, 70)), 0.7)
    clean = np.array([scene[t : t + 24, 2 * t : 2 * t + 48, 20 - t : 68 - t] for t in range(9)])
    assert gain(clean, ref.noisy(clean, 25), "TZYX") > 1.5


def test_a_flash_of_one_frame_survives_without_a_ghost():
    cell, flash = np.hypot(Y - 40, X - 50) < 6, np.arange(120) % 10 == 5
    ground = 18 + 20 * cell + 14 * ndimage.gaussian_filter(ref.noisy(0 * Y, 1), 2)
    movie = np.random.default_rng(0).poisson(ground * (1 + 0.1 * cell * flash[:, None, None]))
    raw, trace = (
        each[:, cell].mean(axis=1) - ground[cell].mean()
        for each in (movie, td.denoise(movie, axes="TYX", temporal=True))
    )
    assert trace[flash].mean() > 0.8 * raw[flash].mean()
    assert trace[~flash].std() < 0.6 * raw[~flash].std()
    assert abs(trace[np.roll(flash, 1) | np.roll(flash, -1)].mean()) < 0.08 * raw[flash].mean()


def test_a_flash_in_a_volume_survives():
    z, y, x = np.indices((18, 40, 40))
    cell, flash = np.hypot(z - 9, np.hypot(y - 20, x - 23)) < 5, np.arange(14) % 7 == 3
    movie = ref.noisy(20 + cell * (20 + 6 * flash.reshape(-1, 1, 1, 1)), 6)
    raw, trace = (
        each[:, cell].mean(axis=1) for each in (movie, td.denoise(movie, axes="TZYX", temporal=True))
    )
    kept = (trace[flash].mean() - trace[~flash].mean()) / (raw[flash].mean() - raw[~flash].mean())
    assert 0.75 < kept < 1.15


@pytest.mark.parametrize("contrast", [0.2, 0.35, 0.6])
def test_a_moving_wire_keeps_the_contrast_of_single_frames(contrast):
    time = TIME[:, 0]
    wire = np.clip(1.5 - np.abs(X - 48 - 25 * np.sin(time / 2.2) - 8 * np.sin(Y / 25 + time / 3)), 0, 1)
    movie = np.random.default_rng(0).poisson(30 * (1 - contrast * wire))
    alone, along = (1 - td.denoise(movie, axes="TYX", temporal=t) / 30 for t in (False, True))
    assert np.average(along, weights=wire) > np.average(alone, weights=wire)
    before = np.roll(wire, 1, axis=0) * ~ndimage.binary_dilation(wire > 0, np.ones((1, 1, 9)))
    assert abs(np.average(along, weights=before)) < 0.06 * contrast


@pytest.mark.parametrize("method", ["auto", "tensor-tv"])
@pytest.mark.parametrize("temporal", [False, True])
def test_the_noise_may_change_from_frame_to_frame(method, temporal):
    clean, sigma = filmed(0 * TIME[:12]), np.repeat([6, 24], 6)[:, None, None]
    noisy = ref.noisy(clean, sigma)
    result = td.denoise(noisy, method, axes="TYX", temporal=temporal)
    for part in np.s_[:6], np.s_[6:]:
        apart = td.denoise(noisy[part], method, axes="TYX", temporal=temporal)
        assert ref.rms((result - clean)[part]) < 1.15 * ref.rms(apart - clean[part])


def test_bleaching_and_flicker_keep_each_frames_brightness():
    light = np.exp(-TIME[:, 0] / 15) * (1 + 0.05 * (-1.0) ** TIME[:, 0])
    clean = (5 + filmed(0 * TIME) / 5) * light
    movie = np.random.default_rng(0).poisson(clean)
    assert gain(clean, movie) > 4
    result = td.denoise(movie, axes="TYX", temporal=True)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), movie.mean(axis=(1, 2)), rtol=1e-4)


def test_chunks_units_and_holes():
    noisy = ref.noisy(filmed(6 * np.sin(np.arange(85) / 5).reshape(-1, 1, 1, 1))[:, :40, :44], 15).astype(
        "f4"
    )
    noisy[30, 5:9, 5:9], noisy[:, 20, 20], noisy[50] = np.nan, np.inf, np.nan
    recipe = td.calibrate(noisy, axes="TYX", temporal=True)
    whole = td.denoise(noisy, recipe, workers=1)
    np.testing.assert_array_equal(whole[~np.isfinite(noisy)], noisy[~np.isfinite(noisy)])
    assert np.isfinite(whole[np.isfinite(noisy)]).all()
    lazy = td.denoise(da.from_array(noisy, (7, 16, 16)), recipe)
    assert max(len(layer) for name, layer in lazy.dask.layers.items() if name.startswith("tensordiff")) > 1
    np.testing.assert_allclose(lazy, whole, atol=1e-3)
    scaled = td.denoise(1e-6 * noisy[:12].astype(float) + 3, axes="TYX", temporal=True, dtype="f8")
    known = np.isfinite(noisy[:12])
    assert (
        ref.rms(1e6 * (scaled[known] - 3) - td.denoise(noisy[:12], axes="TYX", temporal=True)[known]) < 0.05
    )


def test_threads_that_share_a_stretch_of_frames_give_what_one_does():
    noisy = ref.noisy(filmed(np.arange(45).reshape(-1, 1, 1, 1) * np.reshape([0.7, -1.2], (2, 1, 1))), 20)
    recipe = td.calibrate(noisy, axes="TYX", temporal=True)
    alone = td.denoise(noisy, recipe, workers=1)
    for workers in 3, 8:
        np.testing.assert_array_equal(td.denoise(noisy, recipe, workers=workers), alone)


def test_a_narrow_halo_only_gives_fewer_neighbours():
    clean = filmed(0 * TIME)[:, :32, :32]
    recipe = td.calibrate(noisy := ref.noisy(clean, 20), axes="TYX", temporal=True)
    narrow = td.denoise(da.from_array(noisy, (4, 32, 32)), recipe, halo=1).compute()
    assert ref.rms(td.denoise(noisy, recipe) - clean) < ref.rms(narrow - clean) < 10


def test_strength_is_monotonic():
    noisy = ref.noisy(filmed(0 * TIME[:6]), 20).astype("f4")
    recipe = td.calibrate(noisy, axes="TYX", temporal=True)
    removed = [ref.rms(td.denoise(noisy, recipe, strength=s) - noisy) for s in (0, 0.3, 1, 3, 30)]
    assert removed[0] == 0
    assert np.all(np.diff(removed) > 0)


@pytest.mark.parametrize("shape", [(2, 5, 3), (3, 1, 40), (2, 2, 9, 9), (4, 33, 17)])
def test_tiny_sequences(shape):
    noisy = ref.noisy(np.zeros(shape), 1)
    assert td.denoise(noisy, axes="T" + "ZYX"[4 - len(shape) :], temporal=True).std() <= 1.01 * noisy.std()


def test_a_coarse_mottle_is_read_from_the_differences_between_frames():
    scene = np.array([ndimage.gaussian_filter(PHOTO[100:228, 200:328], 3)] * 4)
    mottle = ndimage.gaussian_filter(ref.noisy(0 * scene, 1), (0, 1.3, 1.3))
    noise = changing_noise(scene + 3 * mottle / mottle.std(), (1, 1))
    assert (noise.sigma, *noise.correlation) == pytest.approx((3, 0.86, 0.86), rel=0.12)
    assert changing_noise(filmed(3 * TIME[:4]), (1, 1)).sigma == 0


def test_fine_anatomy_in_small_frames_is_not_taken_for_noise():
    fields = ndimage.gaussian_filter(ref.noisy(np.zeros((9, 64, 64)), 1), (0, 0.8, 0.8))
    anatomy, noise = 200 + 12 * fields[0] / fields.std(), 10 * fields[1:] / fields.std()
    found = td.calibrate(anatomy + noise, axes="TYX").settings[0].noise[0]
    assert np.sqrt(found.variance(200)) == pytest.approx(10, rel=0.12)
    assert bounded_noise(td.Noise(11), anatomy + noise) is None
    assert bounded_noise(td.Noise(11), np.stack([anatomy] * 4)) is None

"""The error bars of `uncertainty`."""

import dask.array as da
import numpy as np
import pytest
import reference as ref
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td
from napari_tensordiff.calibration.setting import Setting
from napari_tensordiff.solver.uncertainty import predictor
from napari_tensordiff.tasks.uncertainty import why_uncalibrated


def scene(shape, seed=0):
    """Textured bodies on a flat ground."""
    random = np.random.default_rng(seed)
    bodies, texture = (gaussian_filter(random.normal(size=shape), width) for width in (6, 1.2))
    return 30 + gaussian_filter(1.0 * (bodies > 0), 1) * (100 + 20 * texture / texture.std()).clip(0)


def exposed(clean, kind="white"):
    random = np.random.default_rng(1)
    if kind == "photons":
        return np.float32(3 * random.poisson(clean / 3))
    field = gaussian_filter(random.normal(size=clean.shape), 0.6 * (kind == "correlated"))
    return np.float32(clean + 15 * field / field.std())


def held(noisy, clean, **options):
    errors = np.abs(td.denoise(noisy, **options) - clean)
    return np.mean(errors < 1.645 * td.uncertainty(noisy, **options))


@pytest.mark.parametrize("kind", ["white", "photons", "correlated"])
@pytest.mark.parametrize("shape", [(200, 201), (31, 64, 64)])
def test_nine_in_ten_errors_lie_within_the_interval(shape, kind):
    clean = scene(shape)
    assert 0.83 < held(exposed(clean, kind), clean) < 0.97


@pytest.mark.parametrize("options", [{"strength": 0}, {"strength": 0.5}, {"strength": 3}, {"noise": 15}])
def test_the_bars_follow_the_strength_and_a_given_noise(options):
    clean = scene((160, 160))
    assert 0.83 < held(exposed(clean), clean, **options) < 0.97


@pytest.mark.parametrize(
    ("axes", "options"),
    [("YXS", {}), ("YXC", {}), ("YXC", {"couple_channels": True}), ("YXZ", {"spacing": (1, 1, 20)})],
)
def test_colours_channels_and_distant_planes_have_bars(axes, options):
    clean = np.stack([scene((128, 128)) * gain for gain in (1, 0.7, 0.4)], -1)
    assert 0.83 < held(exposed(clean), clean, axes=axes, **options) < 0.98


def test_following_the_motion_narrows_the_bars():
    clean = np.array([scene((96, 96))] * 9)
    noisy = exposed(clean)
    alone, along = (td.uncertainty(noisy, axes="TYX", temporal=each) for each in (False, True))
    assert along.mean() < 0.7 * alone.mean()
    assert 0.83 < held(noisy, clean, axes="TYX", temporal=True) < 0.99


def test_wide_bars_mark_large_errors():
    clean = scene((200, 200))
    noisy = exposed(clean)
    errors = (td.denoise(noisy) - clean).ravel()[np.argsort(td.uncertainty(noisy), None)]
    assert ref.rms(errors[-4000:]) > 3 * ref.rms(errors[:4000])


@pytest.mark.parametrize(("shape", "chunks"), [((301, 260), (101, 133)), ((9, 150, 41), (5, 75, 41))])
def test_lazy_blocks_and_boxes_leave_no_seam(shape, chunks, monkeypatch):
    noisy = exposed(scene(shape), "photons")
    whole = td.uncertainty(noisy, workers=1)
    lazy = td.uncertainty(da.from_array(noisy, chunks))
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), whole, atol=1e-4 * np.ptp(noisy))
    monkeypatch.setattr(predictor, "_BOXES", {False: (1, 45, 77), True: (3, 37, 25)})
    np.testing.assert_allclose(td.uncertainty(noisy, workers=1), whole, rtol=1e-4)


def test_the_bars_are_in_the_units_of_the_image():
    noisy = exposed(scene((100, 100))).astype(float)
    np.testing.assert_allclose(td.uncertainty(1e-8 * noisy + 1e-5), 1e-8 * td.uncertainty(noisy), rtol=0.01)


def test_holes_have_no_bar_padding_has_no_error_and_a_hot_pixel_is_as_wrong_as_it_stands_out():
    noisy = exposed(scene((128, 128)))
    noisy[:20], noisy[60, 60], noisy[70, 70], noisy[40::9, 100] = 0, np.nan, np.inf, 5000
    bars = td.uncertainty(noisy)
    np.testing.assert_array_equal(np.isnan(bars), ~np.isfinite(noisy))
    assert not bars[:20].any()
    assert (bars[40::9, 100] > 4500).all()
    assert 0 < np.nanmin(bars[20:]) < np.nanmax(bars[20:, :99]) < 25


@pytest.mark.parametrize("shape", [(1, 1), (32, 1), (3, 5), (2, 9, 9)])
def test_tiny_and_constant_images_keep_their_shape(shape):
    assert not td.uncertainty(np.ones(shape)).any()
    bars = td.uncertainty(exposed(np.full(shape, 50.0), "photons"), noise=12)
    assert bars.shape == shape
    assert (bars > 0).all()


def test_it_refuses_what_it_is_not_calibrated_for():
    noisy = exposed(scene((64, 64)))
    with pytest.raises(ValueError, match="only for the default method, not for 'tensor-tv'"):
        td.uncertainty(noisy, "tensor-tv")
    with pytest.raises(ValueError, match="strength of 4, not 8"):
        td.uncertainty(noisy, td.calibrate(noisy, strength=4), strength=2)
    named = td.Recipe((Setting(td.TensorTV(), 1, (td.Noise(1),), 1),))
    assert "Tensor TV" in why_uncalibrated(named)

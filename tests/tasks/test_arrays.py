"""Arrays as users bring them."""

import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference as ref

import napari_tensordiff as td
from napari_tensordiff.solver.pde import diffusion

MODEL = td.TensorTV(0.5, 2.0)
IMAGE = np.clip(ref.noisy(ref.phantom((96, 100)), 10), 0, 255).round().astype(np.uint8)
VERBS = pytest.mark.parametrize(
    "verb",
    [td.denoise, lambda image, **options: td.diffuse(image, MODEL, 5, **options)],
    ids=["denoise", "diffuse"],
)


@pytest.mark.parametrize("method", ["auto", "tensor-tv", "beltrami", "trace"])
@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [("u2", 257, 0), ("i2", 1, -1024), ("f4", 1e-8, 0), ("f4", 1e22, 0), ("f8", -3, 7), ("f8", 1, 1e9)],
)
def test_the_same_picture_in_any_units(method, dtype, gain, offset):
    converted = (IMAGE.astype(float) * gain + offset).astype(dtype)
    result = td.denoise(converted, method, dtype="float64")
    np.testing.assert_allclose((result - offset) / gain, td.denoise(IMAGE, method), atol=0.02)


@VERBS
def test_memory_order_does_not_matter_and_the_input_stays(verb):
    image = IMAGE.astype(np.float32)
    expected = verb(image)
    assert expected.dtype == np.float32
    np.testing.assert_array_equal(image, IMAGE)
    for odd in image.astype(">f4"), image.astype("f2"), np.asfortranarray(image), image.tolist():
        np.testing.assert_array_equal(verb(odd), expected)


@VERBS
@pytest.mark.parametrize(
    ("image", "options", "name"),
    [
        (np.ones((8, 8), complex), {"dtype": "float32"}, "complex"),
        (np.ones((8, 8), object), {}, "image"),
        (np.ones((0, 8)), {}, "image"),
        (np.ones(8), {}, "image"),
        ("stack.tif", {}, "open_image"),
        (np.ones((8, 8)), {"spacing": (1, 0)}, "spacing"),
        (np.ones((8, 8)), {"spacing": (1, -2)}, "spacing"),
        (np.ones((8, 8)), {"spacing": (1, np.nan)}, "spacing"),
        (np.ones((8, 8)), {"spacing": (1, 1, 1)}, "spacing"),
        (np.ones((8, 8)), {"axes": "ZYX"}, "axes"),
        (np.ones((8, 8)), {"axes": "XX"}, "axes"),
        (np.ones((8, 8)), {"axes": "TX"}, "axes"),
        (np.ones((8, 8)), {"temporal": True}, "temporal"),
        (np.ones((8, 8, 3)), {}, "axes='YXS'"),
        (np.ones((2, 5, 8, 8)), {}, "axes='CZYX'"),
        (np.ones((8, 8, 3)), {"channel_axis": 3}, "channel_axis"),
        (np.ones((8, 8)), {"dtype": "complex64"}, "dtype"),
        (np.ones((8, 8)), {"workers": 0}, "workers"),
        (np.ones((8, 8)), {"halo": "wide"}, "halo"),
    ],
)
def test_bad_arguments_are_named(verb, image, options, name):
    with pytest.raises((ValueError, TypeError), match=name):
        verb(image, **options)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: td.diffuse(IMAGE, MODEL, -1), "time"),
        (lambda: td.diffuse(IMAGE, MODEL, np.inf), "time"),
        (lambda: td.diffuse(IMAGE, MODEL, 1e12), "limit"),
        (lambda: td.diffuse(IMAGE, td.TensorTV, 1), "model"),
        (lambda: td.diffuse(np.ones((5, 5, 8, 8)), MODEL, 1, axes="TZYX", temporal=True), "temporal"),
        (lambda: td.denoise(IMAGE, "median"), "tensor-tv"),
        (lambda: td.denoise(IMAGE, strength=-1), "strength"),
        (lambda: td.denoise(IMAGE, noise=-1), "noise"),
        (lambda: td.denoise(IMAGE, noise="high"), "noise"),
        (lambda: td.denoise(IMAGE, noise=[1, 2]), "noise"),
        (lambda: td.TensorTV(rho=-1), "rho"),
        (lambda: td.TensorTV(rho=1e6), "rho"),
        (lambda: td.TensorTV(epsilon=0), "epsilon"),
        (lambda: td.TracePDE(scheme="implicit"), "scheme"),
    ],
)
def test_bad_parameters_are_named(call, name):
    with pytest.raises((ValueError, TypeError), match=name):
        call()


def test_integers_are_rounded_and_clipped():
    edge = np.where(ref.noisy(ref.phantom((40, 40)), 12) > 110, 65535, 0).astype(np.uint16)
    model = td.TracePDE(2.0, 3000.0)
    exact = td.diffuse(edge, model, 0.25)
    assert exact.min() < -1
    assert exact.max() > 65536
    same = td.diffuse(edge, model, 0.25, dtype="same")
    assert same.dtype == np.uint16
    np.testing.assert_array_equal(same, np.clip(exact.round(), 0, 65535))


@VERBS
@pytest.mark.parametrize("value", [0, 0.1, -3e20])
def test_a_constant_image_is_unchanged(verb, value):
    image = np.full((20, 30), value, np.float32)
    np.testing.assert_array_equal(verb(image), image)


@pytest.mark.parametrize("background", [0, 120])
def test_noise_is_measured_beside_a_constant_background(background):
    image, inside = np.full((900, 900), background, np.float32), np.s_[600:696, 130:230]
    image[inside] = IMAGE
    assert td.calibrate(image).settings[0].noise[0].variance(120) == pytest.approx(100, rel=0.2)
    result = td.denoise(image)
    assert ref.rms(result[inside] - ref.phantom((96, 100))) < 4
    np.testing.assert_array_equal(result[:500], image[:500])


@VERBS
@pytest.mark.parametrize("shape", [(96, 100), (20, 40, 40)])
def test_holes_stay_and_do_not_spread(verb, shape):
    image = ref.noisy(ref.phantom(shape), 10).astype(np.float32)
    plain = verb(image)
    image[..., 32, 32], image[..., 0, 0], image[..., 9, 30] = np.nan, np.inf, -np.inf
    image[..., 20, 5], image[..., 10:20, 10:20] = np.finfo(np.float32).min, np.nan
    holes, result = ~(np.abs(image) < 1e30), verb(image)
    np.testing.assert_array_equal(result[holes], image[holes])
    assert ref.rms((result - plain)[~holes]) < 1.5
    assert np.isnan(verb(np.full(shape, np.nan))).all()


def test_masked_pixels_are_holes():
    result = td.denoise(np.ma.masked_greater(IMAGE, 200))
    np.testing.assert_array_equal(np.isnan(result), IMAGE > 200)


@VERBS
def test_thin_shapes(verb):
    square = IMAGE[:32, :32]
    for shape in (1, 1, 1, 32, 32), (32, 32, 1), (1, 32, 1, 32):
        np.testing.assert_array_equal(verb(square.reshape(shape)), verb(square).reshape(shape))
    for shape in (2, 32, 32), (32, 1), (1, 32), (1, 1), (2, 2), (32, 32, 2), (5, 5, 5):
        image = ref.noisy(np.zeros(shape), 1)
        result = verb(image)
        assert result.shape == shape
        assert result.std() <= image.std() + 1e-6


@pytest.mark.parametrize("axes", ["CYX", "TYX", "ZYX"])
@VERBS
def test_nothing_leaks_along_channels_or_time(verb, axes):
    stack = np.stack([IMAGE[:32, :32] // 8, np.zeros((32, 32)), IMAGE[32:64, :32] // 8])
    assert verb(stack, axes=axes)[1].any() == (axes == "ZYX")


@VERBS
def test_axes_in_any_order_and_case(verb):
    stack = ref.noisy(ref.phantom((2, 3, 12, 30, 34)), 10)
    expected = verb(stack, axes="TCZYX", spacing=(2, 1, 1))
    moved = verb(stack.transpose(2, 3, 0, 4, 1), axes="zytxc", spacing=(8, 4, 4))
    np.testing.assert_allclose(moved.transpose(2, 4, 0, 1, 3), expected, atol=1e-3)


@VERBS
def test_channel_axis(verb):
    colour = ref.noisy(ref.phantom((40, 40, 3)), 10)
    np.testing.assert_array_equal(verb(colour, channel_axis=-1), verb(colour, axes="YXS"))
    np.testing.assert_array_equal(verb(colour.T, channel_axis=0), verb(colour.T, axes="CYX"))


def test_diffuse_couples_channels_and_denoise_does_not():
    pair = np.stack([IMAGE, IMAGE[::-1]])
    np.testing.assert_array_equal(td.denoise(pair, axes="CYX")[1], td.denoise(pair[1]))
    assert ref.rms(td.denoise(pair, axes="CYX", couple_channels=True)[1] - td.denoise(pair[1])) > 0.01
    alone = td.diffuse(pair[1], MODEL, 9)
    np.testing.assert_array_equal(td.diffuse(pair, MODEL, 9, axes="CYX", couple_channels=False)[1], alone)
    assert ref.rms(td.diffuse(pair, MODEL, 9, axes="CYX")[1] - alone) > 0.5


def test_a_temporal_run_is_a_volume():
    frames = ref.noisy(ref.phantom((9, 30, 30)), 10)
    temporal = td.diffuse(frames, MODEL, 5, axes="TYX", temporal=True, time_weight=0.5)
    np.testing.assert_array_equal(temporal, td.diffuse(frames, MODEL, 5, spacing=(2, 1, 1)))


def test_runs_at_once_agree():
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(td.denoise, [IMAGE] * 4):
            np.testing.assert_array_equal(result, td.denoise(IMAGE))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_denoise():
    expected = td.denoise(IMAGE)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(td.denoise, (IMAGE,)).get(60), expected)


@pytest.mark.parametrize("workers", [1, 2])
def test_workers_is_the_number_of_threads(workers, monkeypatch):
    seen, evolve, meeting = set(), diffusion.evolve, threading.Barrier(workers, timeout=30)

    def spy(*arguments):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            meeting.wait()
        return evolve(*arguments)

    monkeypatch.setattr(diffusion, "evolve", spy)
    td.diffuse(np.zeros((6, 50, 50)), MODEL, 1, axes="TYX", workers=workers)
    assert len(seen) == workers


def test_progress_is_reported_and_can_stop_a_run():
    calls = []
    td.diffuse(np.zeros((6, 50, 50)), MODEL, 1, axes="TYX", progress=lambda *call: calls.append(call))
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1] > 0

    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        td.diffuse(np.zeros((2000, 2000)), MODEL, 1e5, progress=stop)

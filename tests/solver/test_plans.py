"""A plan gives what its function gives, to the last bit, also on values that it was not recorded with."""

import numpy as np
import pytest
from scipy import ndimage

import napari_tensordiff as td
from napari_tensordiff.kernels.motion.boxes import differ
from napari_tensordiff.solver.parallel import in_parallel
from napari_tensordiff.solver.plans import (
    empty,
    forget_plans,
    number,
    only_if,
    padded,
    planned,
    planning,
    stacked,
)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, "f4")


def mixed(factor, image, pair):
    wide = padded(image[:, ::2], [(0, 0), (1, 2), (3, 0)]) * factor
    for _ in only_if(image.mean() > 0):
        wide[1:] += np.tanh(pair[0].max())
    line = empty(pair[1].size)
    differ(pair[0].ravel(), number(image.min()), 0.5, pair[1].ravel(), line)
    sums = stacked([image.sum(axis=0), np.where(image[0] < 0.3, 2, abs(image[1]))])
    return wide[:, 1:], [line, sums, image.mean(axis=(1, 2), keepdims=True)]


def test_a_plan_repeats_its_function_without_calling_it():
    calls = []
    function = planned(lambda *arguments: calls.append(1) or mixed(*arguments))

    def check(seed, poll=None):
        arguments = 1.5, noise(seed, 3, 70, 131), list(noise(seed + 1, 2, 5, 9))
        as_written = planned(lambda *arguments: mixed(*arguments))  # it is new, so it has no plan yet
        (first, rest), (expected, others) = function(*arguments), as_written(*arguments)
        for found, wanted in zip([first, *rest], [expected, *others], strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)

    for seed in range(4):
        check(seed)
    in_parallel(check, range(4, 40), 4)
    assert len(calls) == 3


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x + 1 if x.sum() > 0 else x - 1,
        lambda x: np.sort(x),
        lambda x: x.T.reshape(-1) + 1,
        lambda x: x.astype("f8"),
        lambda x: x[1:],
    ],
)
def test_what_cannot_be_recorded_is_refused(misuse):
    function, image = planned(misuse), noise(0, 4, 5)
    function(image), function(image)
    with pytest.raises(TypeError):
        function(image)


@pytest.mark.parametrize("dtype", ["f4", "u2", "f8"])
def test_planned_planes_are_read_and_written_where_they_lie(dtype, monkeypatch):
    frames = (100 + 9 * noise(0, 6, 50, 90, 3)).astype(dtype)[:, ::-1, ::2]
    recipe = td.calibrate(frames, axes="TYXS")
    found = td.denoise(frames, recipe, workers=1)
    forget_plans()
    monkeypatch.setattr(planning, "LARGEST_PLANNED", 0)
    np.testing.assert_array_equal(found, td.denoise(frames, recipe, workers=1))


@pytest.mark.parametrize(("dtype", "axes"), [("f4", "YX"), ("f8", "YX"), ("u2", "YXS")])
def test_one_plan_serves_images_with_other_noises_and_strengths(dtype, axes, monkeypatch):
    shape = (50, 70, 3)[: len(axes)]
    runs = [((100 * k + 4 * k * noise(k, *shape)).astype(dtype), 0.25 * k) for k in range(1, 7)]
    runs = [(image, td.calibrate(image, axes=axes, strength=strength)) for image, strength in runs]
    forget_plans()
    found = [td.denoise(*run, workers=1) for run in runs]
    assert [type(each) for each in planning._known.values()] == [planning._Plan]
    forget_plans()
    monkeypatch.setattr(planning, "LARGEST_PLANNED", 0)
    for each, run in zip(found, runs, strict=True):
        np.testing.assert_array_equal(each, td.denoise(*run, workers=1))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_plan_serves_intensities_beyond_float32():
    image = 100 + 9 * noise(0, 50, 70).astype(float)
    expected = td.denoise(image)
    for scale in 1e60, 1e60, 1e60, 1e60, 1e-60:
        np.testing.assert_allclose(td.denoise(scale * image, dtype="f8") / scale, expected, atol=0.01)


def film(kind):
    """Frames that drift, flicker, repeat, change their noise, have holes, and are cut."""
    shape = {"volumes": (6, 24, 28), "colour": (40, 52, 3)}.get(kind, (61, 75))
    scene = 100 + 200 * ndimage.gaussian_filter(noise(0, *shape), 1.5)
    frames = np.array([np.roll(scene, time, axis=1) for time in range(24)])
    frames[15] = frames[15, ::-1] * 0.5
    frames[7] *= 1.2
    frames += noise(1, *frames.shape) * np.where(np.arange(24) == 19, 16, 8).reshape(-1, *[1] * len(shape))
    frames[11], frames[17, 2:20, 5:20] = frames[10], np.nan
    return frames, {"volumes": "TZYX", "colour": "TYXS"}.get(kind, "TYX")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("planes", {"temporal": True}),
        ("planes", {"temporal": True, "strength": 2}),
        ("planes", {}),
        ("colour", {"temporal": True}),
        ("volumes", {"temporal": True}),
    ],
)
def test_plans_and_threads_leave_a_film_as_it_is(kind, options, monkeypatch):
    frames, axes = film(kind)
    recipe = td.calibrate(frames, axes=axes, **options)
    found = [td.denoise(frames, recipe, axes=axes, workers=workers) for workers in (1, 16)]
    forget_plans()
    monkeypatch.setattr(planning, "LARGEST_PLANNED", 0)
    for each in found:
        np.testing.assert_array_equal(each, td.denoise(frames, recipe, axes=axes, workers=1))

"""The kernels of the fitted diffusion against their reference, and what they promise."""

import dataclasses
import tracemalloc

import fitted_reference
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st

import napari_tensordiff as td
from napari_tensordiff.models.fitted import FOLDER, PARTS, SETS
from napari_tensordiff.solver.fitted import subtiles, workspace
from napari_tensordiff.solver.operation import Place, never_stop

KINDS = [((1, 75, 90), None), ((2, 50, 37), None), ((1, 19, 35, 42), None), ((2, 9, 30, 33), (3, 1, 1))]


def counts(shape, seed=0):
    return np.random.default_rng(seed).poisson(ref.phantom(shape) / 8).astype(float)


def operation(image, spacing=None, one_filter=False):
    """Without `one_filter`, channels only share their state, as those of colour do."""
    recipe = td.calibrate(image, axes="C" + "ZYX"[4 - image.ndim :], spacing=spacing, couple_channels=True)
    setting = dataclasses.replace(recipe.settings[0], defects=(), one_filter=one_filter)
    return setting.operation(spacing or (1,) * (image.ndim - 1))


def whole(run, image):
    return run.apply(image, Place.alone(image.shape[1:]), never_stop)


@pytest.mark.parametrize(("shape", "spacing"), KINDS)
@pytest.mark.parametrize("holes", [False, True])
def test_the_kernels_equal_the_reference(shape, spacing, holes):
    image = counts(shape)
    run = operation(image, spacing)
    if holes:
        image[np.random.default_rng(1).random(shape) < 0.05] = image[..., 5:25, 8:28] = np.nan
    part = run.geometry.part(len(image))
    expected = fitted_reference.diffuse(image, run.tunings, run.coefficients, part, thick=bool(spacing))
    assert np.nanstd(expected - image) > 2
    np.testing.assert_allclose(whole(run, image), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("shape", "spacing"), [((3, 50, 37), None), ((2, 19, 35, 42), None), ((2, 9, 30, 33), (3, 1, 1))]
)
def test_the_kernels_of_one_filter_equal_the_reference(shape, spacing, monkeypatch):
    monkeypatch.setattr(subtiles, "_FLOATS", 300_000)
    image = counts(shape) * np.arange(1, len(counts(shape)) + 1).reshape(-1, *[1] * len(shape[1:]))
    run = operation(image, spacing, one_filter=True)
    image[np.random.default_rng(1).random(shape) < 0.05] = image[0, ..., 5:25, 8:28] = np.nan
    arguments = run.tunings, run.coefficients, run.geometry.part(1), bool(spacing)
    expected = fitted_reference.diffuse(image, *arguments, one_filter=True)
    assert np.nanstd(expected - image) > 2
    np.testing.assert_allclose(whole(run, image), expected, atol=6e-3)


@pytest.mark.parametrize("spacing", [None, (3, 1, 1)])
def test_the_strips_of_a_wide_volume_change_nothing(spacing, monkeypatch):
    image = counts((1, 13, 70, 75))
    run = operation(image, spacing)
    expected = whole(run, image)
    monkeypatch.setattr(workspace, "_STRIP_PIXELS", 1)
    np.testing.assert_allclose(whole(run, image), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "spacing", "floats"),
    [
        ((1, 70, 135, 100), None, 3_000_000),
        ((2, 20, 150, 90), (3, 1, 1), 4_000_000),
        ((1, 9, 203, 30), None, 500_000),
    ],
)
def test_the_subtiles_of_a_large_volume_change_nothing(shape, spacing, floats, monkeypatch):
    image = counts(shape)
    run = operation(image, spacing)
    image[:, 20:40, 30:45, 40:60] = np.nan
    expected, polls = whole(run, image), []
    monkeypatch.setattr(subtiles, "_FLOATS", floats)
    place = dataclasses.replace(Place.alone(shape[1:]), core=tuple(slice(3, n - 2) for n in shape[1:]))
    np.testing.assert_allclose(run.apply(image, place, polls.append), expected[:, *place.core], atol=1e-4)
    assert len(polls) > 4 + 3 * 2
    assert polls == sorted(polls)


@pytest.mark.parametrize(
    ("shape", "spacing", "halo"),
    [
        ((1, 700, 800), None, 72),
        ((3, 300, 400), None, 0),
        ((1, 120, 150, 170), None, 32),
        ((1, 70, 75, 100), None, 0),
        ((2, 12, 300, 260), (3, 1, 1), 0),
        ((1, 5, 200, 200), (50, 1, 1), 0),
    ],
)
@pytest.mark.parametrize("one_filter", [False, True])
def test_its_memory_is_known_beforehand(shape, spacing, halo, one_filter, monkeypatch):
    monkeypatch.setattr(subtiles, "_FLOATS", 6_000_000)
    small = counts((shape[0], *[32] * len(shape[1:])))
    run, image = operation(small, spacing, one_filter), np.ones(shape, "u2")
    whole(run, small)
    core = tuple(slice(halo, n - halo) for n in shape[1:])
    tracemalloc.start()
    result = run.apply(image, Place((5,) * len(core), (9999,) * len(core), {}, core), never_stop)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 < peak / run.scratch_bytes(shape[1:], result.shape[1:]) < 1.05


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 50), min_size=2, max_size=3), st.sampled_from([0, 0.02, 0.6]))
def test_the_known_pixels_keep_their_mean(shape, holes):
    run, image = operation(counts((1, *[32] * len(shape)))), counts((1, *shape))
    image[np.random.default_rng(2).random(image.shape) < holes] = np.nan
    image.flat[0] = 3
    assert np.nanmean(whole(run, image)) == pytest.approx(np.nanmean(image), rel=2e-4)


@pytest.mark.parametrize(
    ("shape", "spacing"), [((1, 200, 230), None), ((1, 70, 60, 100), None), ((2, 40, 60, 90), (3, 1, 1))]
)
def test_work_that_a_core_does_not_need_changes_nothing_in_it(shape, spacing):
    image = counts(shape)
    run = operation(image, spacing)
    expected = whole(run, image)
    for start in 0.1, 0.47, 0.8:
        core = tuple(slice(int(start * n), int(start * n) + 1 + 2 * k) for k, n in enumerate(shape[1:]))
        place = dataclasses.replace(Place.alone(shape[1:]), core=core)
        np.testing.assert_allclose(run.apply(image, place, never_stop), expected[:, *core], atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "spacing"), [((1, 20, 256), None), ((1, 10, 12, 160), None), ((2, 5, 12, 160), (3, 1, 1))]
)
def test_a_window_may_start_and_end_at_any_column(shape, spacing):
    image = counts(shape)
    run = operation(image, spacing)
    expected, halo, alone = whole(run, image), run.halo()[-1], Place.alone(shape[1:])
    for start in range(0, 48, 3):
        for stop in shape[-1] - 2 * start // 3, shape[-1]:
            core = slice(halo, stop - start - halo * (stop < shape[-1]))
            place = dataclasses.replace(
                alone, start=(*alone.start[:-1], start), core=(*alone.core[:-1], core)
            )
            found = run.apply(image[..., start:stop], place, never_stop)
            np.testing.assert_allclose(found, expected[..., start:][..., core], atol=1e-4 * np.ptp(image))


def test_the_thick_axis_may_be_any():
    volume = counts((12, 40, 44))
    recipe = td.calibrate(volume, spacing=(4, 1, 1))
    expected = td.denoise(volume, recipe)
    moved = td.denoise(volume.transpose(1, 2, 0), recipe, spacing=(1, 1, 4))
    np.testing.assert_allclose(moved.transpose(2, 0, 1), expected, atol=1e-3)
    assert ref.rms(td.denoise(volume, recipe, spacing=(1, 1, 1)) - expected) > 0.1


def test_planes_that_lie_far_apart_do_not_mix():
    volume = counts((4, 64, 64))
    recipe = td.calibrate(volume, spacing=(50, 1, 1))
    other = volume.copy()
    other[1] += 9
    np.testing.assert_array_equal(td.denoise(other, recipe)[2], td.denoise(volume, recipe)[2])
    assert ref.rms(td.denoise(volume, recipe) - ref.phantom(volume.shape) / 8) < 0.6 * ref.rms(
        volume - ref.phantom(volume.shape) / 8
    )


def test_a_recipe_serves_another_number_of_dimensions():
    clean = ref.phantom((24, 64, 64))
    noisy = ref.noisy(clean, 20)
    assert ref.rms(td.denoise(noisy, td.calibrate(noisy[0])) - clean) < 10
    assert ref.rms(td.denoise(noisy[0], td.calibrate(noisy)) - clean[0]) < 10


def test_the_model_of_an_automatic_recipe_can_be_used_again():
    noisy = counts((64, 64))
    setting = td.calibrate(noisy).settings[0]
    assert setting.model == td.Fitted() == td.calibrate(noisy, "fitted").settings[0].model
    np.testing.assert_array_equal(td.diffuse(noisy, setting.model, setting.time), td.denoise(noisy))
    with pytest.raises(ValueError, match="energy"):
        td.energy(noisy, setting.model)
    with pytest.raises(ValueError, match="upgrade"):
        td.Fitted("2099z")


def test_the_newest_set_is_under_a_megabyte():
    assert sum((FOLDER / f"{SETS[-1]}-{part}.npz").stat().st_size for part in PARTS) < 1e6

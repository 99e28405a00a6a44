"""A basis keeps the promises of every operation: no seams, the mean, holes, strength and memory."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import spectra
from spectra import counted, error, noisy, scene

import napari_tensordiff as td
from napari_tensordiff.backend.threads import compute
from napari_tensordiff.solver.operation import Place, never_stop
from napari_tensordiff.tasks.denoise import recipe_job
from napari_tensordiff.tasks.uncertainty import uncertainty_job

CLEAN = scene()
IMAGE = noisy(CLEAN)


@pytest.fixture(scope="module")
def recipe():
    return td.calibrate(IMAGE, axes="CYX")


@pytest.mark.parametrize(
    ("shape", "axes", "options"),
    [
        ((8, 40, 420), "CYX", {}),
        ((8, 12, 14, 190), "CZYX", {}),
        ((8, 60, 20, 20), "CZYX", {"spacing": (3, 1, 1)}),
        ((3, 40, 420), "CYX", {"couple_channels": True}),
    ],
)
def test_a_part_equals_that_of_the_whole(shape, axes, options):
    image, axis = counted(scene(shape[0], shape[1:]) / 4).astype(np.float32), int(np.argmax(shape))
    np.moveaxis(image, axis, 1)[2, shape[axis] // 2 - 3 : shape[axis] // 2 + 2, 4:9] += 30
    recipe = td.calibrate(image, axes=axes, **options)
    assert bool(recipe.basis) == (shape[0] > 3)
    region = tuple(slice(n // 2 - 1, n // 2 + 8) if k == axis else slice(0, n) for k, n in enumerate(shape))
    for job in recipe_job(recipe, shape, np.dtype("f4")), uncertainty_job(recipe, shape):
        assert job.window(region)[axis].start > 0
        np.testing.assert_allclose(
            compute(job, image, region), compute(job, image)[region], atol=1e-4 * np.ptp(image)
        )


def test_chunks_along_the_channels_change_nothing(recipe):
    lazy = td.denoise(da.from_array(np.moveaxis(IMAGE, 0, -1), (30, 40, 1)), recipe, axes="YXC")
    np.testing.assert_allclose(np.moveaxis(lazy.compute(), -1, 0), td.denoise(IMAGE, recipe), atol=1e-3)


def test_each_channel_keeps_its_mean_and_its_holes(recipe):
    image = noisy(scene(seed=5), seed=6) + np.linspace(0, 3, 24, dtype=np.float32)[::-1, None, None] ** 2 % 2
    image[np.random.default_rng(0).random(image.shape) < 0.03] = image[:, 10:20, 30:50] = image[7, 40:] = (
        np.nan
    )
    image[2, 3, 4] = np.inf
    result, known = td.denoise(image, recipe), np.isfinite(image)
    np.testing.assert_array_equal(result[~known], image[~known])
    assert np.abs(np.mean(result[known] - image[known])) < 1e-4
    np.testing.assert_allclose(
        result.mean((1, 2), "f8", where=known), image.mean((1, 2), "f8", where=known), atol=1e-3
    )


@pytest.mark.parametrize("share", [0.01, 0.2])
def test_scattered_holes_cost_little(share, recipe):
    image = np.where(np.random.default_rng(0).random(IMAGE.shape) < share, np.nan, IMAGE)
    assert error(td.denoise(image, axes="CYX"), CLEAN) < (1.13 + 2 * share) * error(
        td.denoise(IMAGE, recipe), CLEAN
    )


def test_padding_stays_exact(recipe):
    image = IMAGE.copy()
    image[:, :, :30] = 0
    result = td.denoise(image, axes="CYX")
    assert not result[:, :, :30].any()
    assert error(result[..., 30:], CLEAN[..., 30:]) < 1.15 * error(td.denoise(IMAGE, recipe), CLEAN)


def test_strength(recipe):
    none, half, whole, more = (td.denoise(IMAGE, recipe, strength=each) for each in (0, 0.5, 1, 4))
    np.testing.assert_array_equal(none, IMAGE)
    np.testing.assert_allclose(half, (IMAGE + whole) / 2, atol=1e-4)
    assert np.abs(np.diff(more)).mean() < 0.98 * np.abs(np.diff(whole)).mean()


def test_a_given_noise_is_used(recipe):
    right, low = (td.calibrate(IMAGE, axes="CYX", noise=each) for each in (10, 3))
    assert [each.settings[5].noise[0].sigma for each in (right, low)] == pytest.approx([10, 3])
    assert error(td.denoise(IMAGE, right), CLEAN) < 1.05 * error(td.denoise(IMAGE, recipe), CLEAN)
    assert error(td.denoise(IMAGE, low), IMAGE) < 4
    np.testing.assert_array_equal(td.denoise(IMAGE, axes="CYX", noise=[0] + [10] * 23)[0], IMAGE[0])


@pytest.mark.parametrize(("factor", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e9)])
def test_units_do_not_matter(factor, offset, recipe):
    result = td.denoise(IMAGE.astype(float) * factor + offset, axes="CYX", dtype="same")
    assert error((result - offset) / factor, td.denoise(IMAGE, recipe)) < 0.1


def test_without_its_basis_a_recipe_denoises_apart(recipe):
    result = td.denoise(IMAGE, recipe, couple_channels=False)
    assert 1.3 * error(td.denoise(IMAGE, recipe), CLEAN) < error(result, CLEAN) < 6


@pytest.mark.parametrize("shape", [(24, 400, 500), (24, 20, 70, 70), (600, 60, 60)])
def test_its_memory_is_known_beforehand(shape):
    small = noisy(scene(shape[0], [20] * len(shape[1:])))
    recipe = td.calibrate(small, axes="C" + "ZYX"[4 - len(shape) :])
    [run], image = recipe.operations(recipe.layout(shape)), counted(np.full(shape, 40))
    td.denoise(small, recipe)
    tracemalloc.start()
    run.apply(image, Place.alone(shape[1:]), never_stop)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.45 < peak / run.scratch_bytes(shape[1:], shape[1:]) < 1.02


def test_an_integer_result_keeps_the_photons_of_each_bin():
    image = counted(spectra.decays()[0])
    result = td.denoise(image, axes="CYX", dtype="same")
    np.testing.assert_allclose(result.sum(axis=(1, 2))[:16], image.sum(axis=(1, 2))[:16], rtol=0.06)

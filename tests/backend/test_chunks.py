"""Chunked equals whole."""

import dask
import dask.array as da
import numpy as np
import pytest
import reference as ref
import zarr
from hypothesis import given, settings, strategies as st

import napari_tensordiff as td
from napari_tensordiff.backend.layout import Layout
from napari_tensordiff.backend.threads import compute
from napari_tensordiff.backend.tiles import tiles
from napari_tensordiff.models import MODELS
from napari_tensordiff.tasks.denoise import recipe_job

MODEL = td.TensorTV(0.5, 2.0)


def picture(shape, sigma=15):
    return ref.noisy(ref.phantom(shape), sigma).astype(np.float32)


def seam(lazy, whole, image):
    """The largest difference, as a share of the range."""
    assert isinstance(lazy, da.Array)
    assert (lazy.shape, lazy.dtype) == (whole.shape, whole.dtype)
    result = lazy.compute()
    np.testing.assert_array_equal(np.isnan(result), np.isnan(whole))
    return np.nanmax(np.abs(result - whole)) / (np.nanmax(image) - np.nanmin(image))


def blocks(lazy):
    """How many blocks are computed apart. A test for seams means nothing unless there are several."""
    return max(len(layer) for name, layer in lazy.dask.layers.items() if name.startswith("tensordiff"))


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((3, 40, 40), (1, 40, 40)), ((65, 65), 32), ((150, 131), ((1, 70, 2, 77), (64, 3, 0, 63, 1)))],
)
def test_awkward_chunks(shape, chunks):
    image = picture(shape)
    lazy = da.from_array(image, chunks)
    assert seam(td.diffuse(lazy, MODEL, 2), td.diffuse(image, MODEL, 2), image) < 1e-4
    assert seam(td.denoise(lazy), td.denoise(image), image) < 1e-4
    assert td.denoise(lazy).chunks == lazy.chunks


def test_a_short_halo_shows_and_an_exact_one_does_not():
    image = picture((150, 170))
    lazy, whole = da.from_array(image, 37), td.diffuse(image, MODEL, 2, workers=1)
    assert seam(td.diffuse(lazy, MODEL, 2, halo=1), whole, image) > 1e-3
    exact = td.diffuse(lazy, MODEL, 2, halo="exact")
    assert blocks(exact) > 1
    assert seam(exact, whole, image) < 3e-7


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shape", [(500, 61), (260, 22, 21)])
def test_every_model(name, shape):
    image, model = picture(shape), MODELS[name]().with_scale(5.0)
    time = 3 * 5.0**model.degree / model.bound
    lazy = td.diffuse(da.from_array(image, 13), model, time)
    assert blocks(lazy) > 1
    assert seam(lazy, td.diffuse(image, model, time, workers=1), image) < 1e-4


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 90), min_size=1, max_size=6), st.sampled_from([3, 15, 60]), st.booleans())
def test_denoise_in_any_chunks(sizes, sigma, volume):
    sizes = (*sizes, 130, 125)
    image = picture((sum(sizes), 24, 25) if volume else (sum(sizes), 90), sigma)
    image[sizes[0], ..., 3] = np.nan
    lazy = td.denoise(da.from_array(image, (sizes, *[17] * (image.ndim - 1))))
    assert blocks(lazy) > 1
    assert seam(lazy, td.denoise(image, workers=1), image) < 1e-4


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1100, 40, 3), {"axes": "YXS"}),
        ((2, 2, 300, 50), {"axes": "CTYX"}),
        ((2, 300, 50), {"axes": "CYX", "couple_channels": True}),
        ((200, 40, 40), {"axes": "TYX", "temporal": True}),
        ((90, 150, 30), {"spacing": (3, 1, 1)}),
    ],
)
def test_channels_time_and_spacing(shape, options):
    image = picture(shape)
    lazy = td.denoise(da.from_array(image, [1 if size < 4 else 25 for size in shape]), **options)
    assert blocks(lazy) > 1
    assert seam(lazy, td.denoise(image, workers=1, **options), image) < 1e-4


def test_a_full_step_that_diffuses_freely_is_the_worst_case():
    image = np.zeros((600, 9), np.float32)
    image[301:] = 1
    model = td.TensorLog(0.0, 1e6)
    for cut in range(255, 300, 4):
        lazy = td.diffuse(da.from_array(image, ((cut, 600 - cut), 9)), model, 40)
        assert seam(lazy, td.diffuse(image, model, 40), image) < 1e-4


@pytest.mark.parametrize(
    "model", [td.TensorTV(0.5, 1.0), td.TensorLog(1.0, 3.0), td.TracePDE(1.0, 3.0)], ids=str
)
def test_a_long_run_goes_in_rounds(model):
    image = picture((330, 6, 7))
    lazy = td.diffuse(da.from_array(image, 50), model, 150)
    assert sum(name.startswith("tensordiff") for name in lazy.dask.layers) > 2
    assert blocks(lazy) > 1
    assert seam(lazy, td.diffuse(image, model, 150, workers=1, halo=400), image) < 1e-4


def test_a_data_term_bounds_the_halo():
    image = picture((500, 30))
    lazy = td.diffuse(da.from_array(image, 50), MODEL, 300, fidelity=0.1)
    assert blocks(lazy) > 3
    assert seam(lazy, td.diffuse(image, MODEL, 300, fidelity=0.1, halo=500), image) < 1e-4


def test_a_block_of_holes():
    image = picture((300, 100))
    image[100:200] = np.nan
    assert seam(td.diffuse(da.from_array(image, 100), MODEL, 9), td.diffuse(image, MODEL, 9), image) < 1e-4


def test_one_recipe_whatever_the_chunks():
    stack = np.random.default_rng(0).poisson(
        ref.phantom((60, 70, 70)) * np.repeat([0.1, 10], 30)[:, None, None]
    )
    expected = td.calibrate(stack)
    for source in da.from_array(stack, (7, 33, 70)), zarr.array(stack, chunks=(30, 16, 16)):
        assert td.calibrate(source) == expected


def test_nothing_is_read_until_computed():
    def unreadable():
        raise AssertionError("read")

    lazy = da.from_delayed(dask.delayed(unreadable)(), (300, 300), "u2")
    for result in td.diffuse(lazy, MODEL, 5), td.denoise(lazy, td.calibrate(picture((64, 64)))):
        with pytest.raises(AssertionError, match="read"):
            result.compute()


def test_calibration_reads_a_bounded_sample():
    read = []

    class Endless:
        shape, dtype, chunks = (5000, 5000, 5000), np.dtype("f4"), (64, 64, 64)

        def __getitem__(self, region):
            read.append(picture([part.stop - part.start for part in region]))
            return read[-1]

    td.calibrate(Endless())
    assert sum(part.size for part in read) < 1e6


def test_a_store_gives_one_task_a_block():
    image = picture((1500, 1100))
    lazy = td.diffuse(zarr.array(image, chunks=(100, 128)), MODEL, 5)
    assert len(lazy.dask) == lazy.npartitions > 1
    assert seam(lazy, td.diffuse(image, MODEL, 5), image) < 1e-4
    empty = zarr.create_array({}, shape=(4096,) * 3, chunks=(64,) * 3, dtype="u2")
    planned = td.denoise(empty, td.calibrate(picture((20, 40, 40))))
    assert len(planned.dask) == planned.npartitions < 40_000


def test_a_region_is_a_true_crop():
    image = picture((50, 70, 70))
    recipe, region = td.calibrate(image), np.s_[20:21, 5:30, 40:70]
    crop = compute(recipe_job(recipe, image.shape, np.dtype("f4")), image, region)
    np.testing.assert_allclose(crop, td.denoise(image, recipe)[region], atol=1e-4 * np.ptp(image))


@pytest.mark.parametrize("workers", [1, 2, 7])
def test_tiles_cover_an_image_once(workers):
    layout, count = Layout.of((2, 150, 301, 333), "TZYX"), np.zeros((2, 150, 301, 333), np.uint8)
    parts = tiles(layout, layout.whole, (0, 9, 9, 9), workers)
    for tile in parts:
        count[tile] += 1
    assert len(parts) >= workers
    assert (count == 1).all()


def test_lazy_structure_tensor_and_energy():
    image = picture((2, 50, 59, 51))
    lazy = da.from_array(image, (1, 20, 13, 51))
    whole = td.structure_tensor(image, axes="CZYX")
    assert whole.shape == (50, 59, 51, 3, 3)
    assert seam(td.structure_tensor(lazy, axes="CZYX"), whole, whole) < 1e-5
    assert td.energy(lazy, MODEL, axes="CZYX") == pytest.approx(td.energy(image, MODEL, axes="CZYX"))

import threading
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_tensordiff as td
from napari_tensordiff.backend.filtering import Filtering
from napari_tensordiff.io import ZarrLayout, downsample
from napari_tensordiff.runs import output, plan

pytestmark = pytest.mark.usefixtures("small_blocks")


def test_misaligned_shards_on_four_threads(noisy, recipe, equals_whole, solved, writes):
    values = noisy(37, 270, 20)
    source = zarr.create_array("in.zarr", data=values, chunks=(5, 50, 7), shards=(10, 100, 14))
    result = td.process(source, "out.ome.zarr", recipe, workers=4)
    equals_whole(result, values)
    assert sorted(solved) == list(range(6))
    assert [count for key, count in writes.items() if "c" in key.parts[-4:]] == [1] * (6 + 2)
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "out.ome.zarr"]


def test_a_short_halo_shows(noisy, recipe, equals_whole):
    values = noisy(40, 20, 20)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        equals_whole(td.process(values, "out.zarr", recipe, halo=1), values)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_rounds(noisy, recipe, equals_whole, solved, monkeypatch, name):
    monkeypatch.setattr(plan, "_WIDEST", (8,))
    values = noisy(40, 24, 24)
    equals_whole(td.process(values, name, recipe, strength=3), values)
    assert len(solved) >= 3 * 3


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_each_level_averages_the_one_above(noisy, recipe, version):
    result = td.process(noisy(35, 9, 531), "out.zarr", recipe, ome_version=version, dtype="same")
    levels = [level[...] for level in (result.pixels, *result.levels)]
    assert len(levels) == 3
    assert result.dtype == np.uint16
    assert Path("out.zarr/.zattrs").exists() == (version == "0.4")
    for above, below, level in zip(levels, levels[1:], ZarrLayout.of(result).levels[1:], strict=False):
        np.testing.assert_array_equal(below, downsample(above, level.step))


@pytest.mark.parametrize("name", ["out.ome.tif", "out.nii.gz", "out.mrc", "a b/é.zarr/"])
def test_formats_keep_geometry_and_recipe(noisy, recipe, equals_whole, monkeypatch, name):
    monkeypatch.setattr(output, "SLAB_BYTES", 20 * 24 * 4 * 5)
    image = td.Image(noisy(35, 20, 24), "ZYX", (2, 1, 1), ("micrometer",) * 3)
    result = td.process(image, name, recipe)
    equals_whole(result, image.pixels)
    assert result.recipe == td.calibrate(image, recipe).to_dict()
    assert result.spacing[0] / result.spacing[2] == pytest.approx(2)


@pytest.mark.parametrize(
    ("axes", "shape", "temporal"),
    [("YXS", (530, 30, 3), False), ("ZCYX", (20, 2, 24, 24), False), ("TYX", (9, 40, 40), True)],
)
def test_calibrates_as_denoise_does(noisy, axes, shape, temporal):
    values = noisy(*shape)
    result = td.process(values, "out.tif", "tensor-tv", axes=axes, temporal=temporal)
    whole = td.denoise(values, "tensor-tv", axes=axes, temporal=temporal)
    assert result.axes == axes
    np.testing.assert_allclose(result.pixels[...], whole, atol=0.03)


def test_colour_and_channels_in_a_store(noisy, recipe):
    values = noisy(2, 20, 530, 3)
    colour = replace(recipe, settings=[replace(recipe.settings[0], noise=[td.Noise(20)] * 3)])
    result = td.process(values, "out.zarr", colour, axes="CYXS")
    np.testing.assert_allclose(result.pixels[...], td.denoise(values, colour, axes="CYXS"), atol=0.03)


def test_dask_source_with_irregular_chunks(noisy, recipe, equals_whole):
    values = noisy(40, 20, 20)
    source = da.from_array(values - 1, ((3, 30, 7), (1, 19), 20)) + 1
    equals_whole(td.process(source, "out.zarr", recipe), values)


def test_png_takes_the_type_of_the_source(picture, recipe):
    result = td.process("in.tif", "out.png", recipe)
    np.testing.assert_array_equal(result.pixels[...], td.denoise(picture, recipe, dtype="same"))


def test_one_worker_computes_one_tile_at_a_time(frames, recipe, monkeypatch):
    alone, run = threading.Lock(), Filtering.run

    def exclusive(*arguments):
        assert alone.acquire(blocking=False)
        run(*arguments)
        threading.Event().wait(0.02)
        alone.release()

    monkeypatch.setattr(Filtering, "run", exclusive)
    td.process("in.zarr", "one.zarr", recipe, workers=1)
    with pytest.raises(AssertionError):
        td.process("in.zarr", "two.zarr", recipe, workers=2)


def test_a_cancel_does_not_wait_for_calibration(picture, monkeypatch):
    begun, release, ended = threading.Event(), threading.Event(), threading.Event()

    def endless(*arguments, **options):
        begun.set()
        release.wait(60)
        ended.set()

    def progress(done, total):
        if begun.is_set():
            raise InterruptedError

    monkeypatch.setattr("napari_tensordiff.tasks.writing.calibrate", endless)
    with pytest.raises(InterruptedError):
        td.process("in.tif", "out.zarr", progress=progress)
    assert not ended.is_set()
    release.set()
    assert [path.name for path in Path().iterdir()] == ["in.tif"]


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("out.jpg", {}, "ending"),
        ("memory://bucket/out.tif", {}, "URL"),
        ("out.png", {"dtype": "float32"}, "cannot hold"),
        ("out.zarr", {"memory": "lots"}, "memory"),
        ("out.zarr", {"memory": "1MB"}, "at least"),
        ("out.zarr", {"workers": 0}, "workers"),
        ("out.zarr", {"ome_version": "0.3"}, "0.5"),
    ],
)
def test_mistakes_leave_nothing(picture, recipe, snapshot, name, options, words):
    before = snapshot()
    with pytest.raises(ValueError, match=words):
        td.process("in.tif", name, recipe, **options)
    assert snapshot() == before


def test_a_narrower_type_is_pointed_out(recipe, caplog):
    values = np.full((20, 20), 1000, np.uint16)
    td.process(values, "same.zarr", recipe, dtype="same")
    assert "clipped" not in caplog.text
    assert td.process(values, "bytes.zarr", recipe, dtype="uint8").pixels[0, 0] == 255
    assert "clipped to uint8, not rescaled" in caplog.text


def test_a_pyramid_is_asked_for_or_declined(noisy, recipe, equals_whole):
    values = noisy(20, 9, 531)
    tiled = td.process(values, "out.tif", recipe, pyramid=True)
    equals_whole(tiled, values)
    assert [level.shape for level in tiled.levels] == [(20, 5, 266), (20, 3, 133)]
    assert not td.process(values, "out.zarr", recipe, pyramid=False).levels
    with pytest.raises(ValueError, match="have a pyramid"):
        td.process(values, "out.nii", recipe, pyramid=True)

import tracemalloc

import numpy as np
import pytest
import tifffile

from napari_tensordiff.io import Image, downsample, export, exporting, open_image
from napari_tensordiff.io.writers import ome_tiff, tiles

RECIPE = {"model": "tensor-tv"}


@pytest.mark.parametrize(
    ("axes", "shape", "dtype"),
    [
        ("YXS", (1030, 530, 3), "u1"),
        ("ZCYX", (2, 3, 70, 1100), "u2"),
        ("CXY", (2, 515, 1), "f4"),
        ("YX", (300, 20), "c8"),
        ("YX", (5, 7), "i2"),
    ],
)
def test_each_level_averages_the_one_above(tmp_path, monkeypatch, axes, shape, dtype):
    monkeypatch.setattr(tiles, "_TILE_SIDE", 128)
    values = np.random.default_rng(0).integers(0, 200, shape).astype(dtype)
    count = sum(axis in "ZYX" for axis in axes)
    image = Image(values, axes, (0.5,) * count, ("micrometer",) * count)
    export(image, tmp_path / "a.ome.tif", RECIPE, pyramid=True, threads=2)
    copy = open_image(tmp_path / "a.ome.tif")
    assert (copy.sizes, copy.spacing, copy.recipe) == (image.sizes, image.spacing, RECIPE)
    expected = values.transpose([axes.index(axis) for axis in copy.axes])
    np.testing.assert_array_equal(copy.pixels[...], expected, strict=True)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        [series] = file.series
        assert series.kind == "ome"
        assert 256 >= max(series.levels[-1].keyframe.shape[:2]) > 128 * (len(series.levels) > 1)
        for k, level in enumerate(series.levels):
            page = level.keyframe
            assert (page.is_tiled, page.is_subifd, page.compression.name) == (True, k > 0, "ADOBE_DEFLATE")
            assert page.resolution[0] == pytest.approx(20_000 / 2**k)
            np.testing.assert_array_equal(level.asarray().squeeze(), expected.squeeze())
            expected = downsample(expected, [1 + (axis in "YX") for axis in copy.axes])
    assert [path.name for path in tmp_path.iterdir()] == ["a.ome.tif"]


@pytest.mark.parametrize(
    ("shape", "pyramid", "tiled"),
    [((1, 300, 400), None, True), ((1, 300, 400), False, False), ((9, 300, 300), None, False)],
)
def test_the_size_of_a_plane_decides(tmp_path, monkeypatch, shape, pyramid, tiled):
    monkeypatch.setattr(exporting, "_LARGE_PLANE", 100_000)
    export(Image(np.ones(shape, "u1"), "ZYX"), tmp_path / "a.tif", pyramid=pyramid)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.pages[0].is_tiled, len(file.series[0].levels)) == (tiled, 1 + tiled)


def test_memory_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(ome_tiff, "SLAB_BYTES", 1 << 21)
    image = Image(np.broadcast_to(np.arange(6000, dtype="u2"), (5000, 6000)), "YX")
    tracemalloc.start()
    export(image, tmp_path / "a.tif", threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(open_image(tmp_path / "a.tif").levels) == 5
    assert peak < image.pixels.nbytes / 6

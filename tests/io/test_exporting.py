import sys
import tracemalloc

import numpy as np
import pytest
import tifffile

from napari_tensordiff.io import Image, check_writable, default_dtype, export, open_image
from napari_tensordiff.io.image import spatial
from napari_tensordiff.io.units import convert
from napari_tensordiff.io.writers import ome_tiff, slabs

RECIPE = {"model": "tensor-tv", "note": 'µ <&amp;> "]]>\0', "noise": [1.5, None]}
SIZES = {"T": 2, "C": 4, "Z": 5, "Y": 6, "X": 7, "S": 3}
STEPS = {"Z": 2.0, "Y": 0.5, "X": 0.25}
CASES = [
    *((".ome.tif", axes) for axes in ("YX", "XY", "YXS", "SYX", "YXC", "ZCYX", "TCZYXS")),
    *((".nii.gz", axes) for axes in ("YX", "TYX", "CYX", "XYZ", "TCZYX")),
    *((".MRC", axes) for axes in ("YX", "TYX", "CYX", "YXZ", "TZYX", "ZCYX")),
    *((".png", axes) for axes in ("YX", "SXY")),
]


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("ending", "axes"), CASES)
def test_round_trip(tmp_path, noise, monkeypatch, ending, axes, known):
    monkeypatch.setattr(slabs, "SLAB_BYTES", 40)
    values = noise(*(SIZES[axis] for axis in axes))
    facts = {
        "spacing": tuple(STEPS[axis] for axis in spatial(axes)),
        "units": ("nanometer",) * len(spatial(axes)),
        "frame_time": 0.5 if "T" in axes else None,
        "channel_names": ("a", "b", "c", "d") if "C" in axes else None,
        "inverted": True,
    }
    image = Image(values, axes, **(facts if known else {}))
    export(image, tmp_path / f"a{ending}", RECIPE)
    copy = open_image(tmp_path / f"a{ending}")
    assert (copy.sizes, copy.recipe, copy.notes) == (image.sizes, RECIPE, ())
    np.testing.assert_array_equal(copy.pixels[...].transpose([copy.axes.index(a) for a in axes]), values)
    steps = {axis: convert(step, copy.unit, "nanometer") for axis, step in copy.by_axis(copy.spacing).items()}
    assert steps == pytest.approx(image.by_axis(image.spacing))
    assert (copy.frame_time, copy.channel_names, copy.inverted) == (
        image.frame_time,
        image.channel_names,
        known,
    )
    assert (copy.units is None) == (not known)


@pytest.mark.parametrize(
    ("axes", "shape"),
    [("YX", (1, 1)), ("ZYX", (5, 6, 1)), ("ZYX", (3, 1, 3)), ("ZYXS", (3, 4, 3, 4)), ("YXS", (6, 1, 3))],
)
def test_tiff_sides_that_look_like_samples(tmp_path, noise, opens_as, axes, shape):
    values = noise(*shape)
    export(Image(values, axes), tmp_path / "a.tif")
    opens_as(tmp_path / "a.tif", axes, values)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.pages[0].shape == shape[axes.index("Y") :]


@pytest.mark.parametrize("big", [False, True])
def test_ome_tiff_as_others_read_it(tmp_path, noise, monkeypatch, big):
    monkeypatch.setattr(ome_tiff, "_CLASSIC_BYTES", 100 if big else 10**6)
    values, names = noise(2, 5, 6, 7, dtype="f4"), ('"/><Image ID="x', "µ &amp; <b>\x01")
    image = Image(values, "CZYX", (2, 0.5, 0.25), ("micrometer",) * 3, (1, 2, 3), channel_names=names)
    export(image, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_bigtiff, tiff.series[0].kind, tiff.series[0].axes) == (big, "ome", "CZYX")
        assert tiff.pages[0].resolution == (40_000, 20_000)
        np.testing.assert_array_equal(tiff.asarray(), values)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeZUnit"]) == (2, "µm")
    assert [channel["Name"] for channel in pixels["Channel"]] == [names[0], "µ &amp; <b> "]
    assert open_image(tmp_path / "a.tif").origin == (1, 2, 3)


@pytest.mark.parametrize("ending", [".tif", ".nii", ".nii.gz", ".mrc", ".png"])
def test_memory_is_bounded(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(slabs, "SLAB_BYTES", 1 << 18)
    image = Image(np.broadcast_to(np.arange(4000, dtype="u2"), (3000, 4000)), "YX")
    check_writable(image, tmp_path / f"a{ending}")
    tracemalloc.start()
    export(image, tmp_path / f"a{ending}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.pixels.nbytes / 5


@pytest.mark.parametrize(
    ("name", "axes", "dtype", "words"),
    [
        ("a.jpg", "YX", "u1", "end the name in"),
        ("a.png", "ZYX", "u1", "one grey or colour plane.*ome.zarr"),
        ("a.png", "YX", "f4", "--dtype with one of uint8, uint16"),
        ("a.mrc", "TCYX", "f4", "ome.zarr"),
        ("a.mrc", "ZYX", "f8", "cannot hold float64"),
        ("a.nii", "YXS", "f4", "RGB"),
        ("a.tif", "YX", "f2", "cannot hold float16"),
    ],
)
def test_refusals_come_before_any_writing(tmp_path, noise, name, axes, dtype, words):
    image = Image(noise(*(SIZES[axis] for axis in axes), dtype=dtype), axes)
    check_writable(image, "a.ome.zarr/", dtype)
    with pytest.raises(ValueError, match=words):
        check_writable(image, name, dtype)
    with pytest.raises(ValueError, match=words):
        export(image, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_missing_library_is_found_up_front(noise, monkeypatch):
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(ImportError, match="pip install mrcfile"):
        check_writable(Image(noise(6, 7), "YX"), "a.mrc")


def test_default_types(noise):
    image = Image(noise(6, 7, dtype=">u2"), "YX")
    assert [default_dtype(image, name) for name in ("a.zarr", "a.tif", "a.png")] == ["f4", "f4", "u2"]


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.nii.gz"])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_complex_values_stay_complex(tmp_path, noise, name, dtype):
    image = Image((noise(3, 6, 7) + 0.5j * noise(3, 6, 7)[::-1]).astype(dtype), "ZYX")
    assert default_dtype(image, name) == np.complex64
    export(image, tmp_path / name)
    np.testing.assert_array_equal(open_image(tmp_path / name).pixels[...], image.pixels, strict=True)


@pytest.mark.parametrize("name", ["a.mrc", "a.png", "a.mkv", "a.avi", "a.mp4"])
def test_other_formats_refuse_complex_values(name):
    with pytest.raises(ValueError, match=r"not written with complex values; write \.ome\.zarr, \.ome\.tif"):
        check_writable(Image(np.ones((6, 7), "c8"), "YX"), name)


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.nii.gz", "a.mrc", "a.png"])
def test_a_recipe_of_several_megabytes(tmp_path, noise, name):
    recipe = {"basis": np.random.default_rng(0).random((4096, 100)).tolist()}
    export(Image(noise(6, 7), "YX"), tmp_path / name, recipe)
    assert (tmp_path / name).stat().st_size > 3e6
    assert open_image(tmp_path / name).recipe == recipe

import pickle

import dask.array as da
import numpy as np
import pytest
import zarr

from napari_tensordiff.io import Image
from napari_tensordiff.io.units import length_unit, seconds

MICRONS = ("micrometer",) * 3


@pytest.fixture
def volume(noise):
    affine = np.array([[0, -0.25, 0, 7], [0.5, 0, 0, 8], [0, 0, 2, 9], [0, 0, 0, 1]])
    notes = ("pass --axes TYX", "pass --spacing")
    return Image(noise(4, 5, 6), "zyx", (2, 0.25, 0.5), MICRONS, (1, 2, 3), affine=affine, notes=notes)


@pytest.mark.parametrize("wrap", [np.asarray, zarr.array, da.from_array])
def test_any_array_will_do_as_pixels(wrap, noise):
    values = noise(2, 5, 6)
    np.testing.assert_array_equal(Image(wrap(values), "CYX").data.compute(), values)


def test_dask_chunks_are_bounded_multiples_of_the_stored_ones():
    pixels = zarr.create_array({}, shape=(3, 2000, 5000, 5000), chunks=(1, 7, 300, 300), dtype="u2")
    chunks = Image(pixels, "TZYX").data.chunksize
    assert chunks == (1, 7, 300, 5000)


def test_the_cached_graph_is_not_pickled(volume):
    before = len(pickle.dumps(volume))
    assert volume.data is volume.data
    assert len(pickle.dumps(volume)) == before


@pytest.mark.parametrize("axes", ["YX", "ZZX", "QYX", "TZX"])
def test_axes_that_do_not_fit_are_refused(volume, axes):
    with pytest.raises(ValueError, match="axes="):
        volume.override(axes=axes)


@pytest.mark.parametrize("spacing", [(1, 1), (1, 0, 1), (1, -1, 1), (1, np.nan, 1)])
def test_bad_spacing_is_refused(volume, spacing):
    with pytest.raises(ValueError, match="spacing="):
        volume.override(spacing=spacing)


def test_geometry_follows_relabelled_axes(volume):
    movie = volume.override(axes="tyx")
    assert (movie.spacing, movie.units, movie.origin) == ((0.25, 0.5), MICRONS[:2], (2, 3))
    assert movie.notes == ("pass --spacing",)
    again = movie.override(axes="ZYX")
    assert again.affine is None
    assert again.spacing == (0.25, 0.25, 0.5)
    assert "no step along Z" in again.notes[-1]


def test_new_spacing_rescales_the_affine(volume):
    changed = volume.override(spacing=(4, 1, 3))
    np.testing.assert_allclose(changed.affine[:3], [[0, -1, 0, 7], [3, 0, 0, 8], [0, 0, 4, 9]])
    assert changed.notes == ("pass --axes TYX",)
    assert volume.affine[2, 2] == 2


def test_description(volume):
    text = volume.describe()
    assert all(
        fact in text for fact in ("ZYX", "4 x 5 x 6", "uint16", "Z 2, Y 0.25, X 0.5 micrometer", "--axes")
    )
    bare = Image(np.zeros((1, 2, 2)), "CYX", channel_names=("a\x1b[2J\nb",)).describe()
    assert "unknown" in bare
    assert "a [2J b" in bare


@pytest.mark.parametrize("spelling", ["um", "µm", "μm", "micron", "Microns", "micrometre", "\\u00B5m"])
def test_spellings_of_the_micrometre(spelling):
    assert length_unit(spelling) == "micrometer"


def test_other_units():
    assert [length_unit(unit) for unit in ("Å", "pixel", "ms", None)] == ["angstrom", None, None, None]
    assert [seconds(2, unit) for unit in ("ms", "min", "hz")] == [0.002, 120, None]


def test_repr_is_one_line_without_pixels(volume):
    assert repr(volume) == "<Image 'image': ZYX 4 x 5 x 6, uint16, Z 2, Y 0.25, X 0.5 micrometer>"
    assert repr(Image(np.zeros((2, 3)), "YX")) == "<Image 'image': YX 2 x 3, float64>"


def test_what_describes_an_axis_goes_with_it(noise):
    image = Image(noise(2, 2, 3, 3), "TCYX", timestamps=(0, 3), channel_colors=("#0000FF", None))
    depth = image.override(axes="ZCYX")
    assert (depth.timestamps, depth.channel_colors) == (None, ("#0000FF", None))
    assert image.override(axes="TZYX").channel_colors is None


def test_the_axis_of_one_scene_follows_its_pixels():
    image = Image(np.zeros((4, 5, 6, 7)), "TZYX", same_scene_axis="T")
    assert "along T" in image.describe()
    assert image.override(axes="CZYX").same_scene_axis == "C"
    assert image.override(axes="ZTYX").same_scene_axis is None
    assert Image(image.pixels[:1], "TZYX", same_scene_axis="T").same_scene_axis is None

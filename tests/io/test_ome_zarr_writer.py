import json

import numpy as np
import pytest
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from ome_zarr_models import v04, v05

from napari_tensordiff.io import Image, ZarrLayout, create_levels, downsample, open_image, write_metadata
from napari_tensordiff.io.pyramid import plan_pyramid


def write(path, image, version="0.5"):
    """Fill the levels as the block engine does, in two blocks."""
    layout, levels = ZarrLayout.of(image), create_levels(path, image, version=version)
    cut = image.axes.index("C" if "C" in image.axes else "Y")
    for part in (slice(0, 1), slice(1, image.shape[cut])):
        region = tuple(part if i == cut else slice(0, size) for i, size in enumerate(image.shape))
        levels[0][layout.stored_region(region)] = layout.to_stored(image.pixels[region])
    for above, below, level in zip(levels, levels[1:], layout.levels[1:], strict=False):
        below[...] = downsample(above[...], level.step)
    write_metadata(path, image, {"time": 2}, version=version)


@pytest.mark.parametrize(("version", "models"), [("0.4", v04), ("0.5", v05)])
def test_other_programs_accept_it(tmp_path, noise, opens_as, version, models):
    path, values = tmp_path / "a.ome.zarr", noise(2, 2, 4, 9, 601, dtype="f4")
    values[0, 0, 0, :4, :4] = np.nan
    geometry = (1.0, 0.5, 0.5), ("micrometer",) * 3, (10, 20, 30)
    write(path, Image(values, "TCZYX", *geometry, 0.25, ('a"}', "µ"), np.eye(4), inverted=True), version)

    multiscale = models.Image.from_zarr(zarr.open_group(path, mode="r")).ome_attributes.multiscales[0]
    scale, shift = multiscale.datasets[2].coordinateTransformations
    assert (scale.scale, shift.translation) == ([0.25, 1, 2, 2, 2], [0, 0, 10.5, 20.75, 30.75])
    node = next(iter(Reader(parse_url(path))()))
    np.testing.assert_array_equal(node.data[0], values)
    assert [level.shape[2:] for level in node.data] == [(4, 9, 601), (4, 5, 301), (2, 3, 151)]
    assert node.metadata["channel_names"] == ['a"}', "µ"]
    assert np.isfinite(node.metadata["contrast_limits"]).all()
    if version == "0.4":
        assert json.loads((path / "0/.zarray").read_text())["dimension_separator"] == "/"
    else:
        assert json.loads((path / "0/zarr.json").read_text())["dimension_names"] == list("tczyx")

    copy = opens_as(path, "TCZYX", values)
    assert (copy.spacing, copy.units, copy.origin, copy.frame_time) == (*geometry, 0.25)
    assert (copy.recipe, copy.inverted, copy.channel_names, len(copy.levels)) == (
        {"time": 2},
        True,
        ('a"}', "µ"),
        2,
    )
    np.testing.assert_array_equal(copy.affine, np.eye(4))


@pytest.mark.parametrize(
    ("axes", "restored"), [("YXS", "YXS"), ("SXY", "YXS"), ("ZCYXS", "CZYXS"), ("XYCT", "TCYX")]
)
def test_axes_are_reordered_and_samples_come_back(tmp_path, noise, opens_as, axes, restored):
    values = noise(*({"Y": 5, "X": 300, "S": 3}.get(axis, 2) for axis in axes))
    write(tmp_path / "a.zarr", Image(values, axes))
    v05.Image.from_zarr(zarr.open_group(tmp_path / "a.zarr", mode="r"))
    expected = values.transpose([axes.index(axis) for axis in restored])
    copy = opens_as(tmp_path / "a.zarr", restored, expected)
    assert (copy.spacing, copy.channel_names) == (None, None)
    np.testing.assert_array_equal(copy.pyramid[1], downsample(expected, [1 + (a in "ZYX") for a in restored]))


def test_levels_alone_are_not_an_image(tmp_path, noise):
    image = Image(noise(5, 300, 20), "ZYX")
    levels = create_levels(tmp_path / "a", image, dtype="f4", chunks=(2, 64, 64))
    assert [(level.chunks, level.dtype) for level in levels] == [((2, 64, 20), "f4"), ((2, 64, 10), "f4")]
    assert not zarr.open_group(tmp_path / "a", mode="r").attrs
    with pytest.raises(ValueError, match=r"choose '0\.5' or '0\.4'"):
        create_levels(tmp_path / "b", image, version="0.3")


def test_a_later_record_version_still_opens(tmp_path, noise):
    write(tmp_path / "a.zarr", Image(noise(5, 6), "YX"))
    zarr.open_group(tmp_path / "a.zarr").attrs["tensordiff"] = {"version": 99, "recipe": {}}
    image = open_image(tmp_path / "a.zarr")
    assert image.recipe is None
    assert "upgrade" in image.notes[0]


def test_depth_is_halved_only_once_the_plane_has_caught_up():
    levels = plan_pyramid("CZYX", (2, 50, 2048, 2048), (1, 4, 1, 1))
    assert [level.factors for level in levels] == [(1, 1, 1, 1), (1, 1, 2, 2), (1, 1, 4, 4), (1, 2, 8, 8)]


def test_downsampling_leaves_out_holes_and_averages_partial_cells():
    block = np.array([[1, 3, np.nan, np.inf, 5], [np.nan, 8, -np.inf, np.nan, 7], [2, 4, 6, np.inf, 9]], "f4")
    np.testing.assert_array_equal(
        downsample(block, (2, 2)), np.array([[4, np.nan, 6], [3, 6, 9]], "f4"), strict=True
    )


def test_downsampling_integers_rounds_without_overflow():
    block = np.array([[65535, 65535, 65535, 1, 2, 2, 7, 9]], "u2")
    np.testing.assert_array_equal(downsample(block, (1, 3)), np.array([[65535, 2, 8]], "u2"), strict=True)

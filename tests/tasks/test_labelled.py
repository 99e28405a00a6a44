"""Arrays that name their dimensions."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import napari_tensordiff as td
from napari_tensordiff.tasks.arrays import as_input
from napari_tensordiff.tasks.sources import as_image


@pytest.fixture
def stack(noisy):
    coords = {"channel": ["DAPI", "GFP"], "z": ("z", [3, 5.0, 7], {"units": "um"})}
    coords |= {axis: (axis, 500.0 * np.arange(16), {"units": "nm"}) for axis in "yx"}
    return xr.DataArray(noisy(2, 3, 16, 16), coords, ("channel", "z", "y", "x"), name="cells", attrs={"a": 1})


@pytest.mark.parametrize(
    ("dims", "shape", "axes", "doubts"),
    [
        ("C Y X", (3, 8, 9), "CYX", 0),
        ("time row col rgb", (5, 8, 9, 3), "TYXS", 0),
        ("x y Z", (5, 8, 9), "XYZ", 0),
        ("t z x", (5, 8, 9), "TYX", 0),
        ("z y dim_2", (5, 8, 9), "ZYX", 1),
        ("M T C Z Y X", (1, 2, 2, 2, 8, 9), "STCZYX", 0),
        ("stain y x", (3, 8, 9), "CYX", 1),
        ("well y x", (96, 8, 9), "TYX", 1),
        ("time lat lon", (5, 8, 9), "TYX", 2),
        ("dim_0 dim_1 dim_2", (5, 8, 9), None, 0),
        ("time x", (8, 9), None, 0),
    ],
)
def test_names_give_the_axes(dims, shape, axes, doubts, caplog):
    assert as_input(xr.DataArray(np.zeros(shape), dims=dims.split())).axes == axes
    assert len(caplog.records) == doubts


def test_channels_are_not_mixed_and_the_result_is_still_numpy(stack, recipe):
    result = td.denoise(stack, recipe)
    assert type(result) is np.ndarray
    np.testing.assert_array_equal(result, td.denoise(stack.data, recipe, axes="CZYX", spacing=(4, 1, 1)))


def test_arguments_go_before_names(stack, recipe):
    assert as_input(stack, "TZYX")[1:] == ("TZYX", (2000, 500, 500))
    assert as_input(stack, None, (1, 2, 3))[1:] == ("CZYX", (1, 2, 3))
    calibrated = td.calibrate(stack, recipe, channel_axis=0)
    assert (calibrated.axes, calibrated.spacing) == ("CZYX", (2000, 500, 500))
    assert td.calibrate(stack[0], recipe, channel_axis=0).axes == "CYX"


def test_uneven_coordinates_are_said(stack, caplog):
    assert as_input(stack.assign_coords(z=[0, 500, 4000])).spacing == (2000, 500, 500)
    assert "uneven" in caplog.text


def test_a_bioio_image(stack):
    class BioImage:
        """What is used of it. Its coordinates are micrometres, and do not say so."""

        xarray_data = stack.drop_attrs().assign_attrs(unprocessed="")
        xarray_dask_data = xarray_data.chunk()

    assert isinstance(as_input(BioImage()).pixels, np.ndarray)
    image = as_image(BioImage())
    assert isinstance(image.pixels, da.Array)
    assert (image.axes, image.unit, image.channel_names) == ("CZYX", "micrometer", ("DAPI", "GFP"))


def test_a_result_gets_its_labels_back(stack):
    labelled = td.to_xarray(stack.data / 2, like=stack)
    xr.testing.assert_identical(labelled, stack.copy(data=stack.data / 2))
    finer = td.to_xarray(da.zeros((2, 6, 16, 16)), like=stack)
    assert isinstance(finer.data, da.Array)
    assert (finer.z.values.tolist(), finer.z.units) == ([3, 4, 5, 6, 7, 8], "um")
    with pytest.raises(ValueError, match="like has shape"):
        td.to_xarray(stack.data[0], like=stack)
    with pytest.raises(TypeError, match="like must be"):
        td.to_xarray(stack.data)


def test_an_image_survives_the_round_trip(noisy):
    geometry = {"spacing": (2, 0.5), "units": ("nanometer",) * 2, "origin": (7, -1)}
    facts = geometry | {"axes": "TCYX", "timestamps": (0, 2, 4), "channel_names": ("a", "b"), "name": "cells"}
    back = as_image(td.to_xarray(td.Image(noisy(3, 2, 5, 6), **facts)))
    assert {name: getattr(back, name) for name in facts} == facts

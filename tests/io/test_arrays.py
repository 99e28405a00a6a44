"""Formats that hold bare arrays: .npy and HDF5."""

import json

import h5py
import numpy as np
import pytest

from napari_tensordiff.io import open_image
from napari_tensordiff.io.errors import SeveralSeriesError


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("axes", "shape"), [("YX", (6, 7)), ("ZYX", (5, 6, 7)), ("TZYX", (1, 5, 6, 7)), ("ZTYX", (5, 1, 6, 7))]
)
def test_npy(tmp_path, noise, opens_as, order, axes, shape):
    values = np.asarray(noise(*shape, dtype=">f4"), order=order)
    np.save(tmp_path / "a.npy", values)
    assert len(opens_as(tmp_path / "a.npy", axes, values).notes) == ("Z" in axes)


@pytest.mark.parametrize(("axes", "shape"), [("YXS", (6, 7, 3)), ("TZYX", (2, 5, 6, 7))])
def test_ambiguous_shapes_need_axes(tmp_path, noise, opens_as, refused, axes, shape):
    values = noise(*shape)
    np.save(tmp_path / "a.npy", values)
    refused(tmp_path / "a.npy", f"axes='{axes}'", f"--axes {axes}")
    opens_as(tmp_path / "a.npy", axes, values, axes=axes)


@pytest.mark.parametrize(
    "values", [np.ones((5, 5), "M8[s]"), np.ones((5, 5), object), np.ones(5), np.ones((0, 5))]
)
def test_arrays_that_are_no_images(tmp_path, refused, values):
    np.save(tmp_path / "a.npy", values)
    refused(tmp_path / "a.npy")


def test_hdf5(tmp_path, noise, opens_as, refused, truncate):
    path, values = tmp_path / "a.h5", noise(2, 5, 6, 7, dtype=">u2")
    with h5py.File(path, "w") as file:
        file["times"] = np.arange(5)
        raw = file.create_dataset("t0/raw", data=values[0], chunks=(2, 3, 4), compression="gzip")
        raw.attrs["element_size_um"] = [2, 0.5, 0.25]
    image = opens_as(path, "ZYX", values[0])
    assert (image.spacing, image.unit, image.pixels.chunks) == ((2, 0.5, 0.25), "micrometer", (2, 3, 4))
    with h5py.File(path, "a") as file:
        file["tagged"] = values
        file["tagged"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "cyxz"]})
    refused(path, "t0/raw", "tagged", "--series")
    opens_as(path, "CYXZ", values, series="/tagged")
    refused(truncate(path), "truncated")


def test_the_error_for_several_images_carries_their_names(tmp_path, noise):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["dark"], file["raw"] = noise(4, 5), noise(6, 7)
    with pytest.raises(SeveralSeriesError) as caught:
        open_image(tmp_path / "a.h5")
    assert (caught.value.names, caught.value.details) == (("dark", "raw"), ("(4, 5)", "(6, 7)"))


def test_dialects_of_hdf5(tmp_path, noise, opens_as, refused):
    values, path = noise(2, 5, 6) * 500, tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["t00000/s00/0/cells"] = values.view("i2")
        file["packed"] = values
        file["packed"].attrs.update(scale_factor=0.5, add_offset=-3)
    assert "BigDataViewer" in opens_as(path, "ZYX", values, series="t00000/s00/0/cells").notes[0]
    opens_as(path, "ZYX", values / 2 - 3, series="packed")
    with h5py.File(path, "w") as file:
        file["minc-2.0/image/0/image"] = values
    refused(path, "MINC2", "nib-convert")

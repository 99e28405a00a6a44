"""Complex pixels, as MRI and holography give them."""

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr


@pytest.fixture(params=["c8", "c16", ">c8"])
def values(request, noise):
    return (noise(5, 20, 30) - 1j * noise(5, 20, 30)).astype(request.param)


def test_npy_and_zarr(tmp_path, values, opens_as):
    np.save(tmp_path / "a.npy", values)
    zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(2, 8, 8))
    for name in "a.npy", "a.zarr":
        assert opens_as(tmp_path / name, "ZYX", values).dtype.name == values.dtype.name


@pytest.mark.parametrize("options", [{}, {"compression": "zlib", "tile": (16, 16)}, {"ome": True}])
def test_tiff(tmp_path, values, opens_as, options):
    tifffile.imwrite(tmp_path / "a.tif", values, metadata={"axes": "CYX"}, **options)
    opens_as(tmp_path / "a.tif", "CYX", values)


def test_tiff_of_complex_integers(tmp_path, noise, opens_as):
    pairs = noise(20, 30, 2, dtype="<i2") - 60
    tifffile.imwrite(tmp_path / "a.tif", pairs.view("<i4")[..., 0], metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        tiff.pages.first.tags["SampleFormat"].overwrite(tifffile.SAMPLEFORMAT.COMPLEXINT)
    opens_as(tmp_path / "a.tif", "YX", pairs @ [1, 1j])


def test_nifti_scales_both_parts(tmp_path, values, opens_as):
    image = nibabel.Nifti1Image(values.T, np.eye(4))
    image.to_filename(tmp_path / "a.nii.gz")
    opens_as(tmp_path / "a.nii.gz", "ZYX", values)
    image.header.set_slope_inter(2, 3)
    image.to_filename(tmp_path / "b.nii")
    opens_as(tmp_path / "b.nii", "ZYX", 2 * values + 3 + 3j)


def test_a_fourier_transform_in_mrc_is_refused(tmp_path, refused):
    mrcfile.write(tmp_path / "a.mrc", np.ones((8, 5), "c8"))
    refused(tmp_path / "a.mrc", "Fourier transform")

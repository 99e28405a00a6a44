import gzip

import nibabel
import numpy as np
import pytest

from napari_tensordiff.io import Image, export, open_image

OBLIQUE = np.array([[-1.2, 0, 3.2, 5], [0, 3, 0, 6], [1.6, 0, 2.4, 7], [0, 0, 0, 1]])


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_scaled_oblique_series_and_its_copy(tmp_path, noise, opens_as, kind, name):
    stored = noise(7, 6, 5, 2, dtype="i2")
    source = kind(stored, OBLIQUE, kind.header_class(endianness=">"), dtype="i2")
    source.header.set_slope_inter(0.5, 100)
    source.header.set_xyzt_units("mm", "msec")
    source.header["pixdim"][4] = 1500
    source.set_qform(np.diag([2, 3, 4, 1]), "scanner")
    source.set_sform(OBLIQUE, "mni")
    nibabel.save(source, tmp_path / name)
    image = opens_as(tmp_path / name, "TZYX", stored.T * 0.5 + 100)
    assert (image.spacing, image.unit, image.frame_time) == ((4, 3, 2), "millimeter", 1.5)

    export(image, tmp_path / f"copy{name}")
    copy = nibabel.load(tmp_path / f"copy{name}", mmap=False)
    np.testing.assert_array_equal(copy.get_fdata(), stored * 0.5 + 100)
    np.testing.assert_allclose(copy.affine, OBLIQUE, atol=1e-6)
    np.testing.assert_allclose(copy.get_qform(), source.get_qform())
    assert (copy.header["sform_code"], copy.header.get_zooms()) == (4, (2, 3, 4, 1500))

    export(image.override(spacing=(8, 3, 2)), tmp_path / "wider.nii")
    np.testing.assert_allclose(nibabel.load(tmp_path / "wider.nii").affine, OBLIQUE * [1, 1, 2, 1], atol=1e-6)


def test_rgb(tmp_path, noise, opens_as):
    values = noise(5, 6, 7, 3, dtype="u1")
    voxels = values.view([(band, "u1") for band in "RGB"])[..., 0].T
    nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), tmp_path / "a.nii")
    opens_as(tmp_path / "a.nii", "ZYXS", values)


def test_time_is_written_as_the_fourth_axis_and_nanometres_as_microns(tmp_path, noise):
    export(Image(noise(5, 6, 7), "TYX", (200, 100), ("nanometer",) * 2, frame_time=0.5), tmp_path / "a.nii")
    header = nibabel.load(tmp_path / "a.nii").header
    assert (header.get_data_shape(), header.get_xyzt_units()) == ((7, 6, 1, 5), ("micron", "sec"))
    np.testing.assert_allclose(header.get_zooms(), (0.1, 0.2, 0.1, 0.5))


def test_a_long_axis_takes_nifti2(tmp_path, noise):
    export(Image(noise(2, 40_000), "YX"), tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").shape == (40_000, 2)


def test_a_record_does_not_outlive_an_edit(tmp_path, noise):
    export(Image(noise(5, 6, 7), "ZYX", (3, 2, 1)), tmp_path / "a.nii", {"time": 1})
    edited = nibabel.load(tmp_path / "a.nii", mmap=False)
    edited.set_qform(np.diag([5, 5, 5, 1]))
    nibabel.save(edited, tmp_path / "b.nii")
    assert open_image(tmp_path / "b.nii").spacing == (5, 5, 5)


@pytest.mark.parametrize(("pack", "words"), [(bytes, "truncated"), (gzip.compress, "limit of 1032")])
def test_an_absurd_header(tmp_path, refused, pack, words):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000,) * 3)
    (tmp_path / "a.nii").write_bytes(pack(header.binaryblock + bytes(99)))
    refused(tmp_path / "a.nii", words)


@pytest.fixture
def volumes(tmp_path, noise):
    values = noise(4, 3, 6, 7)
    nibabel.Nifti1Image(values.T, OBLIQUE).to_filename(tmp_path / "sub-1.dwi.nii.gz")
    return tmp_path / "sub-1.dwi.nii.gz", values


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0 1000 1000 2000\n", "ascii"),
        ("0\r\n1e3\r\n1000.0\r\n2000\r\n", "utf-8-sig"),
        ("0,1000,1000,2000", "utf-16"),
    ],
)
def test_b_values_mark_the_volumes_and_offer_them_as_channels(volumes, opens_as, text, encoding):
    path, values = volumes
    path.with_name("sub-1.dwi.bval").write_bytes(text.encode(encoding))
    for series in None, 0, "the only image":
        assert opens_as(path, "TZYX", values, series=series).same_scene_axis == "T"
    image = opens_as(path, "CZYX", values, series="channels")
    assert (image.same_scene_axis, image.channel_names[1], image.frame_time) == ("C", "volume 1 b=1000", None)
    np.testing.assert_allclose(image.affine, OBLIQUE, atol=1e-5)


def test_echo_times_mark_the_volumes(volumes):
    path, _ = volumes
    path.with_name("sub-1.dwi.json").write_text('{"EchoTime": 0.03}')
    assert open_image(path).same_scene_axis is None
    path.with_name("sub-1.dwi.json").write_text('{"EchoTime": [0.004, 0.008, 0.012, 0.016]}')
    assert open_image(path, series=1).channel_names[2] == "TE 12 ms"


@pytest.mark.parametrize("text", ["0 1000 1000", "no numbers", ""])
def test_b_values_that_do_not_fit_are_not_used(volumes, text):
    volumes[0].with_name("sub-1.dwi.bval").write_text(text)
    image = open_image(volumes[0])
    assert image.same_scene_axis is None
    assert "does not list 4 b-values" in image.notes[-1]

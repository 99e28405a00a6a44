import nibabel
import nrrd
import numpy as np
import pytest

from napari_tensordiff.io import export, open_image

DIRECTIONS = np.array([[0, 0.3, 0.4], [0.25, 0, 0], [0, 1.6, -1.2]])
PATIENT = {"space": "left-posterior-superior", "space directions": DIRECTIONS, "space origin": [1, 2, 3]}


def save(path, values, **header):
    nrrd.write(
        str(path), values, {key.replace("_", " "): value for key, value in header.items()}, index_order="C"
    )
    return path


def by_hand(path, content, *lines):
    path.write_bytes("\n".join(["NRRD0004", "dimension: 2", *lines, "\n"]).encode() + content)
    return path


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
def test_encodings_attached_or_not(tmp_path, noise, opens_as, encoding, name):
    values = noise(5, 6, 7, dtype=">i2") - 50
    image = opens_as(save(tmp_path / name, values, encoding=encoding, **PATIENT), "ZYX", values)
    assert (image.spacing, image.unit, image.notes) == ((2, 0.25, 0.5), "millimeter", ())
    assert set(image.files) == set(map(str, tmp_path.iterdir()))


def test_nifti_output_puts_voxels_in_the_same_place(tmp_path, noise):
    export(open_image(save(tmp_path / "a.nrrd", noise(5, 6, 7), **PATIENT)), tmp_path / "a.nii")
    expected = np.add([1, 2, 3], [3, 2, 4] @ DIRECTIONS) * [-1, -1, 1]
    affine = nibabel.load(tmp_path / "a.nii").affine
    np.testing.assert_allclose(affine @ [3, 2, 4, 1], [*expected, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "letter", "noted"), [("RGB-color", "S", False), ("vector", "C", False), ("list", "C", True)]
)
def test_an_axis_outside_space(tmp_path, noise, opens_as, kind, letter, noted):
    values, header = noise(5, 6, 7, 3), PATIENT | {"space directions": np.vstack([[np.nan] * 3, DIRECTIONS])}
    path = save(tmp_path / "a.nrrd", values, kinds=[kind, *["domain"] * 3], **header)
    image = opens_as(path, "ZYX" + letter, values)
    assert (image.spacing, bool(image.notes)) == ((2, 0.25, 0.5), noted)


def test_spacings_and_time(tmp_path, noise, opens_as):
    values, kinds = noise(5, 6, 7), ["space", "space", "time"]
    path = save(tmp_path / "a.nrrd", values, kinds=kinds, spacings=[2, 3, 40], units=["nm", "nm", "ms"])
    image = opens_as(path, "TYX", values)
    assert (image.spacing, image.unit, image.frame_time) == ((3, 2), "nanometer", 0.04)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("uchar", "u1"),
        ("signed char", "i1"),
        ("unsigned short int", "u2"),
        ("int", "i4"),
        ("uint", "u4"),
        ("uint16_t", "u2"),
        ("long long int", "i8"),
        ("ulonglong", "u8"),
        ("float", "f4"),
        ("double", "f8"),
    ],
)
def test_spellings_and_skipped_bytes(tmp_path, noise, opens_as, name, dtype):
    values, fields = (
        noise(2, 3, dtype=dtype),
        [f"type: {name}", "sizes: 3 2", "encoding: raw", "endian: little"],
    )
    for skips, junk in (["lineskip: 1", "byte skip: 2"], b"junk\nxx"), (["byte skip: -1"], b"junk"):
        path = by_hand(tmp_path / "a", junk + values.tobytes(), *fields, *skips, "type:=mine")
        assert opens_as(path, "YX", values).dtype == dtype


def test_damage_and_limits(tmp_path, noise, refused, truncate):
    path, fields = tmp_path / "a.nrrd", ["type: uchar", "encoding: raw"]
    refused(truncate(save(path, noise(60, 70), encoding="raw")), "truncated")
    refused(truncate(save(path, noise(60, 70), encoding="gzip")), "again")
    refused(by_hand(path, b"", *fields), "gives no sizes")
    refused(by_hand(path, b"", *fields, "sizes: 99999999 99999999"), "limit of 256 TiB")
    refused(by_hand(path, b"", *fields, "sizes: 2 2", "data file: gone.raw"), "gone.raw", "missing")
    refused(by_hand(path, b"", *fields, "sizes: 2 2", "data file: LIST", "a.raw"), "unu save")


def test_diffusion_gradients_show_one_scene(tmp_path, noise, opens_as):
    values, kinds = noise(3, 5, 6, 7), ["list", "domain", "domain", "domain"]
    nrrd.write(str(tmp_path / "a.nrrd"), values.T, {"kinds": kinds, "modality": "DWMRI"})
    image = opens_as(tmp_path / "a.nrrd", "ZYXC", values)
    assert (image.same_scene_axis, image.notes) == ("C", ())

import imagecodecs
import nibabel
import numpy as np
import pytest
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate

from napari_tensordiff.io import create_levels, export, open_image, write_metadata

ROW, COLUMN, NORMAL = np.array([[0, 0.6, 0.8], [1, 0, 0], [0, 0.8, -0.6]])
CORNER = np.array([10, 20, 30])


def dataset(values, photometric="MONOCHROME2", **tags):
    item = Dataset()
    item.SOPClassUID, item.SeriesInstanceUID, item.Modality = uid.CTImageStorage, "1.2.3", "CT"
    item.PatientName, item.PatientID = "Doe^Jane", "Doe1970"
    item.set_pixel_data(values, photometric, 8 * values.itemsize)
    item.update(tags)
    return item


def save(path, values, **tags):
    path.parent.mkdir(exist_ok=True, parents=True)
    dataset(values, **tags).save_as(path, enforce_file_format=True)
    return path


def place(z):
    return {
        "ImagePositionPatient": list((CORNER + 2.5 * z * NORMAL).round(6)),
        "ImageOrientationPatient": [*ROW, *COLUMN],
        "PixelSpacing": [0.5, 0.25],
    }


def item(**tags):
    holder = Dataset()
    holder.update(tags)
    return [holder]


@pytest.fixture
def series(tmp_path, noise):
    """Slices whose names, instance numbers and thickness all mislead."""
    folder, stored = tmp_path / "Doe Jane", noise(5, 6, 7, dtype="i2")
    for z, name in enumerate("caebd"):
        tags = {
            "RescaleSlope": z + 1,
            "RescaleIntercept": -1024,
            "InstanceNumber": 9 - z,
            "SliceThickness": 9,
        }
        save(folder / name, stored[z], **place(z), **tags)
    (folder / "README").write_text("junk")
    return folder, stored * np.arange(1, 6)[:, None, None] - 1024


def test_slices_are_ordered_and_rescaled(series, opens_as):
    image = opens_as(series[0], "ZYX", series[1])
    assert (image.spacing, image.unit, image.notes, len(image.files)) == (
        (2.5, 0.5, 0.25),
        "millimeter",
        (),
        6,
    )


def test_nifti_output_puts_voxels_where_the_scanner_did(series, tmp_path):
    export(open_image(series[0]), tmp_path / "out.nii")
    written = nibabel.load(tmp_path / "out.nii", mmap=False)
    expected = (CORNER + 3 * 0.25 * ROW + 2 * 0.5 * COLUMN + 4 * 2.5 * NORMAL) * [-1, -1, 1]
    for affine in (written.get_sform(), written.get_qform()):
        np.testing.assert_allclose(affine @ [3, 2, 4, 1], [*expected, 1], atol=1e-3)
    assert written.dataobj[3, 2, 4] == series[1][4, 2, 3]


def test_no_identity_reaches_an_output(series, tmp_path):
    image, out = open_image(series[0]), tmp_path / "out"
    create_levels(out / "a.zarr", image)
    write_metadata(out / "a.zarr", image, {})
    for name in ("a.tif", "a.nii", "a.mrc"):
        export(image, out / name, {})
    assert not [path for path in out.rglob("*") if path.is_file() and b"Doe" in path.read_bytes()]
    assert "Doe" not in image.describe() + repr(image)


def test_two_series_are_listed(series, noise, opens_as, refused):
    other = noise(6, 7)
    save(
        series[0] / "more" / "x", other, SeriesInstanceUID="1.2.4", SeriesNumber=7, SeriesDescription="scout"
    )
    refused(series[0], "CT-0", "CT-7", "scout", "--series")
    opens_as(series[0], "YX", other, series="CT-7")


def test_missing_and_doubled_slices(series, refused):
    (series[0] / "e").unlink()
    assert "2.5 to 5 mm apart" in open_image(series[0]).notes[0]
    (series[0] / "copy").write_bytes((series[0] / "a").read_bytes())
    refused(series[0], "duplicate")


def test_repeated_positions_are_time(tmp_path, noise, opens_as):
    values = noise(2, 3, 6, 7)
    for t, z in np.ndindex(2, 3):
        save(tmp_path / f"{z}{1 - t}", values[t, z], TemporalPositionIdentifier=t + 1, **place(z))
    opens_as(tmp_path, "TZYX", values)


def test_enhanced_multiframe(tmp_path, noise, opens_as):
    values, geometry = noise(3, 6, 7), place(0)
    own = [
        *(
            item(PlanePositionSequence=item(ImagePositionPatient=place(-z)["ImagePositionPatient"]))[0]
            for z in range(3)
        )
    ]
    shared = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=geometry["ImageOrientationPatient"]),
        PixelMeasuresSequence=item(PixelSpacing=geometry["PixelSpacing"]),
        PixelValueTransformationSequence=item(RescaleSlope=2, RescaleIntercept=0),
    )
    save(tmp_path / "a", values, PerFrameFunctionalGroupsSequence=own, SharedFunctionalGroupsSequence=shared)
    assert opens_as(tmp_path / "a", "ZYX", 2 * values[::-1]).spacing == (2.5, 0.5, 0.25)


@pytest.mark.parametrize("timing", [{"FrameTime": 40}, {"FrameTimeVector": [0, 30, 50]}, {"CineRate": 25}])
def test_cine_in_monochrome1(tmp_path, noise, opens_as, timing):
    values = noise(3, 6, 7)
    save(
        tmp_path / "a",
        values,
        photometric="MONOCHROME1",
        Modality="XA",
        ImagerPixelSpacing=[0.3, 0.2],
        **timing,
    )
    image = opens_as(tmp_path / "a", "TYX", values)
    assert (image.frame_time, image.inverted, image.spacing) == (0.04, True, (0.3, 0.2))


def test_frames_that_say_nothing_are_depth(tmp_path, noise, opens_as):
    values = noise(3, 6, 7, 3, dtype="u1")
    assert "--axes TYXS" in opens_as(save(tmp_path / "a", values, photometric="RGB"), "ZYXS", values).notes[0]


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLosslessSV1, lambda plane: imagecodecs.jpeg8_encode(plane, lossless=True, bitspersample=16)),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
)
def test_lossless_jpeg(tmp_path, noise, opens_as, refused, truncate, syntax, encode):
    values = noise(3, 60, 70) * 300
    cine = dataset(values, FrameTime=33)
    cine.file_meta.TransferSyntaxUID = syntax
    cine.PixelData = encapsulate([bytes(encode(plane)) for plane in values])
    cine.save_as(tmp_path / "a", enforce_file_format=True)
    opens_as(tmp_path / "a", "TYX", values)
    refused(truncate(tmp_path / "a"), "truncated")


def test_truncated_and_absurd(tmp_path, noise, refused, truncate):
    refused(truncate(save(tmp_path / "a", noise(60, 70))), "truncated")
    refused(save(tmp_path / "b", noise(6, 7), NumberOfFrames=2**31 - 1), "limit of 10,000,000")

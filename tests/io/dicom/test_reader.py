import struct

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


@pytest.mark.parametrize(("shape", "dtype"), [((20, 30, 3), "u2"), ((20, 30), "i2")])
def test_jpeg_2000_that_pillow_may_not_decode(tmp_path, noise, opens_as, shape, dtype):
    values = noise(*shape, dtype=dtype) * 200 - (9000 if dtype == "i2" else 0)
    picture = dataset(values, "RGB" if len(shape) == 3 else "MONOCHROME2")
    picture.file_meta.TransferSyntaxUID = uid.JPEG2000Lossless
    picture.PixelData = encapsulate([bytes(imagecodecs.jpeg2k_encode(values, level=0, codecformat="j2k"))])
    picture.save_as(tmp_path / "a", enforce_file_format=True)
    opens_as(tmp_path / "a", "YXS"[: len(shape)], values)


@pytest.mark.parametrize(("modality", "space"), [("XA", "Patient"), ("US", "Volume")])
def test_frames_in_different_places_are_no_cine(tmp_path, noise, opens_as, modality, space):
    values, macro = noise(3, 6, 7), "" if space == "Patient" else space
    position = (item(**{f"ImagePosition{space}": place(z)["ImagePositionPatient"]}) for z in range(3))
    own = [item(**{f"PlanePosition{macro}Sequence": entry})[0] for entry in position]
    orientation = {f"PlaneOrientation{macro}Sequence": item(**{f"ImageOrientation{space}": [*ROW, *COLUMN]})}
    shared = item(PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.25]), **orientation)
    groups = {"PerFrameFunctionalGroupsSequence": own, "SharedFunctionalGroupsSequence": shared}
    image = opens_as(save(tmp_path / "a", values, Modality=modality, **groups), "ZYX", values)
    assert (image.spacing, image.notes, image.affine is None) == ((2.5, 0.5, 0.25), (), space == "Volume")


def scanner_header(normal):
    """Siemens' own list of tags, with one of them."""
    words = [str(value).encode().ljust(8, b"\0") for value in normal]
    items = b"".join(struct.pack("<4i", 8, 8, 77, 8) + word for word in words)
    return (
        b"SV10\4\3\2\1" + struct.pack("<2I64si4s3i", 1, 77, b"SliceNormalVector", 3, b"FD", 4, 3, 77) + items
    )


@pytest.mark.parametrize("direction", [1, -1, None])
def test_a_mosaic_is_a_volume(tmp_path, noise, opens_as, refused, direction):
    values = noise(2, 3, 6, 8)
    for t, volume in enumerate(values):
        tags = {"InstanceNumber": t, "AcquisitionTime": f"1200{2 * t:02}.5", "SpacingBetweenSlices": 2.5}
        frame = np.block([[volume[0], volume[1]], [volume[2], 0 * volume[0]]])
        mosaic = dataset(frame, ImageType=["ORIGINAL", "PRIMARY", "MOSAIC"], **place(0), **tags)
        mosaic.save_as(tmp_path / str(t), enforce_file_format=True)
        refused(tmp_path / str(t), "mosaic", "dcm2niix")
        mosaic.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", 3)
        if direction:
            block = mosaic.private_block(0x29, "SIEMENS CSA HEADER", create=True)
            block.add_new(0x10, "OB", scanner_header(direction * NORMAL))
        mosaic.save_as(tmp_path / str(t), enforce_file_format=True)
    image = opens_as(tmp_path, "TZYX", values[:, :: direction or 1])
    assert (image.spacing, image.frame_time) == ((2.5, 0.5, 0.25), 2)
    first = CORNER + 4 * 0.25 * ROW + 3 * 0.5 * COLUMN - (direction == -1) * 5 * NORMAL
    np.testing.assert_allclose(image.affine[:3, 3], first * [-1, -1, 1])
    assert any("mirrored" in note for note in image.notes) == (direction is None)


@pytest.mark.parametrize("located", [True, False])
def test_a_dose_is_in_grays(tmp_path, noise, opens_as, located):
    stored, tags = noise(3, 6, 7), place(0) if located else {"PixelSpacing": [0.5, 0.25]}
    save(
        tmp_path / "a",
        stored,
        Modality="RTDOSE",
        DoseGridScaling=0.25,
        GridFrameOffsetVector=[30, 35, 40],
        **tags,
    )
    image = opens_as(tmp_path / "a", "ZYX", stored / 4)
    assert (image.spacing, image.notes) == ((5, 0.5, 0.25), ())


def test_a_modality_table_is_applied(tmp_path, noise, opens_as):
    stored, table = noise(6, 7, dtype="i2") - 20, np.arange(100, dtype="<u2") ** 2
    entry = item()
    entry[0].add_new("LUTDescriptor", "SS", [100, -10, 16])
    entry[0].add_new("LUTData", "OW", table.tobytes())
    save(tmp_path / "a", stored, ModalityLUTSequence=entry, WindowCenter=[40, 7], WindowWidth=[400, 9])
    assert opens_as(tmp_path / "a", "YX", table[np.clip(stored + 10, 0, 99)]).window == (-160, 240)


def test_ultrasound_spacing(tmp_path, noise):
    def opened(*regions):
        tags = {"PixelAspectRatio": [3, 2], "SequenceOfUltrasoundRegions": list(regions)}
        image = open_image(save(tmp_path / "a", noise(6, 7), Modality="US", **tags))
        return image.spacing, image.unit, len(image.notes)

    steps = {"PhysicalDeltaX": 0.03, "PhysicalDeltaY": 0.04, "PhysicalUnitsYDirection": 3}
    (sector,) = item(RegionSpatialFormat=1, PhysicalUnitsXDirection=3, **steps)
    (trace,) = item(RegionSpatialFormat=2, PhysicalUnitsXDirection=4, **steps)
    assert opened(sector) == ((0.4, 0.3), "millimeter", 0)
    assert opened(trace, sector) == ((0.4, 0.3), "millimeter", 1)
    assert opened() == ((1.5, 1), None, 0)


def test_uneven_frame_times_are_kept_and_said(tmp_path, noise):
    image = open_image(save(tmp_path / "a", noise(4, 6, 7), FrameTimeVector=[0, 250, 250, 1000]))
    assert (image.timestamps, image.frame_time) == ((0, 0.25, 0.5, 1.5), 0.5)
    assert "0.25 to 1 s apart" in image.notes[0]


def test_a_tilted_gantry(tmp_path, noise):
    for z in range(3):
        position = {"ImagePositionPatient": list((CORNER + z * (2 * NORMAL + COLUMN)).round(6))}
        save(tmp_path / "ct" / str(z), noise(6, 7), **place(0) | position)
    image = open_image(tmp_path / "ct")
    assert "sheared by 26.6 degrees" in image.notes[0]
    export(image, tmp_path / "a.nii")
    header = nibabel.load(tmp_path / "a.nii").header
    assert header["qform_code"] == header["sform_code"] == 1
    np.testing.assert_allclose(header.get_sform()[:3, 2], (2 * NORMAL + COLUMN) * [-1, -1, 1], atol=1e-5)
    np.testing.assert_allclose(header.get_qform()[:3, 2], 2 * NORMAL * [-1, -1, 1], atol=1e-5)
    np.testing.assert_allclose(header.get_qform()[:, [0, 1, 3]], header.get_sform()[:, [0, 1, 3]], atol=1e-5)


def test_a_slide_in_tiles_is_refused(tmp_path, noise, refused):
    refused(save(tmp_path / "a", noise(4, 6, 7), TotalPixelMatrixColumns=14), "slide", "bioformats2raw")


def test_times_of_day_run_on_past_midnight(tmp_path, noise):
    for t, time in enumerate(["235950", "235958", "000006"]):
        save(tmp_path / str(t), noise(6, 7), InstanceNumber=t, AcquisitionTime=time, **place(0))
    assert open_image(tmp_path).timestamps == (0, 8, 16)


def test_a_series_is_found_by_its_description(series, noise, opens_as):
    other = noise(6, 7)
    save(series[0] / "x", other, SeriesInstanceUID="1.2.4", SeriesDescription="scout")
    opens_as(series[0], "YX", other, series="scout")


def test_echoes_are_marked_and_offered_as_channels(tmp_path, noise, opens_as):
    values, folder = noise(3, 2, 6, 7), tmp_path / "in"
    for echo, z in np.ndindex(3, 2):  # each slice numbers its echoes in another order
        tags = {"Modality": "MR", "EchoTime": 5 + 4.5 * echo, "InstanceNumber": (echo + z) % 3}
        save(folder / f"{echo}{z}", values[echo, z], **place(z), **tags)
    assert opens_as(folder, "TZYX", values).same_scene_axis == "T"
    image = opens_as(folder, "CZYX", values, series="MR-0 channels")
    assert (image.same_scene_axis, image.channel_names) == ("C", ("TE 5 ms", "TE 9.5 ms", "TE 14 ms"))
    export(image, tmp_path / "out.dcm")
    opens_as(tmp_path / "out.dcm", "CZYX", values, series=1)


def test_echoes_of_a_time_series_are_sorted_apart(tmp_path, noise, opens_as):
    values = noise(3, 2, 2, 6, 7)
    for number, (t, echo, z) in enumerate(np.ndindex(3, 2, 2)):
        tags = {"Modality": "MR", "EchoTime": 10 + echo, "AcquisitionTime": f"12000{2 * t}"}
        save(tmp_path / str(number), values[t, echo, z], InstanceNumber=number, **place(z), **tags)
    stored = opens_as(tmp_path, "TZYX", values.reshape(6, 2, 6, 7))
    assert stored.same_scene_axis is None
    assert "MR-0 channels" in stored.notes[-1]
    assert opens_as(tmp_path, "TCZYX", values, series=1).timestamps == (0, 2, 4)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize(
    ("group", "creator", "element", "kind", "stored"),
    [
        (0x19, "SIEMENS MR HEADER", 0x0C, "IS", lambda b: b),
        (0x43, "GEMS_PARM_01", 0x39, "IS", lambda b: [10**9 + b, 8, 0, 0]),
        (0x2001, "Philips Imaging DD 001", 0x03, "FL", float),
    ],
)
def test_diffusion_by_the_vendors_tags(tmp_path, noise, syntax, group, creator, element, kind, stored):
    for name, b_values in {"dwi": [0, 800, 800], "fmri": [0, 0, 0]}.items():
        (tmp_path / name).mkdir()
        for t, b in enumerate(b_values):
            holder = dataset(noise(6, 7), Modality="MR", InstanceNumber=t, **place(0))
            holder.private_block(group, creator, create=True).add_new(element, kind, stored(b))
            holder.file_meta.TransferSyntaxUID = syntax
            holder.save_as(tmp_path / name / str(t), enforce_file_format=True)
    assert open_image(tmp_path / "dwi", series=1).channel_names[2] == "volume 2 b=800"
    assert [open_image(tmp_path / name).same_scene_axis for name in ("dwi", "fmri")] == ["T", None]


@pytest.mark.parametrize(
    ("macro", "tag"), [("MRDiffusionSequence", "DiffusionBValue"), ("MREchoSequence", "EffectiveEchoTime")]
)
def test_contrasts_of_an_enhanced_file(tmp_path, noise, opens_as, macro, tag):
    values, groups = noise(2, 3, 6, 7), []
    for z, k in np.ndindex(2, 3):
        position = item(ImagePositionPatient=place(z)["ImagePositionPatient"])
        groups += item(PlanePositionSequence=position, **{macro: item(**{tag: 100.0 * (k + 1)})})
    tags = {"PerFrameFunctionalGroupsSequence": groups, "ImageOrientationPatient": [*ROW, *COLUMN]}
    path = save(tmp_path / "a.dcm", values.reshape(6, 6, 7), Modality="MR", **tags)
    assert opens_as(path, "TZYX", values.swapaxes(0, 1)).same_scene_axis == "T"
    assert "300" in opens_as(path, "CZYX", values.swapaxes(0, 1), series=1).channel_names[2]

"""Results are checked by dicom3tools' validator and decoded by DCMTK; .ci/system-packages installs both."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import pydicom
import pytest
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate

import napari_tensordiff as td
from napari_tensordiff.io import Image, check_writable, export, open_image

BLANK = """PatientBirthDate PatientSex StudyDate StudyTime ReferringPhysicianName StudyID AccessionNumber
Manufacturer Laterality KVP"""
CT = {
    "SOPClassUID": uid.CTImageStorage,
    "Modality": "CT",
    "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
    "FrameOfReferenceUID": "1.2.3.9",
    "PatientPosition": "HFS",
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "PixelSpacing": [0.5, 0.25],
    "RescaleSlope": 2,
    "RescaleIntercept": -1024,
    "WindowCenter": 40,
    "WindowWidth": 400,
} | dict.fromkeys(["PositionReferenceIndicator", "SliceThickness", "AcquisitionNumber"])
XA = {
    "SOPClassUID": uid.XRayAngiographicImageStorage,
    "Modality": "XA",
    "ImageType": ["ORIGINAL", "PRIMARY", "SINGLE PLANE"],
    "FrameIncrementPointer": 0x00181065,
    "FrameTimeVector": [0, 250, 1000],
    "PixelIntensityRelationship": "LIN",
    "RadiationSetting": "GR",
    "PositionerMotion": "STATIC",
} | dict.fromkeys(["PatientOrientation", "Exposure", "PositionerPrimaryAngle", "PositionerSecondaryAngle"])


def item(**tags):
    holder = Dataset()
    holder.update(tags)
    return holder


def dataset(values, photometric="MONOCHROME2", bits=None, **tags):
    holder = item(PatientName="Müller^Test", PatientID="7", SpecificCharacterSet="ISO_IR 100", SeriesNumber=3)
    holder.update(
        dict.fromkeys(BLANK.split()) | {"StudyInstanceUID": "1.2.3", "SeriesInstanceUID": "1.2.3.4"}
    )
    holder.set_pixel_data(values, photometric, bits or 8 * values.itemsize)
    holder.update({"InstanceNumber": 1, "SOPClassUID": uid.SecondaryCaptureImageStorage} | tags)
    return holder


def save(path, holder):
    path.parent.mkdir(exist_ok=True)
    holder.save_as(path, enforce_file_format=True)
    return path


validated = pytest.mark.skipif(
    sys.platform != "linux" and not (shutil.which("dciodvfy") and shutil.which("dcm2pnm")),
    reason="needs dicom3tools and DCMTK",
)


def errors(*paths):
    """dciodvfy checks one file against its class, and dcentvfy several against each other."""
    said = subprocess.run(["dciodvfy" if len(paths) == 1 else "dcentvfy", *paths], capture_output=True).stderr
    return {line for line in said.decode("latin-1").splitlines() if line.startswith("Error")}


def rewritten(source, path, change=lambda values: values):
    image = open_image(source)
    export(replace(image, pixels=change(image.pixels[...])), path, {"time": 2})
    return open_image(path)


@validated
def test_a_series_becomes_a_derived_series(tmp_path, noise):
    stored = noise(3, 6, 7, dtype="i2")
    sources = [tmp_path / "ct" / name for name in "bca"]
    for z, path in enumerate(sources):
        holder = dataset(stored[z], bits=12, ImagePositionPatient=[0, 0, 2 * z], InstanceNumber=9 - z, **CT)
        holder.add_new("LargestImagePixelValue", "SS", 119)
        holder.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        assert not errors(save(path, holder))
    result = rewritten(tmp_path / "ct", tmp_path / "out.dcm", lambda values: values + 6.4)
    np.testing.assert_array_equal(result.pixels, 2 * (stored + 3) - 1024)
    assert (result.spacing, result.window, result.recipe) == ((2, 0.5, 0.25), (-160, 240), {"time": 2})
    files = sorted((tmp_path / "out.dcm").iterdir())
    assert not errors(*files, *sources)
    for path, source in zip(files, sources, strict=True):
        assert not errors(path)
        new, old = pydicom.dcmread(path), pydicom.dcmread(source)
        assert new.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID != new.SOPInstanceUID
        assert old.SeriesInstanceUID != new.SeriesInstanceUID == pydicom.dcmread(files[0]).SeriesInstanceUID
        kept = (
            "PatientName",
            "StudyInstanceUID",
            "FrameOfReferenceUID",
            "ImagePositionPatient",
            "RescaleSlope",
        )
        assert [new.get(name) for name in kept] == [old.get(name) for name in kept]
        assert "LargestImagePixelValue" not in new


@validated
def test_a_lossy_cine_stays_one_file_that_another_reader_decodes(tmp_path, noise):
    values, cine = noise(3, 5, 7, dtype="u1"), dataset(noise(3, 5, 7, dtype="u1"), **XA)
    cine.file_meta.TransferSyntaxUID = uid.JPEGBaseline8Bit
    cine.PixelData = encapsulate([bytes(imagecodecs.jpeg8_encode(frame)) for frame in values])
    result = rewritten(save(tmp_path / "a", cine), tmp_path / "b.dcm", lambda _: values * 3.0 - 20)
    assert (result.axes, result.timestamps) == ("TYX", (0, 0.25, 1.25))
    assert not errors(tmp_path / "b.dcm")
    assert pydicom.dcmread(tmp_path / "b.dcm").LossyImageCompression == "01"
    subprocess.run(["dcm2pnm", "--frame", "3", tmp_path / "b.dcm", tmp_path / "b.pgm"], check=True)
    with PIL.Image.open(tmp_path / "b.pgm") as shown:
        np.testing.assert_array_equal(shown, np.clip(values[2] * 3.0 - 20, 0, 255))
    again = rewritten(tmp_path / "b.dcm", tmp_path / "c.dcm")
    assert again.recipe == {"time": 2}
    assert not errors(tmp_path / "c.dcm")


@validated
def test_enhanced_frames_keep_their_order_scale_and_source(tmp_path, noise):
    stored, groups = noise(4, 6, 7), []
    for index in range(4):
        groups.append(
            item(
                PlanePositionSequence=[item(ImagePositionPatient=[0, 0, -index])],
                PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, index > 0, index == 0])],
                PixelValueTransformationSequence=[item(RescaleSlope=index + 1, RescaleIntercept=0)],
                MRImageFrameTypeSequence=[item(FrameType=["ORIGINAL", "PRIMARY", "M", "NONE"])],
            )
        )
    tags = {"SOPClassUID": uid.EnhancedMRImageStorage, "ImageType": ["ORIGINAL", "PRIMARY", "M", "NONE"]}
    tags["PulseSequenceName"] = "T1TFE"
    source = save(tmp_path / "a", dataset(stored, PerFrameFunctionalGroupsSequence=groups, **tags))
    export(open_image(source, series=1), tmp_path / "b.dcm")  # without the localiser
    new = pydicom.dcmread(tmp_path / "b.dcm")
    np.testing.assert_array_equal(new.pixel_array, stored[1:])
    assert errors(tmp_path / "b.dcm") <= errors(source)
    assert new.ImageType[:2] == ["DERIVED", "PRIMARY"]
    for number, group in enumerate(new.PerFrameFunctionalGroupsSequence, start=2):
        assert group.DerivationImageSequence[0].SourceImageSequence[0].ReferencedFrameNumber == number
        assert group.MRImageFrameTypeSequence[0].FrameType[0] == "DERIVED"


def test_a_mosaic_is_laid_out_again(tmp_path, noise):
    frame = noise(12, 16)
    frame[6:, 8:] = 0
    mosaic = dataset(
        frame, **CT | {"ImageType": ["ORIGINAL", "PRIMARY", "MOSAIC"]}, ImagePositionPatient=[0] * 3
    )
    mosaic.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", 3)
    assert rewritten(save(tmp_path / "a", mosaic), tmp_path / "b.dcm").shape == (3, 6, 8)
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "b.dcm").pixel_array, frame)


def test_a_table_is_inverted_and_padding_stays(tmp_path, noise):
    stored, entry = noise(6, 7) + 1, item()
    stored[0] = 0
    entry.add_new("LUTDescriptor", "US", [200, 0, 16])
    entry.add_new("LUTData", "OW", (np.arange(200, 0, -1, dtype="<u2") ** 2).tobytes())
    holder = dataset(stored, ModalityLUTSequence=[entry])
    holder.add_new("PixelPaddingValue", "US", 0)
    rewritten(save(tmp_path / "a", holder), tmp_path / "b.dcm", lambda values: (np.sqrt(values) - 2.2) ** 2)
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "b.dcm").pixel_array, stored + 2 * (stored > 0))


def test_a_recipe_of_several_megabytes(tmp_path, noise):
    recipe = {"basis": np.random.default_rng(0).random((4096, 100)).tolist()}
    export(open_image(save(tmp_path / "a.dcm", dataset(noise(6, 7)))), tmp_path / "b.dcm", recipe)
    assert open_image(tmp_path / "b.dcm").recipe == recipe


def test_pet_is_not_clipped(tmp_path):
    holder = dataset(np.full((6, 7), 32767, "i2"), Modality="PT", RescaleSlope=0.5, RescaleIntercept=0)
    result = rewritten(save(tmp_path / "a", holder), tmp_path / "b.dcm", lambda values: values * 1.5)
    np.testing.assert_allclose(result.pixels, 0.75 * 32767, rtol=1e-6)


def test_a_big_endian_palette_becomes_rgb(tmp_path, noise):
    indices, table = noise(6, 8, dtype="u1"), noise(3, 256, dtype="u1") * 2
    holder = dataset(indices, "PALETTE COLOR", Modality="US")
    for name, levels in zip(("Red", "Green", "Blue"), table, strict=True):
        holder.add_new(f"{name}PaletteColorLookupTableDescriptor", "US", [256, 0, 16])
        holder.add_new(
            f"{name}PaletteColorLookupTableData", "OW", (levels.astype("u2") << 8).astype(">u2").tobytes()
        )
    holder.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    np.testing.assert_array_equal(
        rewritten(save(tmp_path / "a", holder), tmp_path / "b.dcm").pixels, table.T[indices]
    )


def test_what_cannot_be_written_is_refused_beforehand(tmp_path, noise):
    image = open_image(save(tmp_path / "a", dataset(noise(6, 7))))
    for other in Image(noise(6, 7), "YX"), replace(image, pixels=noise(12, 14)):
        with pytest.raises(ValueError, match="only from DICOM"):
            check_writable(other, "b.dcm")
    check_writable(image.override(spacing=(2, 2)), "b.dcm")
    vast = dataset(noise(2, 6, 7), Rows=40_000, Columns=40_000)
    vast.file_meta.TransferSyntaxUID, vast.PixelData = uid.RLELossless, encapsulate([bytes(64)] * 2)
    with pytest.raises(ValueError, match="limit of 4 GiB"):
        check_writable(open_image(save(tmp_path / "b", vast)), "c.dcm")


def test_a_result_of_an_earlier_release_opens_and_repeats(tmp_path):
    folder = Path(__file__).parents[2] / "stored" / "0.2.0"
    before, source = open_image(folder / "ct.dcm"), open_image(folder / "ct-source")
    assert (before.axes, before.spacing) == ("ZYX", (2, 0.5, 0.5))
    assert "tensor-tv" in str(before.recipe)
    assert 5 < np.std(before.pixels[...] - source.pixels[...]) < 60
    export(before, tmp_path / "again.dcm", before.recipe)
    for name in "0001.dcm", "0002.dcm":
        old, new = (pydicom.dcmread(place / name) for place in (folder / "ct.dcm", tmp_path / "again.dcm"))
        assert new.PixelData == old.PixelData


@pytest.mark.parametrize("dtype", ["uint16", "uint8"])
def test_a_type_that_is_asked_for_does_not_clip_the_lung(tmp_path, dtype):
    lung = np.random.default_rng(0).normal(62, 8, (48, 48)).round().astype("u2")
    source = save(tmp_path / "ct.dcm", dataset(lung, bits=12, ImagePositionPatient=[0, 0, 0], **CT))
    result = td.process(source, tmp_path / "out.dcm", dtype=dtype, workers=1)
    assert result.pixels[...].mean() == pytest.approx(-900, abs=2)

"""What describes an acquisition reaches its result, in the result's own fields where it has them."""

import json
from xml.etree.ElementTree import fromstring

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from mrcfile.dtypes import get_ext_header_dtype

from napari_tensordiff.io import Image, create_levels, export, open_image, write_metadata
from napari_tensordiff.io.record import find_record, restore

FIELDS = "channel_names", "channel_colors", "channel_wavelengths", "timestamps", "frame_time", "window"
ANGLES = (-60.0, -0.25, 30.5)


def write(image, path):
    if path.suffix == ".zarr":
        create_levels(path, image)
        write_metadata(path, image, None)
    else:
        export(image, path)
    return open_image(path)


@pytest.fixture
def source(tmp_path, noise):
    channels = {"Name": ["DAPI", "<b>"], "Color": [65535, -16776961], "EmissionWavelength": [0.461, 0.6]}
    channels["EmissionWavelengthUnit"] = ["µm"] * 2
    planes = {"DeltaT": np.repeat([0, 2000, 9000], 2).tolist(), "DeltaTUnit": ["ms"] * 6}
    planes |= {"PositionX": [0.1] * 6, "PositionXUnit": ["mm"] * 6, "PositionY": [200.0] * 6}
    metadata = {"axes": "TCYX", "Channel": channels, "Plane": planes, "PhysicalSizeX": 2, "PhysicalSizeY": 2}
    tifffile.imwrite(tmp_path / "in.ome.tif", noise(3, 2, 6, 7), metadata=metadata)
    return open_image(tmp_path / "in.ome.tif")


def test_ome_is_understood(source):
    assert (source.channel_colors, source.origin) == (("#0000FF", "#FF0000"), (0, 100))
    assert source.channel_wavelengths == ((None, 461), (None, 600))
    assert (source.timestamps, source.frame_time) == ((0, 2, 9), 4.5)
    assert "2 to 7 s apart" in source.notes[0]


@pytest.mark.parametrize("name", ["a.tif", "a.zarr", "a.nii"])
def test_it_all_survives_any_format_on_the_way_to_ome(source, tmp_path, name):
    result = write(source, tmp_path / name)
    assert [getattr(result, field) for field in FIELDS] == [getattr(source, field) for field in FIELDS]
    export(result, tmp_path / "b.tif")
    root = fromstring(tifffile.tiffcomment(tmp_path / "b.tif"))
    channels, planes = (root.findall(f".//{{*}}{tag}") for tag in ("Channel", "Plane"))
    assert [(c.get("Color"), c.get("EmissionWavelength")) for c in channels] == [
        ("65535", "461.0"),
        ("-16776961", "600.0"),
    ]
    assert {(p.get("TheT"), p.get("DeltaT")) for p in planes} == {("0", "0.0"), ("1", "2.0"), ("2", "9.0")}
    places = {(p.get("PositionX"), p.get("PositionY"), p.get("PositionYUnit")) for p in planes}
    assert places == {("100.0", "200.0", "reference frame")}


def test_ome_zarr_shows_the_source_s_colours_and_window(tmp_path, noise):
    image = Image(noise(2, 6, 7), "CYX", channel_colors=("#0000FF", None), window=(-5, 40))
    assert write(image, tmp_path / "a.zarr").window == (-5, 40)
    first = zarr.open_group(tmp_path / "a.zarr").attrs["ome"]["omero"]["channels"][0]
    assert (first["color"], first["window"]["start"], first["window"]["end"]) == ("0000FF", -5, 40)
    assert write(Image(noise(2, 6, 7), "CYX"), tmp_path / "b.zarr").channel_colors is None


@pytest.mark.parametrize("name", ["a.tif", "a.zarr", "a.mrc"])
def test_an_only_channel_keeps_its_description(tmp_path, noise, name):
    facts = {"channel_names": ("DAPI",), "channel_colors": ("#0000FF",), "channel_wavelengths": ((350, 461),)}
    result = write(Image(noise(6, 7), "YX", **facts), tmp_path / name)
    assert {field: getattr(result, field) for field in facts} == facts


def test_a_colour_must_be_one(noise):
    with pytest.raises(ValueError, match="channel_colors"):
        Image(noise(6, 7), "YX", channel_colors=("green",))


def test_a_record_of_version_1_is_migrated(noise):
    record = {
        "version": 1,
        "recipe": {"a": 1},
        "sizes": {"C": 2, "Y": 6, "X": 7},
        "spacing": {"Y": 2, "X": 3},
    }
    record |= {
        "unit": "meter",
        "frame_time": None,
        "channel_names": ["a", "b"],
        "affine": None,
        "inverted": True,
    }
    image = restore(Image(noise(2, 6, 7), "CYX"), find_record(json.dumps({"tensordiff": record})))
    assert (image.recipe, image.spacing, image.channel_names) == ({"a": 1}, (2, 3), ("a", "b"))
    assert (image.inverted, image.channel_colors, image.notes) == (True, None, ())


def extension(kind):
    """An extended header, and the two numbers that describe its entries."""
    if kind == b"FEI1":
        entries = np.zeros(3, get_ext_header_dtype(kind))
        entries["Metadata size"], entries["Bitmask 1"], entries["Alpha tilt"] = entries.itemsize, 255, ANGLES
        return entries.tobytes(), (0, 0)
    if kind == b"SERI":  # an angle and a stage position
        return np.array([[100 * angle, 5, 6] for angle in ANGLES], "<i2").tobytes(), (6, 5)
    return np.pad(np.float32(ANGLES)[:, None], [(0, 5), (0, 31)]).tobytes(), (0, 32)


@pytest.mark.parametrize("kind", [b"SERI", b"FEI1", b""])
def test_a_tilt_series_keeps_its_extended_header(tmp_path, noise, opens_as, kind):
    values, (content, counts) = noise(3, 6, 7), extension(kind)
    with mrcfile.new(tmp_path / "in.mrc", values) as file:
        file.set_extended_header(np.frombuffer(content, "V1"))
        file.header.exttyp = kind
        file.header.extra2 = bytes(16) + np.int16(counts).tobytes() + bytes(64)
        file.add_label("Tilt axis angle = 85.3")
    image = opens_as(tmp_path / "in.mrc", "TYX", values)
    export(image.override(spacing=(2, 2)), tmp_path / "a.mrc", {"time": 1})
    export(opens_as(tmp_path / "a.mrc", "TYX", values), tmp_path / "b.mrc", {"time": 2})
    result = open_image(tmp_path / "b.mrc")
    assert (image.tilt_angles, result.tilt_angles, result.recipe) == (ANGLES, ANGLES, {"time": 2})
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.extended_header.tobytes().startswith(content + b'{"tensordiff"')
        assert file.extended_header.tobytes().count(b"tensordiff") == 1
        assert (file.header.exttyp, file.get_labels()[1]) == (kind, "Tilt axis angle = 85.3")


def test_tilt_angles_from_a_list_survive_another_format(tmp_path, noise):
    mrcfile.write(tmp_path / "in.st", noise(3, 6, 7))
    (tmp_path / "in.rawtlt").write_text("\r\n".join(map(str, ANGLES)), "utf-8-sig")
    export(write(open_image(tmp_path / "in.st"), tmp_path / "a.tif"), tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.header.exttyp == b"SERI"
        assert np.frombuffer(file.extended_header, "i2", 3).tolist() == [-6000, -25, 3050]

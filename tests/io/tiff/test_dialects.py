"""TIFF as the programs of microscopes write it."""

import struct

import numpy as np
import pytest
import tifffile

from napari_tensordiff.io import open_image

RAMP = np.arange(256, dtype="u2") * 257
FIRE = (np.stack([np.sin(np.linspace(0, turn, 256)) ** 2 for turn in (2, 3, 5)]) * 65535).astype("u2")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def write_pages(path, planes, **options):
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for plane in planes:
            tiff.write(plane, metadata=None, **options)
    return path


def test_a_palette_is_expanded(path, noise, opens_as):
    indices, table = noise(2, 20, 30, dtype="u1"), noise(3, 256, dtype="u1") * 2
    for options in {"metadata": {"axes": "TYX"}}, {"metadata": {"axes": "TYX"}, "imagej": True}:
        tifffile.imwrite(path, indices, photometric="palette", colormap=table.astype("u2") * 256, **options)
        opens_as(path, "TYXS", table.T[indices])


@pytest.mark.parametrize(
    ("table", "colors", "inverted", "notes"),
    [
        ([RAMP] * 3, None, False, 0),
        ([RAMP[::-1]] * 3, None, True, 0),
        ([0 * RAMP, RAMP, 0 * RAMP], ("#00FF00",), False, 0),
        (FIRE, None, False, 1),
    ],
)
def test_a_table_for_display_is_not_applied(path, noise, opens_as, table, colors, inverted, notes):
    values = noise(20, 30, dtype="u1")
    tifffile.imwrite(path, values, colormap=np.array(table), imagej=True)
    image = opens_as(path, "YX", values)
    assert (image.channel_colors, image.inverted, len(image.notes)) == (colors, inverted, notes)


def test_what_is_left_as_stored_is_said(path, noise):
    tifffile.imwrite(path, noise(20, 30, 4), photometric="separated", extratags=[(274, "H", 1, 6)])
    turned, inks = open_image(path).notes
    assert "turn" in turned
    assert "CMYK" in inks
    tifffile.imwrite(
        path, noise(20, 30), metadata=None, extratags=[(34118, "s", 0, "AP_WD\r\nWD = 5 mm\r\n")]
    )
    assert "Zeiss SEM" in open_image(path).notes[0]


def test_imagej_signed_values_and_channel_colours(path, noise, opens_as):
    values, tables = noise(2, 20, 30, dtype="i4") - 60, np.zeros((2, 3, 256), "u1")
    tables[0, 2] = tables[1, :2] = range(256)
    metadata = {"axes": "CYX", "cf": 0, "c0": -32768.0, "c1": 1.0, "LUTs": list(tables)}
    tifffile.imwrite(path, (values + 32768).astype("u2"), imagej=True, metadata=metadata)
    assert opens_as(path, "CYX", values).channel_colors == ("#0000FF", "#FFFF00")


def test_imagej_micrometres_beside_tags_in_centimetres(path, noise):
    options = {"resolution": (20_000, 20_000), "resolutionunit": "centimeter"}
    image = open_image(write_pages(path, noise(1, 20, 30), description="ImageJ=1.5\nunit=um\n", **options))
    assert (image.spacing, image.unit) == ((0.5, 0.5), "micrometer")


def test_a_slide_opens_as_its_scan(path, noise, opens_as):
    about = {"description": "Aperio Image Library\n64x64|AppMag = 20|MPP = 0.499", "metadata": None}
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(noise(64, 64, 3, dtype="u1"), tile=(32, 32), compression="jpeg", **about)
        tiff.write(noise(8, 8, 3, dtype="u1"), **about)
        tiff.write(noise(32, 32, 3, dtype="u1"), tile=(32, 32), compression="jpeg", **about)
    image = opens_as(path, "YXS", tifffile.imread(path))
    assert (image.spacing, image.unit, len(image.levels)) == ((0.499, 0.499), "micrometer", 1)
    assert open_image(path, series="Thumbnail").spacing is None


def test_metamorph_and_fei(path, noise):
    facts = {"state": ("bool", "on"), "x": ("float", 0.2), "y": ("float", 0.3), "units": ("string", "um")}
    entries = "".join(
        f'<prop id="spatial-calibration-{n}" type="{t}" value="{v}"/>' for n, (t, v) in facts.items()
    )
    text = f"<MetaData><PlaneInfo>{entries}</PlaneInfo></MetaData>"
    scan = (34682, "s", 0, "[Scan]\r\nPixelWidth=2e-07\r\nPixelHeight=3e-07\r\n")
    for options in {"description": text, "software": "MetaSeries"}, {"extratags": [scan]}:
        image = open_image(write_pages(path, noise(1, 20, 30), **options))
        assert (image.spacing, image.unit, image.notes) == ((0.3, 0.2), "micrometer", ())


def test_stk(path, noise, opens_as):
    values, entries = (
        noise(3, 20, 30),
        [(3, 1), (4, 400), (5, 400), (6, 408)],
    )  # calibrated; X, Y and the unit
    tags = [(256, 1, 30), (257, 1, 20), (258, 1, 16), (262, 1, 1), (273, 1, 1000), (279, 1, 1200)]
    listing = b"".join(struct.pack("<HHII", code, 4, count, value) for code, count, value in tags)
    listing += struct.pack("<HHII", 33628, 4, 4, 300) + struct.pack("<HHII", 33629, 5, 3, 500)
    content = (b"II*\0" + struct.pack("<IH", 8, 8) + listing).ljust(300, b"\0")
    content = (content + np.array(entries, "<u4").tobytes()).ljust(400, b"\0")
    content = (content + struct.pack("<3I3s", 1, 4, 3, b"um")).ljust(500, b"\0")
    content += struct.pack("<6I", 3, 2, 2450000, 0, 2450000, 0) * 3
    path.write_bytes(content.ljust(1000, b"\0") + values.astype("<u2").tobytes())
    image = opens_as(path, "ZYX", values)
    assert (image.spacing, image.unit) == ((1.5, 0.25, 0.25), "micrometer")
    for times, stamps in {
        ((0, 86_399_000), (1, 1000), (1, 3000)): (0, 2, 4),
        ((0, 86_399_000), (0, 1000), (0, 3000)): (0, 2, 4),
        ((0, 5000), (1, 4000), (2, 3000)): (0, 86_399, 172_798),
    }.items():  # each a day and the milliseconds since its midnight
        planes = b"".join(struct.pack("<6I", 0, 1, 2450000 + day, time, 2450000, 0) for day, time in times)
        path.write_bytes((content[:500] + planes).ljust(1000, b"\0") + values.astype("<u2").tobytes())
        assert opens_as(path, "TYX", values).timestamps == stamps


def save_lsm(path, values, scan=6, positions=0, **sizes):
    """`values` has a page in each step of its first axis, and channels along its second."""
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {f"Dimension{axis}": size for axis, size in sizes.items()} | {"DimensionP": positions}
    fields |= {"MagicNumber": 0x0400494C, "StructureSize": info.nbytes, "ScanType": scan, "TimeIntervall": 4}
    for name, value in (fields | {"VoxelSizeX": 2e-7, "VoxelSizeY": 3e-7, "VoxelSizeZ": 1.5e-6}).items():
        info[name] = value
    tag = (34412, "B", info.nbytes, info.tobytes(), True)
    with tifffile.TiffWriter(path) as tiff:
        for page in values:
            tiff.write(page, metadata=None, photometric="minisblack", planarconfig=2, extratags=[tag])
            tiff.write(np.zeros((4, 4), "u1"), metadata=None, subfiletype=1)
    return path


def test_lsm(path, noise, opens_as, refused):
    values = noise(2, 2, 4, 3, 6, 7)
    save_lsm(path, values.reshape(-1, 3, 6, 7), positions=2, Time=2, Z=4, Channels=3, Y=6, X=7)
    refused(path, "position 1")
    image = opens_as(path, "TZCYX", values[1], series="position 1")
    assert (image.spacing, image.unit, image.frame_time) == ((1.5, 0.3, 0.2), "micrometer", 4)
    section = noise(1, 3, 6, 7)
    save_lsm(path, section, scan=1, Time=1, Z=6, Channels=3, Y=1, X=7)
    assert opens_as(path, "ZCYX", section.transpose(2, 1, 0, 3)).spacing[::2] == (1.5, 0.2)

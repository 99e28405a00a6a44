import struct
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import liffile
import numpy as np
import pytest

from napari_tensordiff.io import open_image
from napari_tensordiff.io.opening import Contents

DIMENSIONS = {"X": (1, 2e-7), "Y": (2, 3e-7), "Z": (3, -1.5e-6), "T": (4, 2), "M": (10, 1), "L": (5, 1e-8)}
CONFOCAL = """<Attachment Name="HardwareSetting">
<ATLConfocalSettingDefinition StagePosX="1e-3" StagePosY="2e-3">
<DetectorList><Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>
<Detector Channel="3" IsActive="1"/></DetectorList>
<Spectro><MultiBand Channel="1" DyeName="Leica/FITC"/><MultiBand Channel="3" DyeName="Leica/Cy5"/></Spectro>
</ATLConfocalSettingDefinition></Attachment>"""
TILES = '<Attachment Name="TileScanInfo"><Tile/><Tile PosX="5e-5" PosY="1e-5"/></Attachment>'


def described(name, values, axes, *extras, tags=None, **sizes):
    """The element for an array as it lies in memory, and its bytes."""
    element = Element("Element", Name=name)
    image = SubElement(SubElement(element, "Data"), "Image")
    image.extend(map(fromstring, extras))
    description = SubElement(image, "ImageDescription")
    channels, dimensions = SubElement(description, "Channels"), SubElement(description, "Dimensions")
    strides = dict(zip(axes, values.strides, strict=True))
    for c in range(values.shape[axes.index("C")] if "C" in axes else 1):
        fixed = dict.fromkeys(["DataType", "Min", "Max", "BitInc", "IsLUTInverted"], "0")
        fixed |= {"Unit": "", "NameOfMeasuredQuantity": "", "LUTName": ["Green", "Magenta", "Glow"][c]}
        own = {"Resolution": 8 * values.itemsize, "BytesInc": c * strides.get("C", 0)}
        own["ChannelTag"] = tags[c] if tags else 0
        SubElement(channels, "ChannelDescription", fixed | {key: str(value) for key, value in own.items()})
    for axis, stored in zip(axes, values.shape, strict=True):
        if axis != "C":
            (kind, step), size = DIMENSIONS[axis], sizes.get(axis, stored)
            own = {"DimID": kind, "NumberOfElements": size, "Length": step * (size - 1), "Origin": 5e-7}
            own |= {"BytesInc": strides[axis], "BitInc": 0, "Unit": "s" if axis == "T" else "m"}
            SubElement(dimensions, "DimensionDescription", {key: str(value) for key, value in own.items()})
    return element, values.tobytes()


def save(path, *images):
    def text(value):
        return b"*" + struct.pack("<I", len(value)) + value.encode("utf-16-le")

    root = Element("LMSDataContainerHeader", Version="2")
    children, blocks = SubElement(SubElement(root, "Element", Name="project"), "Children"), b""
    for index, (element, content) in enumerate(images):
        SubElement(element, "Memory", MemoryBlockID=f"MemBlock_{index}", Size=str(len(content)))
        children.append(element)
        head = b"*" + struct.pack("<Q", len(content)) + text(f"MemBlock_{index}")
        blocks += struct.pack("<II", 0x70, len(head)) + head + content
    header = text(tostring(root, "unicode"))
    path.write_bytes(struct.pack("<II", 0x70, len(header)) + header + blocks)
    return path


def test_a_time_lapse_with_all_that_describes_it(tmp_path, noise, opens_as):
    values = noise(3, 4, 2, 6, 7)
    ticks = " ".join(f"{13 * 10**16 + frame * 2_500_000:x}" for frame in range(24))
    stamps = f"<TimeStampList>{ticks}</TimeStampList>"
    path = save(tmp_path / "a.lif", described("cells", values, "TZCYX", CONFOCAL, stamps))
    np.testing.assert_array_equal(liffile.imread(path), values)
    image = opens_as(path, "TCZYX", values.swapaxes(1, 2))
    assert (image.spacing, image.unit, image.origin) == ((1.5, 0.3, 0.2), "micrometer", (0, 2000, 1000))
    assert (image.channel_names, image.channel_colors) == (("FITC", "Cy5"), ("#00FF00", "#FF00FF"))
    assert (image.frame_time, image.timestamps, image.notes) == (2, (0, 2, 4), ())


def test_scans_across_the_depth(tmp_path, noise, opens_as):
    stack, section = noise(5, 2, 6, 7), noise(6, 7)
    path = save(tmp_path / "a", described("xzy", stack, "YCZX"), described("xz", section, "ZX"))
    assert opens_as(path, "CZYX", stack.transpose(1, 2, 0, 3), series="xzy").spacing == (1.5, 0.3, 0.2)
    assert opens_as(path, "ZYX", section[:, None], series="xz").spacing[::2] == (1.5, 0.2)


def test_colour_in_padded_rows_is_turned_into_rgb(tmp_path, noise, opens_as):
    values = noise(6, 8, 3, dtype="u1")
    path = save(tmp_path / "a", described("camera", values, "YXC", tags=[3, 2, 1], X=7))
    opens_as(path, "YXS", values[:, :7, ::-1])


def test_tiles_and_images_of_one_name_are_all_listed(tmp_path, noise, opens_as, refused):
    tiles, first, second = noise(2, 6, 7), noise(3, 4), noise(3, 4)
    twins = (described("Image001", values, "YX") for values in (first, second))
    path = save(tmp_path / "a.lif", described("scan", tiles, "MYX", TILES), *twins)
    refused(path, "4 images", "1: scan position 1", "3: Image001")
    assert opens_as(path, "YX", tiles[1], series="scan position 1").origin == (10, 50)
    opens_as(path, "YX", first, series=2)


@pytest.mark.parametrize("keep", [0.02, 0.5, 0.99])
def test_truncated(tmp_path, noise, refused, truncate, keep):
    refused(truncate(save(tmp_path / "a.lif", described("a", noise(60, 70), "YX")), keep), "again")


def test_claims(tmp_path, noise, refused):
    values, path = noise(2, 6, 7), tmp_path / "a.lif"
    refused(save(path, described("a", values, "ZYX", Z=3), described("b", values, "ZYX")), "fewer", series=0)
    assert open_image(path, series="b").shape == (2, 6, 7)
    refused(save(path, described("a", values, "ZYX", Z=10**15)), "limit of 256 TiB")
    refused(save(path, described("a", values, "MYX", M=10**9)), "limit of 10,000,000")
    refused(save(path, described("a", values, "MYX", M=9 * 10**6)), "truncated")


def test_a_wavelength_scan_is_one_image_and_its_steps_keep_their_numbers(tmp_path, noise, opens_as):
    scan, other = noise(20, 3, 6, 7), noise(3, 4)
    path = save(tmp_path / "a.lif", described("lambda", scan, "LZYX"))
    image = opens_as(path, "CZYX", scan)
    assert (image.same_scene_axis, image.name, image.channel_names[-1]) == ("C", "lambda", "690 nm")
    assert image.channel_wavelengths[1] == (None, 510)
    save(path, described("lambda", scan, "LZYX"), described("other", other, "YX"))
    opens_as(path, "ZYX", scan[7], series=7)
    opens_as(path, "ZYX", scan[7], series="lambda emission 7")
    opens_as(path, "YX", other, series=20)
    assert Contents(path).distinct == (20, 21)


def test_wavelength_scans_at_several_positions_and_of_two_detectors(tmp_path, noise, opens_as):
    scans = noise(2, 3, 2, 6, 7)
    path = save(tmp_path / "a.lif", described("scan", scans, "MLCYX", TILES))
    image = opens_as(path, "CYX", scans[1].swapaxes(0, 1).reshape(6, 6, 7), series="scan position 1")
    assert (image.origin, image.channel_names[4]) == ((10, 50), "detector 1 510 nm")

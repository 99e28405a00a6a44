import pickle
import sys

import numpy as np
import pytest
import tifffile

from napari_tensordiff.io import open_image


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack é.tif"


def write_pages(path, planes, **options):
    with tifffile.TiffWriter(path) as tiff:
        for plane in planes:
            tiff.write(plane, metadata=None, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True, "compression": "zlib", "rowsperstrip": 7},
        {"compression": "lzw", "predictor": True, "byteorder": ">"},
        {"tile": (16, 32)},
        {"tile": (16, 16), "compression": "zstd"},
    ],
)
@pytest.mark.parametrize(
    ("axes", "shape"),
    [("YX", (37, 50)), ("TZYX", (2, 5, 37, 50)), ("ZYXS", (2, 37, 50, 3)), ("ZSYX", (2, 3, 37, 50))],
)
def test_layouts(path, noise, opens_as, options, axes, shape):
    values = noise(*shape)
    colour = {"photometric": "rgb", "planarconfig": 1 if axes[-1] == "S" else 2} if "S" in axes else {}
    tifffile.imwrite(path, values, metadata={"axes": axes}, **colour, **options)
    assert not opens_as(path, axes, values).notes


def test_axes_of_length_one_in_a_compressed_file(path, noise, opens_as):
    values = noise(1, 5, 1, 20, 30)
    tifffile.imwrite(path, values, compression="zlib", metadata={"axes": "TZCYX"})
    opens_as(path, "TZCYX", values)


def test_plain_pages_are_depth_and_say_so(path, noise, opens_as):
    values = noise(5, 20, 30)
    write_pages(path, values, resolution=(72, 72))
    image = opens_as(path, "ZYX", values)
    assert image.spacing is None
    assert "--axes TYX" in image.notes[0]
    assert not opens_as(path, "TYX", values, axes="TYX").notes


def test_only_the_touched_tiles_are_decoded(path, noise):
    values = noise(64, 64)
    tifffile.imwrite(path, values, tile=(32, 32), compression="zlib")
    path.write_bytes(path.read_bytes()[:-50] + bytes(50))
    pixels = open_image(path).pixels
    assert pixels.chunks == (32, 32)
    assert len(pickle.dumps(pixels)) < 1000
    np.testing.assert_array_equal(pixels[:40, :32], values[:40, :32])
    with pytest.raises(ValueError, match=r"stack é\.tif: damaged"):
        pixels[:]


def test_hyperstack_with_a_single_page_entry(path, noise, opens_as):
    values = noise(3, 4, 2, 20, 30)
    metadata = {
        "axes": "TZCYX",
        "spacing": 500,
        "unit": "micron",
        "zunit": "nm",
        "finterval": 2,
        "tunit": "min",
    }
    tifffile.imwrite(path, values, imagej=True, truncate=True, resolution=(10, 5), metadata=metadata)
    image = opens_as(path, "TZCYX", values)
    assert (image.spacing, image.units, image.frame_time) == ((0.5, 0.2, 0.1), ("micrometer",) * 3, 120)


def test_ome_with_mixed_units(path, noise, opens_as):
    values = noise(2, 5, 20, 30)
    sizes = {"PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.2, "PhysicalSizeZ": 9}
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "GFP"]}, **sizes}
    tifffile.imwrite(path, values, ome=True, metadata=metadata)
    image = opens_as(path, "CZYX", values)
    assert (image.spacing, image.unit, image.channel_names) == (
        (9000, 200, 100),
        "nanometer",
        ("DAPI", "GFP"),
    )
    assert "90 times" in image.notes[0]


def test_several_series_are_listed(path, noise, opens_as, refused):
    wells = [noise(20, 30), noise(10, 12)]
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for name, values, size in zip(("left", "right"), wells, (1, 2), strict=True):
            tiff.write(values, metadata={"Name": name, "PhysicalSizeX": size, "PhysicalSizeY": size})
    refused(path, "0: left", "1: right", "series=", "--series")
    refused(path, "no series 2", series=2)
    for choice in (1, "1", "right"):
        assert opens_as(path, "YX", wells[1], series=choice).spacing == (2, 2)


def test_stage_positions_are_series(path, noise, opens_as, refused):
    values = noise(2, 5, 20, 30)
    tifffile.imwrite(path, values, metadata={"axes": "RZYX"})
    refused(path, "position 1")
    opens_as(path, "ZYX", values[1], series=1)


def test_pyramid_levels(path, noise):
    values = noise(64, 64)
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(values, subifds=1, tile=(16, 16))
        tiff.write(values[::2, ::2], subfiletype=1, tile=(16, 16))
    image = pickle.loads(pickle.dumps(open_image(path)))
    np.testing.assert_array_equal(image.pyramid[1], values[::2, ::2])


def describe(planes, uuid="", entries='<TiffData IFD="0"/>'):
    return (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid}">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="30" '
        f'SizeY="20" SizeZ="{planes}" SizeC="1" SizeT="1">{entries}</Pixels></Image></OME>'
    )


def test_ome_in_several_files(tmp_path, noise, opens_as, refused, truncate):
    values, parts = noise(3, 20, 30), [tmp_path / f"part{z}.ome.tif" for z in range(3)]
    entry = '<TiffData FirstZ="{0}" IFD="0"><UUID FileName="part{0}.ome.tif">u{0}</UUID></TiffData>'
    for z, part in enumerate(parts):
        write_pages(part, [values[z]], description=describe(3, f"u{z}", "".join(map(entry.format, range(3)))))
    assert opens_as(parts[0], "ZYX", values).files == tuple(map(str, parts))
    opens_as(tmp_path, "ZYX", values)
    truncate(parts[2], 0.9)
    with pytest.raises(ValueError, match=r"part2\.ome\.tif: truncated"):
        open_image(parts[0])
    parts[1].write_bytes(b"")
    with pytest.raises(ValueError, match=r"part1\.ome\.tif: damaged"):
        open_image(parts[0])
    parts[1].unlink()
    refused(parts[0], "part1.ome.tif", "missing", error=FileNotFoundError)


@pytest.mark.parametrize(
    ("planes", "words"), [(4, "missing"), (2**31, "limit of 10,000,000"), (2**60, "256 TiB")]
)
def test_ome_that_claims_more_than_it_has(path, noise, refused, planes, words):
    write_pages(path, noise(1, 20, 30), description=describe(planes))
    refused(path, words)


@pytest.mark.parametrize("keep", [0.3, 0.61, 0.9])
@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"ome": True}, {}, {"compression": "zlib"}, {"metadata": None}, None]
)
def test_truncation_never_gives_fewer_or_empty_planes(path, noise, refused, truncate, options, keep):
    values = noise(5, 100, 100)
    if options is None:
        write_pages(path, values)
    else:
        tifffile.imwrite(path, values, **options)
    refused(truncate(path, keep))


def test_a_compression_that_needs_imagecodecs(path, noise, refused, monkeypatch):
    tifffile.imwrite(path, noise(20, 30), compression="lzw")
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    refused(path, "pip install imagecodecs", error=ImportError)


@pytest.mark.parametrize("options", [{}, {"tile": (16, 32)}, {"ome": True}])
@pytest.mark.parametrize(("axes", "shape"), [("YX", (37, 50)), ("ZYXS", (2, 37, 50, 3))])
def test_jpeg(path, noise, opens_as, options, axes, shape):
    tifffile.imwrite(path, noise(*shape, dtype="u1"), compression="jpeg", metadata={"axes": axes}, **options)
    assert not opens_as(path, axes, tifffile.imread(path)).notes


def link(z, name, count=1):
    entry = f'<UUID FileName="{name}">u{z}</UUID>'
    return f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="{count}">{entry}</TiffData>'


def test_a_renamed_ome_tiff_is_read_and_not_its_namesake(tmp_path, noise, opens_as):
    text = describe(2, entries=link(0, "old.ome.tif", 2)).replace(' UUID=""', "")
    values = noise(2, 20, 30)
    write_pages(tmp_path / "new.tif", values, description=text)
    opens_as(tmp_path / "new.tif", "ZYX", values)
    write_pages(tmp_path / "old.ome.tif", values + 1, description=text)
    opens_as(tmp_path / "new.tif", "ZYX", values)
    write_pages(tmp_path / "odd.tif", values, description=describe(2, "other", link(0, "gone.ome.tif", 2)))
    opens_as(tmp_path / "odd.tif", "ZYX", values)


def test_a_copy_does_not_stand_in_for_a_lost_part(tmp_path, noise, refused):
    text = describe(2, entries=link(0, "a.tif") + link(1, "b.tif")).replace(' UUID=""', "")
    for name in "a.tif", "copy.tif":
        write_pages(tmp_path / name, noise(1, 20, 30), description=text)
    refused(tmp_path / "copy.tif", "b.tif", "missing", error=FileNotFoundError)


def test_renamed_parts_are_found_by_their_identity(tmp_path, noise, opens_as):
    values, links = noise(3, 20, 30), "".join(link(z, f"old{z}.ome.tif") for z in range(3))
    for z, name in enumerate("cab"):
        write_pages(tmp_path / f"{name}.tif", [values[z]], description=describe(3, f"u{z}", links))
    opens_as(tmp_path / "a.tif", "ZYX", values)


@pytest.mark.parametrize("holder", ["set.companion.ome", "z0.ome.tif"])
def test_a_description_in_another_file(tmp_path, noise, opens_as, refused, holder):
    values, alone = noise(3, 20, 30, dtype="u1"), holder.endswith(".ome")
    text = describe(3, "u9" if alone else "u0", "".join(link(z, f"z{z}.ome.tif") for z in range(3)))
    text = text.replace('Type="uint16"', 'Type="uint8" PhysicalSizeX="2" PhysicalSizeY="3" PhysicalSizeZ="4"')
    (tmp_path / holder).write_text(text)
    for z in range(3):
        pointer = f'<OME UUID="u{z}"><BinaryOnly MetadataFile="{holder}" UUID="u9"/></OME>'
        own = pointer if z or alone else text
        write_pages(tmp_path / f"z{z}.ome.tif", [values[z]], description=own, compression="jpeg")
    expected = np.array([tifffile.imread(tmp_path / f"z{z}.ome.tif", key=0) for z in range(3)])
    for name in holder, "z2.ome.tif", "":
        image = opens_as(tmp_path / name, "ZYX", expected)
        assert (image.spacing, image.notes) == ((4, 3, 2), ())
        assert str(tmp_path / holder) in image.files
    (tmp_path / "z1.ome.tif").unlink()
    refused(tmp_path / "z2.ome.tif", "z1.ome.tif", "missing", error=FileNotFoundError)
    (tmp_path / holder).unlink()
    assert holder in opens_as(tmp_path / "z2.ome.tif", "YX", expected[2]).notes[0]


def test_a_cut_within_the_description_at_the_end_is_noted(tmp_path, noise, truncate):
    tifffile.imwrite(tmp_path / "a.ome.tif", noise(2, 3, 6, 7), metadata={"axes": "TCYX"})
    assert "cut short" in open_image(truncate(tmp_path / "a.ome.tif", 0.97)).notes[0]


def test_lifetime_bins_are_channels_of_one_scene(tmp_path, noise, opens_as):
    values = noise(5, 6, 7)
    tifffile.imwrite(tmp_path / "a.ome.tif", values, metadata={"axes": "HYX"})
    assert opens_as(tmp_path / "a.ome.tif", "CYX", values).same_scene_axis == "C"

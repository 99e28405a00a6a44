import struct
from contextlib import suppress

import numpy as np
import pytest

from napari_tensordiff.io import open_image
from napari_tensordiff.io.errors import FileError
from napari_tensordiff.io.opening import Contents
from napari_tensordiff.io.readers.czi import reader

czi = pytest.importorskip("pylibCZIrw.czi", reason="it writes the files; `make test` builds it")

DESCRIPTION = """<ImageDocument><Metadata><Information><Image><Dimensions>
<Channels>
  <Channel Name="DAPI"><Color>#FF0000FF</Color><EmissionWavelength>465</EmissionWavelength></Channel>
  <Channel Name="α-tubulin"><Color>#FF00FF00</Color><ExcitationWavelength>488</ExcitationWavelength></Channel>
</Channels>
<T><Positions><List><Offsets>0 2 4</Offsets></List></Positions></T>
<S><Scenes>
  <Scene Index="0" Name="A1"><CenterPosition>100,-200</CenterPosition></Scene>
  <Scene Index="1" Name="B2"><Positions><Position X="7" Y="8" Z="9"/></Positions></Scene>
</Scenes></S>
</Dimensions></Image></Information>
<Scaling><Items>
  <Distance Id="X"><Value>2E-07</Value></Distance><Distance Id="Y"><Value>3E-07</Value></Distance>
  <Distance Id="Z"><Value>1.5E-06</Value></Distance>
</Items></Scaling>
<DisplaySetting><Channels><Channel/><Channel><Color>#FFFF00FF</Color></Channel></Channels></DisplaySetting>
</Metadata></ImageDocument>"""


@pytest.fixture(autouse=True, params=["libCZI", "czifile"])
def library(request, monkeypatch):
    if request.param == "libCZI":
        monkeypatch.setattr(reader, "find_spec", lambda name: name == "pylibCZIrw")
    return request.param


def save(path, tiles, compression=None, description=None):
    """Each tile is its values, and the keywords that place it."""
    with czi.create_czi(str(path), compression_options=compression) as file:
        for values, place in tiles:
            file.write(np.ascontiguousarray(values), **place)
    if description:
        with czi.edit_czi(str(path)) as file:
            builder = file.create_metadata_builder()
            builder.set_xml(description)
            builder.commit()
    return path


def planes(values, axes):
    steps = np.ndindex(values.shape[: len(axes)])
    return [(values[at], {"plane": dict(zip(axes, at, strict=True))}) for at in steps]


def patch_entry(path, at, value):
    """Set a field of the first tile, in the list of tiles."""
    content = bytearray(path.read_bytes())
    start = content.index(b"DV", content.index(b"ZISRAWDIRECTORY"))
    struct.pack_into("<i", content, start + at, value)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("compression", [None, "zstd1:"])
def test_a_time_lapse_with_all_that_describes_it(tmp_path, noise, opens_as, compression):
    values = noise(3, 2, 4, 6, 7)
    path = save(tmp_path / "a.czi", planes(values, "TCZ"), compression, DESCRIPTION)
    image = opens_as(path, "TCZYX", values)
    assert (image.spacing, image.unit, image.origin) == ((1.5, 0.3, 0.2), "micrometer", (0, -200, 100))
    assert (image.channel_names, image.channel_colors) == (("DAPI", "α-tubulin"), ("#0000FF", "#FF00FF"))
    assert image.channel_wavelengths == ((None, 465), (488, None))
    assert (image.frame_time, image.timestamps, image.notes) == (2, (0, 2, 4), ())


def test_colour_is_turned_into_rgb(tmp_path, noise, opens_as):
    values = noise(6, 7, 3, dtype="u1")
    assert opens_as(save(tmp_path / "a", [(values[..., ::-1], {})]), "YXS", values).spacing is None


def test_scenes_are_series_and_their_tiles_are_joined(tmp_path, noise, opens_as, refused):
    first, second = noise(6, 14), noise(4, 5)
    tiles = [
        (first[:, :7], {"location": (-20, 3)}),
        (first[:, 7:], {"location": (-13, 3)}),
        (second, {"location": (-18, 4), "scene": 1}),
    ]
    path = save(tmp_path / "a.czi", tiles, description=DESCRIPTION)
    refused(path, "0: A1", "1: B2", "--series")
    assert "without blending" in opens_as(path, "YX", first, series="A1").notes[0]
    assert opens_as(path, "YX", second, series=1).origin == (8, 7)


@pytest.mark.parametrize("compression", [None, "zstd0:"])
def test_a_later_tile_covers_an_earlier_one(tmp_path, noise, opens_as, compression):
    first, second = noise(6, 7, 3), noise(6, 7, 3)
    expected = np.zeros((9, 11, 3), "u2")
    expected[3:, 4:], expected[:6, :7] = first, second
    tiles = [(first[..., ::-1], {"location": (4, 3)}), (second[..., ::-1], {"location": (0, 0)})]
    opens_as(save(tmp_path / "a.czi", tiles, compression), "YXS", expected)


def test_shuffled_bytes_of_16_bits(tmp_path, noise, opens_as, library):
    values = 500 * noise(6, 7, 3 if library == "czifile" else 1)
    path = save(tmp_path / "a.czi", [(values[..., ::-1], {})], "zstd1:PreProcess=HiLoByteUnpack")
    opens_as(path, "YXS"[: values.squeeze().ndim], values.squeeze())


@pytest.mark.parametrize("keep", [0.01, 0.1, 0.5, 0.8, 0.97])
def test_a_file_that_is_cut_anywhere_is_refused_or_whole(tmp_path, noise, truncate, keep):
    values = noise(4, 60, 70)
    path = truncate(save(tmp_path / "a.czi", planes(values, "Z")), keep)
    with suppress(FileError):
        np.testing.assert_array_equal(open_image(path).pixels[...], values)


def test_channels_of_different_depths_and_a_subset_that_starts_late(tmp_path, noise, opens_as):
    values = noise(2, 2, 6, 7) * np.uint16([1, 300])[:, None, None, None]
    tiles = [
        (values[c, z].astype(["u1", "u2"][c]), {"plane": {"C": c, "Z": z + 5, "T": 3}})
        for c, z in np.ndindex(2, 2)
    ]
    opens_as(save(tmp_path / "a.czi", tiles), "CZYX", values)


def test_what_was_not_recorded_is_said(tmp_path, noise, opens_as):
    values = noise(3, 4, 6, 7)
    stopped = opens_as(save(tmp_path / "a.czi", planes(values, "TZ")[:-1]), "TZYX", values[:2])
    assert "2 complete time points of 3" in stopped.notes[0]
    values[0, 1] = 0
    tiles = [tile for tile in planes(values, "CZ") if tile[0].any()]
    assert "1 of its 12 planes" in opens_as(save(tmp_path / "b.czi", tiles), "CZYX", values).notes[0]


def test_damage_and_limits(tmp_path, noise, refused, truncate):
    def fresh(name):
        return save(tmp_path / name, [(noise(60, 70), {})])

    refused(truncate(fresh("a.czi"), 0.2), "truncated")
    refused(patch_entry(fresh("b.czi"), 18, 104), "compression", "ZEN")
    vast = fresh("c.czi")
    for field in 40, 48, 60, 68:  # the size and the stored size, along X and along Y
        patch_entry(vast, field, 10**6)
    refused(vast, "limit of 4 GiB")
    far = [(noise(2, 2), {"plane": {"T": t, "Z": t}}) for t in (0, 10**4)]
    refused(save(tmp_path / "d.czi", far), "limit of 10,000,000")


def test_a_set_of_files_is_refused(tmp_path, noise, refused):
    master = save(tmp_path / "a.czi", [(noise(6, 7), {})])
    (tmp_path / "a (1).czi").write_bytes(master.read_bytes())  # as a browser names a second download
    assert open_image(master).shape == (6, 7)
    part = bytearray(master.read_bytes())
    part[80] = 1
    (tmp_path / "a(1).czi").write_bytes(part)
    refused(master, "set of CZI files")
    refused(tmp_path / "a(1).czi", "set of CZI files")


def attach_stamps(path, times):
    content = bytearray(path.read_bytes())

    def segment(name, body):
        start, body = len(content), body.ljust(-(-len(body) // 32) * 32, b"\0")
        content.extend(struct.pack("<16sqq", name, len(body), len(body)) + body)
        return start

    stamps = struct.pack(f"<ii{len(times)}d", 8 + 8 * len(times), len(times), *times)
    entry = struct.pack("<2s10xq20x8s80s", b"A1", len(content), b"CZTIMS", b"TimeStamps")
    segment(b"ZISRAWATTACH", struct.pack("<i12x", len(stamps)) + entry + bytes(112) + stamps)
    struct.pack_into("<q", content, 104, segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry))
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("times", [(100, 106, 112), (86_395, 1, 7), (100, 106, 112, 118)])
def test_attached_time_stamps(tmp_path, noise, times):
    path = attach_stamps(save(tmp_path / "a.czi", planes(noise(3, 6, 7), "T")), times)
    image = open_image(path)
    assert (image.timestamps, image.frame_time, image.notes) == ((0, 6, 12), 6, ())


def test_scenes_keep_their_names_wells_and_places_without_a_calibration(tmp_path, noise):
    well = '<Shape Name="B04"><RowIndex>2</RowIndex><ColumnIndex>4</ColumnIndex></Shape><Positions>'
    description = DESCRIPTION.replace("<Positions><Position ", well + "<Position ").replace("Scaling", "No")
    tiles = [(noise(6, 7), {"scene": k, "location": (10 * k, 0)}) for k in range(2)]
    contents = Contents(save(tmp_path / "a.czi", tiles, None, description))
    first, second = map(contents.open, contents.distinct)
    assert (first.name, second.name, "well" in first.header) == ("A1", "B2", False)
    assert second.header["well"] == "B4"
    assert second.header["stage"] == {"X": [7, "micrometer"], "Y": [8, "micrometer"], "Z": [9, "micrometer"]}


@pytest.mark.parametrize(
    ("names", "marked"),
    [([414 + 9 * k for k in range(7)] + ["T PMT"], "C"), ([405, 445, 488, 514, 561, 594, 640, 730], None)],
)
def test_a_wavelength_scan_is_told_from_markers(tmp_path, noise, names, marked):
    channels = "".join(f'<Channel Name="{name}"/>' for name in names)
    start, end = DESCRIPTION.index("<Channel Name"), DESCRIPTION.index("</Channels>")
    description = DESCRIPTION[:start] + channels + DESCRIPTION[end:]
    path = save(tmp_path / "a.czi", planes(noise(8, 6, 7), "C"), None, description)
    assert open_image(path).same_scene_axis == marked

"""Micro-Manager's image stacks, and NDTiff."""

import json
import struct

import numpy as np
import pytest
import tifffile

from napari_tensordiff.io.opening import Contents


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def page(content, plane, facts, about=(0, 0)):
    """Append a page in Micro-Manager's order: directory, bit depths of colour, pixels, resolution, JSON."""
    text, (height, width, *samples) = json.dumps(facts).encode().ljust(8) + b"\0", plane.shape
    depths = len(content) + 2 + 12 * (14 if about[0] else 13) + 4
    pixels = depths + 6 * len(samples)
    rest, bits = pixels + plane.nbytes, 8 * plane.itemsize
    tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 3, depths) if samples else (258, 3, 1, bits)]
    tags += [(259, 3, 1, 1), (262, 3, 1, 1 + len(samples)), *[(270, 2, *about)] * bool(about[0])]
    tags += [
        (273, 4, 1, pixels),
        (277, 3, 1, plane[0, 0].size),
        (278, 4, 1, height),
        (279, 4, 1, plane.nbytes),
    ]
    tags += [(282, 5, 1, rest), (283, 5, 1, rest), (296, 3, 1, 3), (51123, 2, len(text), rest + 8)]
    content += struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags) + bytes(4)
    content += struct.pack("<3H", bits, bits, bits) * len(samples) + plane.tobytes()
    content += struct.pack("<II", 20_000, 1) + text
    return depths - 4, pixels, rest + 8, len(text)


def save_micromanager(path, planes, description="", facts=lambda *place: {}, **summary):
    """`planes` maps (channel, slice, frame, position) to pixels."""
    summary = {"MicroManagerVersion": "2", "Prefix": "a", "SlicesFirst": False, "TimeFirst": False} | summary
    head, text = json.dumps(summary).encode(), description.encode().ljust(8) + b"\0"
    content, index, link = bytearray(b"II*\0".ljust(40, b"\0") + head + text), [], 4
    for place, plane in planes.items():
        struct.pack_into("<I", content, link, len(content))
        index.append((*place, len(content)))
        link, *_ = page(content, plane, facts(*place), (len(text) * (link == 4), 40 + len(head)))
    struct.pack_into("<8I", content, 8, 54773648, len(content), 483765892, 0, 99384722, 0, 2355492, len(head))
    path.write_bytes(content + struct.pack("<II", 3453623, len(index)) + np.array(index, "<u4").tobytes())
    return path


def save_ndtiff(folder, planes, per_file=99, **summary):
    """`planes` lists the axes, facts and pixels of each. Returns the first TIFF."""
    head, index, planes = json.dumps(summary).encode(), b"", list(planes)
    for number, start in enumerate(range(0, len(planes), per_file)):
        name, link = f"a_NDTiffStack{f'_{number}' * bool(number)}.tif", 4
        content = bytearray(b"II*\0" + struct.pack("<6I", 0, 483729, 3, 2, 2355492, len(head)) + head)
        for axes, facts, plane in planes[start : start + per_file]:
            struct.pack_into("<I", content, link, len(content))
            link, pixels, *about = page(content, plane, facts)
            for text in json.dumps(axes), name:
                index += struct.pack("<I", len(text)) + text.encode()
            kind = 2 if plane.ndim == 3 else plane.itemsize - 1
            index += struct.pack("<8I", pixels, *plane.shape[1::-1], kind, 0, *about, 0)
        (folder / name).write_bytes(content)
    (folder / "NDTiff.index").write_bytes(index)
    return folder / "a_NDTiffStack.tif"


def test_micromanager_positions_have_their_own_descriptions(tmp_path, noise, opens_as):
    values, entries = noise(2, 2, 3, 6, 7), ""
    for p in range(2):
        entries += (
            '<Image><Pixels SizeX="7" SizeY="6" SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeX="0.5" '
            'PhysicalSizeY="0.5" PhysicalSizeZ="2"><Channel Name="DAPI"/><Channel Name="GFP"/>'
            f'<TiffData><UUID FileName="a_MMStack_Pos{p}.ome.tif">u{p}</UUID></TiffData>'
            f'<Plane TheZ="0" PositionX="{p + 5}" PositionXUnit="µm"/></Pixels></Image>'
        )
    paths = [tmp_path / f"a_MMStack_Pos{p}.ome.tif" for p in range(2)]
    for p, path in enumerate(paths):
        planes = {(c, z, 0, p): values[p, c, z] for z, c in np.ndindex(3, 2)}
        save_micromanager(path, planes, f"<OME>{entries}</OME>", Frames=1, Positions=2, Slices=3, Channels=2)
    together = opens_as(tmp_path, "CZYX", values[1], series="position 1")
    paths[0].unlink()
    alone = opens_as(paths[1].rename(tmp_path / "treated.tif"), "CZYX", values[1])
    for image in together, alone:
        assert (image.spacing, image.unit, image.origin) == ((2, 0.5, 0.5), "micrometer", (0, 0, 6))
        assert (image.channel_names, image.notes) == (("DAPI", "GFP"), ())


def test_micromanager_stopped_early(path, noise, opens_as):
    values = noise(3, 2, 6, 7)
    planes = {(c, 0, t, 0): values[t, c] for t, c in list(np.ndindex(3, 2))[:-1]}
    summary = {
        "Frames": 50,
        "Channels": 2,
        "ChNames": ["a", "b"],
        "ChColors": [-16711936, -1],
        "Interval_ms": 250,
    }
    image = opens_as(save_micromanager(path, planes, "<OME><Image></OME>", **summary), "TCYX", values[:2])
    assert (image.spacing, image.frame_time, image.channel_colors) == (
        (0.5, 0.5),
        0.25,
        ("#00FF00", "#FFFFFF"),
    )
    assert "2 complete time points of 50" in image.notes[0]


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_colour_frames_are_not_shifted(path, tmp_path, noise, opens_as, dtype):
    values = noise(4, 6, 8, 3, dtype=dtype)
    save_micromanager(path, {(0, 0, t, 0): frame for t, frame in enumerate(values)}, Frames=4)
    np.testing.assert_array_equal([item.asarray() for item in pages_of(path)], values)
    opens_as(path, "TYXS", values)
    if dtype == "u1":
        opens_as(save_ndtiff(tmp_path, (({"time": t}, {}, values[t]) for t in range(4))), "TYXS", values)


def pages_of(path):
    with tifffile.TiffFile(path) as tiff:
        yield from tiff.pages


@pytest.mark.parametrize("key", ["StagePositions", "InitialPositionList"])
def test_positions_have_their_labels_places_and_times(tmp_path, noise, opens_as, key):
    values, labels = noise(2, 3, 6, 7), ["A1-Site_0", "B12-Site_0", "C1-Site_0"]
    summary = {key: [{"Label": label} for label in labels], "Frames": 3, "Positions": 3}
    for p in range(2):  # the acquisition never reached the third
        save_micromanager(
            tmp_path / f"a_MMStack_{labels[p]}.ome.tif",
            {(0, 0, t, p): values[p, t] for t in range(3)},
            facts=lambda c, z, t, p: {
                "XPositionUm": 90 * p,
                "YPositionUm": "5",
                "ElapsedTime-ms": 400 * t + p,
            },
            **summary,
        )
    contents = Contents(tmp_path)
    assert (list(contents.names), contents.distinct) == (labels, (0, 1))
    for series in 1, "position 1", "B12-Site_0":
        image = opens_as(tmp_path, "TYX", values[1], series=series)
    assert (image.name, image.header["well"], image.origin) == ("B12-Site_0", "B12", (5, 90))
    assert (image.timestamps, image.frame_time) == ((0.001, 0.401, 0.801), 0.4)


def test_an_index_that_claims_too_much(path, tmp_path, noise, refused):
    plane = noise(6, 7)
    save_micromanager(path, {(0, 0, 0, 0): plane, (0, 70_000, 70_000, 0): plane}, Frames=1)
    refused(path, "limit of 10,000,000")
    refused(
        save_ndtiff(tmp_path, (({"time": t, "z": t}, {}, plane) for t in (0, 70_000))), "limit of 10,000,000"
    )


def test_ndtiff_positions_keep_their_numbers_and_gain_their_labels(tmp_path, noise, opens_as):
    values, labels = noise(3, 2, 2, 6, 7), ["Pos2", "Pos0", "1"]
    axes = (
        ({"position": labels[p], "time": t, "channel": "ab"[c]}, values[p, t, c])
        for t, p, c in np.ndindex(2, 3, 2)
    )
    path = save_ndtiff(
        tmp_path, ((at, {}, plane) for at, plane in axes), 5, ChNames=["b", "a"], PixelSize_um=3
    )
    assert Contents(tmp_path).names == ("Pos2", "Pos0", "label 1")
    for source, series in (path, 1), (path, "1"), (path, "position 1"), (tmp_path, "Pos0"):
        image = opens_as(source, "TCYX", values[1], series=series)
        assert (image.name, image.spacing, image.channel_names, image.notes) == (
            "Pos0",
            (3, 3),
            ("a", "b"),
            (),
        )


def test_ndtiff_steps_times_and_stage_come_from_the_planes(tmp_path, noise, opens_as):
    values = noise(3, 4, 6, 7)
    planes = (
        (
            {"z": z - 2, "time": t},
            {"ZPosition_um_Intended": 9 - 2 * z, "XPosition_um_Intended": 100, "ElapsedTime-ms": 500 * t + z},
            values[t, z],
        )
        for t, z in np.ndindex(3, 4)
    )
    image = opens_as(save_ndtiff(tmp_path, planes, PixelSize_um=0.5), "TZYX", values)
    assert (image.spacing, image.origin, image.timestamps) == ((2, 0.5, 0.5), (9, 0, 100), (0, 0.5, 1))
    assert not image.notes


def test_ndtiff_tiles_are_series(tmp_path, noise, opens_as):
    spots, values = [(0, -1), (0, 0), (1, 0)], noise(3, 6, 7)
    planes = (
        ({"column": c, "row": r}, {"XPositionUm": 3.5 * c}, values[k]) for k, (r, c) in enumerate(spots)
    )
    path = save_ndtiff(tmp_path, planes, PixelSize_um=0.5)
    assert Contents(path).names == ("row 0 column -1", "row 0 column 0", "row 1 column 0")
    assert opens_as(path, "YX", values[0], series="row 0 column -1").origin == (0, -3.5)


@pytest.mark.parametrize(("per_file", "keep"), [(99, 0.5), (99, 0.6), (2, 0.49)])
def test_ndtiff_with_a_cut_index_or_file(tmp_path, noise, opens_as, refused, truncate, per_file, keep):
    values = noise(4, 6, 7)
    path = save_ndtiff(tmp_path, (({"time": t}, {}, values[t]) for t in range(4)), per_file)
    assert not opens_as(tmp_path, "TYX", values).notes
    truncate(tmp_path / "NDTiff.index", keep + 0.01)
    assert "ends before its planes do" in opens_as(path, "TYX", values[:2]).notes[0]
    path.write_bytes(path.read_bytes()[:500])
    refused(path, "truncated")

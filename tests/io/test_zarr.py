import functools
import http.server
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import zarr

from napari_tensordiff.io import open_image

AXES = [
    {"name": "t", "type": "time", "unit": "millisecond"},
    {"name": "z", "type": "space", "unit": "micrometer"},
    {"name": "y", "type": "space", "unit": "nanometer"},
    {"name": "x", "type": "space", "unit": "nanometer"},
]


def describe(group, ome):
    group.attrs.update(ome if group.metadata.zarr_format == 2 else {"ome": {"version": "0.5", **ome}})


def add_image(group, values, **options):
    group.create_array("full", data=values, chunks=(1, 2, 4, 4), **options)
    own = [
        {"type": "scale", "scale": [50, 1, 100, 200]},
        {"type": "translation", "translation": [0, 1, 0, 5]},
    ]
    multiscale = {
        "axes": AXES,
        "datasets": [{"path": "full", "coordinateTransformations": own}],
        "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2, 2]}],
    }
    describe(group, {"multiscales": [multiscale]})


@pytest.fixture
def values(noise):
    return noise(2, 4, 9, 8)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "my é #1.zarr"


@pytest.mark.parametrize(
    ("version", "options"),
    [
        (2, {"chunk_key_encoding": {"name": "v2", "separator": "."}}),
        (2, {"chunk_key_encoding": {"name": "v2", "separator": "/"}}),
        (3, {"shards": (1, 4, 8, 8)}),
    ],
)
def test_ome_zarr(store, values, opens_as, version, options):
    add_image(zarr.create_group(store, zarr_format=version), values, **options)
    image = opens_as(f"{store}/", "TZYX", values)
    assert (image.spacing, image.unit, image.origin) == ((2000, 200, 400), "nanometer", (2000, 0, 10))
    assert (image.frame_time, image.pixels.chunks) == (0.05, (1, 2, 4, 4))


@pytest.mark.parametrize("version", [2, 3])
def test_bioformats2raw_root(store, values, opens_as, refused, version):
    root = zarr.create_group(store, zarr_format=version)
    describe(root, {"bioformats2raw.layout": 3})
    add_image(root.create_group("0"), values)
    opens_as(store, "TZYX", values)
    add_image(root.create_group("1"), values + 1)
    refused(store, "2 images", "--series")
    opens_as(store, "TZYX", values + 1, series=1)


def test_plate(store, values, opens_as, refused):
    root = zarr.create_group(store)
    describe(root, {"plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}})
    for offset, name in enumerate(["A/1", "B/2"]):
        well = root.create_group(name)
        describe(well, {"well": {"images": [{"path": "0"}]}})
        add_image(well.create_group("0"), values + offset)
    refused(store, "A/1/0", "B/2/0")
    opens_as(store, "TZYX", values + 1, series="B/2/0")


def test_bare_arrays_in_a_group(store, values, opens_as, refused):
    root = zarr.create_group(store)
    root.create_array("raw/named", data=values, dimension_names=["channel", "z", "y", "x"])
    root.create_array("unnamed", data=values)
    (store / "stray.txt").touch()
    opens_as(store, "CZYX", values, series="raw/named")
    refused(store, "--axes TZYX", series="unnamed")
    opens_as(store / "unnamed", "ZCYX", values, axes="zcyx")


def test_zipped_store(store, values, opens_as, tmp_path):
    add_image(zarr.create_group(store), values)
    opens_as(shutil.make_archive(tmp_path / "a", "zip", store), "TZYX", values)


def test_by_http(tmp_path, values, opens_as):
    add_image(zarr.create_group(tmp_path / "a.zarr"), values)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert opens_as(f"{url}/a.zarr/", "TZYX", values).files == (f"{url}/a.zarr",)
            with pytest.raises(FileNotFoundError, match=r"b\.zarr: no zarr"):
                open_image(f"{url}/b.zarr")
        finally:
            server.shutdown()


def test_damage(store, values, refused):
    add_image(zarr.create_group(store), values)
    Path(store, "full/c/0/0/0/0").write_bytes(b"junk")
    with pytest.raises(ValueError, match=r"#1\.zarr: damaged"):
        np.asarray(open_image(store).pixels)
    shutil.rmtree(store / "full")
    refused(store, "level 'full' is missing")


@pytest.mark.parametrize(("side", "chunk", "limit"), [(10**9, 64, "256 TiB"), (10**6, 10**6, "4 GiB")])
def test_absurd_sizes(store, refused, side, chunk, limit):
    zarr.create_array(store, shape=(side, side), chunks=(chunk, chunk), dtype="u1")
    refused(store, limit)


def save_later_version(store, values, version="0.6", further=(), own=()):
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": n, "type": "space", "unit": "nanometer"} for n in "yx"),
    ]
    steps = [{"type": "scale", "scale": [1, 3, 2]}, {"type": "translation", "translation": [0, 5, 7]}, *own]
    mapping = {
        "type": "sequence",
        "transformations": steps,
        "input": {"path": "s"},
        "output": {"name": "own"},
    }
    multiscale = {
        "coordinateSystems": [{"name": "atlas", "axes": axes[::-1]}, {"name": "own", "axes": axes}],
        "datasets": [{"path": "s", "coordinateTransformations": [mapping]}],
        "coordinateTransformations": further,
    }
    group = zarr.create_group(store, attributes={"ome": {"version": version, "multiscales": [multiscale]}})
    group.create_array("s", data=values)
    return store


def test_version_0_6(store, noise, opens_as):
    values = noise(2, 6, 7)
    image = opens_as(save_later_version(store, values), "CYX", values)
    assert (image.spacing, image.unit, image.origin, image.notes) == ((3, 2), "nanometer", (5, 7), ())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"version": "0.7"}, "OME-Zarr 0.7"),
        ({"own": [{"type": "rotation", "path": "r"}]}, "(rotation) are not applied"),
        ({"further": [{"type": "scale", "scale": [9, 9, 1]}]}, "(scale) are not applied"),
    ],
)
def test_what_is_not_understood_is_said(store, noise, options, words):
    image = open_image(save_later_version(store, noise(2, 6, 7), **options))
    assert image.spacing == (3, 2)
    assert words in image.notes[0]

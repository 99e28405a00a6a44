"""What holds for every format: detection, laziness, gzip, and one-line errors."""

import gc
import gzip
import os
import pickle
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from napari_tensordiff.io import Image, export, open_image
from napari_tensordiff.io.errors import without_credentials
from napari_tensordiff.io.opening import is_url, without_file_scheme
from napari_tensordiff.io.source import Gzipped


@pytest.fixture
def packed(tmp_path, noise):
    values = noise(6, 40, 50)
    export(Image(values, "ZYX"), tmp_path / "a.nii.gz")
    return tmp_path / "a.nii.gz", values


@pytest.fixture
def unpackings(monkeypatch):
    calls, unpack = [], Gzipped._unpack
    monkeypatch.setattr(Gzipped, "_unpack", lambda self, target: (calls.append(target), unpack(self, target)))
    return calls


@pytest.mark.parametrize("ending", [".tif", ".nii", ".nii.gz", ".mrc", ".png"])
@pytest.mark.parametrize("name", ["no ending é", "wrong.dcm"])
def test_content_decides_the_format(tmp_path, noise, opens_as, ending, name):
    values = noise(9, 8)
    export(Image(values, "YX"), tmp_path / f"a{ending}")
    path = (tmp_path / f"a{ending}").rename(tmp_path / name)
    assert opens_as(path, "YX", values).files == (str(path),)


@pytest.mark.parametrize("ending", [".tif", ".nii", ".nii.gz", ".mrc", ".png"])
@pytest.mark.parametrize("keep", [0.01, 0.6])
def test_truncated_files_are_refused_at_open(tmp_path, noise, refused, truncate, ending, keep):
    export(Image(noise(90, 80), "YX"), tmp_path / f"a{ending}")
    refused(truncate(tmp_path / f"a{ending}", keep))


def test_what_is_no_image(tmp_path, refused):
    refused(tmp_path / "gone.tif", "no such file", error=FileNotFoundError)
    refused(tmp_path, "holds no")
    (tmp_path / "a.tif").touch()
    refused(tmp_path / "a.tif", "empty")
    (tmp_path / "a.tif").write_text("hello")
    refused(tmp_path / "a.tif", "not a known kind")
    (tmp_path / "a.tif").write_bytes(gzip.compress(b"II*\0"))
    refused(tmp_path / "a.tif", "unpack it")


def test_a_missing_library_is_named(packed, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    refused(packed[0], "pip install nibabel", "formats", error=ImportError)


def test_format_libraries_are_imported_only_when_needed():
    heavy = {"h5py", "mrcfile", "nibabel", "pydicom", "tifffile"}
    code = f"import sys, napari_tensordiff.io; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_relative_paths_survive_a_change_of_folder(packed, monkeypatch):
    monkeypatch.chdir(packed[0].parent)
    image = open_image("a.nii.gz")
    monkeypatch.chdir("..")
    np.testing.assert_array_equal(image.pixels[...], packed[1])
    assert open_image(packed[0].as_uri()).name == "a"


@pytest.mark.parametrize(
    "key", [2, (-1, 3), (..., 7), np.s_[::2, 30:3:-4], np.s_[4:2], np.s_[:, 35:99, -5:], np.s_[1, ..., ::-1]]
)
def test_indexing_is_numpys(packed, key):
    np.testing.assert_array_equal(open_image(packed[0]).pixels[key], packed[1][key], strict=True)


@pytest.mark.parametrize("shape", [(40, 700, 600), (5, 30, 40_000)])
def test_a_small_region_takes_little_memory(tmp_path, noise, shape):
    values = noise(*shape, dtype=">u2")
    np.save(tmp_path / "a.npy", values)
    pixels = open_image(tmp_path / "a.npy").pixels
    region = np.s_[1:, 3:, 100:110]
    tracemalloc.start()
    block = pixels[region]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(block, values[region])
    assert peak < block.nbytes + 1.2e6
    assert len(pickle.dumps(pixels)) < 1000


def test_damage_after_opening_is_one_line_too(tmp_path, noise, truncate):
    np.save(tmp_path / "a.npy", noise(50, 50))
    pixels = open_image(tmp_path / "a.npy").pixels
    with pytest.raises(ValueError, match=r"a\.npy: truncated"):
        truncate(tmp_path / "a.npy") and pixels[:]
    (tmp_path / "a.npy").unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.npy: No such file"):
        pixels[:]


def test_gzip_is_unpacked_once_and_cleaned_up(packed, unpackings):
    image = open_image(packed[0])
    assert not unpackings
    copies = [pickle.loads(pickle.dumps(image.pixels)) for _ in range(6)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(lambda z: copies[z][z], range(6))), packed[1])
    (unpacked,) = unpackings
    del image
    gc.collect()
    assert not unpacked.parent.exists()


def test_a_worker_that_cannot_see_the_folder_unpacks_once_for_itself(packed, unpackings):
    sent = pickle.dumps(open_image(packed[0]).pixels)
    gc.collect()
    for z in range(3):
        np.testing.assert_array_equal(pickle.loads(sent)[z], packed[1][z])
    assert len(unpackings) == 1


def test_another_process_reads_pickled_pixels_and_leaves_nothing(packed, tmp_path):
    image = open_image(packed[0])
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[:].sum())"
    scratch = Path(tempfile.mkdtemp(dir=tmp_path))
    environment = {**os.environ, "TMPDIR": str(scratch)}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(image.pixels), env=environment
    )
    assert int(printed) == packed[1].sum()
    assert Path(image.pixels.source.folder, "content").exists()
    assert not list(scratch.iterdir())


def test_gzip_in_several_members_or_with_a_wrong_checksum(packed, opens_as):
    path, values = packed
    content = gzip.decompress(path.read_bytes())
    path.write_bytes(gzip.compress(content[:999]) + gzip.compress(content[999:]))
    opens_as(path, "ZYX", values)
    whole = gzip.compress(content)
    path.write_bytes(whole[:-8] + bytes(4) + whole[-4:])
    with pytest.raises(ValueError, match="CRC"):
        open_image(path).pixels[0]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.oib", b"\xd0\xcf\x11\xe0", ("Olympus", "bfconvert")),
        ("a.vsi", b"II*\0\x08\0\0\0", ("cellSens", "bfconvert")),
        ("a.nd2", b"\0\0\0\x0cjP  ", ("Nikon", "bfconvert")),
        ("renamed", b"\0\0\1\xba", ("video", "ffmpeg")),
        ("a.dm4", b"\0\0\0\4", ("Gatan", "dm2mrc")),
        ("a.czi", bytes(99), ("damaged", "CZI")),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, refused, name, content, words):
    (tmp_path / name).write_bytes(content)
    refused(tmp_path / name, *words)


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        ("s3://key:sec+ret@bucket/a.zarr: no store", "s3://bucket/a.zarr: no store"),
        ("https://host/a.zarr?X-Amz-Signature=a.b:c&d=1: gone", "https://host/a.zarr: gone"),
        ("url='https://me:p@ss@host/a?token=1'", "url='https://host/a'"),
        ("zip://a::https://host/b.zip?sig=1", "zip://a::https://host/b.zip"),
        ("C:\\data\\me@lab\\what?.tif", "C:\\data\\me@lab\\what?.tif"),
    ],
)
def test_urls_lose_their_credentials(text, safe):
    assert without_credentials(text) == safe


def test_windows_drives_and_shares_are_no_urls():
    assert [is_url(path) for path in ("C://data/a.tif", "s3://data/a.zarr")] == [False, True]
    for url, path in {
        "//server/share/a%20b": "//server/share/a b",
        "//C:/a": "C:/a",
        "//localhost/a": "/a",
    }.items():
        assert Path(without_file_scheme(f"file:{url}")) == Path(path)

"""Results in an S3 server on the loopback address, and in fsspec's other file systems."""

import traceback
from collections import Counter
from pathlib import Path

import distributed
import numpy as np
import pytest
import s3fs
import zarr
from ome_zarr_models.v05.image import Image as Validated
from plates import CELLS, add_labels, field, save_plate

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.runs import remote


@pytest.fixture
def store(s3_server):
    return s3fs.S3FileSystem(**s3_server.options, use_listings_cache=False)


@pytest.fixture
def process(s3_server, recipe):
    return lambda source, url, **more: td.process(
        source, url, recipe, storage_options=s3_server.options, **more
    )


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(remote, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)


def assert_no_credential(text):
    assert "MADEUPKEY" not in text
    assert "up+secret" not in text


@pytest.mark.parametrize("options", [{"ome_version": "0.4"}, {"sharded": True}])
def test_the_files_are_those_of_a_local_result(bucket, store, process, noisy, options):
    values = noisy(20, 530)
    result = process(values, f"{bucket}/a [1]/out.ome.zarr/", **options)
    local = process(values, "out.ome.zarr", **options)
    files = {path.as_posix(): path.read_bytes() for path in Path("out.ome.zarr").rglob("*") if path.is_file()}
    assert {name.partition("/a [1]/")[2]: store.cat_file(name) for name in store.find(bucket)} == files
    np.testing.assert_array_equal(result.pyramid[1], local.pyramid[1])
    assert_no_credential(result.describe() + repr(result.files))


def test_an_interrupted_run_continues(bucket, store, frames, recipe, cancel, solved, s3_server, capsys):
    url = f"{bucket}/out.zarr"
    cancel("in.zarr", url, recipe, storage_options=s3_server.options)
    assert not store.find(f"{url}/")
    for name in store.find(bucket):
        assert_no_credential(store.cat_file(name).decode("latin-1"))
    store.rm_file(*(name for name in store.find(bucket) if name.endswith("/0/c/1/0/0")))
    recipe.save("r.json")
    assert main(["denoise", "in.zarr", url, "--recipe=r.json"]) == 0  # with the environment's endpoint
    assert "Continuing after 2" in capsys.readouterr().err
    assert sorted(solved[3:]) == [1, 3, 4, 5, 6, 7]
    np.testing.assert_array_equal(td.open_image(url).data, td.denoise(frames[...], recipe, axes="TYX"))
    assert Validated.from_zarr(zarr.open_group(url, mode="r")).ome_attributes.version == "0.5"
    assert store.ls(bucket) == [url.removeprefix("s3://")]


def test_it_is_no_image_until_the_last_file_is_there(bucket, s3_server, picture, process, solved, impatient):
    url = f"{bucket}/out.zarr"
    process("in.tif", url, strength=0)
    with pytest.raises(FileExistsError, match="--overwrite"):
        process("in.tif", url)
    s3_server.fault = lambda method, path: (
        (method, "out.zarr/0/c" in path) == ("PUT", True) and "403 AccessDenied"
    )
    with pytest.raises(OSError, match="storage_options") as caught:
        process("in.tif", url, overwrite=True)
    assert_no_credential("".join(traceback.format_exception(caught.value)))
    with pytest.raises(FileNotFoundError, match="no zarr store"):
        td.open_image(url, storage_options=s3_server.options)
    s3_server.fault = None
    assert process("in.tif", url).recipe["strength"] == 1
    assert len(solved) == 2


def test_passing_errors_are_retried(bucket, s3_server, picture, process, equals_whole, impatient):
    seen = Counter()

    def flaky(method, path):
        seen[method, path] += 1
        return (
            method == "PUT"
            and path.endswith(("c/0/0", "lock"))
            and seen[method, path] < 3
            and "502 BadGateway"
        )

    s3_server.fault = flaky
    equals_whole(process("in.tif", f"{bucket}/out.zarr"), picture)
    assert max(count for (method, _), count in seen.items() if method == "PUT") == 3


def test_a_store_that_stays_away(bucket, s3_server, picture, process, impatient, monkeypatch):
    monkeypatch.setattr(remote, "_PATIENCE", 0.05)
    s3_server.fault = lambda method, path: method == "PUT" and "502 BadGateway"
    with pytest.raises(OSError, match="run again to continue") as caught:
        process("in.tif", f"{bucket}/out.zarr")
    assert_no_credential("".join(traceback.format_exception(caught.value)))


def test_the_later_of_two_runs_takes_over(bucket, store, picture, process):
    def progress(done, total):
        if done:
            store.pipe_file(f"{bucket}/out.zarr.tensordiff-partial/lock", b"another")

    with pytest.raises(OSError, match="another run has taken it over"):
        process("in.tif", f"{bucket}/out.zarr", progress=progress)
    assert not store.find(f"{bucket}/out.zarr/")


def test_what_is_never_written(bucket, store, picture, process, s3_server):
    source = process("in.tif", f"{bucket}/in.zarr")
    store.pipe_file(f"{bucket}/notes.zarr/thesis.txt", b"years of work")
    before = store.find(bucket)
    for given, url, words in [
        (f"{bucket}/in.zarr", f"{bucket}/in.zarr", "an input"),
        (source, f"{bucket}/in.zarr/below.zarr", "an input"),
        ("in.tif", f"{bucket}/notes.zarr", "other files"),
        ("in.tif", f"{bucket}/out.tif", "only OME-Zarr"),
        ("in.tif", f"{bucket}-missing/out.zarr", "create the bucket"),
        ("in.tif", f"{bucket}/out.zarr?key=MADEUPKEY", "no query"),
        ("in.tif", f"{bucket}/out.zarr".replace("//", "//MADEUPKEY:up+secret@"), "no password"),
        ("in.tif", f"{s3_server.options['endpoint_url']}/bucket/out.zarr", "HTTP cannot"),
        ("in.tif", "nonesuch://bucket/out.zarr", "check the URL"),
    ]:
        with pytest.raises((ValueError, OSError), match=words) as caught:
            process(given, url, overwrite=True)
        assert_no_credential(str(caught.value))
    assert store.find(bucket) == before


def test_workers_need_no_disk(bucket, picture, process, equals_whole, solved):
    process("in.tif", f"{bucket}/in.zarr", strength=0)
    Path("in.tif").unlink()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        result = process(f"{bucket}/in.zarr", f"{bucket}/out.zarr", scheduler=cluster)
    equals_whole(result, picture)
    assert len(solved) == 1
    assert not list(Path().iterdir())


def test_other_file_systems(tmp_path, picture, recipe, equals_whole):
    for url in (
        f"memory://{tmp_path.name}/out.zarr",
        f"local://{tmp_path}/a.zarr",
        (tmp_path / "b.zarr").as_uri(),
    ):
        td.process("in.tif", url, recipe, strength=0)
        equals_whole(td.process("in.tif", url, recipe, overwrite=True), picture)
    assert sorted(path.name for path in Path().iterdir()) == ["a.zarr", "b.zarr", "in.tif"]


def test_a_plate(bucket, process, s3_server):
    add_labels(save_plate("plate.zarr", {"A/1": [field(0)], "B/2": [field(1)]})["B/2/0"], CELLS)
    written = []
    s3_server.fault = lambda method, path: (
        written.append(path) if method == "PUT" and "out.zarr/" in path else None
    )
    result = process("plate.zarr", f"{bucket}/out.zarr", series="all")
    assert written[-1].endswith("out.zarr/zarr.json")
    again = process(f"{bucket}/out.zarr", "copy.zarr", series="all", strength=0)
    np.testing.assert_array_equal(again["B/2/0"].data, result["B/2/0"].data)
    np.testing.assert_array_equal(td.open_image("copy.zarr/B/2/0/labels/cells").data, CELLS)
    assert not again.notes

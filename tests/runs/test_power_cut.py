"""After a power cut, a file that was written may be short, empty, zeros or gone."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.io.writers import ome_zarr
from napari_tensordiff.runs import plan
from napari_tensordiff.runs.filled import Filled

STAGING = Path("out.zarr.tensordiff-partial")
DAMAGE = {
    "gone": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "short": lambda path: os.truncate(path, path.stat().st_size - 1),
    "zeros": lambda path: path.write_bytes(path.read_bytes()[:-40] + bytes(40)),
}


def assert_same(result, expected):
    for a, b in zip(result.pyramid, expected.pyramid, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("name", "options", "file"),
    [
        ("out.zarr", {}, "*/0/c/1/0/0"),
        ("out.zarr", {"ome_version": "0.4"}, "*/0/1/0/0"),
        ("out.zarr", {"sharded": True}, "*/0/c/1/0/0"),
        ("out.tif", {}, "*-0/c/1/0/0"),
    ],
)
def test_only_a_damaged_block_is_computed_again(
    frames, recipe, cancel, solved, caplog, monkeypatch, damage, name, options, file
):
    monkeypatch.setattr(ome_zarr, "_SHARD_CHUNKS", 2)
    cancel("in.zarr", name, recipe, **options)
    DAMAGE[damage](next(Path(f"{name}.tensordiff-partial").glob(file)))
    solved.clear()
    result = td.process("in.zarr", name, recipe, **options)
    assert sorted(solved) == [1, *range(3, 4 if "sharded" in options else 8)]
    assert "1 finished block(s) are not on the disk" in caplog.text
    np.testing.assert_array_equal(result.data, td.denoise(frames[...], recipe, axes="TYX"))


def test_a_lower_level_is_checked_too(frames, recipe, cancel, solved):
    cancel("in.zarr", "out.zarr", recipe, after=8 + 4)
    DAMAGE["short"](next(STAGING.glob("*/1/c/2/0/0")))
    DAMAGE["gone"](next(STAGING.glob("*/0/c/6/0/0")))
    result = td.process("in.zarr", "out.zarr", recipe)
    assert solved[8:] == [6]
    assert_same(result, td.process("in.zarr", "expected.zarr", recipe))


@pytest.mark.usefixtures("small_blocks")
def test_a_damaged_round_whose_input_is_gone(noisy, recipe, cancel, solved, monkeypatch):
    monkeypatch.setattr(plan, "_WIDEST", (6,))
    values = noisy(20, 12, 30)
    expected = td.process(values, "expected.zarr", recipe)
    assert len(solved) >= 3 * 2
    cancel(values, "out.zarr", recipe, after=2 * 2 + 1)
    assert not list(STAGING.glob("*-0"))
    DAMAGE["zeros"](next(STAGING.glob("*-1/c/0/0/0")))
    assert_same(td.process(values, "out.zarr", recipe), expected)


def test_a_chunk_that_vanishes_during_a_run_is_noticed(frames, recipe, equals_whole, monkeypatch):
    flush = Filled._flush

    def losing(*arguments):
        next(STAGING.glob("*/0/c/1/0/0")).unlink()
        return flush(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Filled, "_flush", losing)
        with pytest.raises(ValueError, match="vanished"):
            td.process("in.zarr", "out.zarr", recipe)
    assert not Path("out.zarr").exists()
    equals_whole(td.process("in.zarr", "out.zarr", recipe), frames[...])


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_every_file_is_on_the_disk_before_the_result_has_its_name(frames, recipe, monkeypatch, name):
    flushed, fsync = set(), os.fsync

    def noting(handle):
        if not Path(name).exists():
            facts = os.fstat(handle)
            flushed.add((facts.st_ino, facts.st_size if stat.S_ISREG(facts.st_mode) else 0))
        fsync(handle)

    monkeypatch.setattr(os, "fsync", noting)
    td.process("in.zarr", name, recipe)
    entries = [path for path in (Path(name), *Path(name).rglob("*")) if path.is_file() or os.name != "nt"]
    assert {(path.stat().st_ino, path.stat().st_size * path.is_file()) for path in entries} <= flushed

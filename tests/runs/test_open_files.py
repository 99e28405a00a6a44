"""Windows does not rename or replace a file that is open, nor a folder that holds one."""

import errno
import os
from pathlib import Path

import numpy as np
import psutil
import pytest

import napari_tensordiff as td
from napari_tensordiff.runs import disk


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(disk, "_PAUSES", (0.01,) * 4)


def in_use():
    error = PermissionError(errno.EACCES, "Access is denied")
    error.winerror = 5
    return error


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_virus_scanner_is_waited_for(picture, recipe, monkeypatch, equals_whole, name):
    td.process("in.tif", name, recipe, strength=0)
    scanned, replace = set(), Path.replace

    def scanning(self, target):
        if self not in scanned:
            scanned.add(self)
            raise in_use()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", scanning)
    equals_whole(td.process("in.tif", name, recipe, overwrite=True), picture)
    assert scanned


def test_a_result_that_is_open_elsewhere_stays_and_the_work_is_kept(picture, recipe, solved, monkeypatch):
    older, replace = td.process("in.tif", "out.tif", recipe, strength=0), Path.replace

    def like_windows(self, target):
        if target.name == "out.tif":
            raise in_use()
        return replace(self, target)

    with Path("out.tif").open("rb"), monkeypatch.context() as patch:
        if os.name != "nt":
            patch.setattr(Path, "replace", like_windows)
        with pytest.raises(PermissionError, match=r"open in a program.*out\.tif'"):
            td.process("in.tif", "out.tif", recipe, overwrite=True)
    np.testing.assert_array_equal(older.data, picture)
    assert td.process("in.tif", "out.tif", recipe, overwrite=True).recipe["strength"] == 1
    assert len(solved) == 2


@pytest.mark.parametrize("ending", ["zarr", "tif", "nii", "nii.gz", "mrc", "png", "mkv"])
def test_a_result_that_was_read_holds_no_file_open(noisy, recipe, tmp_path, ending):
    source = td.Image(noisy(2, 20, 24), "TYX") if ending == "mkv" else td.Image(noisy(20, 24), "YX")
    result = td.process(source, f"out.{ending}", recipe)
    assert result.data.compute().shape == source.shape
    assert [file for file in psutil.Process().open_files() if Path(file.path).is_relative_to(tmp_path)] == []

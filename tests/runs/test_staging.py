import os
import shutil
from contextlib import suppress
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import zarr

import napari_tensordiff as td


@pytest.fixture
def refuses(recipe, snapshot):
    def check(source, destination, words):
        before = snapshot()
        with pytest.raises(ValueError, match=words):
            td.process(source, destination, recipe, overwrite=True)
        assert snapshot() == before

    return check


@pytest.mark.parametrize(
    "open_", [str, td.open_image, zarr.open, da.from_zarr, lambda p: td.open_image(p).data + 1]
)
@pytest.mark.parametrize(
    ("destination", "words"),
    [
        ("all.zarr/in.zarr/", "is the input"),
        ("all.zarr", "holds the input"),
        ("all.zarr/in.zarr/a/b.zarr", "inside"),
    ],
)
def test_the_input_its_parent_and_its_child(noisy, refuses, open_, destination, words):
    zarr.create_group("all.zarr").create_array("in.zarr", data=noisy(20, 20))
    refuses(open_("all.zarr/in.zarr"), destination, words)


def symlink(target, name):
    with suppress(OSError):
        Path(name).symlink_to(target)
    if os.name == "nt" and not Path(name).is_symlink():
        pytest.skip("Windows makes symbolic links only for administrators and in developer mode")


@pytest.mark.parametrize("link", [symlink, os.link])
def test_a_link_to_the_input(picture, refuses, link):
    link("in.tif", "link.tif")
    refuses("in.tif", "link.tif", "is the input")
    refuses("link.tif", "in.tif", "is the input")


def test_files_behind_arrays(picture, refuses):
    refuses(tifffile.memmap("in.tif", mode="r")[2:], "in.tif", "is the input")
    Path("all.zarr").mkdir()
    with h5py.File("all.zarr/in.h5", "w") as file:
        refuses(file.create_dataset("a", data=picture), "all.zarr", "holds the input")


def test_a_slice_that_an_input_folder_links_to(picture, refuses):
    Path("slices").mkdir()
    shutil.copy("in.tif", "slices/1.tif")
    symlink(Path("in.tif").absolute(), "slices/2.tif")
    refuses("slices", "in.tif", "holds the input")


@pytest.mark.parametrize("name", ["other.zarr", "other.tif", "store.zarr"])
def test_a_folder_of_other_files(picture, recipe, refuses, name):
    if name == "store.zarr":
        td.process("in.tif", name, recipe)
    Path(name).mkdir(exist_ok=True)
    Path(name, "thesis.txt").write_text("years of work")
    refuses("in.tif", name, "other files")


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_overwrite_is_asked_for(picture, recipe, name):
    td.process("in.tif", name, recipe, strength=0)
    with pytest.raises(FileExistsError, match="--overwrite"):
        td.process("in.tif", name, recipe)
    np.testing.assert_array_equal(td.open_image(name).data, picture)
    assert td.process("in.tif", name, recipe, overwrite=True).recipe["strength"] == 1


def test_a_destination_that_appears_meanwhile_is_kept(picture, recipe):
    def progress(done, total):
        if done:
            Path("out.tif").write_text("someone else's")

    with pytest.raises(FileExistsError):
        td.process("in.tif", "out.tif", recipe, progress=progress)
    assert Path("out.tif").read_text() == "someone else's"


def test_a_failed_swap_restores_the_older_result(picture, recipe, solved, monkeypatch):
    older, replace = td.process("in.tif", "out.zarr", recipe, strength=0), Path.replace

    def failing(self, target):
        if Path(target).name == "out.zarr" and self.name != "previous":
            raise PermissionError
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        with pytest.raises(PermissionError):
            td.process("in.tif", "out.zarr", recipe, overwrite=True)
    np.testing.assert_array_equal(older.data, picture)
    assert td.process("in.tif", "out.zarr", recipe, overwrite=True).recipe["strength"] == 1
    assert len(solved) == 2


def test_a_kill_between_the_renames_loses_nothing(picture, recipe):
    older = td.process("in.tif", "out.zarr", recipe, strength=0)
    Path("out.zarr.tensordiff-partial").mkdir()
    Path("out.zarr").rename("out.zarr.tensordiff-partial/previous")
    with pytest.raises(FileExistsError):
        td.process("in.tif", "out.zarr", recipe)
    np.testing.assert_array_equal(older.data, picture)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.long.name.ome.zarr", {}), ("out.zarr", {"ome_version": "0.4"}), ("a.long.name.ome.tif", {})],
)
def test_paths_on_the_way_are_not_much_longer_than_the_results(frames, recipe, monkeypatch, name, options):
    """Windows allows 260 characters."""
    td.process("in.zarr", name, recipe, **options)
    lengths = []

    def noting(function):
        def call(*paths, **keywords):
            lengths.extend(len(str(path)) for path in paths)
            moved = function(*paths, **keywords)
            lengths.extend(len(str(path)) for path in Path.cwd().glob(f"{name}.*/**/*"))
            return moved

        return call

    monkeypatch.setattr(os, "replace", noting(os.replace))
    monkeypatch.setattr(os, "rename", noting(os.rename))
    td.process("in.zarr", name, recipe, overwrite=True, workers=1, **options)
    longest = max(len(str(path.absolute())) for path in (Path(name), *Path(name).rglob("*")))
    assert longest < max(lengths) <= longest + (28 if "zarr" in name else 50)


def test_a_source_that_disappears_is_not_read_as_zeros(frames, recipe):
    def progress(done, total):
        if done and Path("in.zarr").exists():
            Path("in.zarr").rename("unplugged.zarr")

    with pytest.raises(FileNotFoundError, match="missing or differs"):
        td.process("in.zarr", "out.zarr", recipe, workers=1, progress=progress)
    Path("unplugged.zarr").rename("in.zarr")
    result = td.process("in.zarr", "out.zarr", recipe)
    np.testing.assert_array_equal(result.data, td.denoise(frames[...], recipe, axes="TYX"))

"""A result of diffusion MRI keeps its b-values, its directions and the mark on its volumes."""

from pathlib import Path

import nibabel
import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.cli import main

B_VALUES, DIRECTIONS = "0  1000 1000 2000\n", "0 1 0 0\n0 0 1 0\n0 0 0 -1\n"


@pytest.fixture
def dwi(noisy):
    nibabel.Nifti1Image(noisy(4, 3, 12, 14).T, np.eye(4)).to_filename("dwi.nii")
    Path("dwi.bval").write_text(B_VALUES)
    Path("dwi.bvec").write_text(DIRECTIONS)
    return "dwi.nii"


@pytest.mark.parametrize("series", [None, "channels"])
def test_the_tables_are_copied_beside_a_nifti(dwi, recipe, series):
    td.process(dwi, "out/clean.nii.gz", recipe, series=series)
    assert Path("out/clean.bval").read_text() == B_VALUES
    assert Path("out/clean.bvec").read_text() == DIRECTIONS


def test_other_commands_and_folders(dwi):
    for flag in "", "--overwrite":
        assert main(f"denoise dwi.nii all/ --series all --format nii --uncertainty {flag}".split()) == 0
    assert sorted(path.name for path in Path("all").iterdir()) == ["dwi.bval", "dwi.bvec", "dwi.nii"]
    assert [path.name for path in Path("all_uncertainty").iterdir()] == ["dwi.nii"]
    assert main(["magnify", "dwi.nii", "large.nii", "-q"]) == 0
    assert Path("large.bvec").read_text() == DIRECTIONS


@pytest.mark.parametrize("directions", [DIRECTIONS, "# x y z\r\n0,0,0\r\n1,0,0\r\n0,1,0\r\n0,0,-1\r\n"])
def test_a_region_keeps_the_entries_of_its_volumes(dwi, recipe, directions):
    Path("dwi.bvec").write_text(directions)
    td.process(dwi, "part.nii", recipe, region="T=2:4")
    assert Path("part.bval").read_text() == "1000 2000\n"
    assert Path("part.bvec").read_text() == "0 0\n1 0\n0 -1\n"


def test_directions_that_do_not_fit_are_not_copied(dwi, recipe):
    Path("dwi.bvec").write_text("0 1\n0 0\n0 0\n")
    assert "does not list 4 directions" in " ".join(td.open_image(dwi).notes)
    td.process(dwi, "clean.nii", recipe)
    assert [path.name for path in Path().glob("clean.bv*")] == ["clean.bval"]


def test_no_table_is_lost(dwi, recipe):
    Path("clean.bvec").write_text("of another scan")
    with pytest.raises(FileExistsError, match=r"clean\.bvec"):
        td.process(dwi, "clean.nii", recipe)
    with pytest.raises(ValueError, match="never written to"):
        td.process(dwi, "dwi.nii.gz", recipe, region="T=1:3", overwrite=True)
    td.process(dwi, "clean.nii", recipe, overwrite=True)
    td.process(dwi, "dwi.nii.gz", recipe, region="Y=2:9")
    assert Path("clean.bvec").read_text() == DIRECTIONS
    assert Path("dwi.bval").read_text() == B_VALUES


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out.mrc"])
@pytest.mark.parametrize(("series", "letter"), [(None, "T"), ("channels", "C")])
def test_other_formats_keep_the_mark(dwi, recipe, name, series, letter):
    result = td.process(dwi, name, recipe, series=series)
    assert result.same_scene_axis == letter
    assert "only beside a NIfTI" in result.notes[-1]
    assert not list(Path().glob("out.bv*"))

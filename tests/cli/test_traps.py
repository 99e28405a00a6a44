"""Slips that are easily made at the command line."""

import io
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pydicom import Dataset, uid

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.cli.parser import parse


@pytest.fixture
def fails(capsys):
    def command(line, status=1):
        try:
            ended = main(shlex.split(line))
        except SystemExit as error:
            ended = error.code
        assert ended == status
        return capsys.readouterr().err

    return command


def test_a_forgotten_output_is_not_advised_to_replace_data(picture, fails, snapshot):
    tifffile.imwrite("second.tif", picture)
    before = snapshot()
    said = fails("denoise in.tif second.tif")
    assert "not a result" in said
    assert "overwrite" not in said
    assert snapshot() == before


@pytest.mark.parametrize(
    "names", [("liver.tif", "heart.tif"), ("a1.tif", "a2.tif", "a7.tif"), ("a.npy", "b.npy")]
)
def test_a_folder_of_unrelated_images_hints_at_a_batch(picture, fails, names):
    Path("raw").mkdir()
    for name in names:
        (np.save if name.endswith("npy") else tifffile.imwrite)(Path("raw", name), picture)
    assert f"*{Path(names[0]).suffix} denoised/" in fails("denoise raw out.zarr").replace('"', "")


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("denoise in.tif out.tif --spacing 0.5 0.2", "--spacing 0.5,0.2"),
        ("denoise --spac=2, 1, 5e-1 in.tif out.tif", "--spacing 2,1,5e-1"),
        ("denoise in.tif out.tif --noise 12 30", "--noise 12,30"),
        ("magnify in.tif out.tif --factor 4 1 1", "--factor 4,1,1"),
    ],
)
def test_numbers_with_spaces_are_not_paths(fails, line, fix):
    Path("0.2").mkdir()
    assert fix in fails(line, 2)


def test_capitals_and_a_folder_named_by_a_number():
    Path("301").mkdir()
    options = parse(shlex.split("denoise --noise 5 301 out --method Tensor_TV --format TIF --halo Exact"))
    assert (options.inputs, options.method, options.format, options.halo) == (
        ["301"],
        "tensor-tv",
        "tif",
        "exact",
    )


def test_a_console_without_greek(monkeypatch):
    metadata = {"axes": "CYX", "Channel": {"Name": ["α-tubulin", "é"]}}
    tifffile.imwrite("a.ome.tif", np.zeros((2, 8, 8), "u1"), metadata=metadata)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["info", "a.ome.tif"]) == 0
    assert b"\\u03b1-tubulin, \xe9" in sys.stdout.buffer.getvalue()


def test_a_dicom_series_is_a_folder_that_only_replaces_our_own(noisy, recipe, fails, snapshot):
    recipe.save("r.json")
    values = noisy(3, 20, 24)
    for folder in "ct", "raw.dcm":
        Path(folder).mkdir()
        for z, plane in enumerate(values):
            item = Dataset()
            item.SOPClassUID, item.SeriesInstanceUID, item.InstanceNumber = uid.CTImageStorage, "1.2", z
            item.set_pixel_data(plane, "MONOCHROME2", 16)
            item.save_as(Path(folder, str(z)), enforce_file_format=True)
    fails("denoise ct out.dcm --recipe r.json", 0)
    np.testing.assert_allclose(td.open_image("out.dcm").pixels, td.denoise(values, recipe), atol=0.51)
    assert "--overwrite" in fails("denoise ct out.dcm --recipe r.json")
    fails("denoise ct out.dcm --recipe out.dcm --overwrite", 0)
    Path("out.dcm", "notes.txt").write_text("mine")
    before = snapshot()
    for name in "raw.dcm", "out.dcm":
        assert "never replaced" in fails(f"denoise ct {name} --recipe r.json --overwrite")
    assert snapshot() == before
    Path("out.dcm", "notes.txt").unlink()
    fails("denoise ct/0 out.dcm --recipe r.json --overwrite", 0)
    assert Path("out.dcm").is_file()


def test_patterns_that_the_shell_has_left(picture, recipe, fails):
    recipe.save("r.json")
    Path("day [1]").mkdir()
    for name in "a.tif", "b.tif":
        tifffile.imwrite(Path("day [1]", name), picture)
    fails("denoise 'day [1]/*.tif' out --recipe r.json", 0)
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.ome.zarr", "b.ome.zarr"]
    assert "*.png: no such file" in fails("denoise *.png out.zarr")

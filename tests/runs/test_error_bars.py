"""`uncertainty=` writes what `td.uncertainty` gives, beside the result."""

from pathlib import Path

import numpy as np
import pytest
from plates import CELLS, add_labels, field, save_plate

import napari_tensordiff as td
from napari_tensordiff.cli import main


def assert_errors_of(errors, values, result, box=...):
    expected = td.uncertainty(values, td.Recipe.from_dict(result.recipe))[box]
    assert expected.min() > 0
    np.testing.assert_allclose(errors.pixels[...], expected, rtol=1e-3, strict=True)


@pytest.mark.parametrize(
    ("name", "wanted", "beside"),
    [
        ("a.b.ome.zarr/", True, "a.b_uncertainty.ome.zarr"),
        ("out.nii.gz", True, "out_uncertainty.nii.gz"),
        ("out.png", True, "out_uncertainty.ome.tif"),
        ("out.tif", Path("errors.zarr"), "errors.zarr"),
    ],
)
def test_where_it_goes(picture, name, wanted, beside):
    result = td.process("in.tif", name, dtype="same", uncertainty=wanted)
    assert result.dtype == np.uint16
    assert_errors_of(td.open_image(beside), picture, result)
    assert len(list(Path().iterdir())) == 3


def test_the_flag_with_a_region(picture, capsys):
    assert main(["denoise", "in.tif", "out.tif", "--uncertainty", "--region=X=9:50"]) == 0
    assert "is in out_uncertainty.tif" in capsys.readouterr().err
    errors = td.open_image("out_uncertainty.tif")
    assert_errors_of(errors, picture, td.open_image("out.tif"), np.s_[:, 9:50])
    assert errors.origin == (0, 9)


def test_a_plate_gets_a_second_plate():
    add_labels(save_plate("plate.zarr", {"A/1": [field(0)], "B/1": [field(1)]})["A/1/0"], CELLS)
    result = td.process("plate.zarr", "out.zarr", series="all", uncertainty=True, calibrate_each=True)
    assert_errors_of(td.open_image("out_uncertainty.zarr", series="B/1/0"), field(1), result["B/1/0"])
    assert not list(Path("out_uncertainty.zarr").rglob("labels"))
    td.process("plate.zarr", "files", series="all", format="png", uncertainty=True)
    assert sorted(path.name for path in Path("files_uncertainty").iterdir()) == [
        "A_1_0.ome.tif",
        "B_1_0.ome.tif",
    ]


def test_both_continue_and_appear_together(frames, solved):
    def stop(done, total):
        if done > 0.7 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        td.process("in.zarr", "out.zarr", uncertainty=True, workers=1, progress=stop)
    assert not list(Path().glob("out*.zarr"))
    solved.clear()
    td.process("in.zarr", "out.zarr", uncertainty=True)
    assert 0 < len(solved) < 8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "tensor-tv"}, "only for the default method"),
        ({"strength": 9}, "up to a strength"),
        ({"uncertainty": "out.zarr"}, "apart from the result"),
        ({"uncertainty": "in.tif", "overwrite": True}, "is the input"),
        ({"uncertainty": "errors.png"}, "float32"),
    ],
)
def test_mistakes_leave_nothing(picture, snapshot, options, words):
    before = snapshot()
    with pytest.raises(ValueError, match=words):
        td.process("in.tif", "out.zarr", **{"uncertainty": True, **options})
    assert snapshot() == before

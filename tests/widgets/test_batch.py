"""The Denoise folder widget."""

import time

import numpy as np
import pytest
import tifffile

import napari_tensordiff as td
from napari_tensordiff.widgets.batch import folder


@pytest.fixture
def widget(open_widget, noisy, tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", noisy(48, 48))
    (tmp_path / "b&.tif").write_bytes(b"damaged")
    np.save(tmp_path / "c.npy", 3 * noisy(5, 40, 40))
    (tmp_path / "notes.txt").write_text("no image")
    widget = open_widget("Denoise folder")
    widget.folder.value, widget.method.value, widget.axes.value = tmp_path, "tensor-tv", "tyx"
    return widget


def states(widget):
    return [widget.table.topLevelItem(k).text(1) for k in range(widget.table.topLevelItemCount())]


def results(tmp_path):
    return [td.open_image(tmp_path / "denoised" / f"{name}_denoised.ome.tif") for name in "ac"]


@pytest.mark.parametrize("shared", [False, True])
def test_each_image_is_written_and_failures_are_listed(widget, press, tmp_path, qapp, shared):
    widget.recipe.value, widget.strength.value = widget.recipe.choices[shared], 0.8
    press(widget)
    assert [state.replace("Warning", "Done") for state in states(widget)] == ["Done", "Failed", "Done"]
    assert "Failed: b&.tif" in widget.report.value
    assert widget.status.value.startswith("Wrote 2 of 3")
    first, last = results(tmp_path)
    method = td.calibrate(td.open_image(tmp_path / "a.ome.tif"), "tensor-tv") if shared else "tensor-tv"
    expected = td.denoise(np.load(tmp_path / "c.npy"), method, axes="TYX", strength=0.8)
    np.testing.assert_allclose(last.data, expected, atol=0.05)
    assert (first.recipe["settings"] == last.recipe["settings"]) == shared

    (tmp_path / "denoised" / "c_denoised.ome.tif").unlink()
    press(widget)
    assert states(widget)[0] == "Skipped"
    assert results(tmp_path)[1].recipe == last.recipe

    widget.overwrite.value = True
    press(widget, widget.python_button)
    (tmp_path / "denoised" / "c_denoised.ome.tif").unlink()
    exec(qapp.clipboard().text(), {})
    assert results(tmp_path)[1].recipe == last.recipe


def test_a_recipe_comes_from_a_layer_or_a_file(
    viewer, widget, open_widget, press, noisy, choose_file, tmp_path, recipe
):
    viewer.add_image(2 * noisy(40, 40), name="x")
    press(open_widget("Tensor TV"))
    widget.recipe.value, widget.overwrite.value = "As in x denoised", True
    press(widget)
    assert (
        results(tmp_path)[0].recipe["settings"] == viewer.layers[-1].metadata["tensordiff recipe"]["settings"]
    )
    recipe.save(choose_file(tmp_path / "r.json"))
    widget.recipe.value = "From a file…"
    assert widget.recipe.value == "From r.json"
    press(widget)
    assert results(tmp_path)[0].recipe["settings"] == recipe.to_dict()["settings"]


def test_cancel_stops_at_the_file_in_hand(widget, press, wait, tmp_path, monkeypatch):
    def endless(*arguments, progress, **options):
        while True:
            progress(1, 4)
            time.sleep(0.01)

    monkeypatch.setattr(folder, "process", endless)
    widget.apply_button.native.click()
    wait(lambda: states(widget)[:1] == ["25 %"])
    press(widget, widget.cancel_button)
    assert states(widget) == ["Cancelled", "Waiting", "Waiting"]
    assert "continue" in widget.status.value


def test_bad_folders_are_explained(widget, press, tmp_path, errors):
    (tmp_path / "empty").mkdir()
    for source, target, words in (
        ("gone", "out", "no folder"),
        ("empty", "out", "no image"),
        ("", "", "another"),
    ):
        widget.folder.value, widget.results.value = tmp_path / source, tmp_path / target
        press(widget)
        assert words in errors.pop()


def test_no_two_images_share_a_result(tmp_path, noisy):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for size in 8, 9:
            file.write(noisy(size, size))
    np.save(tmp_path / "A.npy", noisy(8, 8))
    tifffile.imwrite(tmp_path / "a.tif", noisy(8, 8))
    names = [item.destination.name for item in folder.items(tmp_path, tmp_path / "out", "PNG")]
    assert sorted(names) == [f"{stem}_denoised.png" for stem in ("A(1)", "a(2)", "two_0", "two_1")]

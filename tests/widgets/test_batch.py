"""The Denoise folder widget."""

import shutil
import time

import numpy as np
import pytest
import tifffile
from plates import save_plate, save_positions

import napari_tensordiff as td
from napari_tensordiff.widgets.batch import listing, treatment


@pytest.fixture
def widget(open_widget, noisy, tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", noisy(48, 48))
    (tmp_path / "b&.tif").write_bytes(b"damaged")
    np.save(tmp_path / "c.npy", 3 * noisy(5, 40, 40))
    (tmp_path / "notes.txt").write_text("no image")
    widget = open_widget("Denoise folder")
    widget.folder.value, widget.method.value, widget.axes.value = tmp_path, "tensor-tv", "tyx"
    return widget


def column(widget, k):
    return [row.native.text(k) for row in widget.table.rows]


def states(widget):
    return column(widget, 2)


def results(tmp_path):
    return [td.open_image(tmp_path / "denoised" / f"{name}_denoised.ome.tif") for name in "ac"]


@pytest.mark.parametrize("shared", [False, True])
def test_each_image_is_written_and_failures_are_listed(widget, press, tmp_path, qapp, shared):
    widget.recipe.value, widget.strength.value = widget.recipe.choices[shared], 0.8
    press(widget)
    assert [state.replace("Warning", "Done") for state in states(widget)] == ["Done", "Failed", "Done"]
    assert widget.failures.value.startswith("b&.tif: not a known kind")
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

    monkeypatch.setattr(treatment, "process", endless)
    widget.apply_button.native.click()
    wait(lambda: states(widget)[:1] == ["25 %"])
    press(widget, widget.cancel_button)
    assert states(widget) == ["Cancelled", "Failed", "Waiting"]
    monkeypatch.setattr(treatment, "process", td.process)
    press(widget, widget.resume_button)
    assert widget.status.value.startswith("Wrote 2 of 3")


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


def test_the_list_comes_before_the_run_and_tells_of_guessed_axes(widget, wait):
    widget.axes.value = ""
    wait(lambda: widget.settled)
    assert (column(widget, 1), states(widget)) == (
        ["YX", "", "ZYX, a guess"],
        ["Waiting", "Failed", "Waiting"],
    )
    assert "For films, type TYX" in widget.report.value
    widget.axes.value = "TYX"
    wait(lambda: widget.settled)
    assert (column(widget, 1)[2], widget.report.value) == ("TYX", "")


def test_a_result_with_another_recipe_is_not_passed_off_as_done(viewer, widget, press, tmp_path):
    (tmp_path / "c.npy").unlink()
    press(widget)
    for control, value, words in (
        (widget.strength, 2, "strength is 1, not 2"),
        (widget.method, "trace", "method"),
    ):
        control.value = value
        press(widget)
        assert states(widget)[0] == "Failed"
        assert words in widget.table.rows[0].details
    path = tmp_path / "denoised" / "a_denoised.ome.tif"
    assert td.open_image(path).recipe["strength"] == 1
    widget.overwrite.value = True
    press(widget)
    widget.table.native.itemDoubleClicked.emit(widget.table.rows[0].native, 0)
    assert (viewer.layers[0].name, viewer.layers[0].metadata["tensordiff recipe"]["strength"]) == (
        "a_denoised",
        2,
    )


@pytest.mark.parametrize("format", ["OME-Zarr", "OME-TIFF"])
def test_plates_and_positions_come_back_whole(viewer, open_widget, press, noisy, tmp_path, format):
    (tmp_path / "in").mkdir()
    images = [noisy(32, 40) + 50 * k for k in range(2)]
    save_plate(tmp_path / "in" / "plate.zarr", {"A/1": images[:1], "B/2": images[1:]})
    save_positions(tmp_path / "in" / "stage.ome.tif", zip(["left", "right"], images, strict=True))
    widget = open_widget("Denoise folder")
    widget.folder.value, widget.method.value, widget.format.value = tmp_path / "in", "tensor-tv", format
    for expected in {"Done", "Warning"}, {"Skipped"}:
        press(widget)
        assert set(states(widget)) <= expected
    assert [text[:4] for text in column(widget, 1)] == ["2 × "] * 2
    for row in widget.table.rows:
        widget.table.native.itemDoubleClicked.emit(row.native.child(1), 0)
        recipe = td.Recipe.from_dict(viewer.layers[-1].metadata["tensordiff recipe"])
        np.testing.assert_allclose(
            np.squeeze(viewer.layers[-1].data), td.denoise(images[1], recipe, axes="YX"), atol=0.05
        )
    assert [layer.name for layer in viewer.layers] == ["plate_denoised B/2/0", "stage_denoised right"]
    written = sorted((tmp_path / "in" / "denoised").rglob("*.tif" if format == "OME-TIFF" else "zarr.json"))
    shutil.rmtree(tmp_path / "in" / "denoised")
    exec(widget.python(), {})
    assert all(path.exists() for path in written)


def test_results_keep_the_names_of_files_and_series_and_no_two_share_one(tmp_path, noisy):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for name, size in ("liver", 8), ("lung", 9):
            file.write(noisy(size, size), metadata={"Name": name})
    np.save(tmp_path / "A.npy", noisy(8, 8))
    for name in "a", "day2/control", "day2/drug", "day2/late/cell1", "stack/z1", "stack/z2":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / f"{name}.tif", noisy(8, 8))

    def names(**options):
        batch = listing.items(listing.Search(tmp_path, tmp_path / "out", "PNG", **options))
        return [
            each.destination.relative_to(tmp_path / "out").as_posix()[: -len("_denoised.png")]
            for each in batch
        ]

    files = ["A(1)", "a(2)", "day2/control", "day2/drug", "day2/late/cell1"]
    assert names() == [*files, "stack", "two_liver", "two_lung"]
    assert names(separate=True) == [*files, "stack/z1", "stack/z2", "two_liver", "two_lung"]

"""From the viewer to a recipe, a call and a command."""

import shlex

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.io import export
from napari_tensordiff.widgets.denoise import command


@pytest.mark.parametrize("edited", [False, True])
def test_the_python_call_repeats_the_result(viewer, open_widget, press, enter, noisy, qapp, edited):
    pixels = noisy(5, 40, 40)
    viewer.add_image([pixels, pixels[:, ::2, ::2]], name="""it's "a"\\n""", axis_labels=tuple("tyx"))
    widget = open_widget("Tensor TV")
    widget.controls.temporal.value, widget.controls.strength.value = True, 1.5
    press(widget)
    if edited:
        enter(widget.parameters.fields["noise_sigma"], "14")
        press(widget)
    press(widget, widget.python_button)
    names = {"viewer": viewer}
    exec(qapp.clipboard().text(), names)
    np.testing.assert_array_equal(names["result"], viewer.layers[-1].data)
    assert ("recipe" in names) == edited


@pytest.mark.parametrize("edited", [False, True])
def test_the_command_repeats_the_result(
    viewer, open_widget, press, settle, enter, noisy, qapp, choose_file, tmp_path, monkeypatch, edited
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command.command_line, "__defaults__", (False,))
    export(td.Image(noisy(2, 48, 48).astype("u2"), "ZYX"), tmp_path / "it's $a; b.nii")
    viewer.open(tmp_path / "it's $a; b.nii", plugin="napari-tensordiff")
    widget = open_widget("Tensor TV")
    enter(widget.source.axes, "CYX")
    enter(widget.source.spacing, "2, 1")
    widget.controls.strength.value, widget.controls.keep_type.value = 0.5, True
    widget.controls.coupling.value = "Together"
    settle(widget)
    if edited:
        choose_file(tmp_path / "my recipe.json")
        enter(widget.parameters.fields["rho"], "2")
    press(widget, widget.script_tab.command_button)
    words = shlex.split(qapp.clipboard().text())
    press(widget)
    assert not main(words[1:])
    np.testing.assert_array_equal(td.open_image(words[3]).data, viewer.layers[-1].data)


def test_a_saved_recipe_treats_another_image_alike(
    viewer, open_widget, press, noisy, choose_file, tmp_path, errors
):
    pixels = noisy(5, 40, 40)
    recipe = td.calibrate(2 * pixels, "tensor-tv", axes="TYX", strength=6)
    recipe.save(choose_file(tmp_path / "in.json"))
    viewer.add_image(pixels)
    widget = open_widget("Trace PDE")
    press(widget, widget.script_tab.load_button)
    press(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data, td.denoise(pixels, recipe))
    choose_file(tmp_path / "out.json")
    press(widget, widget.script_tab.save_button)
    saved = td.Recipe.load(tmp_path / "out.json")
    assert (saved.settings, saved.strength, saved.axes) == (recipe.settings, 6, "TYX")

    viewer.layers.clear()
    viewer.add_image(np.zeros((40, 40, 3), np.uint8), rgb=True)
    press(widget, widget.python_button)
    assert "the recipe is for" in errors.pop()


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\data\a.tif", r"C:\data\a.tif"),
        (r"C:\my data\a&b.tif", r'"C:\my data\a&b.tif"'),
        ("2,0.5", '"2,0.5"'),
        (r"C:\it's $5%.tif", r"'C:\it''s $5%.tif'"),
    ],
)
def test_quoting_for_windows(word, quoted):
    assert command.command_line(["tensordiff", word], windows=True) == f"tensordiff {quoted}"


@pytest.fixture
def run_copied(viewer, press, qapp):
    def run(widget):
        press(widget, widget.python_button)
        names = {"viewer": viewer}
        exec(qapp.clipboard().text(), names)
        return names

    return run


@pytest.mark.parametrize("name", ["Inpaint", "Magnify", "Flow picture"])
@pytest.mark.parametrize("from_file", [False, True])
def test_every_widget_copies_its_call(
    viewer, open_widget, press, enter, noisy, run_copied, tmp_path, name, from_file
):
    if from_file:
        np.save(tmp_path / "a.npy", noisy(2, 24, 24))
        viewer.open(tmp_path / "a.npy", plugin="napari-tensordiff")
    else:
        viewer.add_image(noisy(2, 24, 24), axis_labels=tuple("zyx"))
    widget = open_widget(name)
    enter(widget.source.spacing, "3, 2, 1")
    if name == "Inpaint":
        press(widget, widget.mask_button)
        widget.mask.layer.data[:, 5:8, 5:8] = 1
    press(widget)
    np.testing.assert_allclose(run_copied(widget)["result"], viewer.layers[1].data, atol=1e-3)


def test_the_structure_tensor_is_copied(viewer, open_widget, press, enter, noisy, run_copied):
    viewer.add_image(noisy(24, 24), name="a")
    widget = open_widget("Structure tensor")
    widget.outputs["coherence"].value = True
    enter(widget.rho, "3")
    press(widget)
    low, high = np.moveaxis(np.linalg.eigvalsh(run_copied(widget)["result"]), -1, 0)
    np.testing.assert_allclose((high - low) / (high + low), viewer.layers["a coherence"].data, atol=1e-3)


def test_one_channel_of_a_file_and_a_guess_that_is_not_written_down(
    viewer, open_widget, press, settle, noisy, run_copied, qapp, tmp_path, errors
):
    export(td.Image(noisy(2, 40, 40), "CYX", (2, 1)), tmp_path / "two.ome.tif")
    viewer.open(tmp_path / "two.ome.tif", plugin="napari-tensordiff")
    widget = open_widget("Tensor TV")
    press(widget)
    np.testing.assert_allclose(run_copied(widget)["result"], viewer.layers[-1].data, atol=1e-3)
    press(widget, widget.script_tab.command_button)
    assert "select all its channels" in errors.pop()

    np.save(tmp_path / "big.ome.npy", noisy(6, 24, 24))
    viewer.open(tmp_path / "big.ome.npy")
    settle(widget)
    assert "guess" in widget.source.hint.value
    press(widget, widget.script_tab.command_button)
    words = ["tensordiff", "denoise", str(tmp_path / "big.ome.npy"), "big_denoised.ome.zarr"]
    assert qapp.clipboard().text() == command.command_line([*words, "--method", "tensor-tv"])

"""Apply, and the controls."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QMessageBox

import napari_tensordiff as td
from napari_tensordiff.models import MODELS
from napari_tensordiff.widgets.base import panel


def test_one_button_gives_a_result_that_lies_on_its_source_and_looks_like_it(
    viewer, open_widget, press, noisy, skewed
):
    looks = {"colormap": "magma", "contrast_limits": (50, 200), "gamma": 0.7, "blending": "additive"}
    source = viewer.add_image(noisy(64, 80), name="a", **skewed, **looks)
    widget = open_widget()
    press(widget)
    assert [layer.name for layer in viewer.layers] == ["a", "a denoised"]
    result = viewer.layers[-1]
    np.testing.assert_array_equal(result.data, td.denoise(source.data, spacing=widget.source.spacing.numbers))
    for point in (0, 0), (63, 0), (5, 79):
        assert result.data_to_world(point) == pytest.approx(source.data_to_world(point))
    for name in "units", "axis_labels", *looks:
        assert getattr(result, name) == getattr(source, name)
    assert not source.visible


@pytest.mark.parametrize(
    ("name", "method"),
    [("Tensor TV", "tensor-tv"), ("Generalized Beltrami", "beltrami"), ("Trace PDE", "trace")],
)
def test_a_model_widget_denoises_colour_with_its_model(viewer, open_widget, press, noisy, name, method):
    pixels = np.moveaxis(noisy(3, 48, 48), 0, -1).astype(np.uint8)
    viewer.add_image(pixels, rgb=True)
    widget = open_widget(name)
    widget.controls.strength.value = 0.5
    press(widget)
    assert viewer.layers[-1].rgb
    expected = td.denoise(pixels, method, axes="YXS", strength=0.5, dtype="same")
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_every_model_is_offered_with_its_parameters(viewer, open_widget, settle, noisy):
    viewer.add_image(noisy(48, 48))
    widget = open_widget("Denoise")
    assert widget.controls.method.choices == ("auto", *MODELS)
    assert not widget.parameters.box.native.isVisible()
    widget.show_tab("Advanced")
    assert widget.parameters.box.native.isVisible()
    setting = widget.request().recipe().settings[0]
    for model in MODELS.values():
        widget.state.load(td.Recipe((replace(setting, model=model(), time=0),)))
        settle(widget)
        for field in model.settings():
            assert widget.parameters.fields[field.name].tooltip.split() == field.metadata["help"].split()


def test_values_of_any_size_are_shown_and_edited_for_each_channel(
    viewer, open_widget, press, enter, noisy, errors
):
    pixels = noisy(2, 64, 64) * np.float32([[[1e-8]], [[1e3]]])
    viewer.add_image(pixels)
    widget = open_widget("Tensor TV")
    parameters, measured = widget.parameters, widget.request().recipe()
    assert float(parameters.fields["epsilon"].value) / measured.settings[0].model.epsilon == pytest.approx(
        1, 1e-4
    )
    enter(parameters.fields["epsilon"], "2.5e-8")
    parameters.channel.value = 1
    enter(parameters.fields["time"], "12345.678")
    for text, complaint in ("-1", "rho must be"), ("wide", "takes numbers"), ("1 2", "one number"):
        enter(parameters.fields["rho"], text)
        assert complaint in errors.pop()
        assert float(parameters.fields["rho"].value) == pytest.approx(measured.settings[1].model.rho, 1e-4)
    press(widget)
    dim, bright = measured.settings
    edited = replace(dim, model=replace(dim.model, epsilon=2.5e-8)), replace(bright, time=12345.678)
    np.testing.assert_array_equal(
        viewer.layers[-1].data, td.denoise(pixels, replace(measured, settings=edited))
    )
    press(widget, parameters.reset_button)
    assert widget.request().recipe() == measured


def test_guessed_axes_and_spacing_can_be_corrected(viewer, open_widget, press, enter, noisy, errors):
    pixels = noisy(6, 40, 40)
    viewer.add_image(pixels)
    widget = open_widget("Tensor TV")
    assert "guess: 6 slices" in widget.source.hint.value
    assert not widget.controls.temporal.visible
    enter(widget.source.axes, "YX")
    assert "does not fit" in errors.pop()
    assert widget.source.axes.value == "ZYX"
    enter(widget.source.axes, "tyx")
    enter(widget.source.spacing, "2, 1")
    assert widget.controls.temporal.visible
    assert not widget.source.hint.visible
    widget.controls.temporal.value = True
    press(widget)
    expected = td.denoise(pixels, "tensor-tv", axes="TYX", spacing=(2, 1), temporal=True)
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_a_large_result_is_written_and_shown_as_a_stored_pyramid(
    viewer, open_widget, press, noisy, choose_file, tmp_path, monkeypatch
):
    monkeypatch.setattr(panel, "LAYER_BYTES", 1000)
    pixels = noisy(96, 2100)
    source = viewer.add_image([pixels, pixels[::2, ::2]], scale=(2, 2), translate=(5, 6), units="um")
    widget = open_widget("Tensor TV")
    choose_file(tmp_path / "big")
    press(widget)
    result, stored = viewer.layers[-1], td.open_image(tmp_path / "big.ome.zarr")
    assert result.multiscale
    np.testing.assert_array_equal(result.data[0], stored.data)
    np.testing.assert_allclose(stored.data, td.denoise(pixels, "tensor-tv"), atol=0.02)
    np.testing.assert_array_equal(result.extent.world, source.extent.world)
    assert (stored.spacing, stored.origin, stored.unit) == ((2, 2), (5, 6), "micrometer")

    widget.controls.strength.value = 0
    for answer, replaced in (QMessageBox.StandardButton.No, False), (QMessageBox.StandardButton.Yes, True):
        monkeypatch.setattr(QMessageBox, "question", lambda *args, answer=answer: answer)
        press(widget)
        assert np.allclose(td.open_image(tmp_path / "big.ome.zarr").data, pixels) == replaced


def test_markup_in_a_path_stays_text(viewer, open_widget, press, noisy, choose_file, tmp_path, errors):
    viewer.add_image(noisy(48, 48))
    widget = open_widget("Tensor TV")
    choose_file(tmp_path / "<b>gone.json")
    press(widget, widget.script_tab.load_button)
    message = errors.pop()
    assert "gone.json" in message
    assert not Qt.mightBeRichText(message)
    assert widget.status.native.textFormat() == Qt.TextFormat.PlainText


def test_the_verdict_follows_the_strength_and_is_that_of_assess(
    viewer, open_widget, press, wait, noisy, qapp
):
    source = viewer.add_image(noisy(96, 96))
    widget = open_widget()
    wait(lambda: widget.check.summary.value)
    assert "noise is left" not in widget.check.warnings.value
    widget.controls.strength.value = 0.05
    wait(lambda: "noise is left" in widget.check.warnings.value)
    foreseen, recipe = widget.check.summary.value, widget.request().recipe()
    press(widget)
    wait(lambda: widget.check.settled)
    assert (
        foreseen
        == widget.check.summary.value
        == td.assess(source.data, viewer.layers[-1].data, recipe).summary
    )
    press(widget, widget.script_tab.methods_button)
    assert qapp.clipboard().text() == td.methods_sentence(recipe)


def test_it_advises_on_time_and_removes_hot_pixels(viewer, open_widget, press, qtbot):
    movie = np.random.default_rng(0).normal(100, 5, (4, 64, 64))
    movie[:, 20, 30] = 900
    viewer.add_image(movie, axis_labels=("t", "y", "x"))
    widget = open_widget()
    qtbot.waitUntil(lambda: "more noise" in widget.advice.value, timeout=120_000)
    widget.controls.temporal.value = widget.controls.hot_pixels.value = True
    press(widget)
    assert widget.advice.value == ""
    assert viewer.layers[-1].data.max() < 110

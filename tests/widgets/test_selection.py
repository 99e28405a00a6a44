"""The widgets follow the layer list."""

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.widgets.state import calibration


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def test_a_second_image_is_previewed_and_denoised(viewer, open_widget, settle, press, noisy):
    first = viewer.add_image(noisy(40, 40), name="a")
    widget = open_widget("Tensor TV")
    viewer.add_image(2 * noisy(40, 40), name="b")
    settle(widget)
    assert visible(viewer) == ["a", "b", "b preview"]
    viewer.add_points()
    press(widget)
    assert visible(viewer) == ["a", "b", "b denoised", "Points"]
    viewer.layers.selection.active = first
    settle(widget)
    assert viewer.layers[-2].name == "a preview"


def test_going_back_to_a_layer_keeps_its_measurement_and_edits(
    viewer, open_widget, settle, enter, noisy, monkeypatch
):
    first, second = (viewer.add_image(noisy(40, size)) for size in (40, 44))
    widget = open_widget("Tensor TV")
    enter(widget.source.spacing, "2, 1")
    settle(widget)
    enter(widget.parameters.fields["time"], "77")
    viewer.layers.selection.active = first
    settle(widget)
    assert widget.request().edited is None
    monkeypatch.delattr(calibration, "calibrate")
    viewer.layers.selection.active = second
    settle(widget)
    assert (widget.parameters.fields["time"].number, widget.request().recipe().spacing) == (77, (2, 1))


def test_a_result_stands_for_its_source_until_it_is_picked_from_the_list(viewer, open_widget, press, noisy):
    source = viewer.add_image(noisy(40, 40), name="a")
    widget = open_widget("Tensor TV")
    press(widget)
    result = viewer.layers.selection.active
    assert (result.name, widget.source.layer) == ("a denoised", source)
    assert open_widget("Magnify").source.layer is result
    widget.source.choice.box.value = "a denoised"
    assert widget.source.layer is result


@pytest.mark.parametrize("coupled", [False, True])
def test_all_selected_channels_are_denoised_in_their_places(viewer, open_widget, press, noisy, coupled):
    pixels = noisy(3, 40, 40)
    viewer.add_image(pixels, channel_axis=0, name=list("abc"))
    widget = open_widget("Tensor TV")
    assert widget.source.selected.value == "1 of 3 channels selected."
    press(widget, widget.source.channels_button)
    widget.controls.coupling.value = "Together" if coupled else "Apart"
    for strength, suffix in (2, ""), (1, " (strength 1)"):
        widget.controls.strength.value = strength
        press(widget)
        assert visible(viewer) == [f"{name} denoised{suffix}" for name in "abc"]
    results = [layer for layer in viewer.layers if layer.visible]
    expected = td.denoise(pixels, "tensor-tv", axes="CYX", couple_channels=coupled)
    np.testing.assert_array_equal([layer.data for layer in results], expected)
    assert [layer.blending for layer in results] == [viewer.layers[name].blending for name in "abc"]
    names = {"viewer": viewer}
    exec(widget.python(), names)
    np.testing.assert_array_equal(names["result"], expected)


def test_the_result_of_the_lowest_channel_hides_no_other(viewer, open_widget, press, noisy):
    viewer.layers.selection.active = viewer.add_image(noisy(2, 40, 40), channel_axis=0, name=list("ab"))[0]
    press(open_widget("Tensor TV"))
    assert visible(viewer) == ["a denoised", "b"]


def test_unlike_images_are_each_measured_and_one_failure_stops_no_other(
    viewer, open_widget, press, wait, noisy, errors
):
    viewer.add_image(noisy(40, 40), name="a")
    viewer.add_image(noisy(40, 40), name="flat", scale=(1e7, 1))
    viewer.add_image(5 * noisy(40, 48), name="<b>")
    viewer.layers.select_all()
    widget = open_widget("Tensor TV")
    assert "3 layers" in widget.source.selected.value
    press(widget)
    assert "spacing" in errors.pop()
    assert widget.status.value.startswith("1 of 3 failed")
    for name in "a", "<b>":
        expected = td.denoise(viewer.layers[name].data, "tensor-tv")
        np.testing.assert_array_equal(viewer.layers[f"{name} denoised"].data, expected)
    wait(lambda: widget.check.settled)
    assert [line.split(":")[0] for line in widget.check.summary.value.splitlines()] == ["<b>", "a"]

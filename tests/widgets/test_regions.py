"""Applying to a part of an image, and measuring the noise in one."""

import shlex

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.cli import main
from napari_tensordiff.io import export
from napari_tensordiff.widgets.denoise import command
from napari_tensordiff.widgets.layers.drawings import figure


def set_range(widget, letter, first, last):
    _, widget.region.ranges[letter][1].value, _, widget.region.ranges[letter][3].value = 0, first, 0, last


def test_a_crop_is_that_part_of_the_whole_in_its_place_and_the_scripts_repeat_it(
    viewer, open_file, open_widget, press, noisy, choose_file, qapp, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command.command_line, "__defaults__", (False,))
    image = td.Image(
        noisy(4, 3, 40, 48), "TCYX", (2, 0.5), ("micrometer",) * 2, (10, 20), channel_names=tuple("rgb")
    )
    export(image, tmp_path / "a.ome.tif")
    viewer.layers.selection = sources = open_file(tmp_path / "a.ome.tif")
    widget = open_widget("Tensor TV")
    widget.controls.coupling.value = "Together"
    press(widget, widget.region.draw_button)
    drawing = viewer.layers[-1]
    assert drawing.mode == "add_rectangle"
    drawing.add_rectangles(
        [drawing.world_to_data(sources[0].data_to_world((0, *p))) for p in [(7.6, 9.6), (30.4, 40.4)]]
    )
    press(widget, widget.region.crop_button)
    set_range(widget, "T", 1, 2)
    set_range(widget, "C", 1, 2)
    assert widget.apply_button.text == "Apply to the region"
    press(widget)

    expected = td.denoise(image.pixels, "tensor-tv", axes="TCYX", spacing=(2, 0.5), couple_channels=True)
    expected = expected[1:3, 1:3, 8:31, 10:41]
    results = [viewer.layers[f"a {name} denoised"] for name in "gb"]
    assert viewer.layers[-1] is drawing
    for k, layer in enumerate(results):
        np.testing.assert_allclose(layer.data, expected[:, k], atol=0.02)
        assert layer.data_to_world((0, 0, 0)) == pytest.approx(sources[0].data_to_world((1, 8, 10)))
    names = {}
    exec(widget.python(), names)
    np.testing.assert_allclose(names["result"], expected, atol=0.02)
    press(widget, widget.script_tab.command_button)
    words = shlex.split(qapp.clipboard().text())
    assert not main(words[1:])
    choose_file(tmp_path / "saved.ome.tif")
    press(widget, widget.save_as_button)
    choose_file(tmp_path / "written.ome.zarr")
    press(widget, widget.write_button)
    for path in words[3], "saved.ome.tif", "written.ome.zarr":
        saved = td.open_image(path)
        np.testing.assert_allclose(saved.data, expected, atol=0.02)
        assert (saved.origin, saved.channel_names) == ((26, 25), ("g", "b"))


def test_the_preview_keeps_to_the_region_and_says_when_it_is_left(viewer, open_widget, settle, noisy):
    viewer.add_image(noisy(6, 32, 32), axis_labels=tuple("tyx"))
    widget = open_widget("Tensor TV")
    set_range(widget, "T", 1, 3)
    set_range(widget, "X", 4, 20)
    settle(widget)
    layer = widget.preview.layer
    assert (layer.data.shape, layer.translate[2], layer.bounding_box.visible) == ((1, 32, 17), 4, True)
    viewer.dims.set_point(0, 5)
    settle(widget)
    assert (widget.preview.layer, widget.preview.canvas.banner) == (None, "Not denoised: outside the region")


@pytest.mark.parametrize("kind", ["ellipse", "label"])
def test_the_noise_is_measured_in_a_shape(viewer, open_widget, press, errors, kind):
    pixels = np.random.default_rng(0).normal(100, [[20] * 120 + [4] * 72] * 80).astype("f4")
    viewer.add_image(pixels, scale=(2, 2))
    widget = open_widget("Tensor TV")
    press(widget, widget.region.noise_button)
    assert "no shape" in errors.pop()
    if kind == "label":
        labels = np.ones((40, 96), "u1")
        labels[4:36, 62:94] = 2
        viewer.add_labels(labels, scale=(4, 4)).selected_label = 2
    else:
        viewer.add_shapes([[(10, 245), (10, 380), (150, 380), (150, 245)]], shape_type="ellipse")
    press(widget, widget.region.noise_button)
    [noise] = widget.request().recipe().settings[0].noise
    assert np.sqrt(noise.variance(100)) == pytest.approx(4, rel=0.15)
    press(widget)
    names = {"viewer": viewer}
    exec(widget.python(), names)
    np.testing.assert_array_equal(names["result"], viewer.layers[1].data)
    press(widget, widget.region.noise_button)
    assert widget.request().recipe().settings[0].reference > 10


def test_a_shape_finds_its_pixels_on_a_skewed_layer(viewer, skewed):
    layer = viewer.add_image(np.zeros((20, 30)), **skewed)
    corners = [layer.data_to_world(point) for point in [(1.5, 2.5), (1.5, 12.7), (11.7, 2.5)]]
    area = figure(viewer, viewer.add_shapes([corners], shape_type="polygon", units="um"), layer)
    assert area.box == {"Y": slice(2, 12), "X": slice(3, 13)}
    np.testing.assert_array_equal(area.mask, np.add.outer(range(10), range(10)) <= 9)

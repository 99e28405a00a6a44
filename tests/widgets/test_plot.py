"""The plot of original and result."""

import csv

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import napari_tensordiff as td
from napari_tensordiff.io import export


@pytest.fixture
def plotted(settle, wait, press, qapp):
    """The columns that Copy CSV gives, by their titles."""

    def columns(widget):
        widget.show_tab("Plot")
        settle(widget)
        wait(lambda: widget.plot.settled)
        assert widget.plot.copy_button.enabled, widget.plot.note.value
        press(widget, widget.plot.copy_button)
        titles, *rows = csv.reader(qapp.clipboard().text().splitlines())
        return dict(zip(titles, zip(*rows, strict=True), strict=True))

    return columns


def assert_column(texts, expected, atol=0.02):
    np.testing.assert_allclose(np.array(texts, float), expected, atol=atol)


def test_along_a_line_it_follows_the_preview_with_its_error(viewer, open_widget, press, noisy, plotted):
    pixels = viewer.add_image(noisy(48, 64), scale=(0.5, 0.5), units="um").data
    widget = open_widget()
    widget.show_tab("Plot")
    press(widget, widget.plot.draw_button)
    viewer.layers[-1].add_lines(np.array([(10, -5), (10, 40)]))
    for strength in 1, 0.5:
        widget.controls.strength.value = strength
        table, recipe = plotted(widget), widget.request().recipe()
        assert_column(table["Distance (µm)"], 2.5 + 0.5 * np.arange(41))
        assert_column(table["original"], pixels[10, :41], 1e-4)
        assert_column(table["result"], td.denoise(pixels, recipe)[10, :41])
        assert_column(table["expected error"], td.uncertainty(pixels, recipe)[10, :41])
    assert (len(widget.plot.chart.axes.lines), len(widget.plot.chart.axes.collections)) == (2, 1)
    press(widget, widget.preview.controls.uncertainty)
    np.testing.assert_allclose(widget.preview.layer.data, td.uncertainty(pixels, recipe), atol=0.02)
    widget.controls.method.value = "tensor-tv"
    assert "expected error" not in plotted(widget)
    for note in widget.plot.note, widget.preview.controls.note:
        assert note.value.endswith("not for Tensor TV; choose Automatic in the Denoise widget.")


def test_along_time_and_channels_in_a_box_and_at_a_point(
    viewer, open_file, open_widget, noisy, plotted, tmp_path
):
    image = td.Image(
        noisy(5, 2, 32, 32),
        "TCYX",
        frame_time=0.25,
        channel_names=("=a", "$b^$"),
        channel_colors=("#00FF00", "#FF0000"),
    )
    export(image, tmp_path / "a.ome.tif")
    viewer.layers.selection = open_file(tmp_path / "a.ome.tif")
    widget = open_widget("Tensor TV")
    whole = td.denoise(image.pixels, widget.request().recipe())
    viewer.add_shapes([[(3.5, 5.5), (9.5, 20.5)]], shape_type="rectangle")
    table = plotted(widget)
    assert_column(table["Time (s)"], 0.25 * np.arange(5))
    assert_column(table["original =a"], image.pixels[:, 0, 4:10, 6:21].mean(axis=(1, 2)), 1e-3)
    assert_column(table["result $b^$"], whole[:, 1, 4:10, 6:21].mean(axis=(1, 2)))
    widget.plot.chart.native.draw()
    assert [np.argmax(to_rgb(line.get_color())) for line in widget.plot.chart.axes.lines] == [1, 1, 0, 0]

    viewer.add_points([(7.2, 8.9)])
    viewer.dims.set_current_step(0, 3)
    widget.plot.along.value = "C"
    table = plotted(widget)
    assert table["Name"] == ("'=a", "$b^$")
    assert_column(table["result"], whole[3, :, 7, 9])

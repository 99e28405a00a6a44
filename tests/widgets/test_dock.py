"""How the dock reads and looks: many channels, numbers, words and colours."""

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QPoint
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QDoubleSpinBox

import napari_tensordiff as td
from napari_tensordiff.io import export
from napari_tensordiff.widgets.base.numbers import parse_numbers
from napari_tensordiff.widgets.base.theme import palette
from napari_tensordiff.widgets.base.wording import for_dock
from napari_tensordiff.widgets.denoise.findings import findings
from napari_tensordiff.widgets.state import pixels as result_pixels


def places(widget):
    buttons = widget.apply_button, widget.save_as_button, widget.preview.controls.wipe, widget.compare_button
    return [each.native.mapTo(widget.native, QPoint()) for each in buttons] + [widget.tabs.pos()]


def test_many_channels_get_one_summary_their_names_and_their_own_contrast(
    viewer, open_file, open_widget, settle, wait, press, enter, noisy, tmp_path, qapp
):
    pixels = np.minimum(noisy(10, 64, 64), 165) * np.geomspace(1, 1000, 10, dtype="f4")[:, None, None]
    pixels[3], pixels[4] = np.arange(64) // 32, 7
    export(td.Image(pixels, "CYX", channel_names=tuple(f"CD{k}" for k in range(10))), tmp_path / "a.ome.tif")
    [layer] = open_file(tmp_path / "a.ome.tif")
    widget = open_widget("Tensor TV")
    before = places(widget)
    widget.controls.coupling.value = "Apart"
    settle(widget)
    wait(lambda: widget.check.settled)
    assert widget.check.summary.value.startswith("10 channels, σ ≈ ")
    unchanged, clipped, *others = widget.check.warnings.value.splitlines()
    assert unchanged.startswith("CD3 stays unchanged")
    assert any(
        line.startswith("8 channels (CD0, CD1, CD2, …): The input is clipped") for line in [clipped, *others]
    )
    assert len(others) < 3
    assert "Empty, and left so: CD4." in widget.check.summary.value
    press(widget, widget.check.details_button)
    assert "CD9: " in widget.check.details.value
    viewer.dims.set_point(0, 3)
    assert widget.parameters.channel.native.currentText() == "CD3"
    assert not widget._area.verticalScrollBar().isVisible()

    widget.apply_button.native.click()
    assert not widget.cancel_button.native.visibleRegion().isEmpty()
    settle(widget)
    qapp.processEvents()
    assert places(widget) == before
    result = viewer.layers[-1]
    for channel in 0, 9:
        viewer.dims.set_point(0, channel)
        assert result.contrast_limits == layer.contrast_limits
        assert layer.contrast_limits == pytest.approx(np.percentile(pixels[channel], (0.1, 99.9)))
    result.contrast_limits = 5e4, 9e4
    for channel in 0, 9:
        viewer.dims.set_point(0, channel)
    assert result.contrast_limits == [5e4, 9e4]


def test_channels_of_one_scene_are_previewed_and_cropped_as_part_of_the_whole(
    viewer, open_widget, settle, press, wait, monkeypatch
):
    scene = np.kron(np.random.default_rng(1).random((6, 6)), np.ones((8, 8)))
    pixels = (
        np.random.default_rng(0).normal(100 * np.linspace(1, 2, 12)[:, None, None] * scene, 5).astype("f4")
    )
    viewer.add_image(pixels, axis_labels=tuple("cyx"))
    widget = open_widget()
    wait(lambda: widget.check.settled)
    assert widget.check.summary.value.count("denoised together") == 1
    whole = td.denoise(pixels, axes="CYX")
    monkeypatch.delattr(result_pixels, "compute")
    for channel in 2, 11:
        viewer.dims.set_point(0, channel)
        settle(widget)
        np.testing.assert_allclose(widget.preview.layer.data[0], whole[channel], atol=0.02)
    monkeypatch.undo()
    press(widget, widget.preview.controls.uncertainty)
    errors = td.uncertainty(pixels, axes="CYX")
    np.testing.assert_allclose(widget.preview.layer.data[0], errors[11], atol=0.02)
    _, widget.region.ranges["C"][1].value, _, widget.region.ranges["C"][3].value = 0, 3, 0, 5
    press(widget)
    np.testing.assert_allclose(viewer.layers[1].data, whole[3:6], atol=0.02)
    assert viewer.dims.point[0] == 5


def test_an_assessment_of_one_line_still_has_details_for_each_channel(noisy):
    image, names = td.Image(noisy(4, 32, 32), "CYX"), list("abcd")
    recipe = td.calibrate(image, couple_channels=False)
    found = findings(
        td.Assessment("All is well.", (), frozenset(), (10,) * 4, (9, 9, 9, 5)), recipe, image, names
    )
    assert (found.summary[0], found.details[3]) == ("All is well.", "d: σ ≈ 10. Removed: 50% of that.")


def test_an_empty_colour_of_rgb_stays_empty_without_a_warning(viewer, open_widget, wait, noisy):
    pixels = (np.moveaxis(noisy(3, 64, 64), 0, -1) * [1, 1, 0]).astype("u1")
    viewer.add_image(pixels, rgb=True)
    widget = open_widget()
    wait(lambda: widget.check.settled)
    np.testing.assert_array_equal(widget.preview.layer.data, td.denoise(pixels, axes="YXS", dtype="same"))
    assert "Empty, and left so: Blue." in widget.check.summary.value
    assert "Blue" not in widget.check.warnings.value


def test_typed_axes_rename_the_sliders_of_an_opened_file(
    viewer, open_file, open_widget, enter, settle, noisy, tmp_path
):
    tifffile.imwrite(tmp_path / "a.tif", noisy(6, 32, 32))
    open_file(tmp_path / "a.tif")
    widget = open_widget("Tensor TV")
    enter(widget.source.axes, "TYX")
    settle(widget)
    assert tuple(viewer.dims.axis_labels) == tuple("TYX")
    assert (widget.request().subject.image.axes, widget.source.hint.value) == ("TYX", "")


def test_an_xz_scan_opens_as_a_plane(viewer, open_file, open_widget, noisy, tmp_path):
    export(td.Image(noisy(40, 48)[:, None], "ZYX", (2, 1, 1)), tmp_path / "xz.ome.tif")
    open_file(tmp_path / "xz.ome.tif")
    assert viewer.dims.displayed == (0, 2)
    assert open_widget("Tensor TV").preview.layer.data.shape == (40, 1, 48)
    export(td.Image(noisy(3, 8, 8), "ZYX"), tmp_path / "stack.ome.tif")
    open_file(tmp_path / "stack.ome.tif")
    assert viewer.dims.displayed == (1, 2)


def test_a_complex_file_is_shown_as_its_magnitude_and_says_so(open_file, open_widget, noisy, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noisy(32, 32) * np.complex64(0.6 + 0.8j))
    [layer] = open_file(tmp_path / "a.tif")
    np.testing.assert_allclose(layer.data, noisy(32, 32), rtol=1e-5)
    assert "magnitude" in layer.name
    assert "complex" in open_widget("Tensor TV").source.hint.value


def test_the_wipe_line_is_thin_at_any_zoom_and_hides_no_pixel(viewer, open_widget, press, noisy):
    viewer.add_image(noisy(12, 16))
    widget = open_widget("Tensor TV")
    press(widget, widget.preview.controls.wipe)
    screen = viewer.screenshot(flash=False).astype(int)
    [columns] = np.nonzero((screen[..., 0] - screen[..., 2] > 100)[len(screen) // 2])
    assert 1 <= len(columns) <= 4
    assert abs(columns.mean() - screen.shape[1] / 2) < 3


@pytest.mark.parametrize(
    ("text", "pair", "numbers"),
    [
        ("1,5", False, [1.5]),
        ("2,1", True, [2, 1]),
        ("0,5; 0,25", True, [0.5, 0.25]),
        ("0,5, 0,25 1", False, [0.5, 0.25, 1]),
        ("2,1,1", False, [2, 1, 1]),
        ("0.5,2e-6", False, [0.5, 2e-6]),
    ],
)
def test_a_comma_is_a_decimal_mark_where_it_can_be(text, pair, numbers):
    assert parse_numbers(text, pair) == numbers


def test_the_strength_takes_a_comma(viewer, open_widget, qtbot, noisy):
    viewer.add_image(noisy(32, 32))
    widget = open_widget("Tensor TV")
    box = widget.controls.strength.native.findChild(QDoubleSpinBox)
    box.selectAll()
    qtbot.keyClicks(box, "1,5\r")
    assert widget.request().choices.strength == 1.5


def test_messages_name_controls_and_no_arguments(tmp_path, noisy):
    np.save(tmp_path / "axes=; --axes.npy", np.zeros((5, 6, 7, 8)))
    for refused in (
        lambda: td.Image(noisy(8, 8), "YX").override(axes="ZYX"),
        lambda: td.Image(noisy(8, 8), "YX").override(spacing=[1]),
        lambda: td.TensorTV(epsilon=0),
        lambda: td.calibrate(noisy(8, 8), temporal=True),
        lambda: td.open_image(tmp_path / "axes=; --axes.npy"),
    ):
        with pytest.raises(ValueError, match=r"=|None") as error:
            refused()
        text = for_dock(str(error.value)).removeprefix(str(tmp_path / "axes=; --axes.npy"))
        assert not any(word in text for word in ("=", "--", "None")), text


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_warnings_stand_out_in_both_themes(theme):
    def luminance(colour):
        rgb = np.array(QColor(colour).getRgbF()[:3])
        return np.where(rgb < 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4) @ (0.2126, 0.7152, 0.0722)

    ground, *colours = palette(type("Viewer", (), {"theme": theme}))
    for colour in colours:
        low, high = sorted([luminance(ground), luminance(colour)])
        assert (high + 0.05) / (low + 0.05) > 4.5

"""Inpaint, Magnify and Flow picture."""

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.widgets.base import panel


def test_inpaint_fills_what_is_painted(viewer, open_widget, press, errors, skewed):
    ramp = np.indices((40, 40, 3)).sum(axis=0).astype(np.uint8)
    scratched = ramp.copy()
    scratched[19:22, 19:22] = 255
    viewer.add_image(scratched, rgb=True, **skewed)
    widget = open_widget("Inpaint")
    press(widget)
    assert "no mask" in errors.pop()
    press(widget, widget.mask_button)
    press(widget)
    assert "mask is empty" in errors.pop()
    mask = viewer.layers.selection.active
    mask.data[18:23, 18:23] = 3
    press(widget)
    np.testing.assert_allclose(viewer.layers[1].data, ramp, atol=1)
    assert (viewer.layers[-1], mask.visible) == (mask, False)
    mask.translate = (0, 0)
    press(widget)
    assert "does not lie on" in errors.pop()


def test_magnified_pixels_lie_on_the_given_ones(
    viewer, open_widget, press, enter, noisy, skewed, errors, monkeypatch
):
    source = viewer.add_image(noisy(20, 24), **skewed)
    widget = open_widget("Magnify")
    enter(widget.factor, "3, 2")
    press(widget)
    result = viewer.layers[-1]
    np.testing.assert_array_equal(result.data[::3, ::2], source.data)
    for y, x in (0, 0), (19, 0), (7, 23):
        assert result.data_to_world((3 * y, 2 * x)) == pytest.approx(source.data_to_world((y, x)))
    enter(widget.source.spacing, "4, 1")
    press(widget, widget.isotropic_button)
    assert widget.factor.numbers == (4, 1)
    monkeypatch.setattr(panel, "LAYER_BYTES", 1000)
    press(widget)
    assert "too much for a layer" in errors.pop()


def test_flow_picture_lies_on_the_field(viewer, open_widget, press, errors):
    y, x = np.indices((32, 40)) - 16.0
    source = viewer.add_image(np.stack([x, -y]), scale=(1, 2, 1), translate=(0, 5, 6), rotate=20)
    widget = open_widget("Flow picture")
    press(widget)
    result = viewer.layers[-1]
    np.testing.assert_array_equal(result.data, td.visualize_flow(source.data, spacing=(2, 1)))
    assert result.data_to_world((9, 30)) == pytest.approx(source.data_to_world((0, 9, 30))[1:])
    viewer.layers.remove(source)
    press(widget)
    assert "(2, Y, X)" in errors.pop()

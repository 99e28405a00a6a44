"""The live preview."""

import threading

import numpy as np
import pytest
from qtpy.QtGui import QOpenGLContext

import napari_tensordiff as td
from napari_tensordiff.widgets.preview import crops, preview
from napari_tensordiff.widgets.state import pixels as result_pixels


def covered(widget):
    """The source's pixels on which the preview layer lies."""
    source, shown = widget.source.layer, widget.preview.layer
    start = source.world_to_data(shown.data_to_world([0] * source.ndim))
    assert start == pytest.approx(np.rint(start), abs=1e-3)
    return tuple(slice(round(k), round(k) + size) for k, size in zip(start, shown.data.shape, strict=True))


def look_at(viewer, layer, point, zoom):
    world = layer.data_to_world(point)
    viewer.dims.point = world
    viewer.scene.camera.center = [world[k] for k in viewer.dims.displayed]
    viewer.scene.camera.zoom = zoom


def assert_true_crop(widget, pixels, point):
    region = covered(widget)
    assert all(part.start <= k < part.stop for part, k in zip(region, point, strict=True))
    whole = td.denoise(pixels, widget.request().recipe())
    np.testing.assert_allclose(widget.preview.layer.data, whole[region], atol=0.02)


def test_it_follows_slice_pan_strength_and_axis_order_in_a_volume(viewer, open_widget, settle, noisy):
    pixels = noisy(12, 60, 90)
    layer = viewer.add_image([pixels, pixels[:, ::2, ::2]], scale=(2, 1, 1), translate=(1, 2, 3))
    widget = open_widget("Tensor TV")
    assert viewer.layers.selection.active is layer
    for point, strength in ((3, 10, 20), 1), ((9, 50, 70), 1), ((9, 50, 70), 2):
        look_at(viewer, layer, point, zoom=20)
        widget.controls.strength.value = strength
        settle(widget)
        assert widget.preview.layer.data.shape[0] == 1
        assert widget.preview.layer.data.size < pixels[0].size / 2
        assert widget.preview.layer.get_value(viewer.dims.point, world=True) == pytest.approx(160, abs=75)
        assert_true_crop(widget, pixels, point)
    viewer.dims.order = (1, 0, 2)
    look_at(viewer, layer, (5, 31, 40), zoom=20)
    settle(widget)
    assert widget.preview.layer.data.shape[:2] == (12, 1)
    assert_true_crop(widget, pixels, (5, 31, 40))


def test_it_covers_the_canvas_of_a_skewed_layer(viewer, open_widget, settle, noisy, skewed):
    layer = viewer.add_image(noisy(200, 300), **skewed)
    other = viewer.add_image(np.zeros((2, 4, 4)), units="nm", visible=False)
    viewer.layers.selection.active = layer
    widget = open_widget("Tensor TV")
    viewer.layers.remove(other)
    viewer.reset_view()
    look_at(viewer, layer, (100, 150), zoom=12)
    widget.controls.strength.value = 1.5
    viewer.screenshot(flash=False)  # napari finds the corners when it draws
    settle(widget)
    assert_true_crop(widget, layer.data, (100, 150))
    corners = np.transpose([(part.start, part.stop - 1) for part in covered(widget)])
    np.testing.assert_allclose(corners, layer.corner_pixels, atol=2)


def test_it_finds_the_slice_when_layers_differ_in_units(viewer, open_widget, settle, noisy):
    viewer.add_image(np.zeros((4, 8, 8)), scale=(500, 500, 500), units="nm")
    viewer.add_image(noisy(8, 32, 32), units="um")
    widget = open_widget("Tensor TV")
    viewer.reset_view()
    viewer.dims.set_point(0, (5 * widget.source.layer.units[0]).to(viewer.dims.units[0]).magnitude)
    settle(widget)
    assert covered(widget) == np.s_[5:6, 0:32, 0:32]


def test_it_shows_one_of_several_coupled_channels(viewer, open_widget, settle, noisy):
    layer = viewer.add_image(noisy(2, 48, 48))
    widget = open_widget("Tensor TV")
    widget.controls.coupling.value = "Together"
    viewer.dims.set_point(0, 1)
    settle(widget)
    assert widget.request().recipe().couple_channels
    assert_true_crop(widget, layer.data, (1, 24, 24))


def test_it_reads_little_of_a_terabyte(viewer, open_widget, settle, noisy, monkeypatch):
    monkeypatch.setitem(crops.LONGEST, 3, 32)
    block, read = noisy(32, 64, 64), []

    class Tiled:
        shape, dtype, ndim = (4096, 8192, 8192), block.dtype, 3
        size, chunks = 2**38, block.shape

        def __getitem__(self, key):
            lines = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
            read.append(np.prod([line.size for line in lines]))
            assert sum(read) < 1e7
            return block[np.ix_(*(line % size for line, size in zip(lines, block.shape, strict=True)))]

    viewer.add_image([Tiled(), np.zeros((4, 8, 8))], contrast_limits=(0, 255), locked_data_level=1)
    widget = open_widget("Tensor TV")
    assert widget.preview.layer.data.shape == (1, 32, 32)
    assert "Zoom in" in widget.preview.controls.note.value
    assert widget.preview.layer.bounding_box.visible
    assert widget.preview.layer.data.mean() == pytest.approx(130, abs=5)


def test_one_click_shows_the_original_and_one_what_was_removed(viewer, open_widget, press, settle, noisy):
    source = viewer.add_image(noisy(48, 48), colormap="green")
    widget = open_widget("Tensor TV")
    shown = widget.preview.layer
    result = shown.data
    press(widget, widget.preview.controls.original)
    np.testing.assert_array_equal(shown.data, source.data)
    press(widget, widget.preview.controls.removed)
    np.testing.assert_array_equal(shown.data, source.data - result)
    assert shown.contrast_limits == pytest.approx([-30, 30], rel=0.2)
    press(widget, widget.preview.controls.removed)
    source.contrast_limits = 90, 170
    settle(widget)
    np.testing.assert_array_equal(shown.data, result)
    assert (shown.colormap.name, shown.contrast_limits) == ("green", [90, 170])


def test_stale_requests_are_dropped(viewer, open_widget, settle, wait, qapp, noisy, monkeypatch):
    layer = viewer.add_image(noisy(9, 32, 32), axis_labels=("t", "y", "x"))
    widget = open_widget("Tensor TV")
    started, finished, gate, crop = [], [], threading.Event(), preview.fetch

    def held(request, layers, need, progress, **options):
        region = need.region
        started.append(region[0].start)
        gate.wait(60)
        result = crop(request, layers, need, progress, **options)
        finished.append(region[0].start)
        return result

    monkeypatch.setattr(preview, "fetch", held)
    for frame in 0, 1, 2, 7:
        viewer.dims.set_point(0, frame)
        wait(lambda: started and not widget.preview._timer.isActive())
    gate.set()
    settle(widget)
    assert (started, finished) == ([0, 7], [7])
    assert_true_crop(widget, layer.data, (7, 16, 16))


def test_it_leaves_when_it_cannot_be_seen_or_is_deleted(viewer, open_widget, menu, settle, noisy):
    viewer.add_image(noisy(6, 32, 32))
    widget = open_widget("Tensor TV")
    assert len(widget.source.choice.box.choices) == 1
    toggle = menu("Layers", "Filter", "Tensor diffusion")["Tensor TV"].trigger
    for change, layers in [
        (lambda: setattr(viewer.dims, "ndisplay", 3), 1),
        (lambda: setattr(viewer.dims, "ndisplay", 2), 2),
        (toggle, 1),
        (toggle, 2),
        (viewer.layers.pop, 1),
    ]:
        change()
        settle(widget)
        assert len(viewer.layers) == layers
    assert not widget.preview.controls.switch.value


def test_it_is_freed_in_the_opengl_context_of_the_canvas(viewer, open_widget, settle, noisy):
    """In another context napari deletes that one's objects, and crashes at a later draw."""
    viewer.add_image(noisy(32, 32))
    widget, canvas, current = open_widget("Tensor TV"), viewer.window._qt_viewer.canvas.native, []
    viewer.layers.events.removed.connect(lambda: current.append(QOpenGLContext.currentContext()))
    canvas.doneCurrent()
    widget.preview.canvas.remove_layer()
    assert current == [canvas.context()]


def test_it_returns_after_all_layers_were_deleted(viewer, open_widget, settle, noisy):
    viewer.add_image(noisy(32, 32))
    widget = open_widget("Tensor TV")
    viewer.layers.clear()
    viewer.add_image(noisy(40, 40), name="next")
    settle(widget)
    assert viewer.layers[-1].name == "next preview"


def test_original_removed_and_wipe_compare_the_layers_after_apply(
    viewer, open_widget, press, settle, noisy, monkeypatch
):
    source = viewer.add_image(noisy(48, 60), name="a")
    widget = open_widget("Tensor TV")
    press(widget)
    result, shown = viewer.layers["a denoised"], widget.preview
    with monkeypatch.context() as patched:
        patched.delattr(result_pixels, "compute")
        press(widget, shown.controls.original)
        np.testing.assert_array_equal(shown.layer.data, source.data)
        press(widget, shown.controls.removed)
        np.testing.assert_array_equal(shown.layer.data, source.data - result.data)
        press(widget, shown.controls.wipe)
        shown.controls.divider.value = 25
        settle(widget)
        np.testing.assert_array_equal(shown.layer.data[:, :15], source.data[:, :15])
        np.testing.assert_array_equal(shown.layer.data[:, 15:], result.data[:, 15:])
        press(widget, shown.controls.wipe)
        assert shown.layer is None
    widget.controls.strength.value = 0.5
    settle(widget)
    assert_true_crop(widget, source.data, (24, 30))


def test_the_original_stays_on_the_left_of_a_mirrored_layer(viewer, open_widget, press, noisy):
    source = viewer.add_image(noisy(48, 60), scale=(1, -1))
    widget = open_widget("Tensor TV")
    press(widget, widget.preview.controls.wipe)
    np.testing.assert_array_equal(widget.preview.layer.data[:, 30:], source.data[:, 30:])
    assert (widget.preview.layer.data[:, :30] != source.data[:, :30]).mean() > 0.9


@pytest.mark.parametrize(
    ("blending", "selected"),
    [("additive", [0]), ("additive", [0, 2]), ("minimum", [1]), ("translucent", [2])],
)
def test_channels_look_as_they_do_without_it(viewer, open_widget, press, settle, noisy, selected, blending):
    layers = viewer.add_image(
        noisy(3, 32, 32), channel_axis=0, gamma=[1, 0.7, 1.5], colormap=["gray", "yellow", "cyan"]
    )
    for layer in layers[1:]:
        layer.blending, layer.opacity = blending, 0.6
    viewer.layers.selection = {layers[k] for k in selected}
    widget = open_widget("Tensor TV")
    press(widget, widget.preview.controls.original)
    layers[2].contrast_limits = 50, 150
    pictures = []
    for on in True, False:
        widget.preview.controls.switch.value = on
        settle(widget)
        assert len(viewer.layers) == 3 + on
        pictures.append(viewer.screenshot(flash=False)[..., :3].astype(int))
    assert pictures[0].std() > 20
    assert np.percentile(np.abs(pictures[0] - pictures[1]), 98) <= 2


def test_a_wide_slice_of_a_volume_is_sketched_first(viewer, open_widget, settle, noisy, monkeypatch):
    monkeypatch.setattr(crops, "_SKETCH_ABOVE", 0)
    layer = viewer.add_image(noisy(30, 32, 32))
    widget, drawn = open_widget("Tensor TV"), []
    shown = widget.preview.layer
    shown.events.data.connect(lambda: drawn.append((shown.data, widget.preview.runner.busy)))
    widget.controls.strength.value = 2
    settle(widget)
    (sketch, refining), (final, _) = drawn
    assert refining
    assert 0 < np.std(sketch - final) < 0.3 * np.std(layer.data[14] - final)
    assert_true_crop(widget, layer.data, (14, 16, 16))

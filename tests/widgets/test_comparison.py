"""Methods and strengths side by side, and playing a sequence."""

import threading

import numpy as np
import pytest

import napari_tensordiff as td
from napari_tensordiff.widgets.preview import comparison, crops, preview


def test_each_panel_has_its_result_and_psnr_and_a_click_adopts_it(viewer, open_widget, press, wait, noisy):
    clean = 100 + 60 * ((np.indices((32, 48)) // 16).sum(axis=0) % 2)
    viewer.add_image(clean, name="clean")
    pixels = viewer.add_image(noisy(32, 48), contrast_limits=(0, 255)).data
    widget = open_widget()
    press(widget, widget.compare_button)
    shown = widget.comparison
    shown.reference.value = "clean"
    for kind, name, values in (
        ("Strengths", "strength", comparison.STRENGTHS),
        ("Methods", "method", comparison.METHODS),
    ):
        shown.kind.value = kind
        wait(lambda: shown.settled)
        for panel, value in zip(shown.panels, values, strict=True):
            result = td.denoise(pixels, **{name: value})
            decibels = 10 * np.log10(60**2 / np.mean((result - clean) ** 2))
            assert float(panel.text().split()[-2]) == pytest.approx(decibels, abs=0.02)
            assert panel.picture.pixelColor(20, 5).red() == pytest.approx(result[5, 20], abs=1)
    shown.panels[2].click()
    assert [panel.isChecked() for panel in shown.panels] == [False, False, True, False]
    press(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data, td.denoise(pixels, "beltrami"))


def test_a_frame_that_is_played_is_denoised_or_the_canvas_says_that_it_is_not(
    viewer, open_widget, wait, noisy, monkeypatch
):
    pixels = viewer.add_image(noisy(12, 32, 32), axis_labels=tuple("tyx")).data
    widget = open_widget("Tensor TV")
    whole, frames, gate = td.denoise(pixels, widget.request().recipe()), [], threading.Event()
    monkeypatch.setattr(
        preview, "fetch", lambda *args, **options: gate.wait(60) and crops.fetch(*args, **options)
    )

    def drawn():
        """Called after all others that hear of a step, and before napari paints."""
        frame, layer = viewer.dims.current_step[0], widget.preview.layer
        denoised = layer.translate[0] == frame and np.allclose(layer.data[0], whole[frame], atol=0.02)
        banner = viewer.canvas.overlays["tensordiff"] if widget.preview.canvas.banner else None
        frames.append((bool(denoised), bool(banner and banner.visible and "Not denoised" in banner.text)))

    sliders = viewer.window._qt_viewer.dims
    sliders.play(0, fps=30)
    wait(lambda: widget.preview.canvas.banner)
    viewer.dims.events.point.connect(drawn, position="last")
    try:
        wait(lambda: len(frames) > 2)
        gate.set()
        wait(lambda: frames[-13:] == [(True, False)] * 13)
    finally:
        gate.set()
        sliders.stop()
        viewer.dims.events.point.disconnect(drawn)
    assert set(frames) == {(False, True), (True, False)}


def test_frames_ahead_stay_within_their_memory(monkeypatch):
    monkeypatch.setattr(crops, "CACHE_BYTES", 10 * 2 * 16 * 4)
    store, box = crops.CropCache(), (slice(0, 4), slice(0, 4))
    for frame in range(40):
        need = crops.Need((slice(frame, frame + 1), *box), ["layer"])
        while ahead := store.ahead(need, 0, range(40)):
            arrays = {"layer": np.zeros((ahead.region[0].stop - ahead.region[0].start, 4, 4), "f4")}
            store.add(crops.Crop(ahead.region, arrays, arrays, {}))
        assert store.find(need)
        assert sum(crop.nbytes for crop in store._crops) <= crops.CACHE_BYTES

"""Take the screenshots of docs/viewer.md.

Without a display: xvfb-run -s "-screen 0 1600x1000x24" python docs/screenshots.py
"""

import sys
import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

from napari_tensordiff.tasks.samples import xray_sequence


def settle(widget):
    """Run the event loop until the widget has been idle for a while."""
    idle_since = time.monotonic()
    while time.monotonic() - idle_since < 0.6:
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.005)
        denoising = hasattr(widget, "preview") and (widget.measuring.busy or not widget.preview.settled)
        if denoising or widget.runner.busy:
            idle_since = time.monotonic()


def scene(viewer, sample, name):
    viewer.layers.clear()
    for shown in list(viewer.window.dock_widgets.values()):
        viewer.window.remove_dock_widget(shown.native)
    viewer.open_sample("napari-tensordiff", sample)
    widget = viewer.window.add_plugin_dock_widget("napari-tensordiff", name)[1]
    settle(widget)
    viewer.reset_view()
    return widget


def save(viewer, widget, path):
    settle(widget)
    viewer.status = ""
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def main(folder):
    viewer = napari.Viewer()
    viewer.window.resize(1500, 620)

    widget = scene(viewer, "fluorescence", "Denoise")
    widget.apply()
    settle(widget)
    viewer.canvas.grid.enabled, viewer.canvas.grid.shape = True, (1, 2)
    settle(widget)
    viewer.reset_view()
    save(viewer, widget, folder / "viewer.png")
    viewer.canvas.grid.enabled = False
    viewer.window.resize(1280, 720)

    widget = scene(viewer, "colour", "Tensor TV")
    widget.scripts[0].native.click()
    save(viewer, widget, folder / "viewer-preview.png")

    widget = scene(viewer, "xray", "Structure tensor")
    widget.source.layer.data = xray_sequence(noisy=False).pixels
    widget.apply()
    save(viewer, widget, folder / "viewer-structure.png")
    viewer.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "images")

"""Take the screenshots of docs/viewer.md.

Without a display: xvfb-run -s "-screen 0 1600x1000x24" python docs/screenshots.py
"""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

import napari_tensordiff as td
from napari_tensordiff.io import export
from napari_tensordiff.tasks.samples import xray_sequence


def settle(widget):
    """Run the event loop until the widget has been idle for a while."""
    idle_since = time.monotonic()
    while time.monotonic() - idle_since < 0.6:
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.005)
        parts = [
            widget,
            *(getattr(widget, name, None) for name in ("preview", "check", "plot", "comparison")),
        ]
        runners = widget.runner, getattr(widget, "measuring", widget.runner)
        if any(each.busy for each in runners) or not all(getattr(each, "settled", True) for each in parts):
            idle_since = time.monotonic()


def scene(viewer, sample, name):
    viewer.layers.clear()
    for shown in list(viewer.window.dock_widgets.values()):
        viewer.window.remove_dock_widget(shown.native)
    if isinstance(sample, Path):
        viewer.layers.selection = viewer.open(sample, plugin="napari-tensordiff")
    else:
        viewer.open_sample("napari-tensordiff", sample)
    widget = viewer.window.add_plugin_dock_widget("napari-tensordiff", name)[1]
    settle(widget)
    viewer.reset_view()
    return widget


def save(viewer, widget, path):
    settle(widget)
    viewer.status = ""
    write(Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)), path)


def write(picture, path):
    picture = picture.convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def write_files(folder):
    """Two stains, made from slices of the sample volume; a few single slices; and a damaged file."""
    cells = td.sample("volume")
    middle, geometry = cells.shape[0] // 2, (cells.spacing[1:], cells.units[1:])
    stains = np.stack([cells.pixels[middle], cells.pixels[middle // 2].T])
    export(td.Image(stains, "CYX", *geometry, channel_names=("A", "B")), folder / "cells.ome.tif")
    for k in range(1, 5):
        export(td.Image(cells.pixels[middle + k], "YX", *geometry), folder / f"well_{k}.ome.tif")
    (folder / "well_3.ome.tif").write_bytes(b"")


def main(folder):
    viewer = napari.Viewer()
    viewer.window.resize(1280, 720)

    widget = scene(viewer, "fluorescence", "Denoise")
    widget.apply()
    settle(widget)
    widget.preview.controls.wipe.native.click()
    save(viewer, widget, folder / "viewer.png")

    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        plate = Path("plate")
        plate.mkdir()
        write_files(plate)
        viewer.theme = "light"
        widget = scene(viewer, plate / "cells.ome.tif", "Denoise")
        widget.show_tab("Plot")
        widget.plot.draw_button.native.click()
        viewer.layers[-1].add_lines(np.array([(0.45, 0.1), (0.6, 0.9)]) * viewer.layers[0].data.shape)
        save(viewer, widget, folder / "viewer-plot.png")
        viewer.theme = "dark"

        widget = scene(viewer, plate / "well_1.ome.tif", "Denoise folder")
        widget.folder.line_edit.value = str(plate)
        widget.apply()
        save(viewer, widget, folder / "viewer-folder.png")
        viewer.layers.clear()

    widget = scene(viewer, "xray", "Denoise")
    source = widget.source.layer
    viewer.add_image(
        xray_sequence(noisy=False).pixels, name="clean", visible=False, scale=source.scale, units=source.units
    )
    viewer.layers.selection.active = source
    settle(widget)
    widget.comparison.open()
    widget.comparison.reference.value = "clean"
    settle(widget)
    write(Image.fromqpixmap(widget.comparison.window.grab()), folder / "viewer-compare.png")
    widget.comparison.window.close()

    widget = scene(viewer, "xray", "Structure tensor")
    widget.source.layer.data = xray_sequence(noisy=False).pixels
    widget.apply()
    save(viewer, widget, folder / "viewer-structure.png")
    viewer.close()


if __name__ == "__main__":
    main((Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "images").absolute())

"""Warm latency of the live preview, from moving the strength slider to the updated layer.

It opens a real viewer. Without a display: xvfb-run -s "-screen 0 1600x1000x24" python benchmarks/preview.py
"""

import statistics
import time
import timeit

import napari
import numpy as np
from qtpy.QtWidgets import QApplication
from skimage.restoration import denoise_tv_chambolle

from napari_tensordiff.tasks import samples
from napari_tensordiff.widgets.state.pixels import Computed

REPEATS = 7


def settle(widget):
    while widget.measuring.busy or not (widget.preview.settled and widget.check.settled):
        QApplication.processEvents()
        time.sleep(0.001)


def median_seconds(action):
    return statistics.median(timeit.repeat(action, number=1, repeat=REPEATS))


def measure(viewer, title, pixels, scale):
    viewer.layers.clear()
    viewer.add_image(pixels, scale=scale)
    widget = viewer.window.add_plugin_dock_widget("napari-tensordiff", "Denoise")[1]
    QApplication.processEvents()
    viewer.reset_view()
    settle(widget)
    assert widget.preview.layer.data.shape[-2:] == pixels.shape[-2:]

    drawn = []
    widget.preview.layer.events.data.connect(lambda: drawn.append(time.perf_counter()))

    def move_slider():
        """The seconds until the first picture, which in a volume is a sketch, and until the final one."""
        drawn.clear()
        start = time.perf_counter()
        widget.controls.strength.value = 0.95 if widget.controls.strength.value == 1 else 1
        settle(widget)
        return drawn[0] - start, drawn[-1] - start

    middle = tuple(slice(size // 2, size // 2 + 1) for size in pixels.shape[:-2])
    region, job = (*middle, *(slice(0, size) for size in pixels.shape[-2:])), widget.request().job()
    plane, sigma = (
        pixels[region].squeeze().astype(np.float32),
        widget.request().recipe().settings[0].reference,
    )
    first, final = np.median([move_slider() for _ in range(REPEATS)], axis=0)
    computing = median_seconds(lambda: Computed(job, pixels)[region])
    tv = median_seconds(lambda: denoise_tv_chambolle(plane, weight=sigma))
    print(f"| {title} |", *(f"{1e3 * seconds:.0f} |" for seconds in (first, final, computing, tv)))


def main():
    viewer = napari.Viewer()
    print("| View | First picture, ms | Final, ms | Computing it, ms | scikit-image TV of that plane, ms |")
    print("|---|---|---|---|---|")
    measure(viewer, "1024² of 2-D data", np.tile(samples.colour_image().pixels[..., 1], (2, 2)), (1, 1))
    cells = samples.fluorescence_volume()
    volume = np.tile(cells.pixels, (3, 3, 3))[:, :512, :512]
    measure(viewer, "512² in a volume, Z step 2", volume, (2, 1, 1))
    measure(viewer, "512² in an isotropic volume", volume, (1, 1, 1))
    viewer.close()


if __name__ == "__main__":
    main()

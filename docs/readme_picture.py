"""Draws docs/images/real.png: python docs/readme_picture.py IMAGE.

The image is tests/13pf_MT.tif of the project cylindra (hanjinliu/cylindra), which is under BSD-3-Clause.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import napari_tensordiff as td


def main(path):
    raw = np.asarray(td.open_image(path).data, np.float32)
    part, result = len(raw) // 2, td.denoise(raw)
    low, high = np.percentile(raw[part], [2, 98])
    spread = 3 * np.std((raw - result)[part])
    panels = {
        "As recorded": (raw, low, high),
        "td.denoise(image)": (result, low, high),
        "What was removed": (raw - result, -spread, spread),
    }
    figure = Figure(figsize=(11, 2.1), layout="constrained")
    for axes, (title, (image, least, most)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(image[part].T, cmap="gray", vmin=least, vmax=most)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parent / "images" / "real.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])

"""Draw docs/images/methods.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage.data import camera

import napari_tensordiff as td
from napari_tensordiff.models import MODELS


def main():
    clean = camera()[70:262, 160:352].astype(float)
    noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    results = {"noisy": noisy} | {name: td.denoise(noisy, name) for name in ("fitted", *MODELS)}
    figure = Figure(figsize=(11, 7.2), layout="constrained")
    for axes in figure.subplots(3, 5).flat:
        axes.set_axis_off()
    for axes, (name, image) in zip(figure.axes, results.items(), strict=False):
        axes.imshow(image, cmap="gray", vmin=0, vmax=255)
        axes.set_title(f"{name}, {20 * np.log10(255 / np.std(image - clean)):.1f} dB", fontsize=10)
    figure.savefig(Path(__file__).parent / "images" / "methods.png", dpi=90)


if __name__ == "__main__":
    main()

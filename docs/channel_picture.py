"""Draws docs/images/lifetimes.png from generated photon counts."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td

TIMES = (np.arange(64) + 0.5)[:, None, None] * 0.2  # ns


def decays(side=192):
    """Filaments with a lifetime of 2.5 ns, and nuclei with 1.5 ns."""
    y, x = np.indices((side, side)) / side
    nuclei = (np.hypot(y - 0.3, x - 0.3) < 0.13) | (np.hypot(1.3 * (y - 0.7), x - 0.68) < 0.16)
    waves = gaussian_filter(np.random.default_rng(0).normal(size=(2, side, side)), (0, 7, 7))
    filaments = np.exp(-((7 * waves / waves.std()) ** 2)).max(axis=0)
    decay = np.exp(-TIMES / np.where(nuclei, 1.5, 2.5))
    return np.where(nuclei, 150, 40 + 120 * filaments) * decay / decay.sum(axis=0)


def main():
    counts = np.random.default_rng(1).poisson(clean := decays())
    stacks = {
        "True": clean,
        "As recorded": counts,
        "Each bin alone": td.denoise(counts, axes="CYX", couple_channels=False),
        "Together, the default": td.denoise(counts, axes="CYX"),
    }
    figure = Figure(figsize=(13, 2.8), layout="constrained")
    first, *others = figure.subplots(1, 5)
    first.imshow(counts.sum(axis=0), cmap="gray")
    first.set_title("Photons")
    for axes, (title, stack) in zip(others, stacks.items(), strict=True):
        shown = axes.imshow((TIMES * stack).sum(axis=0) / stack.sum(axis=0), vmin=1.3, vmax=2.8, cmap="turbo")
        axes.set_title(title)
    for axes in first, *others:
        axes.set_axis_off()
    figure.colorbar(shown, ax=others, label="Mean arrival time, ns")
    figure.savefig(Path(__file__).parent / "images" / "lifetimes.png", dpi=90)


if __name__ == "__main__":
    main()

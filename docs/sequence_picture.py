"""Draws docs/images/sequence.png."""

from pathlib import Path

from matplotlib.figure import Figure

import napari_tensordiff as td


def main():
    movie = td.sample("sequence")
    time, clean = len(movie.pixels) // 2, td.sample("sequence", noisy=False).pixels
    panels = {"Noisy": movie.pixels} | {
        title: td.denoise(movie.pixels, axes="TYX", temporal=temporal)
        for title, temporal in (("Frame by frame", False), ("temporal=True", True))
    }
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (title, frames) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(frames[time], cmap="gray", vmin=clean[time].min(), vmax=clean[time].max())
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parent / "images" / "sequence.png", dpi=90)


if __name__ == "__main__":
    main()

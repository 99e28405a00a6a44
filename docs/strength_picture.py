"""Draws docs/images/strength.png: python docs/strength_picture.py."""

from pathlib import Path

from matplotlib.figure import Figure

import napari_tensordiff as td

STRENGTHS = {0.5: "some noise is left", 1: "the default", 50: "detail is lost"}


def main():
    image = td.sample("volume")
    recipe, part = td.calibrate(image), (16, slice(8, 136), slice(8, 184))
    noisy = image.pixels[part]
    figure = Figure(figsize=(9.6, 5.2), layout="constrained")
    columns = figure.subplots(2, len(STRENGTHS)).T
    for (above, below), (strength, verdict) in zip(columns, STRENGTHS.items(), strict=True):
        result = td.denoise(image, recipe, strength=strength)[part]
        above.imshow(result, cmap="gray", vmin=100, vmax=480)
        above.set_title(f"Strength {strength}: {verdict}")
        below.imshow(noisy - result, cmap="gray", vmin=-120, vmax=120)
        below.set_title("Removed")
        above.set_axis_off()
        below.set_axis_off()
    figure.savefig(Path(__file__).parent / "images" / "strength.png", dpi=90)


if __name__ == "__main__":
    main()

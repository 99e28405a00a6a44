"""Draw images/applications.png from generated images: python docs/application_pictures.py"""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import affine_transform

import napari_tensordiff as td

SIZE = 200


def panels() -> dict[str, np.ndarray]:
    y, x = np.indices((SIZE, SIZE)) - SIZE / 2
    rings = 0.5 + 0.4 * np.tanh(4 * np.sin(np.hypot(y + 130, x + 90) / 5))
    mask = (np.abs(y - 0.4 * x + 40) < 3) | (np.abs(x + 0.2 * y + 45) < 3) | (np.hypot(y - 45, x - 35) < 16)
    small, vortex = rings[::5, ::5], np.stack([x + 30 * np.sin(y / 20), -y])
    short, long = td.visualize_flow(vortex, time=[10, 80])
    return {
        "damaged": np.where(mask, 1, rings),
        "cubic spline, x5": affine_transform(small, [1 / 5] * 2, output_shape=rings.shape, mode="reflect"),
        "visualize_flow, time=10": short,
        "inpaint": td.inpaint(rings, mask),
        "magnify, x5": td.magnify(small, 5),
        "visualize_flow, time=80": long,
    }


def main() -> None:
    sheet = Image.new("L", (3 * (SIZE + 6) - 6, 2 * (SIZE + 22)), 255)
    for k, (title, panel) in enumerate(panels().items()):
        left, top = k % 3 * (SIZE + 6), k // 3 * (SIZE + 22)
        ImageDraw.Draw(sheet).text((left, top + 4), title, 0, font_size=13)
        sheet.paste(Image.fromarray(np.rint(255 * panel.clip(0, 1)).astype(np.uint8)), (left, top + 22))
    sheet.save(Path(__file__).parent / "images" / "applications.png", optimize=True)


if __name__ == "__main__":
    main()

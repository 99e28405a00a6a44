"""Images that a denoiser can make worse: small, sharp and nearly clean ones, and ones that were enlarged."""

import logging

import numpy as np
from common import (
    axes_of,
    best_blur,
    brain,
    grey,
    on_its_scale,
    parser,
    pictures,
    psnr,
    real_pairs,
    table_head,
    table_row,
    with_noise,
)
from PIL import Image
from skimage import data as samples

import napari_tensordiff as td

#: The deviations of the noise, as shares of an image's range.
LEVELS = 0.004, 0.015, 0.05, 0.15


def reduced(image, factor, ndim=2):
    for axis in range(ndim):
        starts = np.arange(0, image.shape[axis] - factor + 1, factor)
        image = sum(image.take(starts + k, axis) for k in range(factor)) / factor
    return image


def small_images(data):
    """(title, images). Reducing a picture sharpens it, and averages its own noise away."""
    colour = list(pictures(data / "kodak").values())
    greys = list(map(grey, colour))
    for side in 32, 64, 128:
        yield f"Kodak grey, reduced to {side} rows or columns", [reduced(each, 512 // side) for each in greys]
    for side in 32, 64:
        middle = np.s_[64 - side // 2 : 64 + side // 2]
        yield f"{side}² from the last of these", [reduced(each, 4)[middle, middle] for each in greys]
    yield "Kodak colour, reduced to 64", [reduced(each, 8) for each in colour]
    others = pictures(data / "bsd68").values()
    yield "BSD68, reduced four times", [reduced(each, 4) for each in others]
    yield "48² of BSD68, reduced twice", [reduced(each, 2)[50:98, 50:98] for each in others]
    textures = [np.float32(each()) for each in (samples.brick, samples.grass, samples.gravel)]
    for factor in 1, 2, 4, 8:
        yield f"Brick, grass and gravel, at {512 // factor}²", [reduced(each, factor) for each in textures]
    cube = brain(data, 128)
    yield "Brain, 8×32×32 to 64³", [cube[60:68, 48:80, 48:80], *(reduced(cube, k, 3) for k in (2, 3, 4))]


def small(data, method):
    table_head("Mean gain over the input, dB (least)", *(f"Noise of {level:.1%}" for level in LEVELS))
    harmed = []
    for title, images in small_images(data):
        cells = []
        for level in LEVELS:
            pairs = ((with_noise(clean, level * np.ptp(clean), k), clean) for k, clean in enumerate(images))
            gains = [psnr(td.denoise(n, method, axes=axes_of(n)), c) - psnr(n, c) for n, c in pairs]
            cells.append(f"{np.mean(gains):+.1f} ({np.min(gains):+.1f})")
            harmed += [gain < -1 for gain in gains]
        table_row(title, *cells)
    print(f"\n{sum(harmed)} of {len(harmed)} are over 1 dB worse than their input.")


def crops(data, method):
    """What caution costs: small parts of images that are truly noisy."""
    table_head("Crops of 32² to 64² from", "Mean gain over the input, dB", "Share that gains under 0.5 dB")
    boxes = [(slice(at, at + side),) * 2 for side, at in ((32, 100), (40, 200), (48, 150), (64, 60))]
    for folder in sorted((data / "pairs").iterdir()):
        pairs = (on_its_scale(*pair) for pair in real_pairs(folder))
        parts = [(noisy[box], clean[box]) for noisy, clean in pairs for box in boxes]
        gains = np.array([psnr(td.denoise(n, method), c) - psnr(n, c) for n, c in parts])
        table_row(f"`{folder.name}`", f"{gains.mean():+.1f}", f"{np.mean(gains < 0.5):.0%}")


def enlarged(data, method):
    def resized(factor, kind):
        return lambda image: np.asarray(Image.fromarray(image).resize((128 * factor,) * 2, kind))

    changes = {
        "Twice, bilinear": resized(2, Image.Resampling.BILINEAR),
        "Four times, bilinear": resized(4, Image.Resampling.BILINEAR),
        "Four times, bicubic": resized(4, Image.Resampling.BICUBIC),
        "One slice, repeated 16 times": lambda image: np.repeat(image[None], 16, axis=0),
    }
    images = [reduced(grey(each), 2)[64:192, 64:192] for each in list(pictures(data / "kodak").values())[::4]]
    table_head("Enlarged, σ = 20", "Gain over the blur, dB", "Least")
    for title, change in changes.items():
        pairs = ((change(with_noise(clean, 20, k)), change(clean)) for k, clean in enumerate(images))
        gains = [psnr(td.denoise(n, method), c) - psnr(best_blur(n, c), c) for n, c in pairs]
        table_row(title, f"{np.mean(gains):+.2f}", f"{np.min(gains):+.2f}")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--coefficients", default=td.Fitted().coefficients, help="the name of a set")
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    small(arguments.data, td.Fitted(arguments.coefficients))
    crops(arguments.data, td.Fitted(arguments.coefficients))
    enlarged(arguments.data, td.Fitted(arguments.coefficients))

"""Fine patterns that fill a whole field. With no flat region beside them, they are easily taken for noise.

Each function takes a random generator, a shape and the spacing of the voxels, and returns pixels.
"""

import numpy as np
from scipy import ndimage

from .fields import between, blurred, field


def packed_cells(random, shape, spacing):
    """Tissue, foam or pebbles: cells that touch, with bright or dark walls."""
    side = between(random, 4, 22)
    stretch = spacing * np.exp(random.normal(0, random.choice([0.05, 0.5]), len(shape)))
    seeds = random.random(shape) < np.prod(np.minimum(stretch / side, 0.7))
    seeds.flat[random.integers(seeds.size, size=3)] = True
    distance, nearest = ndimage.distance_transform_edt(~seeds, stretch, return_indices=True)
    shade = random.random(shape)[tuple(nearest)]
    walls = sum(shade != np.roll(shade, 1, axis) for axis in range(len(shape))) > 0
    weights = random.random(3) ** 2
    pixels = weights[0] * shade + 1.5 * weights[1] * walls + 1.5 * weights[2] * np.tanh(distance / side)
    return random.choice([-1, 1]) * pixels


def lattice(random, shape, spacing):
    """A crystal, muscle, fringes, cloth or a wall: one to three bent waves, with sharp or soft crests."""
    places = [step * place for step, place in zip(spacing, np.ogrid[tuple(map(slice, shape))], strict=True)]
    bend, upright, waves = between(random, 0.05, 3), random.random() < 0.4, []
    for k in range(random.integers(1, 4)):
        heading = random.normal(0, 0.06 if upright else 1, len(shape))
        heading[-1 - k % 2] += upright
        along = sum(h * place for h, place in zip(heading / np.linalg.norm(heading), places, strict=True))
        along = along + bend * field(random, shape, between(random, 6, 30) / spacing)
        phase = 2 * np.pi * along / between(random, 2.6, 24)
        if waves and random.random() < 0.3:  # each course is shifted against the last
            phase = phase + 2 * np.cumsum(np.diff(waves[0] > 0.5, axis=-1, prepend=False), axis=-1)
        sharpness = between(random, 0.2, 10)
        crests = np.exp(sharpness * (np.cos(phase + random.uniform(0, 7)) - 1))
        waves.append((crests - crests.min()) / (np.ptp(crests) + 1e-6) * random.uniform(0.6, 1))
    return random.choice([-1, 1]) * [np.sum, np.max, np.prod][random.integers(3)](waves, axis=0)


def ridges(random, shape, spacing):
    """A fingerprint, bark or chromatin: a random field with a grain of one size, bent into lines or blobs."""
    widths = between(random, 0.7, 3) * np.exp(random.normal(0, random.choice([0.1, 0.6]), len(shape)))
    waves = field(random, shape, widths / spacing)
    waves = waves - random.random() * blurred(waves, 2 * widths / spacing)
    waves = waves / waves.std()
    shapes = np.abs(waves), np.exp(0.5 * waves), np.tanh(3 * waves + random.normal()), np.maximum(waves, 0)
    return random.choice([-1, 1]) * shapes[random.integers(len(shapes))]


def stars(random, shape, spacing):
    """Stars, single molecules or grains of a stain: points about a pixel wide, and most of them faint."""
    chosen = random.random(shape) < between(random, 0.003, 0.3) / 3 ** (len(shape) - 2)
    points = chosen * random.lognormal(0, random.uniform(0.3, 2), shape)
    return points + between(random, 0.01, 2) * blurred(points, between(random, 0.6, 2) / spacing)


def finished(random, pixels, spacing):
    """A pattern as optics show it: softened, of uneven contrast, on an uneven ground, from about 0 to 1.

    Both vary smoothly. A rough ground would look like noise, and teach the meter to leave noise on patterns.
    """
    shape = pixels.shape
    pixels = ndimage.gaussian_filter(np.float32(pixels), between(random, 0.15, 1.2) / spacing)
    pixels = (pixels - pixels.mean()) / (pixels.std() + 1e-6)
    pixels *= np.exp(between(random, 0.02, 0.4) * field(random, shape, between(random, 2, 20) / spacing))
    pixels += between(random, 0.01, 1) * field(random, shape, between(random, 3, 30) / spacing)
    return (pixels - pixels.min()) / (np.ptp(pixels) + 1e-6) + between(random, 0.003, 0.5)

"""Images whose pixels do not suit their detail: aliased, with narrow peaks, enlarged, or too few."""

import numpy as np
from PIL import Image
from scipy import ndimage

from .fields import between

_INTERPOLATIONS = {
    Image.Resampling.NEAREST: 0.15,
    Image.Resampling.BILINEAR: 0.35,
    Image.Resampling.BICUBIC: 0.35,
    Image.Resampling.LANCZOS: 0.15,
}


def reduced(random, channels, factor):
    """`(channel, *space)` with larger pixels: points as in a scan, a resized image's, or means of areas."""
    if (choice := random.random()) < 0.25:
        return channels[:, *[slice(None, None, factor)] * (channels.ndim - 1)].copy()
    if choice < 0.45:
        return np.maximum(resized(random, channels, [n // factor for n in channels.shape[1:]]), 0)
    for axis in range(1, channels.ndim):
        channels = sum(channels[*[slice(None)] * axis, k::factor] for k in range(factor)) / factor
    return channels


def peaks(random, shape):
    """A few points, specks or streaks along the rows or columns, with a greatest height of 1."""
    image, streaks = np.zeros(shape, "f4"), random.random() < 0.4
    along = len(shape) - 1 - (random.random() < 0.4)
    for _ in range(int(between(random, 1, 4 + np.prod(shape) / 400))):
        sides = np.ones(len(shape), int) if random.random() < 0.7 else random.integers(1, 5, len(shape))
        if streaks:
            sides[along] = between(random, 3, 60)
        corner = random.integers(shape)
        part = image[tuple(map(slice, corner, corner + sides, strict=True))]
        part += between(random, 0.03, 1) * random.lognormal(0, between(random, 0.05, 0.8), part.shape)
    if random.random() < 0.65:
        image = ndimage.gaussian_filter(image, between(random, 0.3, 1.5))
    return image / image.max()


def enlargement(random, shape):
    """A factor for each axis: within planes, or between them up to a stack that repeats one slice."""
    factor = random.choice([2, 3, 4, between(random, 1.3, 6)], p=[0.2, 0.15, 0.25, 0.4])
    factor = min(factor, min(shape[-2:]) / 8)
    if len(shape) == 2:
        return factor, factor
    choice = random.random()
    if choice < 0.6:
        return shape[0] if choice < 0.4 else factor, 1, 1
    return factor if choice < 0.75 else 1, factor, factor


def strip(random, ndim):
    """The shape of an image, and that of a part with only a few pixels along one axis or along all."""
    least, longest, fewest = (16, 900, 1) if ndim == 2 else (8, 128, 2)
    if random.random() < 0.2:
        return (16,) * ndim, tuple(int(between(random, 4, 17)) for _ in range(ndim))
    shape = [int(between(random, 16, longest)) for _ in range(ndim)]
    axis = random.integers(ndim) if random.random() < 0.6 else 0
    kept = shape.copy()
    shape[axis], kept[axis] = least, int(between(random, fewest, least))
    return tuple(shape), tuple(kept)


def resized(random, images, shape):
    """The last axes of `images`, interpolated to a shape."""
    method = list(_INTERPOLATIONS)[random.choice(len(_INTERPOLATIONS), p=list(_INTERPOLATIONS.values()))]
    for axis, size in enumerate(shape, -len(shape)):
        lines = np.moveaxis(images, axis, -1)
        flat = Image.fromarray(np.ascontiguousarray(lines, "f4").reshape(-1, lines.shape[-1]))
        lines = np.array(flat.resize((size, flat.height), method)).reshape(*lines.shape[:-1], size)
        images = np.moveaxis(lines, -1, axis)
    return np.ascontiguousarray(images)

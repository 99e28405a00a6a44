"""Clean images and volumes: the nearly clean ones of a data folder, and generated ones."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

from . import textures
from .fields import between, blurred, field, texture


class Scene(NamedTuple):
    pixels: np.ndarray  #: from about 0 to 1
    #: Where small spots lie, whose flux people measure.
    spots: np.ndarray | float = 0.0


@cache
def _images(folder: Path) -> list[np.ndarray]:
    paths = sorted(folder.iterdir())
    images = [np.asarray(Image.open(p)) if p.suffix == ".jpg" else tifffile.imread(p) for p in paths]
    if folder.name in ("photographs", "colour", "video"):
        return [np.float32(image / 255) for image in images]
    images = [image.astype("f4") - max(image.min(), -1024) for image in images]
    return [np.maximum(image, 0) / np.float32(np.percentile(image, 99.8)) for image in images]


def cropped(random, image, shape):
    """A part of an image, mirrored where that is too small, and flipped at random."""
    lacking = [max(n - size, 0) for n, size in zip(shape, image.shape, strict=False)]
    image = np.pad(image, [(0, n) for n in lacking] + [(0, 0)] * (image.ndim - len(shape)), "symmetric")
    # Volumes are mostly empty near their faces.
    starts = [int(random.beta(2, 2) * (size - n + 1)) for n, size in zip(shape, image.shape, strict=False)]
    part = image[tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))]
    return np.flip(part, np.flatnonzero(random.random(len(shape)) < 0.5))


class Scenes:
    """A method makes a `Scene` of one kind. `spacing` is that of the voxels; the finest is 1."""

    def __init__(self, data: Path, random: np.random.Generator) -> None:
        self.data, self.random = data, random

    def pick(self, folder):
        images = _images(self.data / "fit" / folder)
        return images[self.random.integers(len(images))]

    def _picture(self, image, shape):
        return cropped(self.random, image.swapaxes(0, self.random.integers(2)), shape)

    def colour(self, shape):
        """An RGB photograph, channels first. Reducing it hides that its colours were compressed."""
        image = self.pick("colour")
        if (zoom := self.random.uniform(0.5, 1.25)) < 1:
            size = round(image.shape[1] * zoom), round(image.shape[0] * zoom)
            planes = (
                Image.fromarray(p).resize(size, Image.Resampling.LANCZOS) for p in image.transpose(2, 0, 1)
            )
            image = np.dstack(list(planes))
        image = self._picture(image, shape).transpose(2, 0, 1)
        grey = image.mean(axis=0)
        image = grey + (image - grey) * self.random.uniform(0.5, 1.2)
        return Scene(np.clip(image, 0, 1)[self.random.permutation(3) if self.random.random() < 0.3 else ...])

    def photograph(self, shape, spacing):
        choice = self.random.random()
        if len(shape) == 3:  # a clip has fine texture, and edges that slant through its planes
            return Scene(cropped(self.random, self.pick("video")[:: self.random.integers(1, 3)], shape))
        if choice < 0.7:
            return Scene(self._picture(self.pick("photographs"), shape))
        if choice < 0.96:
            return Scene(self._picture(self.pick("colour"), shape).mean(axis=-1))
        return Scene(self._picture(self.pick("video")[self.random.integers(31)], shape))

    def soft_photograph(self, shape, spacing):
        """As optics that are sampled finely give it."""
        pixels = ndimage.gaussian_filter(
            self.photograph(shape, spacing).pixels, between(self.random, 0.6, 2.5)
        )
        return Scene(pixels ** self.random.choice([1, 2, 3]) + self.random.uniform(0, 0.04))

    def fluorescence(self, shape, spacing):
        image = self.pick("fluorescence")
        if (choice := self.random.random()) < 0.35:
            image = (image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) / 4
        elif choice < 0.55:
            zoom = self.random.uniform(1.2, 2.2)
            part = self._picture(image, [int(n / zoom) + 2 for n in shape])
            image = np.maximum(ndimage.zoom(part, zoom, order=2), 0)
        return Scene(self._picture(image, shape) + self.random.uniform(0, 0.05))

    def anatomy(self, shape, spacing):
        """MRI, CT or nuclei, with finer texture than their averaged originals have."""
        random, volume = self.random, self.pick("volumes")
        thick = round(spacing[0]) if len(shape) == 3 else 1
        if len(volume) > 100:  # isotropic
            volume = volume.transpose(random.permutation(3))
            if random.random() < 0.35:
                volume = volume[::2, ::2, ::2]
            if len(shape) == 3:
                volume = cropped(random, volume, (shape[0] * thick, *shape[1:]))
                volume = volume.reshape(shape[0], thick, *shape[1:]).mean(axis=1)
        if len(shape) == 2:
            volume = volume[int(random.uniform(0.2, 0.8) * len(volume))]
        pixels = cropped(random, volume, shape)
        if random.random() < 0.5:
            grain = field(random, shape, between(random, 0.5 if len(shape) == 3 else 1, 2) / spacing)
            pixels = pixels * (1 + between(random, 0.01, 0.08) * grain)
        if random.random() < 0.4:  # vessels
            vessels = blurred(self.fibres(shape, spacing, 0.15), between(random, 0.5, 1.3) / spacing)
            pixels = pixels * (1 + random.uniform(0.3, 2) * vessels / (vessels.max() + 1e-6))
        return Scene(np.maximum(pixels, 0))

    def organs(self, shape, spacing):
        """Nearly flat regions with faint texture, small bright and dark parts, and perhaps air."""
        random, pixels = self.random, np.full(shape, 0.5, "f4")
        for _ in range(random.integers(2, 6)):
            inside = field(random, shape, between(random, 2, 20) / spacing) > random.uniform(0, 2.2)
            pixels[inside] = 0.5 + random.choice([-1, 1]) * between(random, 0.02, 0.5)
        grain = texture(random, shape, spacing) * between(random, 0.003, 0.08)
        pixels += grain * (field(random, shape, 15 / spacing) > random.uniform(-2, 1))
        if random.random() < 0.5:
            pixels += self.fibres(shape, spacing, 0.3).clip(0, 2) * between(random, 0.03, 0.5)
        if random.random() < 0.4:
            pixels[field(random, shape, 30 / spacing) > random.uniform(0, 1)] = 0
        return Scene(np.maximum(blurred(pixels, between(random, 0.5, 1.6) / spacing), 0))

    def layers(self, shape, spacing):
        """Wavy strata, as in a retina, with shadows across them."""
        random = self.random
        height = np.arange(shape[-2])[:, None] + random.normal(0, 0.15) * np.arange(shape[-1])
        height = height + between(random, 1, 15) * field(
            random, (*shape[:-2], 1, shape[-1]), between(random, 8, 40)
        )
        edges = random.uniform(0, 0.5 * shape[-2]) + np.cumsum(
            random.lognormal(2, 0.7, random.integers(3, 14))
        )
        values = np.r_[0, random.uniform(0.1, 1, len(edges))]
        pixels = values[np.searchsorted(edges, height)] * np.exp(-np.maximum(height - edges[-1], 0) / 30)
        pixels *= 1 + between(random, 0.02, 0.2) * texture(random, shape, spacing)
        pixels *= 1 - 0.3 * (field(random, (*shape[:-2], 1, shape[-1]), 4) > 1.5)
        pixels = np.maximum(blurred(pixels, between(random, 0.9, 3)), 0) + random.uniform(0.02, 0.3)
        return Scene(pixels.swapaxes(-1, -2) if random.random() < 0.3 and shape[-1] == shape[-2] else pixels)

    def drawing(self, shape, spacing):
        """Masks, charts and phantoms: flat or sloping, with edges as sharp as a pixel."""
        random, pixels = self.random, np.zeros(shape, "f4")
        for _ in range(random.integers(1, 5)):
            if (kind := random.random()) < 0.6:
                inside = field(random, shape, between(random, 2, 16) / spacing) > random.uniform(-0.3, 1.8)
            elif kind < 0.8:
                steps = [np.sort(random.integers(0, n, random.integers(2, 12))) for n in shape]
                indices = np.ogrid[tuple(map(slice, shape))]
                inside = sum(map(np.searchsorted, steps, indices, strict=True)) % random.integers(2, 4) == 0
            else:
                inside = (self.fibres(shape, spacing, 0.3) if kind < 0.92 else self._points(shape, 3e-3)) > 0
            pixels[inside] = random.uniform(0.1, 1)
        if random.random() < 0.5:
            pixels += random.uniform(0, 0.3) * np.linspace(0, 1, shape[-1], dtype="f4")
        if random.random() < 0.4:
            pixels = ndimage.gaussian_filter(pixels, between(random, 0.4, 2))
        return Scene(pixels + random.uniform(0, 0.2))

    def pattern(self, shape, spacing):
        """Fine detail all over: a generated texture, matted fibres, or the busiest part of a photograph."""
        random, choice = self.random, self.random.random()
        if len(shape) == 2 and choice > 0.7:
            side = int(between(random, 48, 128))
            parts = [self.photograph((side, side), spacing).pixels for _ in range(random.integers(3, 12))]
            return Scene(cropped(random, max(parts, key=_least_detail), shape))
        if choice < 0.1:
            pixels = self.fibres(shape, spacing, between(random, 2, 8), (6, 100))
            pixels = random.choice([-1, 1]) * np.minimum(pixels, between(random, 0.5, 4))
        else:
            kinds = textures.packed_cells, textures.lattice, textures.ridges, textures.stars
            pixels = kinds[random.choice(4, p=[0.26, 0.32, 0.14, 0.28])](random, shape, spacing)
        return Scene(textures.finished(random, pixels, spacing))

    def clouds(self, shape, spacing):
        """A smooth random field, which is the hardest to tell from correlated noise."""
        cloud = field(self.random, shape, between(self.random, 1 if len(shape) == 3 else 1.4, 8) / spacing)
        pixels = np.maximum(0.5 + between(self.random, 0.03, 0.2) * cloud, 0.01)
        if self.random.random() < 0.5:
            outside = field(self.random, shape, 25 / spacing) > self.random.uniform(-0.5, 1)
            pixels[outside] = self.random.choice([0, 0.3])
        return Scene(pixels)

    def tissue(self, shape, spacing):
        """A finely mottled body in air. Only the air shows bare noise, which in MRI is weaker there."""
        random = self.random
        mottle = between(random, 0.01, 0.15) * field(random, shape, between(random, 0.9, 2) / spacing)
        widths = [between(random, 10, 100), *[between(random, 8, 30)] * 2][-len(shape) :]
        inside = field(random, shape, widths / spacing) > random.uniform(-1, 0.5)
        return Scene(blurred(inside * (0.5 + mottle), between(random, 0.1, 0.8) / spacing).clip(0))

    def specimen(self, shape, spacing):
        """Spots, fibres, bodies, rods and membranes under a microscope's blur and haze."""
        random = self.random
        width = between(random, 0.7, 2.8) / spacing
        if len(shape) == 3 and random.random() < 0.6:
            width[0] *= random.uniform(1.5, 3.5)
        pixels = np.zeros(shape, "f4")
        for kind in random.choice(5, random.integers(1, 4), p=[0.2, 0.3, 0.22, 0.14, 0.14]):
            if kind == 0:
                density = between(random, 3e-4, 6e-2) / (4 * width[0] + 1) ** (len(shape) - 2)
                part = self._points(shape, density)
            elif kind == 1:
                part = self.fibres(shape, spacing, random.choice([1, 3]))
            elif kind == 2:
                part = field(random, shape, random.uniform(2, 14) / spacing) > random.uniform(-0.3, 1.4)
                part = part * np.exp(random.uniform(0.1, 0.8) * texture(random, shape, spacing))
            elif kind == 3:  # rods and sausages, such as bacteria and mitochondria
                part = self.fibres(shape, spacing, between(random, 0.15, 1.5), (8, 50))
                part = np.minimum(
                    blurred(part, between(random, 0.7, 2) / spacing), between(random, 0.03, 0.4)
                )
            else:
                distance = field(random, shape, random.uniform(2, 12) / spacing) / random.uniform(0.08, 0.4)
                part = np.exp(0.4 * field(random, shape, 4) - np.minimum(distance**2, 30))
            uneven = np.exp(random.uniform(0, 0.8) * texture(random, shape, spacing)) if kind else 1
            part = blurred(part * uneven, width) * np.exp(
                random.uniform(0, 0.5) * field(random, shape, 16 / spacing)
            )
            pixels += part / (np.percentile(part, 99.8) + 1e-6) * random.uniform(0.3, 1)
        if random.random() < 0.3:  # a cell in an empty field
            pixels *= blurred(field(random, shape, 25 / spacing) > random.uniform(-0.5, 1), 3 * width)
        pixels += random.uniform(0, 2) * blurred(pixels, width * random.uniform(2.5, 6))
        pixels = np.maximum(pixels / max(np.percentile(pixels, 99.8), 0.05 * pixels.max(), 1e-6), 0)
        return Scene(pixels + (random.random() < 0.92) * between(random, 0.005, 0.3))

    def beads(self, shape, spacing):
        """Separate spots of the diffraction limit's size, on an even or a gently varying ground."""
        random = self.random
        width = random.uniform(0.85, 1.7) / np.sqrt(spacing)
        points = self._points(shape, between(random, 4e-4, 5e-3) / 5 ** (len(shape) - 2))
        pixels = blurred(points, width) * np.prod(np.maximum(2.5 * width, 1)) * 0.5
        ground = between(random, 0.02, 0.5) * np.exp(random.uniform(0, 0.3) * field(random, shape, 20))
        return Scene(np.maximum(pixels, 0) + ground * (random.random() < 0.8), _around(points, width))

    def _points(self, shape, density):
        points, count = np.zeros(shape, "f4"), int(density * np.prod(shape)) + 3
        brightness = self.random.lognormal(0, between(self.random, 0.05, 0.7), count)
        np.add.at(points, tuple(self.random.integers(0, n, count) for n in shape), brightness)
        return points

    def fibres(self, shape, spacing, amount, lengths=(16, 500)):
        random, ndim = self.random, len(shape)
        length = int(between(random, *lengths))
        count = int(amount * between(random, 0.03, 0.6) * np.prod(shape) / 4 ** (ndim - 2) / length) + 1
        heading = random.normal(size=(ndim, 1, 1)) + random.choice([0.15, 5]) * random.normal(
            size=(ndim, count, 1)
        )
        heading /= np.linalg.norm(heading, axis=0)
        heading = heading + random.normal(0, between(random, 0.005, 0.1), (ndim, count, length)).cumsum(
            axis=-1
        )
        paths = (0.5 * heading / np.linalg.norm(heading, axis=0)).cumsum(axis=-1) / spacing[:, None, None]
        where = [
            np.floor(p + random.uniform(0, n, (count, 1))).astype(int) % n
            for p, n in zip(paths, shape, strict=True)
        ]
        brightness = np.repeat(random.lognormal(0, 0.5, count), length) / 2
        flat = np.ravel_multi_index(where, shape).ravel()
        return np.bincount(flat, brightness, np.prod(shape)).reshape(shape).astype("f4")


def _least_detail(picture):
    """The mean step between neighbours in the flatter blocks of 8×8 pixels."""
    steps = ndimage.uniform_filter(np.abs(picture[1:, 1:] - picture[:-1, :-1]), 8)
    return np.quantile(steps[4::8, 4::8], 0.1)


def _around(points, width):
    """The apertures in which the flux of spots is summed."""
    return np.float32(ndimage.distance_transform_edt(points == 0, 1 / width) < 3.3)

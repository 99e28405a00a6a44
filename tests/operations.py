"""An operation that is no PDE, to hold the engine to the protocol."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from napari_tensordiff.solver.operation import TileLimits


@dataclass(frozen=True)
class Box:
    """A box filter, plus a pattern that depends on each pixel's place in the whole array."""

    radii: tuple
    pixels: int = 200_000_000

    def halo(self):
        return self.radii

    reach = halo

    def tile_limits(self):
        return TileLimits(self.pixels, halo=1)

    def scratch_bytes(self, shape, core):
        return 16 * math.prod(shape)

    def stage_count(self):
        return 1

    def apply(self, image, place, poll):
        poll(0.5)
        mean = uniform_filter(image.astype(float), (1, *(2 * r + 1 for r in self.radii)))[:, *place.core]
        cells = zip(np.ogrid[place.core], place.start, place.whole, strict=True)
        return (
            mean + sum(np.cos(9 * (x + start) / size) for x, start, size in cells) + sum(place.index.values())
        )

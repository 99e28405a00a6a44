"""Directions and coherence from the structure tensor, as arrays to display."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend.layout import Layout
from ..backend.threads import Progress, worker_count
from ..backend.tiles import tiles
from ..io.image import Image
from ..kernels.pde.smoothing import radius
from ..regions import Region, extent, grown, within
from ..solver.parallel import in_parallel
from ..tasks.measure import structure_tensor

_BRIGHT_PERCENTILE = 95


class Orientation(NamedTuple):
    """Arrays over a region of an image, with one entry along its coupled axes."""

    layout: Layout
    direction: np.ndarray  #: unit vectors in space, with the components last
    coherence: np.ndarray  #: (largest − smallest) / (largest + smallest) of the eigenvalues
    weight: np.ndarray  #: from 0 to 1: coherence, dimmed where the image is flat


def orientation(image: Image, region: Region, rho: float, across: bool, progress: Progress) -> Orientation:
    """The direction of least change, or with `across` that of most change."""
    layout, workers = Layout.of(image.shape, image.axes, image.spacing), worker_count(None)
    halo = [radius(rho) + 2 if k in layout.spatial else 0 for k in range(len(image.shape))]
    shape = [1 if k in layout.coupled else size for k, size in enumerate(extent(region))]
    direction = np.empty((*shape, len(layout.spatial)), np.float32)
    low, high = np.empty((2, *shape), np.float32)

    def fill(tile: Region, poll: Callable[[], None]) -> None:
        window = grown(tile, halo, image.shape)
        pixels = np.asarray(image.pixels[window])
        tensors = structure_tensor(
            pixels, rho=rho, axes=image.axes, spacing=image.spacing, couple_channels=False, workers=1
        )
        tensors, part = np.expand_dims(tensors, layout.coupled)[within(tile, window)], within(tile, region)
        for line in np.ndindex(tensors.shape[: layout.spatial[0] + 1]):  # in pieces, to stop soon
            poll()
            values, vectors = np.linalg.eigh(np.nan_to_num(tensors[line], posinf=0, neginf=0))
            low[part][line], high[part][line] = np.maximum(values[..., 0], 0), values[..., -1]
            direction[part][line] = vectors[..., -1 if across else 0]

    def report(done: int) -> None:
        progress(done, len(plan))

    plan = tiles(layout, region, halo, workers)
    in_parallel(fill, plan, workers, report)
    coherence = np.divide(high - low, high + low, out=np.zeros_like(high), where=high > low)
    bright = float(np.percentile(high, _BRIGHT_PERCENTILE)) or float(high.max()) or 1.0
    return Orientation(layout, direction, coherence, coherence * np.sqrt(np.clip(high / bright, 0, 1)))


def colours(direction: np.ndarray) -> np.ndarray:
    """RGB from 0 to 1. In 2-D the hue turns once in 180°, from red along X; in 3-D, X, Y, Z are R, G, B."""
    if direction.shape[-1] == 3:
        return np.abs(direction[..., ::-1])
    hue = np.arctan2(-direction[..., :1], direction[..., 1:]) * np.float32(6 / np.pi)
    return np.clip(np.abs((hue + np.array([0, 4, 2], np.float32)) % 6 - 3) - 1, 0, 1)


def picture(found: Orientation) -> np.ndarray:
    """The direction as colour and the weight as brightness, in bytes."""
    return np.rint(255 * found.weight[..., None] * colours(found.direction)).astype(np.uint8)


def strokes(found: Orientation, step: int) -> np.ndarray:
    """(position, extent) of a stroke every `step` pixels of the finest axis, where there is structure."""
    layout, gaps = found.layout, np.ones(found.weight.ndim, int)
    space = list(layout.spatial)
    gaps[space[-2:]] = np.maximum(np.rint(step / np.array(layout.spacing[-2:])), 1)  # on every slice
    grid = tuple(
        slice(min(gap, size) // 2, None, gap) for gap, size in zip(gaps, found.weight.shape, strict=True)
    )
    clear = found.weight[grid] > 0.2
    centres = np.argwhere(clear) * gaps + [part.start for part in grid]
    extents = np.zeros(centres.shape)
    extents[:, space] = (found.direction[grid] * found.weight[grid][..., None])[clear] * step / layout.spacing
    shifts = extents / 2 * np.isin(range(len(gaps)), space[-2:])  # centred, but starting on their own slice
    ends = np.stack([centres - shifts, centres - shifts + extents])
    inside = ((ends >= 0) & (ends <= np.array(found.weight.shape) - 1)).all(
        axis=(0, 2)
    )  # or sliders would grow
    return np.stack([ends[0], extents], axis=1)[inside]

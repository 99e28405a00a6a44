"""A bounded sample of an image that depends on its pixels alone, never on how they are chunked."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..regions import Region

#: Patch shape and count, by dimensions. Thin images get more patches.
_PATCHES = {2: ((64, 64), 64), 3: ((16, 32, 32), 24)}

#: How many batches of patches to try when most are constant background.
_BATCHES = 24

#: Of a sequence: how many frames are compared and how much of each, and the size of a clip.
_FRAMES, _FRAME_PIXELS, _CLIP_PIXELS = 7, 65_536, 1_800_000


def sample_patches(
    source: Any, layout: Layout, group: int, poll: Callable[[], object]
) -> tuple[np.ndarray, np.ndarray]:
    """Read evenly spread patches that are not constant, as float64 `(channel, patch, *spatial)`.

    Holes are NaN. The values of the skipped, constant patches come second, as `(channel, patch)`.
    """
    shape, count = _patch_shape([layout.shape[k] for k in layout.spatial])
    regions = patch_regions(layout, group, shape, count * _BATCHES)
    patches, constants = np.empty((layout.channels, 0, *shape)), np.empty((layout.channels, 0))
    while patches.shape[1] < count and (batch := list(islice(regions, count))):
        read = np.empty((layout.channels, len(batch), *shape))
        for k, part in enumerate(read_regions(source, batch)):
            poll()
            read[:, k] = layout.stacked(np.asarray(part))
        flat = read.reshape(*read.shape[:2], -1)
        lowest, highest = flat.min(axis=2), flat.max(axis=2)
        if not -1e100 < lowest.min() <= highest.max() < 1e100:
            read[~(np.abs(read) < 1e100)] = np.nan
            lowest, highest = np.fmin.reduce(flat, axis=2), np.fmax.reduce(flat, axis=2)
        varying = (highest > lowest).any(axis=0)
        constants = np.concatenate([constants, flat[:, ~varying].min(axis=2)], axis=1)
        patches = (
            np.concatenate([patches, read[:, varying]], axis=1) if patches.size or not varying.all() else read
        )
    return patches[:, :count], constants


def _patch_shape(sizes: Sequence[int]) -> tuple[list[int], int]:
    """The shape of the patches of an image, and how many make a sample."""
    nominal, count = _PATCHES[len(sizes)]
    # An axis up to half as long again as a patch is taken whole, so that none of a small image is lost.
    shape = [size if size < 1.5 * wanted else wanted for size, wanted in zip(sizes, nominal, strict=True)]
    return shape, min(math.ceil(count * math.prod(nominal) / math.prod(shape)), 4 * count)


def patch_boxes(sizes: Sequence[int], pixels: float) -> list[Region]:
    """Where the evenly spread patches of an image lie, which have about this many pixels at most."""
    shape, most = _patch_shape(sizes)
    starts = list(map(_starts, sizes, shape, strict=True))
    count = math.ceil(min(most, pixels / math.prod(shape)))
    corners = ([starts[k][i] for k, i in enumerate(cell)] for cell in _spread(tuple(map(len, starts)), count))
    return [tuple(slice(at, at + n) for at, n in zip(corner, shape, strict=True)) for corner in corners]


def patches_of(image: np.ndarray, pixels: float) -> np.ndarray:
    """Evenly spread patches of one channel in memory, with about this many pixels at most."""
    patches = np.array([image[box] for box in patch_boxes(image.shape, pixels)])
    return np.where(np.isinf(patches), np.nan, patches)


def sample_frames(
    source: Any, layout: Layout, group: int, poll: Callable[[], object]
) -> Iterator[np.ndarray]:
    """The middles of a few frames from all over a sequence, each as `(channel, *spatial)`."""
    count, middle = layout.size("T"), _middle(layout, group, _FRAME_PIXELS)
    # Uneven steps also meet a dose that alternates.
    times = sorted({0, count - 1, *(cell[0] for cell in _spread((count,), _FRAMES - 2))})
    regions = [_at_times(middle, layout, time, 1) for time in times]
    for part in read_regions(source, regions):
        poll()
        yield layout.stacked(np.asarray(part))


def sample_clip(
    source: Any, layout: Layout, group: int, frames: int, poll: Callable[[], object]
) -> np.ndarray:
    """The middle of a temporal layout in time and space, as `(channel, time, *space)`."""
    count = min(frames, layout.size("T"))
    middle = _middle(layout.by_frame(), group, min(_CLIP_PIXELS / count, 4 * _FRAME_PIXELS))
    [part] = read_regions(source, [_at_times(middle, layout, (layout.size("T") - count) // 2, count)])
    poll()
    return layout.stacked(np.asarray(part))


def _middle(layout: Layout, group: int, pixels: float) -> Region:
    """A box of about this many pixels in the middle of a group's first image, as cubic as it can be."""
    lengths = {k: layout.shape[k] for k in layout.coupled}
    for done, k in enumerate(sorted(layout.spatial, key=layout.shape.__getitem__)):
        lengths[k] = min(layout.shape[k], round(pixels ** (1 / (len(layout.spatial) - done))))
        pixels /= lengths[k]
    starts = [
        (size - lengths[k]) // 2 if k in lengths else group * (layout.axes[k] == "C")
        for k, size in enumerate(layout.shape)
    ]
    return tuple(slice(start, start + lengths.get(k, 1)) for k, start in enumerate(starts))


def _at_times(region: Region, layout: Layout, first: int, count: int) -> Region:
    """Move a region to `count` frames from the `first`."""
    return tuple(
        slice(first, first + count) if letter == "T" else part
        for letter, part in zip(layout.axes, region, strict=True)
    )


def _starts(size: int, length: int) -> list[int]:
    return np.linspace(0, size - length, max(round(size / length), 1)).astype(int).tolist()


def read_regions(source: Any, regions: list[Region]) -> Iterable[Any]:
    """The pixels in each region. Those of a store are read one by one, as they are asked for."""
    parts = (source[region] for region in regions)
    if hasattr(source, "dask"):
        import dask

        return dask.compute(*parts)  # together, so that a chunk is computed once
    return parts


def patch_regions(layout: Layout, group: int, shape: list[int], limit: int) -> Iterator[Region]:
    """Up to `limit` patches of one shape in a group of channels. Any first few cover the image evenly."""
    lengths = dict(zip(layout.spatial, shape, strict=True)) | {k: layout.shape[k] for k in layout.coupled}
    starts = []
    for k, size in enumerate(layout.shape):
        length = lengths.get(k, 1)
        if layout.axes[k] == "C" and layout.groups > 1:
            starts.append([group])
        else:
            starts.append(_starts(size, length))
    return (
        tuple(slice(starts[k][i], starts[k][i] + lengths.get(k, 1)) for k, i in enumerate(cell))
        for cell in _spread(tuple(map(len, starts)), limit)
    )


@lru_cache(32)
def _spread(grid: tuple[int, ...], limit: int) -> list[tuple[int, ...]]:
    """Cells of a grid, ordered so that every leading part covers it evenly (a Kronecker sequence)."""
    dimensions, root = max(sum(size > 1 for size in grid), 1), 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    steps = root ** -np.maximum(np.cumsum(np.array(grid) > 1), 1)
    points = (0.5 + np.arange(limit)[:, None] * steps) % 1 * grid
    cells = dict.fromkeys(map(tuple, points.astype(int).tolist()))
    if math.prod(grid) <= limit:
        cells |= dict.fromkeys(np.ndindex(*grid))
    return list(cells)

"""A bounded sample of an image that depends on its pixels alone, never on how they are chunked."""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..io.regions import Region

#: Patch shape and count, by dimensions. Thin images get more patches.
_PATCHES = {2: ((64, 64), 64), 3: ((20, 40, 40), 16)}

#: How many batches of patches to try when most are constant background.
_BATCHES = 24


def sample_patches(source: Any, layout: Layout, group: int, poll: Callable[[], object]) -> np.ndarray:
    """Evenly spread patches that are not constant, as float64 `(channel, patch, *spatial)`.

    Holes are NaN. A constant image gives no patches.
    """
    nominal, count = _PATCHES[len(layout.spatial)]
    sizes = [layout.shape[k] for k in layout.spatial]
    # An axis up to half as long again as a patch is taken whole, so that none of a small image is lost.
    shape = [size if size < 1.5 * wanted else wanted for size, wanted in zip(sizes, nominal, strict=True)]
    count = min(math.ceil(count * math.prod(nominal) / math.prod(shape)), 4 * count)
    regions = iter(_regions(layout, group, shape, count * _BATCHES))
    patches: list[np.ndarray] = []
    while len(patches) < count and (batch := list(islice(regions, count))):
        for part in _read(source, batch):
            poll()
            patch = layout.stacked(np.asarray(part)).astype(np.float64)
            patch[~(np.abs(patch) < 1e100)] = np.nan
            flat = patch.reshape(len(patch), -1)
            if (np.fmax.reduce(flat, axis=1) > np.fmin.reduce(flat, axis=1)).any():
                patches.append(patch)
    sample = np.stack(patches[:count], axis=1) if patches else np.empty((layout.channels, 0, *shape))
    for channel in sample:
        _drop_marks(channel)
    return sample


def _drop_marks(patches: np.ndarray) -> None:
    """Turn the marks that detectors leave for bad pixels, such as 2³² − 1, into holes."""
    longest = 1 + int(np.argmax(patches.shape[1:]))
    lines = np.moveaxis(patches, longest, -1).reshape(-1, patches.shape[longest])
    lines = lines[:: max(lines.size // 30_000, 1) | 1]
    changes = np.abs(np.diff(lines))
    if (varying := changes > 0).any():
        patches[np.abs(patches - np.median(lines[:, 1:][varying])) > 1e5 * np.median(changes[varying])] = (
            np.nan
        )


def _read(source: Any, regions: list[Region]) -> Iterable[Any]:
    parts = (source[region] for region in regions)
    if hasattr(source, "dask"):
        import dask

        return dask.compute(*parts)  # together, so that a chunk is computed once
    return parts


def _regions(layout: Layout, group: int, shape: list[int], limit: int) -> list[Region]:
    lengths = dict(zip(layout.spatial, shape, strict=True)) | {k: layout.shape[k] for k in layout.coupled}
    starts = []
    for k, size in enumerate(layout.shape):
        length = lengths.get(k, 1)
        if layout.axes[k] == "C" and layout.groups > 1:
            starts.append(np.array([group]))
        else:
            starts.append(np.linspace(0, size - length, max(round(size / length), 1)).astype(int))
    return [
        tuple(slice(int(starts[k][i]), int(starts[k][i]) + lengths.get(k, 1)) for k, i in enumerate(cell))
        for cell in _spread([len(axis) for axis in starts], limit)
    ]


def _spread(grid: list[int], limit: int) -> list[tuple[int, ...]]:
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

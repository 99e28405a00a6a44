"""The bounded sample of an image and its result that `assess` looks at."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..regions import Region

#: The sample, by the number of axes that diffuse: a box, and how many. Deeper boxes share their halo.
_BOXES = {2: ((128, 128), 16), 3: ((4, 96, 96), 8), 4: ((2, 4, 96, 96), 4)}
_MOST_BOXES, _TRIES = 32, 4

#: Channels that are read together share about this many pixels. Boxes are halved at these counts.
_SHARED_PIXELS, _MANY = 3_000_000, (32, 768, 3072)


def sampled_channels(
    before: Any, after: Any, layout: Layout, together: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each channel, the same planes of both images as `(sample, plane, Y, X)`, with holes as NaN.

    Reading the channels `together` computes a lazy result of coupled channels only once.
    """
    count = layout.size("C")
    for channels in [slice(0, count)] if together else [slice(k, k + 1) for k in range(count)]:
        yield from zip(*_sample(before, after, layout, channels), strict=True)


def _sample(before: Any, after: Any, layout: Layout, channels: slice) -> tuple[np.ndarray, np.ndarray]:
    """Read the same boxes of both images as `(channel, sample, plane, Y, X)`, skipping constant ones."""
    boxes, count = _boxes(layout, channels)
    kept: list[tuple[Region, np.ndarray]] = []
    for start in range(0, len(boxes), count):
        batch = boxes[start : start + count]
        pairs = list(zip(batch, _read(before, batch, layout), strict=True))
        kept += [pair for pair in pairs if _varies(pair[1])]
        if len(kept) >= count:
            break
    chosen, originals = zip(*(kept[:count] or pairs[:1]), strict=True)
    return np.concatenate(originals, axis=2), np.concatenate(_read(after, chosen, layout), axis=2)


def _varies(box: np.ndarray) -> bool:
    flat = box.reshape(len(box), -1)
    return bool(np.any(np.fmax.reduce(flat, axis=1) > np.fmin.reduce(flat, axis=1)))


def _read(pixels: Any, boxes: Sequence[Region], layout: Layout) -> list[np.ndarray]:
    parts: Any = (pixels[box] for box in boxes)
    if hasattr(pixels, "dask"):
        import dask

        parts = dask.compute(*parts)  # together, so that a chunk is computed once
    return [_as_planes(np.asarray(np.real(part), np.float64), layout) for part in parts]


def _as_planes(box: np.ndarray, layout: Layout) -> np.ndarray:
    """Rearrange a box of the image as `(channel, sample, plane, Y, X)`."""
    apart = np.split(box, box.shape[axis], axis) if (axis := layout.axes.find("C")) >= 0 else [box]
    stack = np.array([layout.stacked(each) for each in apart])
    planes = stack.reshape(*stack.shape[:2], -1, *stack.shape[-2:])
    return np.where(np.abs(planes) < 1e100, planes, np.nan)


def _boxes(layout: Layout, channels: slice) -> tuple[list[Region], int]:
    """Boxes all over some channels, on JPEG's grid and in a fixed, shuffled order; and how many to use."""
    (nominal, count), depth = _BOXES[len(layout.spatial)], channels.stop - channels.start
    pixels = min(count * math.prod(nominal), _SHARED_PIXELS / depth)
    for many in _MANY:
        if depth >= many:
            nominal = (*nominal[:-2], *(side // 2 for side in nominal[-2:]))
    sides = dict.fromkeys(range(len(layout.shape)), 1) | {k: layout.shape[k] for k in layout.coupled}
    for k, side in zip(layout.spatial, nominal, strict=True):
        sides[k] = layout.shape[k] if layout.shape[k] < 1.5 * side else side
    count = min(math.ceil(pixels / math.prod(sides[k] for k in layout.spatial)), _MOST_BOXES)
    choices = []
    for k, size in enumerate(layout.shape):
        step = 8 if k in layout.spatial[-2:] else 1
        starts = np.linspace(0, size - sides[k], max(round(size / sides[k]), 1)).astype(int) // step * step
        spread = [slice(at, at + sides[k]) for at in starts.tolist()]
        choices.append([channels] if layout.axes[k] == "C" else spread)
    grid = [len(each) for each in choices]
    cells = np.random.default_rng(0).choice(
        math.prod(grid), min(math.prod(grid), count * _TRIES), replace=False
    )
    return [
        tuple(each[i] for each, i in zip(choices, np.unravel_index(cell, grid), strict=True))
        for cell in cells
    ], count

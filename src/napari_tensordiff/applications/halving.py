"""Coarser and finer versions of arrays `(channel, *shape)`."""

from collections.abc import Callable

import numpy as np

Spacing = tuple[float, ...]


def coarser(shape: tuple[int, ...], spacing: Spacing) -> tuple[list[int], Spacing]:
    """The array axes to halve next, and the spacing after that. Only the finest axes are halved."""
    finest = min((h for h, size in zip(spacing, shape[1:], strict=True) if size > 1), default=0)
    axes = [k for k, h in enumerate(spacing, 1) if shape[k] > 1 and h < 1.5 * finest]
    return axes, tuple(2 * h if k in axes else h for k, h in enumerate(spacing, 1))


def halved(values: np.ndarray, axes: list[int], join: Callable[..., np.ndarray] = np.add) -> np.ndarray:
    """Join pairs of neighbours. A last pixel without a partner is joined with itself."""
    for axis in axes:
        values = values.swapaxes(0, axis)
        if len(values) % 2:
            values = np.concatenate([values, values[-1:]])
        values = join(values[::2], values[1::2]).swapaxes(0, axis)
    return values


def doubled(values: np.ndarray, axes: list[int], shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate a halved array linearly, back to `shape`."""
    for axis in axes:
        values = values.swapaxes(0, axis)
        padded = np.concatenate([values[:1], values, values[-1:]])
        fine = np.repeat(0.75 * values, 2, axis=0)
        fine[::2] += 0.25 * padded[:-2]
        fine[1::2] += 0.25 * padded[2:]
        values = fine[: shape[axis]].swapaxes(0, axis)
    return values


def hole_width(holes: np.ndarray, spacing: Spacing) -> float:
    """The side of the largest cell of the pyramid that is all hole: over a quarter of the widest hole."""
    width = 0.0
    while holes.any():
        axes, spacing = coarser(holes.shape, spacing)
        if not axes:
            return max(spacing)
        width = min(spacing[k - 1] for k in axes) / 2
        holes = halved(holes, axes, np.logical_and)
    return width

"""The levels of a pyramid, and the averaging that leads from one to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .image import SPATIAL

_COARSEST_SIDE = 256


@dataclass(frozen=True)
class Level:
    """One level: its shape, and its pixels' size in those of the level above (`step`) and of level 0."""

    shape: tuple[int, ...]
    step: tuple[int, ...]
    factors: tuple[int, ...]


def plan_pyramid(
    axes: str, shape: Sequence[int], spacing: Sequence[float], count: int | None = None
) -> tuple[Level, ...]:
    """Halve the finest spatial axes until a plane is small, or there are `count` levels.

    `spacing` has an entry for every axis.
    """
    levels = [Level(tuple(shape), (1,) * len(axes), (1,) * len(axes))]

    def is_large(level: Level) -> bool:
        return max(level.shape[axes.index(axis)] for axis in "YX") > _COARSEST_SIDE

    while len(levels) < count if count else is_large(levels[-1]):
        last = levels[-1]
        widths = {
            i: spacing[i] * last.factors[i] for i, a in enumerate(axes) if a in SPATIAL and last.shape[i] > 1
        }
        # The plane sets the pace, and depth joins in once that leaves the voxel no less of a cube.
        limit = math.sqrt(2) * min((width for i, width in widths.items() if axes[i] != "Z"), default=0)
        step = tuple(2 if widths.get(i, math.inf) < limit else 1 for i in range(len(axes)))
        smaller = tuple(math.ceil(size / n) for size, n in zip(last.shape, step, strict=True))
        levels.append(Level(smaller, step, tuple(f * n for f, n in zip(last.factors, step, strict=True))))
    return tuple(levels)


def downsample(block: np.ndarray, step: Sequence[int]) -> np.ndarray:
    """Average cells of `step` pixels, keeping the type.

    Cells at the far faces may be partial. NaN and Inf are left out, and a cell of nothing else is NaN.
    """
    work = np.result_type(block.dtype, np.float32)
    if block.dtype.kind not in "fc":
        return np.rint(_cell_means(block, step, work)).astype(block.dtype)
    with np.errstate(invalid="ignore"):
        mean = _cell_means(block, step, work)
        if not np.isfinite(mean).all():
            finite = np.isfinite(block)
            mean = _cell_means(np.where(finite, block, 0), step, work) / _cell_means(finite, step, work)
    return mean.astype(block.dtype, copy=False)


def _cell_means(values: np.ndarray, step: Sequence[int], work: np.dtype) -> np.ndarray:
    """Average cells by adding strided views, which is several times faster than a reshaped mean."""
    for axis, count in enumerate(step):
        if count == 1:
            continue
        lines = np.moveaxis(values, axis, 0)
        whole, rest = divmod(len(lines), count)
        total = np.empty_like(lines[::count], work)
        np.add(lines[: whole * count : count], lines[1 : whole * count : count], total[:whole], dtype=work)
        for offset in range(2, count):
            total[:whole] += lines[offset : whole * count : count]
        total[:whole] /= count
        if rest:
            total[whole] = lines[-rest:].mean(axis=0, dtype=work)
        values = np.moveaxis(total, 0, axis)
    return values.astype(work, copy=False)

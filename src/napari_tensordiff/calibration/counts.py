"""Whether an image holds so few counts that rounding its result would lose or invent them."""

from collections.abc import Iterable

import numpy as np

#: Blocks have this side, along the two last axes.
_SIDE = 8

#: Within this many grey levels of the background, half a level is more than 2 % of the signal.
_DIM = 24.0

#: A result keeps about a tenth of a stronger noise than this, which is enough to make rounding fair.
_STRONGEST = 3.4

#: The image counts as dim if this share of its blocks is.
_LEAST_SHARE = 0.2


def dim_levels(channels: Iterable[np.ndarray]) -> tuple[float | None, ...]:
    """For each of some patches `(patch, *space)`, the intensity below which an integer result is dithered.

    It is None where plain rounding will do, and if it will in all, there are no entries.
    """
    levels = tuple(map(dim_level, channels))
    return () if all(level is None for level in levels) else levels


def dim_level(patches: np.ndarray) -> float | None:
    """As `dim_levels`, for one channel."""
    rows, columns = (min(size, _SIDE) for size in patches.shape[-2:])
    height, width = patches.shape[-2] // rows * rows, patches.shape[-1] // columns * columns
    if not patches.size or np.any(np.abs(patches[0] - np.rint(patches[0])) > 0.01):
        return None
    blocks = patches[..., :height, :width].reshape(-1, rows, width // columns, columns)
    means, deviations = blocks.mean(axis=(1, 3)), blocks.std(axis=(1, 3))
    known = np.isfinite(means)
    varying = known & (deviations > 0.01)
    if not varying.any():
        return None
    level = float(np.quantile(means[varying], 0.02)) + _DIM
    dim = varying & (means < level) & (deviations < _STRONGEST)
    return round(level, 2) if dim.sum() >= _LEAST_SHARE * varying.sum() else None

"""Fill the holes of one block, from coarse to fine."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from .biharmonic import fill_smoothly
from .pyramid import Spacing, coarser, doubled, halved
from .steering import Units, canvas_of, steer, step

#: Pixels farther than this from a known one start from the next coarser level.
DEPTH = 4

#: At each level the tensor is computed ROUNDS times, and used for STEPS steps of this length.
ROUNDS, STEPS, TAU = 5, 8, 0.25
RHO, FLOOR = 2.5, 0.01


def fill(image: np.ndarray, holes: np.ndarray, spacing: Spacing, poll: Callable[[], object]) -> np.ndarray:
    """`(channel, *shape)` in float64, with its holes and non-finite pixels filled.

    The fill stays within the range of the known pixels. A channel that has none becomes NaN.
    """
    known = ~holes & np.isfinite(image)
    units, result = Units.of(image, known), np.full(image.shape, np.nan)
    usable = known.reshape(len(known), -1).any(axis=1)
    if usable.any():
        result[usable] = _level(units.remove(image, known, 0)[usable], ~known[usable], spacing, poll)
    result = units.restore(result)
    for k in np.flatnonzero(usable):
        values = image[k][known[k]]
        np.clip(result[k], values.min(), values.max(), out=result[k])
    return result


def _level(image: np.ndarray, holes: np.ndarray, spacing: Spacing, poll: Callable[[], object]) -> np.ndarray:
    """A smooth fill of the holes' rims and a coarser fill of their depths, then the PDE in both."""
    finest = min((h for h, size in zip(spacing, image.shape[1:], strict=True) if size > 1), default=1)
    spacing = tuple(max(h / finest, 1) for h in spacing)
    deep = minimum_filter(holes, (1, *(2 * int(DEPTH / h) + 1 for h in spacing)))
    if deep.any():
        axes, wider = coarser(image.shape, spacing)
        coarse = _level(*_halved_image(image, holes, axes), wider, poll)
        np.copyto(image, doubled(coarse, axes, image.shape), where=holes)
    fill_smoothly(image, holes & ~deep, spacing, poll)
    return _continue_edges(image, holes, spacing, poll)


def _halved_image(image: np.ndarray, holes: np.ndarray, axes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a partly known cell is off centre, so it only counts where no full cell is near."""
    counts = halved((~holes).astype(np.float32), axes)
    full = counts == 2 ** len(axes)
    known = full | (counts > 0) & ~maximum_filter(full, (1, *[3] * (image.ndim - 1)))
    return halved(np.where(holes, 0, image), axes) / np.maximum(counts, 1), ~known


def _continue_edges(
    image: np.ndarray, holes: np.ndarray, spacing: Spacing, poll: Callable[[], object]
) -> np.ndarray:
    canvas, known = canvas_of(image, spacing), ~holes
    for _ in range(ROUNDS):
        steer(canvas, RHO, FLOOR)
        for _ in range(STEPS):
            poll()
            step(canvas, TAU)
            np.copyto(canvas.pixels, image, where=known)
            canvas.touch()
    return canvas.pixels

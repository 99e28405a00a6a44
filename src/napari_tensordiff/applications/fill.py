"""Fill the holes of one block, from coarse to fine."""

import math

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from ..solver.operation import Poll
from ..solver.pde.units import Units
from .biharmonic import fill_smoothly
from .halving import Spacing, coarser, doubled, halved
from .steering import canvas_of, padded_pixels, steer, step

#: Pixels farther than this from a known one start from the next coarser level.
DEPTH = 3

#: At each level the tensor is computed ROUNDS times, and each time used for STEPS steps of length TAU.
#: RHO is its window, in pixels of the level. A volume has more neighbours, and needs less of both.
ROUNDS, TAU = 5, 0.25
STEPS, RHO = {2: 12, 3: 3}, {2: 2.25, 3: 1.5}

#: How far the copy of the holes is shifted, and the weight of the presumption that the PDE is better.
SHIFT, PRIOR = 7, 0.1

#: The measured memory of the biharmonic fill for each unknown pixel, by dimensions.
_MATRIX_BYTES = {2: 700, 3: 1100}


def fill(image: np.ndarray, holes: np.ndarray, spacing: Spacing, poll: Poll) -> np.ndarray:
    """Return `(channel, *shape)` in float64, with its holes and non-finite pixels filled.

    The fill stays within the range of the known pixels. A channel that has none becomes NaN.
    """
    known = ~holes & np.isfinite(image)
    units, result = Units.of(image, known), np.full(image.shape, np.nan)
    usable = known.reshape(len(known), -1).any(axis=1)
    if usable.any():
        values = units.remove(image, known, 0)[usable]
        result[usable] = _cross_validated(values, ~known[usable], _relative(spacing, image.shape), poll)
    result = units.restore(result)
    for k in np.flatnonzero(usable):
        values = image[k][known[k]]
        np.clip(result[k], values.min(), values.max(), out=result[k])
    return result


def scratch_bytes(channels: int, shape: tuple[int, ...], holes: int) -> int:
    """The most memory that `fill` needs if so many pixels lie in holes, and as many in their shifted copy."""
    unknowns = min(2 * holes, math.prod(shape))
    return padded_pixels(shape) * (24 + 48 * channels) + unknowns * _MATRIX_BYTES[len(shape)]


def _cross_validated(image: np.ndarray, holes: np.ndarray, spacing: Spacing, poll: Poll) -> np.ndarray:
    """The smooth fill, moved towards the PDE's as far as that helps in a shifted copy of thin holes.

    The PDE wins on edges, and loses on images that are blurred at the scale of the holes.
    """
    smooth, steered = _fills(image, holes, spacing, poll)
    shifts = [max(round(SHIFT * (1 + k / 3) / h), 3) for k, h in enumerate(spacing)]
    decoys = np.roll(holes, shifts, tuple(range(1, holes.ndim))) & ~holes
    hidden = holes | decoys
    wide = np.count_nonzero(_deep(holes, spacing)) > np.count_nonzero(holes) / 4
    if wide or hidden.reshape(len(hidden), -1).all(axis=1).any():
        return steered
    start, end = (each[decoys].astype(np.float64) for each in _fills(image, hidden, spacing, poll))
    prior = PRIOR * np.square(steered - smooth, dtype=np.float64).sum() + 1
    share = (np.sum((image[decoys] - start) * (end - start)) + prior) / (np.sum((end - start) ** 2) + prior)
    return smooth + np.clip(share, 0, 1) * (steered - smooth)


def _fills(
    image: np.ndarray, holes: np.ndarray, spacing: Spacing, poll: Poll
) -> tuple[np.ndarray, np.ndarray]:
    """A smooth fill of the holes' rims around a coarser fill of their depths; then the PDE's result."""
    image, deep = np.where(holes, 0, image), _deep(holes, spacing)
    if deep.any():
        axes, wider = coarser(image.shape, spacing)
        small, small_holes = _halved_image(image, holes, axes)
        _, coarse = _fills(small, small_holes, _relative(wider, small.shape), poll)
        np.copyto(image, doubled(coarse, axes, image.shape), where=holes)
    fill_smoothly(image, holes & ~deep, spacing, poll)
    return image, _continue_edges(image, holes, spacing, poll)


def _relative(spacing: Spacing, shape: tuple[int, ...]) -> Spacing:
    """Express the spacing in pixels of the finest axis that has more than one."""
    finest = min((h for h, size in zip(spacing, shape[1:], strict=True) if size > 1), default=1)
    return tuple(max(h / finest, 1) for h in spacing)


def _deep(holes: np.ndarray, spacing: Spacing) -> np.ndarray:
    return minimum_filter(holes, (1, *(2 * int(DEPTH / h) + 1 for h in spacing)))


def _halved_image(image: np.ndarray, holes: np.ndarray, axes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Halve an image and its holes along some axes.

    The mean of a partly known cell is off centre, so it only counts where no full cell is near.
    """
    counts = halved((~holes).astype(np.float32), axes)
    full = counts == 2 ** len(axes)
    known = full | (counts > 0) & ~maximum_filter(full, (1, *[3] * (image.ndim - 1)))
    return halved(image, axes) / np.maximum(counts, 1), ~known


def _continue_edges(image: np.ndarray, holes: np.ndarray, spacing: Spacing, poll: Poll) -> np.ndarray:
    canvas, known = canvas_of(image, spacing), ~holes
    for _ in range(ROUNDS):
        steer(canvas, RHO[len(spacing)])
        for _ in range(STEPS[len(spacing)]):
            poll()
            step(canvas, TAU)
            np.copyto(canvas.pixels, image, where=known)
            canvas.touch()
    return canvas.pixels

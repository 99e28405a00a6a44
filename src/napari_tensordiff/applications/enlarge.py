"""Magnify one block: interpolate, smooth along the edges, and return to the given pixels."""

import math
from itertools import product

import numpy as np
from scipy.ndimage import spline_filter1d

from ..solver.operation import Poll
from ..solver.pde.step_sizes import equal_steps, stable_step
from ..solver.pde.units import Units
from .fill import fill, scratch_bytes as fill_bytes
from .steering import canvas_of, padded_pixels, steer, step

#: How often the tensor is computed; then the time and the window of each round, in units
#: of the narrowest gap between given pixels.
ROUNDS, TIME, RHO = 4, 0.3, 0.9

#: How many such gaps a pixel's influence reaches.
REACH = 8

#: The work for each pixel of the result grows with the square of the gap.
MAX_FACTOR = 16


def narrowest_gap(factors: tuple[int, ...], spacing: tuple[float, ...]) -> float:
    """The distance between given pixels along the finest magnified axis; `spacing` is the result's."""
    return min((min(f * h, MAX_FACTOR) for f, h in zip(factors, spacing, strict=True) if f > 1), default=0)


def enlarge(
    image: np.ndarray, factors: tuple[int, ...], spacing: tuple[float, ...], poll: Poll
) -> np.ndarray:
    """`(channel, *shape)` magnified, in float64. Pixels nearest to a non-finite one take its value."""
    known = np.isfinite(image)
    if known.all():
        return _enlarge_finite(image, factors, spacing, poll)
    coarse = tuple(f * h for f, h in zip(factors, spacing, strict=True))
    filled = np.where(known, image, np.nan_to_num(fill(image, ~known, coarse, poll)))
    for axis, f in enumerate(factors, 1):
        nearest = (np.arange(image.shape[axis] * f) + (f - 1) // 2) // f
        image = image.take(nearest, axis, mode="clip")
    return np.where(np.isfinite(image), _enlarge_finite(filled, factors, spacing, poll), image)


def scratch_bytes(channels: int, shape: tuple[int, ...], factors: tuple[int, ...]) -> int:
    """The most memory that `enlarge` needs for a result of this shape, if it has to fill holes first."""
    given = tuple(math.ceil(side / f) for side, f in zip(shape, factors, strict=True))
    return max(
        padded_pixels(shape) * (32 * channels + 8 * len(shape)), fill_bytes(channels, given, math.prod(given))
    )


def _enlarge_finite(
    image: np.ndarray, factors: tuple[int, ...], spacing: tuple[float, ...], poll: Poll
) -> np.ndarray:
    known = np.ones(image.shape, bool)
    units, gap = Units.of(image, known), narrowest_gap(factors, spacing)
    given, places = units.remove(image, known, 0), (slice(None), *(slice(None, None, f) for f in factors))
    canvas = canvas_of(_interpolated(given, factors, cubic=True), spacing)
    steps = equal_steps(TIME * gap**2, stable_step("differences", 1, spacing))
    for turn in range(ROUNDS):
        steer(canvas, RHO * gap)
        for done, tau in enumerate(steps):
            poll((turn + done / len(steps)) / ROUNDS)
            step(canvas, tau)
        # Holding only the given pixels would leave a dot at each, and a cubic correction would bring the
        # staircase back.
        canvas.pixels[...] += _interpolated(given - canvas.pixels[places], factors, cubic=False)
        canvas.touch()
    return units.restore(canvas.pixels)


def _interpolated(values: np.ndarray, factors: tuple[int, ...], cubic: bool) -> np.ndarray:
    """The cubic or linear spline through the values, which land on every f-th pixel."""
    for axis, f in reversed(list(enumerate(factors, 1))):
        if f == 1:
            continue
        if cubic:
            values = spline_filter1d(values, axis=axis, mode="reflect", output=np.float32)
        before, count = (slice(None),) * axis, values.shape[axis]
        knots = np.pad(values, [(1, 2) if k == axis else (0, 0) for k in range(values.ndim)], "symmetric")
        values = np.zeros((*values.shape[:axis], count * f, *values.shape[axis + 1 :]), np.float32)
        for phase, k in product(range(f), range(4)):
            if weight := _basis(abs(phase / f + 1 - k), cubic):
                values[*before, phase::f] += weight * knots[*before, k : k + count]
    return values


def _basis(x: float, cubic: bool) -> float:
    near = max(1 - x, 0)
    return (max(2 - x, 0) ** 3 - 4 * near**3) / 6 if cubic else near

"""Magnify one block: interpolate, smooth along the edges, and return to the given pixels."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import spline_filter1d

from .fill import fill
from .steering import Units, canvas_of, steer, step
from .steps import equal_steps, stable_step

#: The time and the tensor's window, in units of the widest gap between given pixels.
ROUNDS, TIME, RHO, FLOOR = 3, 0.15, 0.75, 0.01

#: How many such gaps a pixel's influence reaches.
REACH = 7


def widest_gap(factors: tuple[int, ...], spacing: tuple[float, ...]) -> float:
    """The largest distance between given pixels along a magnified axis; `spacing` is the result's."""
    return max((f * h for f, h in zip(factors, spacing, strict=True) if f > 1), default=0)


def enlarge(
    image: np.ndarray, factors: tuple[int, ...], spacing: tuple[float, ...], poll: Callable[[], object]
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


def _enlarge_finite(
    image: np.ndarray, factors: tuple[int, ...], spacing: tuple[float, ...], poll: Callable[[], object]
) -> np.ndarray:
    known = np.ones(image.shape, bool)
    units, gap = Units.of(image, known), widest_gap(factors, spacing)
    given, places = units.remove(image, known, 0), (slice(None), *(slice(None, None, f) for f in factors))
    canvas = canvas_of(_interpolated(given, factors), spacing)
    for _ in range(ROUNDS):
        steer(canvas, RHO * gap, FLOOR)
        for tau in equal_steps(TIME * gap**2, stable_step("differences", 1, spacing)):
            poll()
            step(canvas, tau)
        # Holding only the given pixels would leave a dot at each; a smooth correction does not.
        canvas.pixels[...] += _interpolated(given - canvas.pixels[places], factors)
        canvas.touch()
    return units.restore(canvas.pixels)


def _interpolated(values: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """The cubic spline through the values, which land on every f-th pixel."""
    for axis, f in reversed(list(enumerate(factors, 1))):
        if f > 1:
            knots = spline_filter1d(values, axis=axis, mode="reflect", output=np.float32).swapaxes(0, axis)
            count = len(knots)
            knots = np.pad(knots, [(1, 2)] + [(0, 0)] * (knots.ndim - 1), "symmetric")
            fine = np.empty((count * f, *knots.shape[1:]), np.float32)
            for phase in range(f):
                fine[phase::f] = sum(_spline(phase / f + 1 - k) * knots[k : k + count] for k in range(4))
            values = fine.swapaxes(0, axis)
    return values


def _spline(x: float) -> float:
    return (max(2 - abs(x), 0) ** 3 - 4 * max(1 - abs(x), 0) ** 3) / 6

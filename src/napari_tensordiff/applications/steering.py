"""The trace PDE with a tensor that follows an image's edges, or with one that is given."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ..kernels.smoothing import COMPONENTS
from ..solver.canvas import Canvas
from ..solver.step_sizes import equal_steps, stable_step

#: The kernels see values up to this size, in the middle of float32's range.
_RANGE = 2.0**24


class Units(NamedTuple):
    """Maps an image to the same numbers whatever its units of intensity."""

    centre: np.ndarray
    unit: float

    @classmethod
    def of(cls, image: np.ndarray, known: np.ndarray) -> Self:
        values = [channel[where].astype(np.float64) for channel, where in zip(image, known, strict=True)]
        centres = [np.median(each[:: each.size // 1000 + 1]) if each.size else 0.0 for each in values]
        span = max(np.abs(each - centre).max(initial=0) for each, centre in zip(values, centres, strict=True))
        return cls(np.reshape(centres, (-1, *[1] * (image.ndim - 1))), span / _RANGE or 1.0)

    def remove(self, image: np.ndarray, known: np.ndarray, elsewhere: float) -> np.ndarray:
        out = np.full(image.shape, elsewhere, np.float32)
        np.copyto(out, (np.where(known, image, self.centre) - self.centre) / self.unit, where=known)
        return out

    def restore(self, values: np.ndarray) -> np.ndarray:
        return values * np.float64(self.unit) + self.centre


def canvas_of(image: np.ndarray, spacing: tuple[float, ...]) -> Canvas:
    canvas = Canvas(len(image), image.shape[1:], spacing)
    canvas.pixels[...] = image
    canvas.touch()
    return canvas


def along_edges(value: Any, spectrum: Any) -> Any:
    """1 along the structure, and across it a squared ratio of eigenvalues, in which units cancel.

    Eigenvalues below 1 % of the largest count as equal, so that a sheet is smoothed in both its directions.
    """
    least = spectrum[-1] + np.float32(0.01) * spectrum[0] + np.float32(1e-10)
    ratio = least / (value - spectrum[-1] + least)
    return ratio * ratio


def steer(canvas: Canvas, rho: float) -> None:
    """Set the canvas's tensor to follow the edges of its image."""
    gains = np.array([[1, 0, 0, 0]] * len(canvas.block), np.float32)
    canvas.sweep(canvas.block, gains, along_edges, (), rho)


def step(canvas: Canvas, tau: float, gaussian: bool = False) -> None:
    canvas.trace_steps(np.full((len(canvas.block), 1), tau, np.float32), gaussian)


def smooth_along(
    image: np.ndarray,
    tensors: np.ndarray,
    time: float,
    spacing: tuple[float, ...],
    scheme: str,
    poll: Callable[[], object],
) -> np.ndarray:
    """∂u/∂t = trace(T H) for `(channel, *shape)`. `tensors` is `(*shape, d, d)`, with eigenvalues up to 1."""
    known = np.isfinite(image)
    units = Units.of(image, known)
    canvas = canvas_of(units.remove(image, known, np.nan), spacing)
    for (i, j), component in zip(COMPONENTS[len(spacing)], canvas.components(), strict=True):
        component[...] = tensors[..., i, j] / (spacing[i] * spacing[j])
    for tau in equal_steps(time, stable_step(scheme, 1, spacing)):
        poll()
        step(canvas, tau, scheme == "gaussian")
    return np.where(known & (time > 0), units.restore(canvas.pixels), image)

"""The trace PDE with a tensor that follows an image's edges, or with one that is given."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.pde.smoothing import COMPONENTS
from ..kernels.simd import whole_vectors
from ..solver.operation import Poll
from ..solver.pde.canvas import Canvas
from ..solver.pde.step_sizes import equal_steps, stable_step
from ..solver.pde.units import Units


def padded_pixels(shape: Sequence[int]) -> int:
    """The pixels that a canvas holds for each channel of an image of this shape."""
    return math.prod(side + 2 for side in shape[:-1]) * (whole_vectors(shape[-1]) + 48)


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
    poll: Poll,
) -> np.ndarray:
    """∂u/∂t = trace(T H) for `(channel, *shape)`. `tensors` is `(*shape, d, d)`, with eigenvalues up to 1."""
    known = np.isfinite(image)
    units = Units.of(image, known)
    canvas = canvas_of(units.remove(image, known, np.nan), spacing)
    for (i, j), component in zip(COMPONENTS[len(spacing)], canvas.components(), strict=True):
        component[...] = tensors[..., i, j] / (spacing[i] * spacing[j])
    steps = equal_steps(time, stable_step(scheme, 1, spacing))
    for done, tau in enumerate(steps):
        poll(done / len(steps))
        step(canvas, tau, scheme == "gaussian")
    return np.where(known & (time > 0), units.restore(canvas.pixels), image)

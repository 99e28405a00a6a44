"""The structure tensor of one block, and its energy."""

from typing import Any

import numpy as np
from scipy.ndimage import correlate1d

from ...kernels.pde.block import CHECKERBOARD
from ...kernels.pde.smoothing import COMPONENTS, taps, widths
from ...models import Model
from .canvas import Canvas
from .units import Units


def _unchanged(value: Any, spectrum: Any) -> Any:
    return value


def pixel_tensors(image: np.ndarray, rho: float, spacing: tuple[float, ...]) -> list[list[np.ndarray]]:
    """Return the structure tensor's entries J[i][j] at the pixels of an image `(channel, *shape)`."""
    canvas, ndim = Canvas(len(image), image.shape[1:], spacing), len(spacing)
    finite = np.isfinite(image)
    units = Units.of(image, finite)
    canvas.pixels[...] = units.remove(image, finite, np.nan)
    canvas.touch()
    canvas.sweep(canvas.block, np.array([[1, 0, 0, 0]] * len(image), np.float32), _unchanged, (), rho)
    entries = {
        pair: component * np.float64(units.unit**2 * spacing[pair[0]] * spacing[pair[1]])
        for pair, component in zip(COMPONENTS[ndim], canvas.components(), strict=True)
    }
    return [[entries[min(i, j), max(i, j)] for j in range(ndim)] for i in range(ndim)]


def energy_density(image: np.ndarray, model: Model, spacing: tuple[float, ...]) -> np.ndarray:
    """Each pixel's share of the energy: the mean of ψ over the cells around it.

    It is computed in float64, because energies are compared by small differences.
    """
    ndim, windows = len(spacing), [taps(width) for width in widths(model.rho, spacing)]
    margins = [len(window) // 2 for window in windows]
    padded = np.pad(image.astype(np.float64), [(0, 0), *((m + 1, m + 1) for m in margins)], "symmetric")
    padded[~np.isfinite(padded)] = np.nan
    edges = [np.nan_to_num(np.diff(padded, axis=k + 1)) / (spacing[k] * model.scale) for k in range(ndim)]

    def at_cells(values: np.ndarray, axis: int) -> np.ndarray:
        return _midpoints(values, [k + 1 for k in range(ndim) if k != axis])

    gradient = [at_cells(edge, k) for k, edge in enumerate(edges)]
    tensor = np.empty((*(size + 1 for size in image.shape[1:]), ndim, ndim))
    for i, j in COMPONENTS[ndim]:
        entry = gradient[i] * gradient[j]
        if i == j:
            entry = (1 - CHECKERBOARD) * entry + CHECKERBOARD * at_cells(edges[i] ** 2, i)
        entry = entry.sum(axis=0)
        for k, window in enumerate(windows):
            entry = correlate1d(entry, window, axis=k)
        inside = tuple(slice(m, size - m) for m, size in zip(margins, entry.shape, strict=True))
        tensor[..., i, j] = tensor[..., j, i] = entry[inside]
    spectrum = np.moveaxis(np.maximum(np.linalg.eigvalsh(tensor), 0)[..., ::-1], -1, 0)
    return _midpoints(model.potential(spectrum), list(range(ndim))) * model.scale ** (2 - model.degree)


def _midpoints(values: np.ndarray, axes: list[int]) -> np.ndarray:
    for axis in axes:
        values = np.moveaxis(values, axis, 0)
        values = np.moveaxis((values[1:] + values[:-1]) / 2, 0, axis)
    return values

"""Smoothing along a given tensor field, and pictures of vector fields."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..applications import steering
from ..applications.fields import eigenvalue_bound, finite, lengths, white_noise
from ..backend.job import result_dtype
from ..backend.layout import Layout
from ..backend.patches import Patch, assemble, converted, unstacked
from ..backend.threads import Progress, in_parallel, worker_count
from ..backend.tiles import tiles
from ..io.regions import Region, grown, within
from ..models import TracePDE
from ..models.base import checked_number
from ..solver.diffusion import MAX_STEPS
from ..solver.step_sizes import stable_step
from .arrays import as_input
from .diffuse import published_layout
from .masks_and_fields import aligned

Poll = Callable[[], None]


class _Run(NamedTuple):
    """A trace PDE with a given tensor."""

    layout: Layout
    scheme: str
    time: float
    bound: float  #: of the tensor's eigenvalues

    def tiles(self, workers: int | None) -> list[tuple[Region, Region]]:
        """Each tile with its window."""
        layout, duration = self.layout, self.time * self.bound
        if duration > MAX_STEPS * stable_step(self.scheme, 1, layout.spacing):
            raise ValueError(f"time={self.time:g} needs more than {MAX_STEPS:,} steps; shorten it")
        along = dict(zip(layout.spatial, 6 * math.sqrt(duration) / np.array(layout.spacing), strict=True))
        halo = [math.ceil(along[k]) + 5 if k in along else 0 for k in range(len(layout.shape))]
        plan = tiles(layout, layout.whole, halo, worker_count(workers))
        return [(tile, grown(tile, halo, layout.shape)) for tile in plan]

    def smooth(self, image: np.ndarray, unit_tensors: np.ndarray, poll: Poll) -> np.ndarray:
        duration = self.time * self.bound
        return steering.smooth_along(image, unit_tensors, duration, self.layout.spacing, self.scheme, poll)


def smooth_along(
    image: Any,
    tensors: Any,
    time: float,
    *,
    scheme: str = "differences",
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    dtype: Any = None,
    channel_axis: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Let an image evolve under ∂u/∂t = trace(T H) with a given T (Tschumperlé and Deriche, 2002, eq. 7).

    For a constant T that is the convolution with a Gaussian of covariance 2 T t.

    Parameters
    ----------
    image
        As for `denoise`.
    tensors
        One symmetric, positive semi-definite 2×2 or 3×3 matrix, or one for each pixel in the layout of
        `structure_tensor`. Smoothing is strongest along the largest eigenvalue's vector, which for a
        structure tensor itself is across the edge. A matrix with NaN or Inf counts as zero. A lazy field
        is read once during the call, for the time step.
    time
        On the grid of the finest axis. The work grows with time × the largest eigenvalue.
    scheme
        "differences", or "gaussian", which never overshoots but follows a narrow T less exactly.
    axes, spacing, temporal, dtype, channel_axis, workers, progress
        As for `denoise`.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        It is lazy if the image or the field is.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> stripes = np.indices((16, 16))[0] % 2
    >>> bool(np.allclose(td.smooth_along(stripes, [[0, 0], [0, 1]], time=10), stripes))
    True
    """
    pixels, layout = published_layout(image, axes, spacing, temporal, False, channel_axis)
    time, scheme = checked_number("time", time), TracePDE(scheme=scheme).scheme
    result_type, matrix = result_dtype(dtype, pixels.dtype), (len(layout.spatial),) * 2
    field, entries = as_input(tensors, name="tensors").pixels, (slice(0, matrix[0]),) * 2
    if tuple(field.shape) == matrix:
        field = np.asarray(field).reshape((1,) * len(layout.shape) + matrix)
    else:
        field = aligned(field, layout, "tensors", matrix)
    if any(field.shape[k] > 1 for k in layout.coupled):
        raise ValueError("tensors must not have the axis S: the colours of a pixel share one tensor")

    def part(region: Region) -> Region:
        return (*(s if n > 1 else slice(0, 1) for s, n in zip(region, field.shape, strict=False)), *entries)

    own = Layout(field.shape[:-2], layout.axes, layout.spatial, layout.coupled, layout.spacing)
    run = _Run(layout, scheme, time, _largest(eigenvalue_bound, field, own, part, workers))
    patches = [
        Patch(tile, (window, part(window)), partial(_smooth_tile, run, tile, window, result_type))
        for tile, window in run.tiles(workers)
    ]
    return assemble(patches, [pixels, field], layout.shape, result_type, workers, progress)


def _largest(
    measure: Callable[[np.ndarray], float],
    field: Any,
    layout: Layout,
    part: Callable[[Region], Region],
    workers: int | None,
) -> float:
    """The largest measure of any part of a field."""
    plan = tiles(layout, layout.whole, [0] * len(layout.shape))
    return max(in_parallel(lambda t, _: measure(np.asarray(field[part(t)])), plan, worker_count(workers)))


def _smooth_tile(
    run: _Run, tile: Region, window: Region, dtype: np.dtype, poll: Poll, data: np.ndarray, field: np.ndarray
) -> np.ndarray:
    layout, ndim = run.layout, len(run.layout.spatial)
    field = np.moveaxis(field, layout.spatial, range(-ndim - 2, -2))
    tensors = finite(field.reshape(field.shape[-ndim - 2 :]), (-2, -1)) / (run.bound or 1)
    result = unstacked(layout, run.smooth(layout.stacked(data), tensors, poll), window)
    return converted(result[within(tile, window)], dtype)


def visualize_flow(
    field: Any,
    *,
    seed: int = 0,
    time: float | Sequence[float] = 40.0,
    normalize: bool = False,
    spacing: Sequence[float] | None = None,
    scheme: str = "differences",
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Draw a vector field F as streaks, by smoothing noise along it.

    The noise follows ∂u/∂t = trace(F Fᵀ H) / |F| (Tschumperlé and Deriche, 2002, eq. 14). F is divided
    by its largest length, so its units do not matter, and the contrast that smoothing takes is restored.

    Parameters
    ----------
    field
        Of shape ``(2, Y, X)`` or ``(3, Z, Y, X)``, with the components in the order of the axes. NaN and
        Inf count as no flow. A lazy field is read once during the call, for its largest length.
    seed
        Chooses the noise.
    time
        The fastest streaks are about 3 √time pixels long. A sequence gives the scale space: a picture for
        each time, along a new first axis.
    normalize
        Draw the direction only, with streaks as long in slow regions as in fast ones.
    spacing
        One value for each axis. The components are lengths, not numbers of pixels.
    scheme, workers, progress
        As for `smooth_along`.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        Float32 from 0 to 1, of the shape of one component. It is lazy unless the field was a NumPy array.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> y, x = np.indices((64, 64)) - 31.5
    >>> td.visualize_flow(np.stack([x, -y]), time=[5, 20]).shape
    (2, 64, 64)
    """
    vectors, _, spacing = as_input(field, None, spacing, name="field")
    ndim, shape = len(vectors.shape) - 1, tuple(vectors.shape[1:])
    if ndim not in (2, 3) or vectors.shape[0] != ndim or 0 in shape:
        raise ValueError(f"field must have the shape (2, Y, X) or (3, Z, Y, X), not {tuple(vectors.shape)}")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}")
    times = [checked_number("time", each) for each in np.ravel(np.array(time, object))]
    if not times:
        raise ValueError("time must be a number or a sequence of at least one")
    layout, scheme = Layout.of(shape, "ZYX"[-ndim:], spacing), TracePDE(scheme=scheme).scheme

    def part(region: Region) -> Region:
        return (slice(0, ndim), *region)

    fastest = None if normalize else _largest(lambda v: lengths(v).max(), vectors, layout, part, workers)
    patches = [
        Patch(
            (slice(k, k + 1), *tile), (part(window),), partial(_draw_tile, run, tile, window, seed, fastest)
        )
        for k, run in enumerate(_Run(layout, scheme, each, 1.0) for each in times)
        for tile, window in run.tiles(workers)
    ]
    pictures = assemble(patches, [vectors], (len(times), *shape), np.dtype("f4"), workers, progress)
    return pictures if np.ndim(time) else pictures[0]


def _draw_tile(
    run: _Run, tile: Region, window: Region, seed: int, fastest: float | None, poll: Poll, vectors: np.ndarray
) -> np.ndarray:
    layout, speed = run.layout, lengths(vectors)
    directions = (finite(vectors, 0) / np.where(speed > 0, speed, 1))[list(layout.spatial)]
    directions = directions.reshape(len(directions), *(speed.shape[k] for k in layout.spatial))
    rate = layout.stacked(speed > 0 if fastest is None else speed / (fastest or 1))[0]
    tensors = np.einsum("i...,j...->...ij", (rate * directions).astype("f4"), directions.astype("f4"))
    streaks = run.smooth(layout.stacked(white_noise(window, layout.shape, seed)), tensors, poll)
    # A Gaussian of variance 2t along a line averages about √(8πt) pixels.
    streaks *= (1 + 8 * math.pi * run.time * rate) ** 0.25
    picture = unstacked(layout, np.clip(0.5 + 0.75 * streaks, 0, 1), window)
    return picture[within(tile, window)][None].astype(np.float32)

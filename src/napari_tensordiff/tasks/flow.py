"""Smoothing along a given tensor field, and pictures of vector fields."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..applications.fields import eigenvalue_bound, lengths
from ..applications.operands import largest
from ..applications.streaks import FlowPicture, Smoothing
from ..backend.dtypes import result_dtype
from ..backend.layout import Layout
from ..backend.threads import Progress, worker_count
from ..models import TracePDE
from ..models.base import checked_number
from ..solver.operation import Poll, never_stop
from .arrays import as_input, execute
from .diffuse import published_layout
from .masks_and_fields import aligned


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
    field = as_input(tensors, name="tensors").pixels
    if tuple(field.shape) == matrix:
        field = np.asarray(field).reshape((1,) * len(layout.shape) + matrix)
    else:
        field = aligned(field, layout, "tensors", matrix)
    if any(field.shape[k] > 1 for k in layout.coupled):
        raise ValueError("tensors must not have the axis S: the colours of a pixel share one tensor")
    bound = largest(eigenvalue_bound, field, (-2, -1), worker_count(workers), never_stop)
    job = Smoothing(layout, result_type, scheme, time, bound, tuple(field.shape[:-2]))
    if isinstance(pixels, np.ndarray) and not isinstance(field, np.ndarray):
        from ..backend.graph import lazy  # Dask takes a second to import

        return lazy(job, [pixels, field], worker_count(workers))
    return execute(job, pixels, workers, progress, [field])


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
    job = flow_job(vectors, seed, time, spacing, scheme)
    if not normalize:
        job = replace(job, fastest=fastest_speed(vectors, worker_count(workers), never_stop))
    return execute(job, vectors, workers, progress)


def flow_job(
    vectors: Any, seed: int, time: float | Sequence[float], spacing: Sequence[float] | None, scheme: str
) -> FlowPicture:
    """Make the job for `visualize_flow`. It normalizes the vectors until its top speed is set."""
    ndim, shape = len(vectors.shape) - 1, tuple(vectors.shape[1:])
    if ndim not in (2, 3) or vectors.shape[0] != ndim or 0 in shape:
        raise ValueError(f"field must have the shape (2, Y, X) or (3, Z, Y, X), not {tuple(vectors.shape)}")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}")
    times = [checked_number("time", each) for each in np.ravel(np.array(time, object))]
    if not times:
        raise ValueError("time must be a number or a sequence of at least one")
    lead = (len(times),) if np.ndim(time) else ()
    layout = Layout.of(lead + shape, "T" * len(lead) + "ZYX"[-ndim:], spacing)
    return FlowPicture(layout, np.dtype("f4"), TracePDE(scheme=scheme).scheme, tuple(times), int(seed), None)


def fastest_speed(vectors: Any, workers: int, poll: Poll) -> float:
    """The largest length in a field, which is read once."""
    return largest(lambda part: float(lengths(part).max()), vectors, (0,), workers, poll)

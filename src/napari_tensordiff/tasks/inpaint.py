"""Fill the holes of an image."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..applications.fill import fill
from ..applications.holes import Box, find_holes, read_mask
from ..backend.layout import Layout
from ..backend.patches import Patch, assemble, converted, unstacked
from ..backend.threads import Progress
from ..io.regions import within
from .arrays import as_input
from .diffuse import published_layout
from .masks_and_fields import aligned, exact_dtype


def inpaint(
    image: Any,
    mask: Any,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    couple_channels: bool = False,
    dtype: Any = None,
    channel_axis: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Fill the masked pixels by continuing the edges around them.

    The holes start from a biharmonic fill and then follow ∂u/∂t = trace(T H), with T along the edges
    (Tschumperlé and Deriche, 2002). Wide holes are filled from coarse to fine. For thin ones, a trial on
    known pixels nearby decides how much of the PDE's change to keep. Only the holes' surroundings are
    worked on, and the fill stays within their range. It invents no texture.

    Parameters
    ----------
    image
        As for `denoise`. What lies under the mask is ignored. NaN and Inf outside it stay, and are not used.
    mask
        True or non-zero where data are missing. It has the image's shape, from which the axes ``S``,
        ``C`` and ``T`` may be left out. A lazy mask is read during the call, to find the holes.
    temporal
        Fill a ``TYX`` sequence from the neighbouring frames as well.
    dtype
        Of the result. The default keeps the known pixels bit for bit: float32, or float64 for float64 and
        for integers of more than 16 bits. "same" does too, and is needed for integers beyond 2⁵³.
    axes, spacing, couple_channels, channel_axis, workers, progress
        As for `denoise`.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        It is lazy unless the image was a NumPy array, and does not depend on the chunks.

    Raises
    ------
    ValueError
        If the mask does not fit the image, or covers all of a frame or channel.

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> ramp = np.indices((32, 32)).sum(axis=0)
    >>> mask = np.zeros((32, 32), bool)
    >>> mask[14:18, 8:24] = True
    >>> bool(np.allclose(td.inpaint(np.where(mask, np.nan, ramp), mask), ramp, atol=0.1))
    True
    """
    pixels, layout = published_layout(image, axes, spacing, temporal, bool(couple_channels), channel_axis)
    result_type = exact_dtype(dtype, pixels.dtype)
    mask = np.broadcast_to(aligned(as_input(mask, name="mask").pixels, layout, "mask"), layout.shape)
    patches = [
        Patch(
            box.region,
            (box.window,),
            partial(_fill_box, layout, box, np.packbits(read_mask(mask, box.window)), result_type),
        )
        for region in layout.images(layout.whole)
        for box in find_holes(layout, mask, region)
    ]
    return assemble(patches, [pixels], layout.shape, result_type, workers, progress, sparse=True)


def _fill_box(
    layout: Layout, box: Box, bits: np.ndarray, dtype: np.dtype, poll: Callable[[], None], data: np.ndarray
) -> np.ndarray:
    holes = np.unpackbits(bits, count=data.size).view(bool).reshape(data.shape)
    filled = fill(layout.stacked(data), layout.stacked(holes), layout.spacing, poll)
    core = within(box.region, box.window)
    filled = converted(unstacked(layout, filled, box.window)[core], dtype)
    return np.where(holes[core], filled, converted(data[core], dtype))

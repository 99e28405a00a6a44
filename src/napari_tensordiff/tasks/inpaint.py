"""Fill the holes of an image."""

from collections.abc import Sequence
from typing import Any

from ..applications.inpainting import Inpainting
from ..backend.dtypes import exact_dtype
from ..backend.threads import Progress
from .arrays import as_input, execute
from .diffuse import published_layout
from .masks_and_fields import aligned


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
    mask = aligned(as_input(mask, name="mask").pixels, layout, "mask")
    job = Inpainting.of(layout, mask, result_type)
    return execute(job, pixels, workers, progress, [mask])

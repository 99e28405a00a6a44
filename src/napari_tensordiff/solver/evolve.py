"""Run a diffusion on one block in memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..kernels.simd import Floats, whole_vectors
from ..kernels.smoothing import COMPONENTS, radius
from .canvas import Canvas
from .colour import OPPONENT, mix
from .schemes import SCHEMES

if TYPE_CHECKING:
    from .diffusion import Diffusion, Stage

#: The kernels see a contrast of about this size, in the middle of float32's range.
_CONTRAST = 2.0**20

#: A value this many contrasts from the centre, such as a "no data" mark, is a hole: its square overflows.
_LARGEST = 1e9


def evolve(image: np.ndarray, diffusion: Diffusion, poll: Callable[[], object] = lambda: None) -> np.ndarray:
    """The image `(channel, *shape)` after the diffusion. `poll` is called between stages and may raise."""
    if not diffusion.stages:
        return image
    canvas = Canvas(len(image), image.shape[1:], diffusion.spacing)
    unit = 2.0 ** round(math.log2(diffusion.model.scale)) / _CONTRAST  # a power of two loses no digit
    canvas.holes = _load(image, diffusion, unit, canvas)
    original = canvas.pixels.copy() if diffusion.fidelity.weight else None
    for stage in diffusion.stages:
        poll()
        guide = canvas.blurred(stage.blur, diffusion.blur_passes(stage))
        SCHEMES[diffusion.model.form](canvas, guide, _gains(diffusion, stage, unit), diffusion, stage)
        if original is not None:
            time = stage.duration * diffusion.model.scale**diffusion.model.degree
            canvas.pixels[...] = original + diffusion.fidelity.shrunk(canvas.pixels - original, time, unit)
            canvas.touch()
    return _unload(canvas.pixels, diffusion, unit, image, canvas.holes)


def _gains(diffusion: Diffusion, stage: Stage, unit: float) -> Floats:
    rows = [
        (
            c.gain * (unit / stage.contrast) ** 2,
            c.slope * unit,
            c.slope * (diffusion.channels[c.source].centre - c.offset),
            c.source,
        )
        for c in diffusion.channels
    ]
    return np.array(rows, np.float32)


def _centres(diffusion: Diffusion) -> np.ndarray:
    """The channels' centres in the image's own colours, shaped to broadcast over it."""
    centres = np.array([channel.centre for channel in diffusion.channels])
    if diffusion.opponent:
        centres[:3] = (OPPONENT * centres[:3, None]).sum(axis=0)
    return centres.reshape(-1, *(1,) * len(diffusion.spacing))


def _load(image: np.ndarray, diffusion: Diffusion, unit: float, canvas: Canvas) -> bool:
    """Fill the canvas, and say whether the image has holes."""
    pixels, centres, largest = canvas.pixels, _centres(diffusion), _LARGEST * _CONTRAST
    with np.errstate(over="ignore", invalid="ignore"):
        if centres.any() or not 1e-30 < unit < 1e30:
            np.multiply(image - centres, 1 / unit, out=pixels, casting="unsafe")
        else:
            np.multiply(image, np.float32(1 / unit), out=pixels, dtype=np.float32, casting="unsafe")
    holes = not (-largest < canvas.block.min() and canvas.block.max() < largest)
    if holes:
        pixels[np.abs(pixels) >= largest] = np.nan
    if diffusion.opponent:
        mix(OPPONENT, pixels)
    canvas.touch()
    return holes


def _unload(pixels: Floats, diffusion: Diffusion, unit: float, image: np.ndarray, holes: bool) -> np.ndarray:
    if diffusion.opponent:
        mix(OPPONENT.T, pixels)
    centres = _centres(diffusion)
    if centres.any() or not 1e-30 < unit < 1e30:
        result = pixels * np.float64(unit) + centres
    else:
        result = np.multiply(pixels, unit, out=pixels)
    with np.errstate(over="ignore"):
        if holes:
            np.copyto(result, image, where=np.isnan(result), casting="unsafe")
        for k, channel in enumerate(diffusion.channels):
            if channel.speed == 0 and not (diffusion.opponent and k < 3):
                result[k] = image[k]
    return result


def scratch_bytes(shape: tuple[int, ...], diffusion: Diffusion) -> int:
    """An upper estimate of the memory that `evolve` needs for an image of this spatial shape."""
    plane = 4 * (whole_vectors(shape[-1]) + 48) * (shape[1] + 3 if len(shape) == 3 else 3)
    channels, components = len(diffusion.channels), len(COMPONENTS[len(shape)])
    stages = set(diffusion.stages)
    steps = max((diffusion.steps(stage).shape[1] for stage in stages), default=0)
    passes = max((diffusion.blur_passes(stage) for stage in stages), default=0)
    window = 4 * radius(max((stage.rho for stage in stages), default=0) / diffusion.spacing[0]) + 4
    # The block, the guide, and the largest of the passing copies: for colours, centres or more blur.
    blocks = channels * (
        2 + 2 * (diffusion.opponent or passes > 1 or any(c.centre for c in diffusion.channels))
    )
    field = {"divergence": 0, "laplace-beltrami": components + 1 + 3 * channels}.get(
        diffusion.model.form, components
    )
    return plane * ((shape[0] + 1) * (blocks + field) + components * (window + steps) + channels * steps)

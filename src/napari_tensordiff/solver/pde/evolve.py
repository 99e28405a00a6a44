"""Run a diffusion on one block in memory."""

import math
from collections.abc import Callable

import numpy as np

from ...kernels.pde.smoothing import COMPONENTS, radius
from ...kernels.simd import Floats, whole_vectors
from ..colour import OPPONENT, mix
from .canvas import Canvas
from .schedule import Schedule, Stage
from .schemes import SCHEMES

#: The kernels see a contrast of about this size, in the middle of float32's range.
_CONTRAST = 2.0**20

#: A value this many contrasts from the centre, such as a "no data" mark, is a hole: its square overflows.
_LARGEST = 1e9


def evolve(image: np.ndarray, schedule: Schedule, poll: Callable[[], object] = lambda: None) -> np.ndarray:
    """The image `(channel, *shape)` after the diffusion. `poll` is called between stages and may raise."""
    if not schedule.stages:
        return image
    canvas = Canvas(len(image), image.shape[1:], schedule.spacing)
    unit = 2.0 ** round(math.log2(schedule.model.scale)) / _CONTRAST  # a power of two loses no digit
    canvas.holes = _load(image, schedule, unit, canvas)
    original = canvas.pixels.copy() if schedule.fidelity.weight else None
    for stage in schedule.stages:
        poll()
        guide = canvas.blurred(stage.blur, schedule.blur_passes(stage))
        SCHEMES[schedule.model.form](canvas, guide, _gains(schedule, stage, unit), schedule, stage)
        if original is not None:
            time = stage.duration * schedule.model.scale**schedule.model.degree
            canvas.pixels[...] = original + schedule.fidelity.shrunk(canvas.pixels - original, time, unit)
            canvas.touch()
    return _unload(canvas.pixels, schedule, unit, image, canvas.holes)


def _gains(schedule: Schedule, stage: Stage, unit: float) -> Floats:
    """Return each channel's weight in the structure tensor, as rows (gain, slope, intercept, source)."""
    rows = [
        (
            c.gain * (unit / stage.contrast) ** 2,
            c.slope * unit,
            c.slope * (schedule.channels[c.source].centre - c.offset),
            c.source,
        )
        for c in schedule.channels
    ]
    return np.array(rows, np.float32)


def _centres(schedule: Schedule) -> np.ndarray:
    """The channels' centres in the image's own colours, shaped to broadcast over it."""
    centres = np.array([channel.centre for channel in schedule.channels])
    if schedule.opponent:
        centres[:3] = (OPPONENT * centres[:3, None]).sum(axis=0)
    return centres.reshape(-1, *(1,) * len(schedule.spacing))


def _load(image: np.ndarray, schedule: Schedule, unit: float, canvas: Canvas) -> bool:
    """Fill the canvas, and say whether the image has holes."""
    pixels, centres, largest = canvas.pixels, _centres(schedule), _LARGEST * _CONTRAST
    with np.errstate(over="ignore", invalid="ignore"):
        if centres.any() or not 1e-30 < unit < 1e30:
            np.multiply(image - centres, 1 / unit, out=pixels, casting="unsafe")
        else:
            np.multiply(image, np.float32(1 / unit), out=pixels, dtype=np.float32, casting="unsafe")
    holes = not (-largest < canvas.block.min() and canvas.block.max() < largest)
    if holes:
        pixels[np.abs(pixels) >= largest] = np.nan
    if schedule.opponent:
        mix(OPPONENT, pixels)
    canvas.touch()
    return holes


def _unload(pixels: Floats, schedule: Schedule, unit: float, image: np.ndarray, holes: bool) -> np.ndarray:
    """Convert the canvas back to the image's units and colours, and restore holes and fixed channels."""
    if schedule.opponent:
        mix(OPPONENT.T, pixels)
    centres = _centres(schedule)
    if centres.any() or not 1e-30 < unit < 1e30:
        result = pixels * np.float64(unit) + centres
    else:
        result = np.multiply(pixels, unit, out=pixels)
    with np.errstate(over="ignore"):
        if holes:
            np.copyto(result, image, where=np.isnan(result), casting="unsafe")
        for k, channel in enumerate(schedule.channels):
            if channel.speed == 0 and not (schedule.opponent and k < 3):
                result[k] = image[k]
    return result


def scratch_bytes(shape: tuple[int, ...], schedule: Schedule) -> int:
    """An upper estimate of the memory that `evolve` needs for an image of this spatial shape."""
    plane = 4 * (whole_vectors(shape[-1]) + 48) * (shape[1] + 3 if len(shape) == 3 else 3)
    channels, components = len(schedule.channels), len(COMPONENTS[len(shape)])
    stages = set(schedule.stages)
    steps = max((schedule.steps(stage).shape[1] for stage in stages), default=0)
    passes = max((schedule.blur_passes(stage) for stage in stages), default=0)
    window = 4 * radius(max((stage.rho for stage in stages), default=0) / schedule.spacing[0]) + 4
    # The block, the guide, and the largest of the passing copies: for colours, centres or more blur.
    blocks = channels * (
        2 + 2 * (schedule.opponent or passes > 1 or any(c.centre for c in schedule.channels))
    )
    field = {"divergence": 0, "laplace-beltrami": components + 1 + 3 * channels}.get(
        schedule.model.form, components
    )
    return plane * ((shape[0] + 1) * (blocks + field) + components * (window + steps) + channels * steps)

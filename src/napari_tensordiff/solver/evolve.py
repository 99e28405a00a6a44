"""Run a flow on one block in memory."""

import math
from collections.abc import Callable

import numpy as np

from ..kernels.simd import Floats, whole_vectors
from ..kernels.smoothing import COMPONENTS, radius
from .canvas import Canvas
from .colour import OPPONENT, mix
from .diffusion import Flow, Stage
from .schemes import SCHEMES

#: The kernels see a contrast of about this size, in the middle of float32's range.
_CONTRAST = 2.0**20

#: A value this many contrasts from the centre, such as a "no data" mark, is a hole: its square overflows.
_LARGEST = 1e9


def evolve(image: np.ndarray, flow: Flow, poll: Callable[[], object] = lambda: None) -> np.ndarray:
    """The image `(channel, *shape)` after the flow. `poll` is called between stages and may raise."""
    if not flow.stages:
        return image
    canvas = Canvas(len(image), image.shape[1:], flow.spacing)
    unit = 2.0 ** round(math.log2(flow.model.scale)) / _CONTRAST  # a power of two loses no digit
    canvas.holes = _load(image, flow, unit, canvas)
    original = canvas.pixels.copy() if flow.fidelity.weight else None
    for stage in flow.stages:
        poll()
        guide = canvas.blurred(stage.blur, flow.blur_passes(stage))
        SCHEMES[flow.model.form](canvas, guide, _gains(flow, stage, unit), flow, stage)
        if original is not None:
            time = stage.duration * flow.model.scale**flow.model.degree
            canvas.pixels[...] = original + flow.fidelity.shrunk(canvas.pixels - original, time, unit)
            canvas.touch()
    return _unload(canvas.pixels, flow, unit, image, canvas.holes)


def _gains(flow: Flow, stage: Stage, unit: float) -> Floats:
    rows = [
        (
            c.gain * (unit / stage.contrast) ** 2,
            c.slope * unit,
            c.slope * (flow.channels[c.source].centre - c.offset),
            c.source,
        )
        for c in flow.channels
    ]
    return np.array(rows, np.float32)


def _centres(flow: Flow) -> np.ndarray:
    """The channels' centres in the image's own colours, shaped to broadcast over it."""
    centres = np.array([channel.centre for channel in flow.channels])
    if flow.opponent:
        centres[:3] = (OPPONENT * centres[:3, None]).sum(axis=0)
    return centres.reshape(-1, *(1,) * len(flow.spacing))


def _load(image: np.ndarray, flow: Flow, unit: float, canvas: Canvas) -> bool:
    """Fill the canvas, and say whether the image has holes."""
    pixels, centres, largest = canvas.pixels, _centres(flow), _LARGEST * _CONTRAST
    with np.errstate(over="ignore", invalid="ignore"):
        if centres.any() or not 1e-30 < unit < 1e30:
            np.multiply(image - centres, 1 / unit, out=pixels, casting="unsafe")
        else:
            np.multiply(image, np.float32(1 / unit), out=pixels, dtype=np.float32, casting="unsafe")
    holes = not (-largest < canvas.block.min() and canvas.block.max() < largest)
    if holes:
        pixels[np.abs(pixels) >= largest] = np.nan
    if flow.opponent:
        mix(OPPONENT, pixels)
    canvas.touch()
    return holes


def _unload(pixels: Floats, flow: Flow, unit: float, image: np.ndarray, holes: bool) -> np.ndarray:
    if flow.opponent:
        mix(OPPONENT.T, pixels)
    centres = _centres(flow)
    if centres.any() or not 1e-30 < unit < 1e30:
        result = pixels * np.float64(unit) + centres
    else:
        result = np.multiply(pixels, unit, out=pixels)
    with np.errstate(over="ignore"):
        if holes:
            np.copyto(result, image, where=np.isnan(result), casting="unsafe")
        for k, channel in enumerate(flow.channels):
            if channel.speed == 0 and not (flow.opponent and k < 3):
                result[k] = image[k]
    return result


def scratch_bytes(shape: tuple[int, ...], flow: Flow) -> int:
    """An upper estimate of the memory that `evolve` needs for an image of this spatial shape."""
    plane = 4 * (whole_vectors(shape[-1]) + 48) * (shape[1] + 3 if len(shape) == 3 else 3)
    channels, components = len(flow.channels), len(COMPONENTS[len(shape)])
    stages = set(flow.stages)
    steps = max((flow.steps(stage).shape[1] for stage in stages), default=0)
    passes = max((flow.blur_passes(stage) for stage in stages), default=0)
    window = 4 * radius(max((stage.rho for stage in stages), default=0) / flow.spacing[0]) + 4
    # The block, the guide, and the largest of the passing copies: for colours, centres or more blur.
    blocks = channels * (2 + 2 * (flow.opponent or passes > 1 or any(c.centre for c in flow.channels)))
    field = {"divergence": 0, "laplace-beltrami": components + 1 + 3 * channels}.get(
        flow.model.form, components
    )
    return plane * ((shape[0] + 1) * (blocks + field) + components * (window + steps) + channels * steps)

"""Find the events that averaging took from a frame: flashes, moving wires, and whatever was misaligned.

Fitted stages denoise what was removed, plane by plane. Their last state says how much of it to give back.
"""

import math

import numpy as np

from ...kernels.motion.boxes import combine
from ...kernels.simd import Floats
from ...models.fitted import coefficients
from ...regions import region_of
from ..fitted.grid import Grid
from ..fitted.pyramid import Feed, Pyramid
from ..fitted.stage_weights import levels, stage_weights
from ..fitted.stages import Stages
from ..operation import never_stop
from ..plans import empty, padded
from .patches import interpolated, means, smoothed
from .perceptron import logarithms, logistic

_CELL = 1, 2, 2

#: It is added to what is denoised. Around 0, tiny changes would be slow subnormals.
CENTRE = 0.37


#: In a volume, what only a single plane shows counts half at this size, in deviations of the noise.
_FAINT = 0.3


def hints(result: Floats, first: Floats, deviation: Floats, left: Floats, first_left: Floats) -> Floats:
    """Compute the hidden state with which the search for events starts, as `(channel, z, cell y, cell x)`.

    `result` is the smoothed average and `first` the average after one stage. `deviation` is that of the raw
    noise, and the others are the shares of its variance that the two averages have left, for each cell.
    """
    half = means(result, _CELL)
    ahead = means(first, _CELL) - half
    out, wider = empty((6, *half.shape)), padded(half, [(0, 0), (1, 1), (1, 1)])
    np.subtract(wider[:, 2:, 1:-1], wider[:, :-2, 1:-1], out=out[0])
    np.subtract(wider[:, 1:-1, 2:], wider[:, 1:-1, :-2], out=out[1])
    # What lasts for more than a frame shows here with less noise.
    out[2], out[3] = 3 * smoothed(ahead, 0.8, deep=False), 6 * smoothed(ahead, 2.0, deep=False)
    out[:4] /= deviation[:, ::2, ::2].copy()
    np.square(out[:4], out=out[:4])
    out[2:4] /= first_left
    out[:4] += 0.05
    out[4], out[5] = left, first_left
    return np.multiply(logarithms(out), 0.25, out=out)


def events(removed: Floats, start: Floats, name: str, code: tuple[float, ...], deep: int = 1) -> Floats:
    """Return the part of what was `removed` that is not noise, as `(channel, z, y, x)` in its deviations.

    `start` is the stages' first hidden state, and `code` conditions their coefficients. All channels get one
    filter. Thin planes are first searched `deep` at a time, which shows fainter events and lets less noise
    through.
    """
    if deep == 1:
        return _in_planes(removed, start, name, code)
    known = np.nan_to_num(removed)
    slabs = _slabs(known, deep)
    # This is the root of their depth only for whole slabs and white noise.
    before, after = (each.mean(axis=(2, 3), keepdims=True) for each in (_slabs(abs(known), deep), abs(slabs)))
    factor = np.maximum(before / (after + 1e-6), 1)
    thick: np.ndarray = _in_planes(slabs * factor, _slabs(start, deep), name, code) / factor
    places = np.clip((np.arange(removed.shape[1]) + 0.5) / deep - 0.5, 0, thick.shape[1] - 1).tolist()
    thick = np.stack(
        [(1 - z % 1) * thick[:, int(z)] + z % 1 * thick[:, math.ceil(z)] for z in places], axis=1
    )
    thin: np.ndarray = _in_planes(removed - thick, start, name, code)
    energy = smoothed(np.mean(np.nan_to_num(thin) ** 2, axis=0), 1.0, deep=False) ** 2
    return thick + thin * energy / (energy + _FAINT**4)


def _slabs(values: Floats, deep: int) -> Floats:
    starts = range(0, values.shape[-3], deep)
    return np.stack([values[..., z : z + deep, :, :].mean(axis=-3) for z in starts], axis=-3)


def _in_planes(removed: Floats, start: Floats, name: str, code: tuple[float, ...]) -> Floats:
    grid, stored = Grid((2, 1, 2), levels(name, "sequence"), len(removed)), coefficients(name, "sequence")
    stages, (_, depth, height, width) = stage_weights(name, "sequence", code).by_stage(), removed.shape
    size = height, 1, width
    window = grid.window((0, 0, 0), size, size, region_of(size))
    found, gates = empty(removed.shape), empty(start.shape[1:])
    for z in range(depth):
        pyramid = Pyramid(grid, window, *(Feed.of(plane[:, None], 1.0, CENTRE) for plane in removed[:, z]))
        pyramid.set_even_noise()
        pyramid.clear_state()
        state = pyramid.by_level[0]["state"][: start.shape[2], 0, :, : start.shape[3]]
        state[:, : len(start)] = start[:, z].swapaxes(0, 1)
        [core] = Stages([pyramid], [stages], never_stop, state_is_set=True).finished()
        for k, plane in enumerate(removed[:, z]):
            np.add(plane, pyramid.change(core, 1.0, k)[:, 0], out=found[k, z])
        combine(state, stored["gate.weight"][0].astype(np.float32), gates[z])
        del pyramid, state
    gates += float(stored["gate.bias"][0])
    found *= interpolated(2 * logistic(gates), _CELL, found.shape[1:])
    return found

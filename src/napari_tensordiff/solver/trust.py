"""What decides how far a frame takes in an aligned neighbour: their differences at several scales."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.simd import Floats
from .patches import averaged_count, smoothed
from .perceptron import logarithms

FEATURES = 24

#: The windows, in patches, over which differences are pooled.
_NEAR, _FAR = 1.0, 2.5

#: The energies and the offset count in the far window up to these, so that a clear mismatch stays local.
_MOST = np.array([3, 4, 9, 3], np.float32).reshape(4, 1, 1, 1)


#: Differences below the second of these shares of their expected energy suggest a common noise, and below
#: the first they measure it. The noise's level is not known better than that.
_APART = 0.75, 0.88

#: It is measured on about this many patches.
_COMMON_PATCHES = 3000


class Grain(NamedTuple):
    """The variance of the noise that changes from frame to frame, over what a white one would have."""

    pixel: float = 1.0
    patch: float = 1.0  #: of a patch's mean


class Comparison(NamedTuple):
    """An aligned neighbour minus a frame, for one channel. All but `difference` are for each patch."""

    difference: Floats
    known: Floats  #: the share of the pixels that both have
    energy: Floats  #: the mean squared difference,
    halved: Floats  #: that at half resolution, and
    offset: Floats  #: the mean difference, in variances and deviations of a white noise
    share: Floats  #: the neighbour's noise, as a share of the frame's typical variance
    common: float  #: the correlation of the two noises


def common_noise(energy: Floats, halved: Floats, weights: Floats, grain: Grain) -> float:
    """The correlation of two frames' noises, if they clearly differ by less than those would explain.

    A repeated frame, a detector's lag and a fixed pattern do that. Resampling lowers the finest differences
    too, but hardly those at half resolution.
    """
    step = energy.size // _COMMON_PATCHES | 1
    energy, halved, weights = (each.ravel()[::step] for each in (energy, halved, weights))
    # Patches without any difference are clipped or masked, unless nearly all are like that.
    if (differing := weights * (energy > 0)).sum() > 0.05 * weights.sum():
        weights = differing
    if not weights.any():
        return 0.0
    scales = (energy, grain.pixel), (halved, math.sqrt(grain.pixel * grain.patch))
    apart = max(float(np.minimum(each / unit, 3) @ weights / weights.sum()) for each, unit in scales)
    apart *= 1 + 1 / math.sqrt(np.count_nonzero(weights))
    return (1 - apart) * min(max((_APART[1] - apart) / (_APART[1] - _APART[0]), 0), 1)


def _evidence(compared: Comparison, grain: Grain) -> tuple[Floats, Floats]:
    """Twelve numbers that are about 1 for noise alone, and the signed mean difference nearby."""
    out = np.empty((12, *compared.known.shape), np.float32)
    out[3] = compared.offset / math.sqrt(grain.patch)
    out[:3] = (
        compared.energy / grain.pixel,
        compared.halved / math.sqrt(grain.pixel * grain.patch),
        out[3] ** 2,
    )
    out[:3] += 1 - compared.known
    limited = np.minimum(np.maximum(out[:4], -_MOST), _MOST)
    out[4:8], out[8:] = smoothed(out[:4], _NEAR), smoothed(limited, _FAR)
    nearby = out[7] * math.sqrt(averaged_count(out.shape, _NEAR))
    out[3], out[7], out[11] = limited[1].mean(), nearby**2, out[11] ** 2 * averaged_count(out.shape, _FAR)
    return out, nearby


def features(
    sides: Sequence[Comparison],
    coarse: Floats,
    variance: Floats,
    share: Floats,
    level: float,
    stage: int,
    grain: Grain,
) -> Floats:
    """`(feature, side, z, y, x)` for the one or two neighbours of a frame's channel.

    `coarse` is the mean of each patch and `variance` that of its noise in a typical raw frame. `share` of
    that is left, where the raw frame had `level`.
    """
    out = np.empty((FEATURES, len(sides), *share.shape), np.float32)
    evidence = [_evidence(each, grain) for each in sides]
    detail = (coarse - smoothed(coarse, _NEAR)) ** 2 / (variance * level)
    # A brief event differs from both neighbours in the same way.
    out[16] = sum(nearby for _, nearby in evidence) ** 2 / len(sides)
    out[17], out[18] = 16 * smoothed(detail, _NEAR), 16 * smoothed(detail, _FAR)
    for k, compared in enumerate(sides):
        out[:12, k], out[12:16, k] = evidence[k][0], evidence[-1 - k][0][[5, 6, 7, 9]]
        out[19, k], out[20, k] = compared.share / share, compared.known
    out[:21] += 0.25
    out[21], out[22], out[23] = share / level, len(sides), 2**stage
    return logarithms(out)

"""What decides how far a frame takes in an aligned neighbour: their differences at several scales."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.motion import evidence
from ...kernels.simd import Floats
from .patches import averaged_count, rows, smoothed
from .perceptron import logarithms

FEATURES = 24

#: The windows, in patches, over which differences are pooled.
_NEAR, _FAR = 1.0, 2.5

#: Differences below the second of these shares of their expected energy suggest a common noise, and below
#: the first they measure it. The noise's level is not known better than that.
_APART = 0.75, 0.88

#: It is measured on about this many patches.
_COMMON_PATCHES = 3000

#: However much noise two frames have in common, they may differ by this share of it.
_LEAST_APART = 0.1


class Grain(NamedTuple):
    """The variance of the noise that changes from frame to frame, over what a white one would have."""

    pixel: float = 1.0
    patch: float = 1.0  #: of a patch's mean


class Comparison(NamedTuple):
    """An aligned neighbour minus a frame, for one channel. All but `difference` are for each patch."""

    difference: Floats
    #: The share of the pixels that both have; their mean difference, in deviations of a white noise; and
    #: their mean squared difference and that at half resolution, in its variances.
    sums: Floats
    share: Floats  #: the neighbour's noise, as a share of the frame's typical variance
    common: float  #: the correlation of the two noises

    @property
    def known(self) -> Floats:
        return self.sums[0]

    @property
    def apart(self) -> float:
        """The share of their noise by which the frames may differ and still match."""
        return max(1 - self.common, _LEAST_APART)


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


def _describe_side(compared: Comparison, grain: Grain, out: Floats) -> Floats:
    """Set twelve features. Returns the signed mean difference nearby."""
    plain, limited = np.empty((2, *compared.sums.shape), np.float32)
    pixel, patch = (compared.apart * each for each in grain)
    units = math.sqrt(patch), pixel, math.sqrt(pixel * patch)
    evidence.mismatches(rows(compared.sums), units, rows(plain), rows(limited))
    near, far = smoothed(plain, _NEAR), smoothed(limited, _FAR)
    counts = averaged_count(plain.shape, _NEAR), averaged_count(plain.shape, _FAR)
    evidence.describe_side(rows(plain), rows(near), rows(far), counts, float(limited[1].mean()), out)
    return near[3]


def features(
    sides: Sequence[Comparison],
    coarse: Floats,
    variance: Floats,
    share: Floats,
    level: float,
    stage: int,
    grain: Grain,
) -> Floats:
    """`(side, feature, z, y, x)` for the one or two neighbours of a frame's channel.

    `coarse` is the mean of each patch and `variance` that of its noise in a typical raw frame. `share` of
    that is left, where the raw frame had `level`.
    """
    out = np.empty((len(sides), FEATURES, share.size), np.float32)
    nearby = [_describe_side(compared, grain, own) for compared, own in zip(sides, out, strict=True)]

    def describe(values: Floats, target: Floats, factor: float = 1.0, squared: bool = False) -> None:
        evidence.describe(values.reshape(-1), factor, squared, target)

    # A brief event differs from both neighbours in the same way.
    describe(sum(nearby[1:], nearby[0]), out[0, 16], averaged_count(share.shape, _NEAR) / len(sides), True)
    detail = (coarse - smoothed(coarse, _NEAR)) ** 2 / variance
    describe(smoothed(detail, _NEAR), out[0, 17], 16 / level)
    describe(smoothed(detail, _FAR), out[0, 18], 16 / level)
    out[1:, 16:19] = out[0, 16:19]
    for k, compared in enumerate(sides):
        out[k, 12:15], out[k, 15] = out[-1 - k, 5:8], out[-1 - k, 9]
        describe(compared.share / share, out[k, 19])
        describe(compared.known, out[k, 20])
    out[:, 21], out[:, 22], out[:, 23] = logarithms(share / level).reshape(-1), len(sides) - 1, stage
    return out.reshape(*out.shape[:2], *share.shape)

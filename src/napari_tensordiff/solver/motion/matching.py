"""What decides how far a frame takes in an aligned neighbour: their differences at several scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.motion import evidence
from ...kernels.simd import Floats
from ..plans import empty, number
from .patches import averaged_count, rows, smoothed
from .perceptron import logarithms

FEATURES = 24

#: The windows, in patches, over which differences are pooled.
_NEAR, _FAR = 1.0, 2.5


class NoiseFactors(NamedTuple):
    """Factors on the variance of the noise that changes between frames, relative to a white noise."""

    pixel: float = 1.0
    patch: float = 1.0  #: of a patch's mean


class Comparison(NamedTuple):
    """An aligned neighbour minus a frame, for one channel. All but `difference` are for each patch."""

    difference: Floats
    #: The share of the pixels that both have; their mean difference, in deviations of a white noise; and
    #: their mean squared difference and that at half resolution, in its variances.
    sums: Floats
    share: Floats  #: the neighbour's noise, as a share of the frame's typical variance
    common: Floats  #: the correlation of the two noises, as a single value

    @property
    def known(self) -> Floats:
        return self.sums[0]

    @property
    def apart(self) -> float:
        """The share of their noise by which the frames may differ and still match."""
        return max(1 - number(self.common), evidence.LEAST_APART)


def _describe_side(compared: Comparison, noise_factors: NoiseFactors, out: Floats) -> Floats:
    """Set the twelve features of one neighbour's mismatch. Returns the signed mean difference nearby."""
    plain, limited = empty((2, *compared.sums.shape))
    evidence.mismatches(
        rows(compared.sums), (*noise_factors,), number(compared.common), rows(plain), rows(limited)
    )
    near, far = smoothed(plain, _NEAR), smoothed(limited, _FAR)
    counts = averaged_count(plain.shape, _NEAR), averaged_count(plain.shape, _FAR)
    evidence.describe_side(rows(plain), rows(near), rows(far), counts, number(limited[1].mean()), out)
    return near[3]


def features(
    sides: Sequence[Comparison],
    coarse: Floats,
    variance: Floats,
    share: Floats,
    level: Floats,
    stage: int,
    noise_factors: NoiseFactors,
) -> Floats:
    """Compute what decides the trust in a frame's one or two neighbours, as `(side, feature, z, y, x)`.

    `coarse` is the mean of each patch of one channel, and `variance` that of its noise in a typical raw
    frame. `share` of that is left, where the raw frame had `level`, which is a single value.
    """
    out = empty((len(sides), FEATURES, share.size))
    nearby = [_describe_side(compared, noise_factors, own) for compared, own in zip(sides, out, strict=True)]

    def describe(values: Floats, target: Floats, factor: float = 1.0, squared: bool = False) -> None:
        evidence.describe(values.reshape(-1), factor, squared, target)

    # A brief event differs from both neighbours in the same way.
    describe(sum(nearby[1:], nearby[0]), out[0, 16], averaged_count(share.shape, _NEAR) / len(sides), True)
    detail = np.square(coarse - smoothed(coarse, _NEAR)) / variance
    describe(smoothed(detail, _NEAR), out[0, 17], number(16 / level))
    describe(smoothed(detail, _FAR), out[0, 18], number(16 / level))
    out[1:, 16:19] = out[0, 16:19]
    for k, compared in enumerate(sides):
        out[k, 12:15], out[k, 15] = out[-1 - k, 5:8], out[-1 - k, 9]
        describe(compared.share / share, out[k, 19])
        describe(compared.known, out[k, 20])
    out[:, 21], out[:, 22], out[:, 23] = logarithms(share / level).reshape(-1), len(sides) - 1, stage
    return out.reshape(*out.shape[:2], *share.shape)

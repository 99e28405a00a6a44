"""One stage of the averaging: a frame takes in its aligned neighbours, as far as they match it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ...kernels.motion.boxes import fit_lighting
from ...kernels.motion.evidence import common_noise, normalise_sums
from ...kernels.simd import Floats
from ..fitted.diffusion import FittedDiffusion
from ..plans import empty, number, only_if, planned, stacked
from . import matching
from .frames import as_floats, normalised, variances
from .matching import Comparison, NoiseFactors
from .patches import Patches, means, rows, smoothed
from .perceptron import judged, logistic
from .shifts import Candidates, Guide, Motion, chained, reversed_shifts

#: The lighting of two frames is compared on about this many patches.
_LIGHTING_PATCHES = 1500

#: It differs if that explains the first number of variances, and leaves a misfit of at most the second.
_LIGHTING_EVIDENCE, _LIGHTING_MISFIT = 25, 3

#: By stage, a neighbour's mean trust up to which it is chance, as across a cut. Twice that counts fully.
_CHANCE = 0.18, 0.07, 0.07


class Frame(NamedTuple):
    """A raw or averaged frame, with what is known of the noise in each of its patches."""

    pixels: Floats  #: (channel, z, y, x)
    coarse: Floats  #: the mean of each channel's patches, and
    variance: Floats  #: that of a typical raw frame's noise at these intensities
    share: Floats  #: for each patch, how much of that variance there is
    factor: Floats  #: the raw frame's factor on that variance, as a single value

    @property
    def level(self) -> float:
        return number(self.factor)


class Neighbour(NamedTuple):
    frame: Frame
    shifts: Floats  #: from the earlier of the two frames to the later
    earlier: bool  #: whether it is the earlier


@dataclass(frozen=True, eq=False)
class Merger:
    """The steps of the averaging, for the frames of one sequence."""

    fitted: FittedDiffusion  #: for a raw frame. Its tunings describe the typical noise.
    patches: Patches
    noise_factors: NoiseFactors

    @staticmethod
    @lru_cache(64)
    def of(fitted: FittedDiffusion, patches: Patches, noise_factors: NoiseFactors) -> Merger:
        """Return the same object for the same values, so that its recorded plans are found quickly."""
        return Merger(fitted, patches, noise_factors)

    def normalised(self, image: np.ndarray) -> Floats:
        """Return a source frame's noisy channels as `(channel, z, y, x)`, in deviations of the noise."""
        image = as_floats(image)
        pixels = self._normalised(image) if image.dtype == np.float32 else normalised(self.fitted, image)
        return pixels.reshape(-1, *self.patches.shape)

    @planned
    def _normalised(self, image: Floats) -> Floats:
        return normalised(self.fitted, image)

    def raw(self, pixels: Floats, level: float) -> Frame:
        factor = np.array([level], np.float32)
        return Frame(pixels, *self._raw(pixels, factor), factor)

    @planned
    def _raw(self, pixels: Floats, factor: Floats) -> tuple[Floats, Floats, Floats]:
        coarse, variance = self._described(pixels)
        share = empty(coarse.shape[1:])
        share[...] = factor
        return coarse, variance, share

    def _described(self, pixels: Floats) -> tuple[Floats, Floats]:
        """Return the mean of each channel's patches, and a typical raw frame's noise variance at those."""
        coarse = stacked([means(channel, self.patches.sides) for channel in pixels])
        return coarse, variances(self.fitted, smoothed(coarse, 0.6))

    @planned
    def guide(self, pixels: Floats, variance: Floats, share: Floats) -> Guide:
        """Prepare a frame for tracking, from the sum of its channels or for RGB from its intensity."""
        summed = not self.fitted.opponent and len(pixels) > 1
        pixels, variance = (each.sum(axis=0) if summed else each[0] for each in (pixels, variance))
        return Guide.of(pixels, variance * share * self.noise_factors.patch, self.patches)

    def candidates(self, own: Guide, other: Guide, stage: int, steps: list[Motion] | Floats) -> Candidates:
        """Return the candidates for the motion between two frames.

        `steps` lead from one frame to the other, or are the rough shift of the whole frame.
        """
        if not isinstance(steps, np.ndarray):
            return own.candidates(other, stage, reduce(partial(chained, patches=self.patches), steps))
        return own.candidates(other, stage, steps)

    @planned
    def motion(self, own: Guide, other: Guide, stage: int, steps: list[Motion] | Floats) -> Motion:
        """Estimate the motion between two frames: a small network picks each cell's best candidate."""
        found = self.candidates(own, other, stage, steps)
        return found.chosen(judged(found.features, self.fitted.coefficients, "motion"))

    def compared(self, own: Frame, neighbour: Neighbour) -> list[Comparison]:
        """Align a neighbour with a frame, and compare each of their channels."""
        patches, (other, shifts, earlier) = self.patches, neighbour
        shifts = reversed_shifts(shifts, patches) if earlier else shifts
        [share] = patches.sampled(other.share[None], shifts)
        size, channels = math.prod(patches.sides), []
        for k, (pixels, variance) in enumerate(zip(own.pixels, own.variance, strict=True)):
            aligned, theirs = patches.warped(other.pixels[k], shifts), share.copy()
            difference, sums = patches.compared(aligned, pixels)
            gain, offset, square, evidence, misfit = self._lighting(sums, own, k, share)
            for _ in only_if((evidence >= _LIGHTING_EVIDENCE) & (misfit <= _LIGHTING_MISFIT)):
                difference[...], sums[...] = patches.compared(aligned, pixels, number(gain), number(offset))
                theirs *= square * other.variance[k].mean() / variance.mean()
            weights, common = empty(variance.size), empty(1)
            normalise_sums(rows(sums), variance.ravel(), own.share.ravel(), theirs.ravel(), size, weights)
            common_noise(sums[2].ravel(), sums[3].ravel(), weights, (*self.noise_factors,), common)
            channels.append(Comparison(difference, sums, theirs, common))
        return channels

    def _lighting(self, sums: Floats, own: Frame, channel: int, share: Floats) -> Floats:
        """Fit the change of lighting to a neighbour, from the patch `sums` of their difference.

        Returns the gain, the offset, the squared gain, the variances explained, and the misfit that is left.
        """
        fields = sums[0], sums[1], own.coarse[channel], own.variance[channel], own.share, share
        step, found = share.size // _LIGHTING_PATCHES | 1, empty(5)
        counts, total, level, variance, *shares = (each.ravel()[::step] for each in fields)
        precision = counts / (variance * (shares[0] + shares[1]) * self.noise_factors.patch)
        change = total / np.maximum(counts, 1)
        # Against the mean of both frames, the noise of neither tilts the line.
        fit_lighting(change, level + change / 2, precision, found)
        return found

    def features(self, own: Frame, stage: int, channel: int, sides: Sequence[Comparison]) -> Floats:
        return matching.features(
            sides,
            own.coarse[channel],
            own.variance[channel],
            own.share,
            own.factor,
            stage,
            self.noise_factors,
        )

    @planned
    def merged(self, own: Frame, stage: int, neighbours: list[Neighbour]) -> tuple[Frame, Floats]:
        """Average a frame with one or two neighbours. Also returns the highest trust in any patch of each."""
        channels = list(zip(*(self.compared(own, each) for each in neighbours), strict=True))
        name, scores = self.fitted.coefficients, []
        for k, sides in enumerate(channels):
            scores.append(stacked([judged(x, name, "trust")[0] for x in self.features(own, stage, k, sides)]))
        shares, known = stacked([x.share for x in channels[0]]), stacked([x.known for x in channels[0]])
        trusts = logistic(reduce(np.minimum, scores)) * known
        overall = (rows(trusts).sum(axis=1) / (rows(known).sum(axis=1) + 1e-6)).reshape(-1, 1, 1, 1)
        trusts *= np.minimum(np.maximum(overall / _CHANCE[stage] - 1, 0), 1)
        weights: Any = trusts * own.share / shares
        total, pixels = 1 + weights.sum(axis=0), own.pixels.copy()
        for target, sides in zip(pixels, channels, strict=True):
            for weight, compared in zip(weights / total, sides, strict=True):
                self.patches.add(target, compared.difference, weight)
        common = stacked([stacked([each.common for each in sides]) for sides in channels]).mean(axis=0)
        share = _summed(own.share, weights, shares, common.reshape(-1, 1, 1, 1)) / np.square(total)
        return Frame(pixels, *self._described(pixels), share, own.factor.copy()), rows(trusts).max(axis=1)


def _summed(own: Floats, weights: Floats, shares: Floats, common: Floats) -> Floats:
    """Return the variance of a frame plus its weighted neighbours, given each noise's correlation."""
    summed = own + (np.square(weights) * shares).sum(axis=0)
    for _ in only_if(common.max() > 0):
        deviations = weights * np.sqrt(shares)
        together = np.sqrt(own) + (deviations * common).sum(axis=0)
        summed[...] = np.square(together) + (np.square(deviations) * (1 - common * common)).sum(axis=0)
    return summed

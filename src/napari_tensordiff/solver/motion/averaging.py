"""Diffusion along the motion: each frame takes in its aligned neighbours, as far as they match it.

Three stages join a frame with those 1, 3 and 9 away. Each works on the results of the one before, so up to
27 frames are averaged, no frame is counted twice, and the noise that is left is known at every place. Only
neighbours are resampled, never a frame's own pixels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...kernels.motion.boxes import fit_lighting
from ...kernels.motion.evidence import normalise_sums
from ...kernels.simd import Floats
from ..parallel import Memo
from . import matching
from .matching import Comparison, Grain
from .patches import Patches, means, rows, smoothed
from .perceptron import judged, logistic
from .shifts import Candidates, Guide, Motion, chained, reversed_shifts

STAGES = 3

#: The lighting of two frames is compared on about this many patches.
_LIGHTING_PATCHES = 1500

#: By stage, a neighbour's mean trust up to which it is chance, as across a cut. Twice that counts fully.
_CHANCE = 0.18, 0.07, 0.07


def radius(stage: int) -> int:
    """How many frames to each side a result of this many stages holds."""
    return (3**stage - 1) // 2


@dataclass
class Frame:
    pixels: Floats  #: (channel, z, y, x)
    coarse: Floats  #: the mean of each channel's patches, and
    variance: Floats  #: that of a typical raw frame's noise at these intensities
    level: float  #: the raw frame's factor on that variance
    share: Floats  #: for each patch, how much of that variance there is


@dataclass
class Averager:
    """Computes results on demand, and keeps them for the following frames. Threads can share it."""

    load: Callable[[int], Floats]  #: gives one of
    count: int  #: this many frames
    noise: Callable[[Floats], Floats]  #: the variances for the means of patches
    level: Callable[[Floats], float]  #: a frame's factor on those
    patches: Patches
    grain: Grain
    sums: bool  #: whether motion is read from the sum of the channels, or from the first
    coefficients: str
    _frames: Memo[tuple[int, int], Frame] = field(default_factory=Memo)
    _guides: Memo[tuple[int, int], Guide] = field(default_factory=Memo)
    _motions: Memo[tuple[int, int], Motion] = field(default_factory=Memo)

    def forget(self, before: int) -> None:
        """Drop what no result from this frame on needs."""
        first = before - radius(STAGES)
        for memo in self._frames, self._guides:
            memo.keep(lambda key: key[1] - radius(key[0]) >= first)
        self._motions.keep(lambda key: min(key) >= first)

    def schedule(self, wanted: range, threads: int) -> list[tuple[int, int]]:
        """The stage and time of each result that some of the last stage need, in an order to compute them.

        Each stage lags behind the one before, so that threads which take them in turn seldom wait.
        """
        needed = {(STAGES, time) for time in wanted}
        for stage in reversed(range(STAGES)):
            for time in [time for later, time in needed if later == stage + 1]:
                needed |= {(stage, time), *self.neighbours(stage, time)}
        return sorted(needed, key=lambda key: (key[1] + radius(key[0]) + (threads - 1) * key[0], key))

    def frame(self, stage: int, time: int) -> Frame:
        return self._frames.get(
            (stage, time), lambda: self._merged(stage - 1, time) if stage else self._raw(time)
        )

    def _guide(self, stage: int, time: int) -> Guide:
        def made() -> Guide:
            own = self.frame(stage, time)
            summed = self.sums and len(own.pixels) > 1
            pixels, variance = (
                each.sum(axis=0) if summed else each[0] for each in (own.pixels, own.variance)
            )
            return Guide(pixels, variance * own.share * self.grain.patch, self.patches)

        return self._guides.get((stage, time), made)

    def _described(self, pixels: Floats, level: float, share: Floats | None) -> Frame:
        coarse = np.array([means(channel, self.patches.sides) for channel in pixels])
        share = np.full(coarse.shape[1:], level, np.float32) if share is None else share
        return Frame(pixels, coarse, self.noise(smoothed(coarse, 0.6)), level, share)

    def _raw(self, time: int) -> Frame:
        pixels = self.load(time)
        return self._described(pixels, self.level(pixels), None)

    def neighbours(self, stage: int, time: int) -> list[tuple[int, int]]:
        """The stage and time of the result on each side. Near an end, a narrower one holds what is left."""
        found = []
        for direction, room in (-1, time), (1, self.count - 1 - time):
            for earlier in range(stage, -1, -1):
                if (distance := radius(stage) + 1 + radius(earlier)) <= room:
                    found.append((earlier, time + direction * distance))
                    break
        return found

    def _motion(self, start: int, end: int) -> Motion:
        """From one frame to a later one. Over several frames it is refined on their averages."""

        def found() -> Motion:
            hop, expected = 3 if end - start > 3 else 1, None
            for time in range(start, end, hop) if end - start > 1 else ():
                step = self._motion(time, min(time + hop, end))
                expected = chained(expected, step, self.patches) if expected else step
            stage = (end - start >= 3) + (end - start >= 9)
            own, other = self._guide(stage, start), self._guide(stage, end)
            return self.choose(own.candidates(other, stage, expected), start, end)

        return self._motions.get((start, end), found)

    def choose(self, found: Candidates, start: int, end: int) -> Motion:
        return found.chosen(judged(found.features, self.coefficients, "motion"))

    def shifts(self, start: int, end: int) -> Floats:
        if start < end:
            return self._motion(start, end).shifts
        return reversed_shifts(self._motion(end, start).shifts, self.patches)

    def compared(self, stage: int, time: int, neighbour: tuple[int, int]) -> list[Comparison]:
        """Each channel of a neighbour against a frame."""
        own, other, shifts = self.frame(stage, time), self.frame(*neighbour), self.shifts(time, neighbour[1])
        [share] = self.patches.sampled(other.share[None], shifts)
        size, channels = math.prod(self.patches.sides), []
        for k, (pixels, variance) in enumerate(zip(own.pixels, own.variance, strict=True)):
            aligned, their_share = self.patches.warped(other.pixels[k], shifts), share
            difference, sums = self.patches.compared(aligned, pixels)
            if lighting := _lighting(sums, own, k, share, self.grain):
                difference, sums = self.patches.compared(aligned, pixels, *lighting)
                their_share = share * (lighting[0] ** 2 * other.variance[k].mean() / variance.mean())
            weights = np.empty(variance.size, np.float32)
            normalise_sums(
                rows(sums), variance.ravel(), own.share.ravel(), their_share.ravel(), size, weights
            )
            common = matching.common_noise(sums[2], sums[3], weights, self.grain)
            channels.append(Comparison(difference, sums, their_share, common))
        return channels

    def features(self, stage: int, time: int, channel: int, sides: list[Comparison]) -> Floats:
        own = self.frame(stage, time)
        return matching.features(
            sides, own.coarse[channel], own.variance[channel], own.share, own.level, stage, self.grain
        )

    def _merged(self, stage: int, time: int) -> Frame:
        own = self.frame(stage, time)
        if stage and own is self.frame(0, time):  # it is unlike the frames next to it
            return own
        sides = [self.compared(stage, time, neighbour) for neighbour in self.neighbours(stage, time)]
        if not sides:
            return own
        channels = [list(each) for each in zip(*sides, strict=True)]
        scores = [
            [judged(side, self.coefficients, "trust")[0] for side in self.features(stage, time, k, each)]
            for k, each in enumerate(channels)
        ]
        shares, known = np.array([(each.share, each.known) for each in channels[0]]).swapaxes(0, 1)
        trusts = logistic(np.min(scores, axis=0)) * known
        overall = (rows(trusts).sum(axis=1) / (rows(known).sum(axis=1) + 1e-6)).reshape(-1, 1, 1, 1)
        trusts *= np.clip(overall / _CHANCE[stage] - 1, 0, 1)
        if not trusts.any():
            return own
        weights = trusts * own.share / shares
        total, pixels = 1 + weights.sum(axis=0), own.pixels.copy()
        for target, channel in zip(pixels, channels, strict=True):
            for weight, compared in zip(weights / total, channel, strict=True):
                self.patches.add(target, compared.difference, weight)
        common = np.mean([[each.common for each in channel] for channel in channels], axis=0).tolist()
        return self._described(pixels, own.level, _summed(own.share, weights, shares, common) / total**2)


def _summed(own: Floats, weights: Floats, shares: Floats, common: list[float]) -> Floats:
    """The variance of a frame plus its weighted neighbours, whose noises have `common` with its own."""
    if not any(common):
        return own + (weights**2 * shares).sum(axis=0)
    deviations = list(zip(weights * np.sqrt(shares), common, strict=True))
    together = np.sqrt(own) + sum(each * c for each, c in deviations)
    return together**2 + sum(each**2 * (1 - c * c) for each, c in deviations)


def _lighting(
    sums: Floats, own: Frame, channel: int, share: Floats, grain: Grain
) -> tuple[float, float] | None:
    """The gain and offset that make a neighbour as bright as a frame, if it clearly is not, and
    if that is all that they differ by. `sums` are the `energies` of their difference."""
    fields = sums[0], sums[1], own.coarse[channel], own.variance[channel], own.share, share
    step = share.size // _LIGHTING_PATCHES | 1
    counts, total, level, variance, *shares = (each.ravel()[::step] for each in fields)
    precision = counts / (variance * (shares[0] + shares[1]) * grain.patch)
    change = total / np.maximum(counts, 1)
    # Against the mean of both frames, the noise of neither tilts the line.
    offset, slope, evidence, misfit = fit_lighting(change, level + change / 2, precision)
    if evidence < 25 or misfit > 3:
        return None
    return (1 - slope / 2) / (1 + slope / 2), -offset / (1 + slope / 2)

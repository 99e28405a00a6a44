"""Diffusion along the motion: each frame takes in its aligned neighbours, as far as they match it.

Three stages join a frame with those 1, 3 and 9 away. Each works on the results of the one before, so up to
27 frames are averaged, no frame is counted twice, and the noise that is left is known at every place. Only
neighbours are resampled, never a frame's own pixels.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.simd import Floats
from .motion import Guide, chained, reversed_motion, sampled
from .patches import Patches, averaged_count, means, moments, smoothed

STAGES = 3


def radius(stage: int) -> int:
    """How many frames to each side a result of this many stages holds."""
    return (3**stage - 1) // 2


class Grain(NamedTuple):
    """The variance of the noise that changes from frame to frame, over what a white one would have."""

    pixel: float = 1.0
    patch: float = 1.0  #: of a patch's mean


class Frame:
    def __init__(self, pixels: Floats, variance: Floats, share: Floats, owner: "Averager") -> None:
        self.pixels = pixels  #: (channel, z, y, x)
        self.variance = (
            variance  #: of a typical raw frame's noise at these intensities, for each channel and patch
        )
        self.share = share  #: for each patch, how much of that variance there is
        self.patches, self._grain, self._sums = (
            owner.patches,
            owner.grain.patch,
            owner.sums and len(pixels) > 1,
        )

    @cached_property
    def guide(self) -> Guide:
        pixels, variance = (
            each.sum(axis=0) if self._sums else each[0] for each in (self.pixels, self.variance)
        )
        return Guide(pixels, variance * self.share * self._grain, self.patches)


class Comparison(NamedTuple):
    """An aligned neighbour minus a frame, for one channel."""

    difference: Floats
    known: Floats  #: for each patch, the share of its pixels that both have
    energy: Floats  #: the mean squared difference, and
    offset: Floats  #: the mean difference, in variances and deviations of a white noise
    share: Floats  #: the neighbour's noise, as a share of the frame's typical variance


class Averager:
    """Computes results on demand, and keeps them for the following frames."""

    def __init__(
        self,
        load: Callable[[int], Floats],
        noise: Callable[[Floats], Floats],
        level: Callable[[Floats], float],
        count: int,
        patches: Patches,
        grain: Grain,
        sums: bool,
    ) -> None:
        """`load` gives one of `count` frames, `noise` the variances for the means of patches, and `level`
        a frame's factor on those. Motion is read from the first channel, or if `sums` from the sum of all."""
        self._load, self._noise, self._level, self.count = load, noise, level, count
        self.patches, self.grain, self.sums = patches, grain, sums
        self._frames: dict[tuple[int, int], Frame] = {}
        self._motions: dict[tuple[int, int], Floats] = {}

    def forget(self, before: int) -> None:
        """Drop what no result from this frame on needs."""
        reach = radius(STAGES)
        self._frames = {
            key: each for key, each in self._frames.items() if key[1] - radius(key[0]) >= before - reach
        }
        self._motions = {key: each for key, each in self._motions.items() if min(key) >= before - reach}

    def frame(self, stage: int, time: int) -> Frame:
        if (stage, time) not in self._frames:
            self._frames[stage, time] = self._merged(stage - 1, time) if stage else self._raw(time)
        return self._frames[stage, time]

    def _variance(self, pixels: Floats) -> Floats:
        return self._noise(
            smoothed(np.array([means(channel, self.patches.sides) for channel in pixels]), 0.6)
        )

    def _raw(self, time: int) -> Frame:
        pixels = self._load(time)
        variance = self._variance(pixels)
        return Frame(pixels, variance, np.full(variance.shape[1:], self._level(pixels), np.float32), self)

    def _neighbours(self, stage: int, time: int) -> list[tuple[int, int]]:
        """The stage and time of the result on each side. Near an end, a narrower one holds what is left."""
        found = []
        for direction, room in (-1, time), (1, self.count - 1 - time):
            for earlier in range(stage, -1, -1):
                if (distance := radius(stage) + 1 + radius(earlier)) <= room:
                    found.append((earlier, time + direction * distance))
                    break
        return found

    def _motion(self, start: int, end: int) -> Floats:
        """From one frame to another. Over 3 and 9 frames it is refined on their averages."""
        if (start, end) in self._motions:
            return self._motions[start, end]
        if end < start:
            return reversed_motion(self._motion(end, start), self.patches)
        if end - start == 1:
            shifts = self.frame(0, start).guide.motion_to(self.frame(0, end).guide)
        else:
            hop = 3 if end - start > 3 else 1
            shifts = self._motion(start, start + hop)
            for time in range(start + hop, end, hop):
                shifts = chained(shifts, self._motion(time, min(time + hop, end)), self.patches)
            if stage := {3: 1, 9: 2}.get(end - start):
                shifts = self.frame(stage, start).guide.refined(self.frame(stage, end).guide.pixels, shifts)
        self._motions[start, end] = shifts
        return shifts

    def compared(self, stage: int, time: int, neighbour: tuple[int, int]) -> list[Comparison]:
        """Each channel of a neighbour against a frame."""
        own, other, shifts = self.frame(stage, time), self.frame(*neighbour), self._motion(time, neighbour[1])
        of_patches = shifts.repeat(2, 1).repeat(2, 2).repeat(2, 3)[:, *map(slice, own.share.shape)]
        share, sides, channels = sampled(other.share, of_patches, self.patches.sides), self.patches.sides, []
        for pixels, variance, theirs, their_variance in zip(
            own.pixels, own.variance, other.pixels, other.variance, strict=True
        ):
            aligned, their_share = self.patches.warped(theirs, shifts, finely=True), share
            difference = aligned - pixels
            counts, sums, squares = moments(difference, sides)
            noise = variance * np.maximum(counts, 1)
            if lighting := _lighting(
                sums, counts, means(pixels, sides), noise * (own.share + share) * self.grain.patch
            ):
                difference = aligned * lighting[0] + lighting[1] - pixels
                counts, sums, squares = moments(difference, sides)
                their_share = share * (lighting[0] ** 2 * their_variance.mean() / variance.mean())
            noise *= own.share + their_share
            known = counts / math.prod(sides)
            channels.append(
                Comparison(difference, known, squares / noise, sums / np.sqrt(noise), their_share)
            )
        return channels

    def _trust(self, compared: Comparison) -> Floats:
        """For each patch, from 1 where the frames differ by noise alone to 0 where they clearly differ."""
        shape, offset = compared.offset.shape, compared.offset / math.sqrt(self.grain.patch)
        patches = averaged_count(shape, 0.8)
        pixels = patches * math.prod(self.patches.sides) / self.grain.patch
        fine, coarse = smoothed(np.array([compared.energy / self.grain.pixel, offset * offset]), 0.8)
        doubt = _FINE[1] * np.maximum(fine - _FINE[0] - 2 * math.sqrt(2 / pixels), 0)
        doubt += _COARSE[1] * np.maximum(coarse - _COARSE[0] - 2 * math.sqrt(2 / patches), 0)
        doubt += _WIDE[1] * np.maximum(smoothed(np.minimum(fine, _CLIP[0]), 2.0) - _WIDE[0], 0)
        for width in 1.0, 2.2:
            blob = smoothed(np.clip(offset, -_CLIP[1], _CLIP[1]), width) ** 2 * averaged_count(shape, width)
            doubt += _BLOB[1] * np.maximum(blob - _BLOB[0], 0)
        trust = np.minimum(1 / (1 + doubt) ** 2, compared.known)
        # Where little of two frames matches, as across a cut, the rest only does so by being bare.
        matching = trust.sum() / (compared.known.sum() + 1e-9)
        return trust * np.float32(np.clip((matching - _CUT[0]) / (_CUT[1] - _CUT[0]), 0, 1))

    def _merged(self, stage: int, time: int) -> Frame:
        own, weights, shares, changes = self.frame(stage, time), [], [], []
        for neighbour in self._neighbours(stage, time):
            channels = self.compared(stage, time, neighbour)
            share = channels[0].share
            weights.append(np.min([self._trust(each) for each in channels], axis=0) * own.share / share)
            shares.append(share)
            changes.append([each.difference for each in channels])
        if not weights:
            return own
        total, pixels, left = 1 + sum(weights), own.pixels.copy(), own.share
        for weight, share, change in zip(weights, shares, changes, strict=True):
            for channel, difference in zip(pixels, change, strict=True):
                self.patches.add(channel, difference, weight / total)
            left = left + weight * weight * share
        return Frame(pixels, self._variance(pixels), (left / total**2).astype(np.float32), self)


#: The tests for a mismatch: the pixels' energy nearby and further around, the patches' energy, and a wider
#: mean. Each has the level that noise is allowed, in variances, and the doubt that one more adds.
_FINE, _WIDE, _COARSE, _BLOB = (1.0, 2.0), (1.05, 4.0), (1.3, 0.3), (9.0, 0.1)

#: Below the first of these mean trusts a neighbour is not used, and from the second it is in full.
_CUT = 0.2, 0.45

#: A patch's energy and offset count in the wide tests up to these, so that a clear mismatch stays local.
_CLIP = 1.6, 3.0


def _lighting(
    sums: np.ndarray, counts: np.ndarray, own: np.ndarray, noise: np.ndarray
) -> tuple[float, float] | None:
    """The gain and offset that make a neighbour as bright as a frame, if it clearly is not, and
    if that is all that they differ by. `noise` is the variance of the sums."""
    part = (slice(None), slice(None, None, 2), slice(None, None, 2))
    sums, counts, own, noise = (each[part].ravel().astype(np.float64) for each in (sums, counts, own, noise))
    change = sums / np.maximum(counts, 1)
    # Against the mean of both frames, the noise of neither tilts the line.
    level, precision = own + change / 2, counts**2 / noise
    offset, slope, evidence = float(np.median(change)), 0.0, 0.0
    for _ in range(3):
        misfit = (change - offset - slope * level) ** 2 * precision
        weights = precision / (1 + misfit / (6 * max(np.median(misfit), 1))) ** 2 + 1e-30
        centre, mean = np.average(level, weights=weights), np.average(change, weights=weights)
        spread = np.sum(weights * (level - centre) ** 2)
        slope = float(np.clip(np.sum(weights * (level - centre) * change) / (spread + 25), -0.9, 0.9))
        offset, evidence = float(mean - slope * centre), mean**2 * weights.sum() + slope**2 * spread
    if evidence < 25 or np.median((change - offset - slope * level) ** 2 * precision) > 3:
        return None
    return (1 - slope / 2) / (1 + slope / 2), -offset / (1 + slope / 2)

"""The motion between two frames, as a shift `(axis, z, y, x)` of each cell.

A free motion would align the noise too, and drag the ground along with whatever moves over it. So there are
five candidates, from none to a free one, and a fitted function chooses among them for each cell.
"""

import math
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...kernels.motion import evidence
from ...kernels.motion.alignment import MARGIN, PROBE, match
from ...kernels.motion.boxes import PATCH, Sides
from ...kernels.motion.equations import assemble, solve, weigh
from ...kernels.simd import Floats
from .patches import Patches, averaged_count, interpolated, means, rows, smoothed
from .perceptron import logarithms

CANDIDATES, MOTION_FEATURES = 5, 39

#: How many patches the whole frame, and then a cell, may move from one frame to the next.
_FRAME_SEARCH, _CELL_SEARCH = 6, 4

#: The windows, in cells, within which a smooth and a free motion are fitted.
_WIDE, _NARROW = 2.5, 1.0

#: The windows, in cells, over which the candidates are compared.
_JUDGED = 0.6, 1.4, 4.0

#: A guide is the frame after a blur of this many pixels, without its trend over this many patches.
_SOFTNESS, _TREND = 1.1, 2.5

#: A cell with this many times the usual contrast counts half for the motion of the whole frame.
_BRIGHT = 30


class Motion(NamedTuple):
    shifts: Floats
    whole: Floats  #: the best single shift for the frame


class Candidates(NamedTuple):
    """None, the whole frame's, a smooth one, that one refined, and a free one."""

    shifts: Floats  #: (candidate, axis, z, y, x)
    features: Floats  #: (feature, z, y, x)

    def chosen(self, scores: Floats) -> Motion:
        best = np.empty_like(self.shifts[0])
        evidence.pick(np.ascontiguousarray(rows(scores)), self.shifts.reshape(CANDIDATES, 3, -1), rows(best))
        return Motion(best, self.shifts[1, :, 0, 0, 0].copy())


class Fit(NamedTuple):
    """How two frames compare in each cell under a motion."""

    shifts: Floats
    misfit: Floats  #: the mean squared difference, in variances of the noise; below 0 outside the frame
    pull: Floats  #: its slope along each axis that moves


def _band(pixels: Floats, patches: Patches) -> Floats:
    """At half resolution. A change of lighting hardly alters it."""
    half = means(smoothed(pixels, _SOFTNESS, deep=patches.half[0] > 1), patches.half)
    sides = patches.sides[0] // patches.half[0], 2, 2
    return half - interpolated(smoothed(means(half, sides), _TREND), sides, half.shape)


@lru_cache
def _noise_in_band(sides: Sides) -> tuple[float, float]:
    """The variance that white noise of 1 leaves in a band, and in its slope over two pixels."""
    shape = (16 if sides[0] > 2 else 1, 64, 64)
    impulse = np.zeros(shape, np.float32)
    impulse[shape[0] // 2, 32, 32] = 1
    patches = Patches(shape, sides)
    band = _band(impulse, patches)
    level, slope = (
        math.prod(patches.half) * float(np.sum(each**2)) for each in (band, band[..., 2:] - band[..., :-2])
    )
    return level, slope


class Guide:
    """What is needed of a frame to follow its motion."""

    def __init__(self, pixels: Floats, variance: Floats, patches: Patches) -> None:
        """`variance` is, for each patch, that of a white noise which has the same slow fluctuations."""
        self.patches, self.variance = patches, means(variance, (2, 2, 2))
        #: A few planes are too few to see motion across them.
        self.ndim = 3 if patches.shape[0] >= 5 else 2
        if np.isnan(pixels.sum()):
            pixels = np.where(np.isnan(pixels), patches.spread(means(pixels, patches.sides)), pixels)
        band = _band(pixels, patches)
        self._deep = min(patches.cell[0] // patches.half[0], len(band))
        sizes = np.multiply(patches.cells, (self._deep, PATCH, PATCH))
        self._margins = MARGIN * (self.ndim - 2), MARGIN, MARGIN
        self.band = np.pad(
            band,
            [(m, m + size - n) for m, size, n in zip(self._margins, sizes, band.shape, strict=True)],
            "edge",
        )
        level, slope = _noise_in_band(patches.sides)
        spans = [2.0 * half for half in patches.half[-self.ndim :]]
        #: Turns sums over a cell into means, in units of the noise in a difference of two bands.
        self._precision = 1 / (2 * level * self._deep * PATCH**2 * self.variance)
        self._fit_scales = self._scales([1, *spans])
        #: The upper triangle of each cell's structure tensor, for shifts in pixels.
        products = [a * b for a, b in combinations_with_replacement(spans, 2)]
        self._tensor = self._probed(self, self._uniform(0), self._scales(products), tensor=True)
        #: What the noise adds to its trace.
        self._noise_in_tensor = slope / (2 * level) * sum(span**-2 for span in spans)
        diagonal = [0, 2] if self.ndim == 2 else [0, 3, 5]
        self._contrast = self._tensor[diagonal].sum(axis=0) / self._noise_in_tensor
        #: The misfit at which a cell counts half, and that times its weight in a window and in the frame.
        #: A cell whose slopes are noise has next to none.
        self._tolerated = 3 + 0.3 * self._contrast
        self._weights = self._tolerated * np.maximum(1 - 1 / (smoothed(self._contrast, 0.6) + 1e-6), 0.02)
        self._frame_weights = self._weights / (1 + self._contrast / _BRIGHT)

    def _scales(self, divisors: list[float]) -> Floats:
        return np.divide(self._precision, np.reshape(divisors, (-1, 1, 1, 1)), dtype=np.float32)

    def _probed(self, other: "Guide", shifts: Floats, scales: Floats, tensor: bool = False) -> Floats:
        out, spare = np.empty_like(scales), np.empty((len(scales), scales.shape[3] * PATCH), np.float32)
        shifts, half = np.ascontiguousarray(shifts), self.patches.half
        PROBE[self.ndim](self.band, other.band, shifts, half, self._deep, tensor, scales, spare, out)
        return out

    def _uniform(self, shift: np.ndarray | float) -> Floats:
        shifts = np.empty((3, *self._precision.shape), np.float32)
        shifts[...] = np.reshape(shift, (-1, 1, 1, 1))
        return shifts

    def _fit(self, other: "Guide", shifts: Floats) -> Fit:
        sums = self._probed(other, shifts, self._fit_scales)
        return Fit(shifts, sums[0], sums[1:])

    def _refined(self, other: "Guide", fit: Fit, width: float) -> Fit:
        """One step of Lucas and Kanade's method within a window, which may be infinite."""
        n, whole = self.ndim, width == math.inf
        usual, weights = self._frame_weights if whole else self._weights, np.empty_like(fit.misfit)
        weigh(fit.misfit.ravel(), self._tolerated.ravel(), usual.ravel(), weights.ravel())
        system = np.empty((len(self._tensor) + n, *weights.shape), np.float32)
        assemble(*map(rows, (self._tensor, fit.pull, fit.shifts[-n:])), weights.ravel(), rows(system))
        if whole:
            system, shifts = system.mean(axis=(1, 2, 3), keepdims=True), fit.shifts[:, :1, :1, :1].copy()
        else:
            system = smoothed(system, width)
            shifts = smoothed(fit.shifts, width) if width > _NARROW else fit.shifts.copy()
        solve(
            rows(system),
            0.1 * self._noise_in_tensor / averaged_count(weights.shape, width),
            rows(shifts[-n:]),
        )
        return self._fit(other, self._uniform(shifts) if whole else shifts)

    def candidates(self, other: "Guide", stage: int, expected: Motion | None) -> Candidates:
        """From this frame to another, after `stage` stages of averaging. Unless it is expected, a motion is
        searched for."""
        still = self._fit(other, self._uniform(0))
        shift = expected.whole if expected else self._frame_shift(other)
        whole = self._fit(other, self._uniform(shift)) if shift.any() else still
        for _ in range(2 if expected else 4):
            before, whole = whole, self._refined(other, whole, math.inf)
            if np.abs(whole.shifts[:, 0, 0, 0] - before.shifts[:, 0, 0, 0]).max() < 0.08:
                break
        if expected:
            smooth = free = self._fit(other, expected.shifts)
        else:
            smooth, free = (self._fit(other, each) for each in self._searched(other, whole.shifts))
            smooth, free = self._refined(other, smooth, _WIDE), self._refined(other, free, _NARROW)
        smooth = self._refined(other, smooth, _WIDE)
        fits = (
            still,
            whole,
            smooth,
            self._refined(other, smooth, _NARROW),
            self._refined(other, free, _NARROW),
        )
        shifts = np.array([fit.shifts for fit in fits])
        return Candidates(shifts, self._features(np.array([fit.misfit for fit in fits]), shifts, stage))

    def _features(self, misfits: Floats, shifts: Floats, stage: int) -> Floats:
        """How much better than the others each candidate fits, how far apart they are, and the contrast."""
        logs = logarithms(
            np.concatenate([np.where(misfits < 0, np.float32(2), misfits), self._contrast[None]]), 0.5
        )
        out, size = np.empty((MOTION_FEATURES, logs[0].size), np.float32), CANDIDATES + 2
        for k, width in enumerate(_JUDGED):
            sharpness = 3 * math.sqrt(averaged_count(logs.shape, width))
            evidence.rank(rows(smoothed(logs, width)), sharpness, out[k * size :])
        overall, pairs = np.empty((size, 1), np.float32), (len(_JUDGED) + 1) * size
        evidence.rank(rows(logs).mean(axis=1, keepdims=True), 3 * math.sqrt(min(logs[0].size, 1000)), overall)
        evidence.distances(shifts.reshape(CANDIDATES, 3, -1), out[pairs:])
        out[pairs - size : pairs], out[-1] = overall, stage
        return out.reshape(-1, *logs.shape[1:])

    @cached_property
    def _coarse(self) -> Floats:
        """The band's mean in each patch."""
        inner = tuple(slice(m, n - m) for m, n in zip(self._margins, self.band.shape, strict=True))
        return means(self.band[inner], (self.patches.sides[0] // self.patches.half[0], 2, 2))

    def _reach(self, most: int) -> list[int]:
        """For each axis, how many patches are searched. Depth drifts less than the plane."""
        limits = most // 2 * (self.ndim - 2), most, most
        return [min(limit, size // 3) for limit, size in zip(limits, self._coarse.shape, strict=True)]

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, list[int]]:
        """Of the patches with their contrast limited, and the size of its transform."""
        own = self._coarse
        size = [
            fft.next_fast_len(n + r, real=True)
            for n, r in zip(own.shape, self._reach(_FRAME_SEARCH), strict=True)
        ]
        return fft.rfftn(np.tanh(own / (4 * np.abs(own).mean() + 1e-9)), size), size

    def _frame_shift(self, other: "Guide") -> np.ndarray:
        """The peak of the correlation, in pixels."""
        reach, (own, size) = self._reach(_FRAME_SEARCH), self._spectrum
        correlation = fft.irfftn(own.conj() * other._spectrum[0], size)
        scores = correlation[np.ix_(*(np.arange(-r, r + 1) for r in reach))]
        peak = np.unravel_index(scores.argmax(), scores.shape)
        shift = np.subtract(peak, reach) * 1.0
        if scores[peak] < 4.5 * correlation.std() or not shift.any():
            return 0 * shift
        for k, (index, most) in enumerate(zip(peak, reach, strict=True)):
            if 0 < index < 2 * most:
                before, at, after = (scores[(*peak[:k], index + d, *peak[k + 1 :])] for d in (-1, 0, 1))
                shift[k] += (after - before) / (2 * (2 * at - before - after) + 1e-9)
        return shift * self.patches.sides

    def _searched(self, other: "Guide", whole: Floats) -> list[Floats]:
        """For the wide and the narrow window, the shift by whole patches that fits best. It is the frame's
        shift where no other is clearly better."""
        own, reach, sides = self._coarse, self._reach(_CELL_SEARCH), np.array(self.patches.sides)
        centre = np.rint(whole[:, 0, 0, 0] / sides).astype(int)
        around = other._coarse
        for axis, (n, r, c) in enumerate(zip(own.shape, reach, centre, strict=True)):
            around = around.take(np.arange(c - r, c + r + n), axis, mode="clip")
        costs = np.zeros((*(2 * r + 1 for r in reach), *self.patches.cells), np.float32)
        match(own, around, np.empty(own.shape[2], np.float32), costs)
        steps = np.indices(costs.shape[:3]).reshape(3, -1) - np.reshape(reach, (3, 1))
        tolls = 1 + 0.02 * np.linalg.norm(steps, axis=0) + 0.04 * steps.any(axis=0)
        costs = costs.reshape(-1, *self.patches.cells)
        evidence.price(rows(costs), self._precision.ravel(), tolls.astype(np.float32))
        found = []
        for width in _WIDE, _NARROW:
            best = np.empty(self.patches.cells, np.int32)
            evidence.cheapest(rows(smoothed(costs, width)), best.reshape(-1))
            moved = (steps.T + centre) * sides
            found.append(np.where(best == len(costs) // 2, whole, moved.T.astype(np.float32)[:, best]))
        return found


def chained(first: Motion, second: Motion, patches: Patches) -> Motion:
    """One motion after another."""
    return Motion(first.shifts + patches.sampled(second.shifts, first.shifts), first.whole + second.whole)


def reversed_shifts(shifts: Floats, patches: Patches) -> Floats:
    back = -shifts
    for _ in range(2):
        back = -patches.sampled(shifts, back)
    return back

"""The motion between two frames, as a shift `(axis, z, y, x)` of each cell.

A free motion would align the noise too, and drag the ground along with whatever moves over it. So there are
five candidates, from none to a free one, and a fitted function chooses among them for each cell.
"""

import math
from functools import cached_property, lru_cache
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..kernels.alignment import MARGIN, PROBE, match
from ..kernels.boxes import PATCH, Sides
from ..kernels.equations import assemble, solve
from ..kernels.simd import Floats
from .patches import Patches, averaged_count, interpolated, means, smoothed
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
        best = np.take_along_axis(self.shifts, scores.argmax(axis=0)[None, None], 0)[0]
        return Motion(best, self.shifts[1, :, 0, 0, 0].copy())


class Fit(NamedTuple):
    """How two frames compare in each cell under a motion."""

    shifts: Floats
    misfit: Floats  #: the mean squared difference, in variances of the noise; below 0 outside the frame
    pull: Floats  #: its slope along each axis that moves


def _rows(fields: Floats) -> Floats:
    return fields.reshape(len(fields), -1)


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
        self._half = np.array(patches.half, np.float32).reshape(3, 1, 1, 1)
        self._spans = 2 * self._half[-self.ndim :]

    def _probed(self, other: "Guide", shifts: Floats, tensor: bool) -> Floats:
        """Means over each cell, in units of the noise in a difference of two bands."""
        out = np.empty(
            (math.comb(self.ndim + 1, 2) if tensor else self.ndim + 1, *self.patches.cells), np.float32
        )
        PROBE[self.ndim](
            self.band,
            other.band,
            shifts / self._half,
            self._deep,
            tensor,
            np.empty((6, PATCH), np.float32),
            out,
        )
        out *= self._precision
        return out

    @cached_property
    def _precision(self) -> Floats:
        return 1 / (2 * _noise_in_band(self.patches.sides)[0] * self._deep * PATCH**2 * self.variance)

    @cached_property
    def _tensor(self) -> Floats:
        """The upper triangle of each cell's structure tensor, for shifts in pixels."""
        spans = combinations_with_replacement(self._spans, 2)
        return self._probed(self, self._uniform(0), tensor=True) / np.array([a * b for a, b in spans])

    @cached_property
    def _noise_in_tensor(self) -> float:
        """What the noise adds to its trace."""
        level, slope = _noise_in_band(self.patches.sides)
        return slope / (2 * level) * float(np.sum(self._spans**-2))

    @cached_property
    def _contrast(self) -> Floats:
        diagonal = [0, 2] if self.ndim == 2 else [0, 3, 5]
        return self._tensor[diagonal].sum(axis=0) / self._noise_in_tensor

    @cached_property
    def _weights(self) -> tuple[Floats, Floats, Floats]:
        """The misfit at which a cell counts half, and that times its weight in a window and in the frame.
        A cell whose slopes are noise has next to none."""
        tolerated = 3 + 0.3 * self._contrast
        weights = tolerated * np.maximum(1 - 1 / (smoothed(self._contrast, 0.6) + 1e-6), 0.02)
        return tolerated, weights, weights / (1 + self._contrast / _BRIGHT)

    def _uniform(self, shift: np.ndarray | float) -> Floats:
        return np.zeros((3, *self.patches.cells), np.float32) + np.asarray(shift, np.float32).reshape(
            -1, 1, 1, 1
        )

    def _fit(self, other: "Guide", shifts: Floats) -> Fit:
        sums = self._probed(other, shifts, tensor=False)
        return Fit(shifts, sums[0], sums[1:] / self._spans)

    def _refined(self, other: "Guide", fit: Fit, width: float) -> Fit:
        """One step of Lucas and Kanade's method within a window, which may be infinite."""
        n, whole = self.ndim, width == math.inf
        tolerated, weights, of_frame = self._weights
        weights = (
            (of_frame if whole else weights) / (tolerated + np.maximum(fit.misfit, 0)) * (fit.misfit >= 0)
        )
        system = np.empty((len(self._tensor) + n, *weights.shape), np.float32)
        assemble(*map(_rows, (self._tensor, fit.pull, fit.shifts[-n:])), weights.ravel(), _rows(system))
        if whole:
            system, shifts = system.mean(axis=(1, 2, 3), keepdims=True), fit.shifts[:, :1, :1, :1].copy()
        else:
            system = smoothed(system, width)
            shifts = smoothed(fit.shifts, width) if width > _NARROW else fit.shifts.copy()
        solve(
            _rows(system),
            0.1 * self._noise_in_tensor / averaged_count(weights.shape, width),
            _rows(shifts[-n:]),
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
            np.concatenate([np.where(misfits < 0, np.float32(2), misfits), self._contrast[None]]) + 0.5
        )
        windows = [(smoothed(logs, width), averaged_count(logs.shape, width)) for width in _JUDGED]
        windows.append((logs.mean(axis=(1, 2, 3), keepdims=True), min(logs[0].size, 1000)))
        features = []
        for pooled, count in windows:
            least = pooled[:-1].min(axis=0)
            features += [*logarithms(1 + 3 * math.sqrt(count) * (pooled[:-1] - least)), least, pooled[-1]]
        for first, second in combinations(shifts, 2):
            features.append(logarithms(np.square(first - second).sum(axis=0) + 0.01) / 3)
        return np.array(np.broadcast_arrays(*features, np.float32(stage)))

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
        costs = np.sqrt(costs.reshape(-1, *self.patches.cells) * self._precision + 0.1)
        tolls = 1 + 0.02 * np.linalg.norm(steps, axis=0) + 0.04 * steps.any(axis=0)
        costs *= tolls.astype(np.float32).reshape(-1, 1, 1, 1)
        found = []
        for width in _WIDE, _NARROW:
            best = _least(smoothed(costs, width))
            moved = (steps.T + centre) * sides
            found.append(np.where(best == len(costs) // 2, whole, moved.T.astype(np.float32)[:, best]))
        return found


def _least(costs: Floats) -> np.ndarray:
    """`argmin` along the first axis, several times faster: the index rides in the lowest bits."""
    bits = costs.view(np.int32)
    bits &= ~511
    bits |= np.arange(len(bits), dtype=np.int32)[:, None, None, None]
    return bits.min(axis=0) & 511


def chained(first: Motion, second: Motion, patches: Patches) -> Motion:
    """One motion after another."""
    return Motion(first.shifts + patches.sampled(second.shifts, first.shifts), first.whole + second.whole)


def reversed_shifts(shifts: Floats, patches: Patches) -> Floats:
    back = -shifts
    for _ in range(2):
        back = -patches.sampled(shifts, back)
    return back

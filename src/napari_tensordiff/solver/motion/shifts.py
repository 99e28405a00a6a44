"""The motion between two frames, as a shift `(axis, z, y, x)` of each cell.

A free motion would align the noise too, and drag the ground along with whatever moves over it. So there are
five candidates, from none to a free one, and a fitted function chooses among them for each cell.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np

from ...kernels.motion import evidence
from ...kernels.motion.alignment import MARGIN, PROBE, match, surround
from ...kernels.motion.boxes import PATCH, Sides
from ...kernels.motion.equations import assemble, solve, weigh
from ...kernels.simd import Floats
from ..plans import contiguous, empty, only_if, padded, stacked
from .patches import Patches, averaged_count, interpolated, means, rows, smoothed
from .perceptron import logarithms

CANDIDATES, MOTION_FEATURES = 5, 39

#: By how many patches a cell's motion to the next frame may differ from the whole frame's.
_CELL_SEARCH = 4

#: The windows, in cells, within which a smooth and a free motion are fitted.
_WIDE, _NARROW = 2.5, 1.0

#: The windows, in cells, over which the candidates are compared.
_JUDGED = 0.6, 1.4, 4.0

#: A guide is the frame after a blur of this many pixels, without its trend over this many patches.
_SOFTNESS, _TREND = 1.1, 2.5

#: A cell with this many times the usual contrast counts half for the motion of the whole frame.
_BRIGHT = 30

#: The shift of the whole frame is refined until it changes by less than this many pixels.
_SETTLED = 0.08

#: The fields in `Guide.cells`.
_PRECISION, _CONTRAST, _TOLERATED, _IN_WINDOW, _IN_FRAME, _TENSOR = range(6)


class Motion(NamedTuple):
    shifts: Floats
    whole: Floats  #: the best single shift for the frame


class Candidates(NamedTuple):
    """Five possible motions: none, the whole frame's, a smooth one, that one refined, and a free one."""

    shifts: Floats  #: (candidate, axis, z, y, x)
    features: Floats  #: (feature, z, y, x)

    def chosen(self, scores: Floats) -> Motion:
        best = empty(self.shifts.shape[1:])
        evidence.pick(contiguous(rows(scores)), self.shifts.reshape(CANDIDATES, 3, -1), rows(best))
        return Motion(best, self.shifts[1, :, 0, 0, 0].copy())


class Fit(NamedTuple):
    """How two frames compare in each cell under a motion."""

    shifts: Floats
    misfit: Floats  #: the mean squared difference, in variances of the noise; below 0 outside the frame
    pull: Floats  #: its slope along each axis that moves


def _band(pixels: Floats, patches: Patches) -> Floats:
    """Band-pass a frame, at half resolution. A change of lighting hardly alters the result."""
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


class Guide(NamedTuple):
    """A frame as it is used for tracking: band-passed, with each cell's noise and structure tensor."""

    patches: Patches
    band: Floats  #: in whole cells, and with a margin
    #: For each cell: what turns its sums into means, in units of the noise in a difference of two bands; its
    #: contrast; the misfit at which it counts half; that times its weight in a window, and in the frame; and
    #: the upper triangle of its structure tensor, for shifts in pixels.
    cells: Floats
    scales: Floats  #: for each cell, the factors on the sums of a `Fit`

    @classmethod
    def of(cls, pixels: Floats, variance: Floats, patches: Patches) -> Self:
        """Prepare a frame. Each patch's `variance` is that of a white noise with equal slow fluctuations."""
        pixels = pixels.copy()
        for _ in only_if(np.isnan(pixels.min())):
            pixels[...] = np.where(np.isnan(pixels), patches.spread(means(pixels, patches.sides)), pixels)
        band = _band(pixels, patches)
        ndim, deep, spans = _ndim(patches), _deep(patches), _spans(patches)
        sizes = zip(_margins(patches), patches.cells, (deep, PATCH, PATCH), band.shape, strict=True)
        band = padded(band, [(margin, margin + count * side - n) for margin, count, side, n in sizes])
        level = _noise_in_band(patches.sides)[0]
        precision: Any = 1 / (2 * level * deep * PATCH**2 * means(variance, (2, 2, 2)))
        products = stacked([precision / (a * b) for a, b in combinations_with_replacement(spans, 2)])
        guide = cls(patches, band, precision, stacked([precision / span for span in (1, *spans)]))
        tensor = guide._probed(guide, guide._uniform(0), products, tensor=True)
        contrast = reduce(np.add, (tensor[k] for k in ((0, 2) if ndim == 2 else (0, 3, 5))))
        contrast /= _noise_in_tensor(patches)
        tolerated = 3 + 0.3 * contrast
        # A cell whose slopes are noise has next to no weight.
        weights = tolerated * np.maximum(1 - 1 / (smoothed(contrast, 0.6) + 1e-6), 0.02)
        in_frame = weights / (1 + contrast / _BRIGHT)
        return guide._replace(cells=stacked([precision, contrast, tolerated, weights, in_frame, *tensor]))

    def _probed(self, other: Guide, shifts: Floats, scales: Floats, tensor: bool = False) -> Floats:
        out, spare = empty(scales.shape), empty((len(scales), scales.shape[3] * PATCH))
        shifts, half, deep = contiguous(shifts), self.patches.half, _deep(self.patches)
        PROBE[_ndim(self.patches)](self.band, other.band, shifts, half, deep, tensor, scales, spare, out)
        return out

    def _uniform(self, shift: Floats | int) -> Floats:
        shifts = empty((3, *self.scales.shape[1:]))
        shifts[...] = shift if isinstance(shift, int) else shift.reshape(3, 1, 1, 1)
        return shifts

    def _fit(self, other: Guide, shifts: Floats) -> Fit:
        sums = self._probed(other, shifts, self.scales)
        return Fit(shifts, sums[0], sums[1:])

    def _refined(self, other: Guide, fit: Fit, width: float) -> Fit:
        """One step of Lucas and Kanade's method within a window, which may be infinite."""
        n, whole, tensor = _ndim(self.patches), width == math.inf, self.cells[_TENSOR:]
        usual, weights = self.cells[_IN_FRAME if whole else _IN_WINDOW], empty(fit.misfit.shape)
        weigh(fit.misfit.ravel(), self.cells[_TOLERATED].ravel(), usual.ravel(), weights.ravel())
        system = empty((len(tensor) + n, *weights.shape))
        assemble(*map(rows, (tensor, fit.pull, fit.shifts[-n:])), weights.ravel(), rows(system))
        if whole:
            system, shifts = system.mean(axis=(1, 2, 3), keepdims=True), fit.shifts[:, :1, :1, :1].copy()
        else:
            system = smoothed(system, width)
            shifts = smoothed(fit.shifts, width) if width > _NARROW else fit.shifts.copy()
        inertia = 0.1 * _noise_in_tensor(self.patches) / averaged_count(weights.shape, width)
        solve(rows(system), inertia, rows(shifts[-n:]))
        return self._fit(other, self._uniform(shifts) if whole else shifts)

    def _whole_frame(self, other: Guide, shift: Floats, steps: int) -> Fit:
        """Fit one shift for all cells, and refine it until it hardly changes."""
        fit, change = self._fit(other, self._uniform(shift)), empty(1)
        change[...] = math.inf
        for _ in range(steps):
            for _going in only_if(change >= _SETTLED):
                refined = self._refined(other, fit, math.inf)
                change[...] = abs(refined.shifts[:, 0, 0, 0] - fit.shifts[:, 0, 0, 0]).max()
                for old, new in zip(fit, refined, strict=True):
                    old[...] = new
        return fit

    def candidates(self, other: Guide, stage: int, expected: Motion | Floats) -> Candidates:
        """Return the candidates for the motion from this frame to another, after `stage` stages of averaging.

        If only a shift of the whole frame is expected, the cells' motion is searched for.
        """
        still = self._fit(other, self._uniform(0))
        if isinstance(expected, Motion):
            whole = self._whole_frame(other, expected.whole, 2)
            smooth = free = self._fit(other, expected.shifts)
        else:
            whole = self._whole_frame(other, expected, 4)
            smooth, free = (
                self._fit(other, each) for each in self._searched(other, whole.shifts[:, 0, 0, 0])
            )
            smooth, free = self._refined(other, smooth, _WIDE), self._refined(other, free, _NARROW)
        smooth = self._refined(other, smooth, _WIDE)
        fits = still, whole, smooth, *(self._refined(other, each, _NARROW) for each in (smooth, free))
        shifts = stacked([fit.shifts for fit in fits])
        return Candidates(shifts, self._features([fit.misfit for fit in fits], shifts, stage))

    def _features(self, misfits: list[Floats], shifts: Floats, stage: int) -> Floats:
        """How much better than the others each candidate fits, how far apart they are, and the contrast."""
        logs = stacked([*(np.where(each < 0, 2, each) for each in misfits), self.cells[_CONTRAST]])
        logs = logarithms(logs, 0.5)
        out, size = empty((MOTION_FEATURES, logs[0].size)), CANDIDATES + 2
        for k, width in enumerate(_JUDGED):
            sharpness = 3 * math.sqrt(averaged_count(logs.shape, width))
            evidence.rank(rows(smoothed(logs, width)), sharpness, out[k * size :])
        overall, pairs = empty((size, 1)), (len(_JUDGED) + 1) * size
        evidence.rank(rows(logs).mean(axis=1, keepdims=True), 3 * math.sqrt(min(logs[0].size, 1000)), overall)
        evidence.distances(shifts.reshape(CANDIDATES, 3, -1), out[pairs:])
        out[pairs - size : pairs], out[-1] = overall, stage
        return out.reshape(-1, *logs.shape[1:])

    def coarse(self) -> Floats:
        """The band's mean in each patch."""
        inner = (slice(m, n - m) for m, n in zip(_margins(self.patches), self.band.shape, strict=True))
        return means(self.band[*inner], (self.patches.sides[0] // self.patches.half[0], 2, 2))

    def _searched(self, other: Guide, whole: Floats) -> list[Floats]:
        """Search for each cell's best shift by whole patches, in the wide and in the narrow window.

        It is the frame's shift where no other is clearly better.
        """
        own, cells, sides = self.coarse(), self.patches.cells, np.array(self.patches.sides, np.float32)
        centre, reach = np.rint(whole / sides), search_reach(self.patches, own.shape, _CELL_SEARCH)
        around = empty([n + 2 * r for n, r in zip(own.shape, reach, strict=True)])
        surround(other.coarse(), centre, around)
        costs = empty((*(2 * r + 1 for r in reach), *cells))
        costs[...] = 0
        match(own, around, empty(own.shape[2]), costs)
        steps = np.indices(costs.shape[:3]).reshape(3, -1) - np.reshape(reach, (3, 1))
        tolls = 1 + 0.02 * np.linalg.norm(steps, axis=0) + 0.04 * steps.any(axis=0)
        costs = costs.reshape(-1, *cells)
        evidence.price(rows(costs), self.cells[_PRECISION].ravel(), tolls.astype(np.float32))
        moved = (centre[:, None] + steps.astype(np.float32)) * sides[:, None]
        moved[:, len(costs) // 2] = whole
        found, best = [empty((3, *cells)), empty((3, *cells))], empty(math.prod(cells), np.int32)
        for width, shifts in zip((_WIDE, _NARROW), found, strict=True):
            evidence.cheapest(rows(smoothed(costs, width)), best)
            evidence.look_up(best, moved, rows(shifts))
        return found


def _ndim(patches: Patches) -> int:
    """Along how many axes a motion is followed. A few planes are too few to see any across them."""
    return 3 if patches.shape[0] >= 5 else 2


def _deep(patches: Patches) -> int:
    """How many planes of a band a cell has."""
    return min(patches.cell[0] // patches.half[0], math.ceil(patches.shape[0] / patches.half[0]))


def _margins(patches: Patches) -> Sides:
    return MARGIN * (_ndim(patches) - 2), MARGIN, MARGIN


def _spans(patches: Patches) -> list[float]:
    """For each axis that moves, over how many pixels a slope is taken."""
    return [2.0 * half for half in patches.half[-_ndim(patches) :]]


def _noise_in_tensor(patches: Patches) -> float:
    """What the noise adds to the trace of a cell's structure tensor."""
    level, slope = _noise_in_band(patches.sides)
    return slope / (2 * level) * sum(span**-2 for span in _spans(patches))


def search_reach(patches: Patches, shape: Sequence[int], most: int) -> Sides:
    """Return for each axis how many patches are searched. Depth drifts less than the plane."""
    limits = most // 2 * (_ndim(patches) - 2), most, most
    z, y, x = (min(limit, size // 3) for limit, size in zip(limits, shape, strict=True))
    return z, y, x


def chained(first: Motion, second: Motion, patches: Patches) -> Motion:
    """Compose two motions that follow each other."""
    return Motion(first.shifts + patches.sampled(second.shifts, first.shifts), first.whole + second.whole)


def reversed_shifts(shifts: Floats, patches: Patches) -> Floats:
    back = -shifts
    for _ in range(2):
        back = -patches.sampled(shifts, back)
    return back

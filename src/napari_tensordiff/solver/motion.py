"""The motion between two frames, as a shift `(axis, z, y, x)` of each cell.

A free motion would align the noise too. So the whole frame is shifted first, and a cell leaves that shift
only as far as its pixels clearly demand.
"""

import math
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, ndimage

from ..kernels.alignment import match
from ..kernels.simd import Floats
from .patches import Patches, averaged_count, means, moments, smoothed

#: How many patches the whole frame, and then a cell, may move from one frame to the next.
_FRAME_SEARCH, _CELL_SEARCH = 6, 4

#: A correction is dropped unless it explains this many variances of the noise.
_SIGNIFICANT = 5.5

#: The most that one cell counts for or against a motion, in variances of the noise.
_VOTE = 0.7

#: A cell goes back to the motion of the ground if its neighbourhood votes this much for that.
_DRAG = 0.1

#: A cell with this many times the usual contrast counts half.
_BRIGHT = 80

#: The windows, in cells, over which motion is refined after that of the whole frame.
_WINDOWS = (3.0, 1.3)

#: The blur before gradients are taken, in pixels of half resolution.
_SOFTNESS = 0.7

#: A step is lengthened by up to this factor, as noise in the gradient would shorten it.
_BOLDNESS = 2.5

#: A cell jumps if staying costs more than this factor times the best place, plus this many variances.
_JUMP = 2.0, 1.5


class Guide:
    """What is needed of a frame to follow its motion."""

    def __init__(self, pixels: Floats, variance: Floats, patches: Patches) -> None:
        """`variance` is, for each patch, that of a white noise which has the same slow fluctuations."""
        self.pixels, self.variance, self.patches = pixels, variance, patches
        #: Along the others, there are too few pixels to see motion.
        self.axes = [k for k, size in enumerate(patches.shape) if size >= 5]

    def detail(self, pixels: Floats) -> Floats:
        """The means of the patches without their slow trend, which a change of lighting would alter."""
        coarse = means(pixels, self.patches.sides)
        return coarse - ndimage.uniform_filter(coarse, 9)

    @cached_property
    def _slopes(self) -> tuple[list[Floats], np.ndarray]:
        """The gradient at half resolution, and the structure tensor of each cell in units of the noise."""
        half = self.patches.half
        soft = smoothed(means(self.pixels, half), _SOFTNESS)
        slopes = [np.gradient(soft, half[k], axis=k) for k in self.axes]
        tensor = np.empty((len(slopes), len(slopes), *self.patches.cells), np.float32)
        for i, j in combinations_with_replacement(range(len(slopes)), 2):
            tensor[i, j] = tensor[j, i] = self._summed(slopes[i] * slopes[j])
        # Blurring the gradient again saves blurring each difference that it is multiplied with.
        return [smoothed(slope, _SOFTNESS) for slope in slopes], tensor

    @cached_property
    def _cell_precision(self) -> np.ndarray:
        return math.prod(self.patches.half) / (2 * means(self.variance, (2, 2, 2)))

    @cached_property
    def _noise_in_tensor(self) -> float:
        """What white noise adds to each diagonal entry of a cell's tensor."""
        impulse = np.zeros([9 if n > 1 else 1 for n in self.patches.shape])
        impulse[tuple(n // 2 for n in impulse.shape)] = 1
        axis, half = self.axes[-1], self.patches.half
        slope = np.gradient(smoothed(impulse, _SOFTNESS), half[axis], axis=axis)
        return float(np.sum(slope**2)) * self._cell_size / 2

    def _summed(self, values: Floats) -> Floats:
        z, y, x = (cell // half for cell, half in zip(self.patches.cell, self.patches.half, strict=True))
        return moments(values, (z, y, x), 2)[1] * self._cell_precision

    def refined(self, other: Floats, shifts: Floats, local: bool = True) -> Floats:
        """One step of Lucas and Kanade's method: for the whole frame, and then within each window."""
        if not self.axes:
            return shifts
        slopes, tensor = self._slopes
        difference = self._difference(other, shifts)
        pull = np.array([self._summed(slope * difference) for slope in slopes])
        shifts = shifts.copy()
        # Real noise pulls harder than its model says. Most cells show by how much.
        unrest = max(float(np.median(np.sum(pull * pull, axis=0) / (np.trace(tensor) + 1e-9))) / 0.7, 1.0)
        # No single bright object may decide for its surroundings.
        weights = 1 / (1 + np.trace(tensor) / (_BRIGHT * np.median(np.trace(tensor)) + 1e-9))
        tensor, pull = tensor * weights, pull * weights
        for width in (math.inf, *_WINDOWS * local):
            if width == math.inf:
                pooled = [each.sum(axis=(-3, -2, -1), keepdims=True) for each in (tensor, pull)]
            else:
                pooled = [
                    smoothed(each, width) * averaged_count(each.shape, width) for each in (tensor, pull)
                ]
            step = _significant_step(pooled[0], pooled[1], min(unrest, 3) * (3 if width == math.inf else 1))
            count = pooled[0].shape[0] * (
                weights.sum() if width == math.inf else averaged_count(pull.shape, width)
            )
            step *= 1 / np.maximum(
                1 - count * self._noise_in_tensor / (np.trace(pooled[0]) + 1e-9), 1 / _BOLDNESS
            )
            shifts[self.axes] += step
            pull += np.einsum("ij...,j...->i...", tensor, step)
        return shifts

    def motion_to(self, other: "Guide") -> Floats:
        """From this frame to the next, with nothing known."""
        shifts = np.zeros((3, *self.patches.cells), np.float32)
        if not self.axes:
            return shifts
        own = self.detail(self.pixels)
        still, whole = shifts, shifts + self._frame_shift(own, other.detail(other.pixels)).reshape(3, 1, 1, 1)
        for _ in range(3):
            before, whole = whole, self.refined(other.pixels, whole, local=False)
            if np.abs(whole - before).max() < 0.2:
                break
        shifts = still
        if whole.any():
            # Each cell has a bounded vote, so that one moving object does not carry the ground along.
            misfits = [self._misfit(other.pixels, each) for each in (still, whole)]
            votes = np.clip(misfits[0] - misfits[1], -_VOTE, _VOTE)
            if votes.sum() > 2 * np.sqrt(np.sum(votes * votes)):
                shifts = whole * (_windowed(misfits[1]) < 1.2 * _windowed(misfits[0]) + 0.3)
        plain, shifts = shifts, self.refined(other.pixels, shifts)
        jumps = self._cell_shifts(own, self.detail(self.patches.warped(other.pixels, shifts)))
        for _ in range(1 + jumps.any()):
            shifts, jumps = self.refined(other.pixels, shifts + jumps), 0 * jumps
        if (shifts == plain).all():
            return shifts
        # A window drags the ground along with what moves over it.
        with_ground, on_its_own = (self._misfit(other.pixels, each) for each in (plain, shifts))
        return np.where(_windowed(np.clip(on_its_own - with_ground, -_VOTE, _VOTE)) > _DRAG, plain, shifts)

    def _difference(self, other: Floats, shifts: Floats) -> np.ndarray:
        """The aligned frame minus this one, at half resolution and without its mean."""
        counts, sums = moments(self.patches.warped(other, shifts) - self.pixels, self.patches.half, 2)
        return (sums - counts * (sums.sum() / max(counts.sum(), 1))) / math.prod(self.patches.half)

    def _misfit(self, other: Floats, shifts: Floats) -> np.ndarray:
        """For each cell, the mean squared difference in variances of the noise."""
        return self._summed(self._difference(other, shifts) ** 2) / self._cell_size

    @cached_property
    def _cell_size(self) -> int:
        """In pixels of half resolution."""
        sides = zip(self.patches.cell, self.patches.half, self.patches.shape, strict=True)
        return math.prod(min(cell // half, size) for cell, half, size in sides)

    def _reach(self, most: int, shape: tuple[int, ...]) -> list[int]:
        """For each axis, how many patches are searched. Depth drifts less than the plane."""
        return [
            min(most // 2 if k == 0 else most, size // 3) * (k in self.axes) for k, size in enumerate(shape)
        ]

    def _frame_shift(self, own: Floats, other: Floats) -> np.ndarray:
        """The peak of the correlation, in pixels."""
        reach = self._reach(_FRAME_SEARCH, own.shape)
        size = [fft.next_fast_len(n + r, real=True) for n, r in zip(own.shape, reach, strict=True)]
        limit = 4 * np.abs(own).mean() + 1e-9
        first, second = (fft.rfftn(np.tanh(each / limit), size) for each in (own, other))
        lags = np.ix_(*(np.arange(-r, r + 1) for r in reach))
        scores = fft.irfftn(first.conj() * second, size)[lags]
        peak = np.unravel_index(scores.argmax(), scores.shape)
        shift = np.subtract(peak, reach) * 1.0
        # Unrelated noise correlates by chance, about this much.
        chance = np.mean(np.tanh(own / limit) ** 2) * math.sqrt(own.size)
        if scores[peak] < 4.5 * chance or not shift.any():
            return 0 * shift
        for k in self.axes:
            if 0 < peak[k] < 2 * reach[k]:
                before, at, after = (scores[(*peak[:k], peak[k] + d, *peak[k + 1 :])] for d in (-1, 0, 1))
                shift[k] += (after - before) / (2 * (2 * at - before - after) + 1e-9)
        return shift * self.patches.sides

    def _cell_shifts(self, own: Floats, other: Floats) -> np.ndarray:
        """For the cells that do not match, the shift by whole patches with which they do."""
        weights = math.prod(self.patches.sides) / (2 * self.variance)
        jumps, count = np.zeros((3, *self.patches.cells), np.float32), 2 ** sum(n > 1 for n in own.shape)
        staying = _windowed(moments(weights * (own - other) ** 2, (2, 2, 2), 2)[1]) / count
        if staying.max() < sum(_JUMP):
            return jumps
        reach = self._reach(_CELL_SEARCH, own.shape)
        costs = np.zeros((*(2 * r + 1 for r in reach), *self.patches.cells), np.float32)
        padded = np.pad(other, [(r, r) for r in reach], "edge")
        match(own, padded, np.ascontiguousarray(weights, np.float32), costs)
        steps = (np.indices(costs.shape[:3]).reshape(3, -1).T - reach).astype(np.float32)
        costs = _windowed(costs.reshape(-1, *costs.shape[3:]))
        costs *= (1 + 0.08 * np.linalg.norm(steps, axis=1))[:, None, None, None] / count
        best = costs.argmin(axis=0)
        better = _JUMP[0] * np.take_along_axis(costs, best[None], 0)[0] + _JUMP[1] < staying
        return np.moveaxis(steps[best] * self.patches.sides, -1, 0).astype(np.float32) * better


def _windowed(values: Floats) -> Floats:
    """The mean of each cell and its neighbours, with weights 1, 2, 1 along each of the last three axes."""
    for axis in -3, -2, -1:
        if values.shape[axis] > 1:
            lines = np.moveaxis(values, axis, 0)
            pairs, out = lines[1:] + lines[:-1], np.empty_like(lines)
            np.add(pairs[1:], pairs[:-1], out=out[1:-1])
            out[0], out[-1] = 2 * pairs[0], 2 * pairs[-1]
            values = np.moveaxis(np.multiply(out, 0.25, out=out), 0, axis)
    return values


def _significant_step(tensor: np.ndarray, pull: np.ndarray, caution: float) -> np.ndarray:
    """The least-squares step, shrunk by the share of its gain that noise alone would give."""
    count = len(pull)
    rows = np.concatenate([tensor, pull[:, None]], axis=1).astype(np.float64)
    rows[range(count), range(count)] += 1 + 0.01 * np.trace(tensor)
    for k in range(count):  # the matrices are positive definite, so no pivot is needed
        rows[k] /= rows[k, k].copy()
        for other in set(range(count)) - {k}:
            rows[other] -= rows[other, k].copy() * rows[k]
    step = rows[:, -1]
    gain = np.maximum(np.sum(step * pull, axis=0), 1e-9)
    return np.clip(-step * np.maximum(1 - (caution * _SIGNIFICANT / gain) ** 2, 0), -2, 2).astype(np.float32)


def sampled(values: np.ndarray, shifts: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """A field on a grid of boxes, taken at the nearest box to where each is shifted."""
    shape = values.shape[-3:]
    if not shifts.any():
        return values
    places = np.indices(shape) + np.rint(shifts / np.reshape(sides, (3, 1, 1, 1))).astype(np.intp)
    return values.reshape(*values.shape[:-3], -1).take(
        np.ravel_multi_index(tuple(places), shape, mode="clip"), axis=-1
    )


def chained(first: Floats, second: Floats, patches: Patches) -> Floats:
    """One motion after another."""
    return first + sampled(second, first, patches.cell)


def reversed_motion(shifts: Floats, patches: Patches) -> Floats:
    back = -shifts
    for _ in range(2):
        back = -sampled(shifts, back, patches.cell)
    return back

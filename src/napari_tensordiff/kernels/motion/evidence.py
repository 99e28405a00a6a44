"""The features by which small networks judge an aligned neighbour and a motion. Arrays are `(entry, box)`."""

import numpy as np

from ..compile import kernel, piece
from ..simd import Floats
from .perceptron import log2

#: A feature of a neighbour is the logarithm of a ratio plus this.
_FLOOR = np.float32(0.25)

#: The energies and the offset count in the far window up to these, so that a clear mismatch stays local.
_MOST = 3, 4, 9, 3

#: Differences below the second of these shares of their expected energy suggest a common noise, and below
#: the first they measure it. The noise's level is not known better than that.
_APART = 0.75, 0.88

#: It is measured on about this many patches.
_COMMON_PATCHES = 3000

#: However much noise two frames have in common, they may differ by this share of it.
LEAST_APART = 0.1


@kernel
def normalise_sums(
    sums: Floats, variance: Floats, own: Floats, other: Floats, size: int, weights: Floats
) -> None:
    """Scale the patch sums of a difference of two frames by their noise, in place.

    The rows of `sums` become the known share, the mean in deviations, and two energies in variances. The
    frames have the shares `own` and `other` of `variance`. `weights` get the expected energy of whole
    patches, and 0 for the others.
    """
    known, offset, energy, halved = sums[0], sums[1], sums[2], sums[3]
    for c in range(len(weights)):
        weights[c] = np.float32(size) * variance[c] * (own[c] + other[c])
    for c in range(len(weights)):
        offset[c] /= np.sqrt(weights[c])
    for line in energy, halved:
        for c in range(len(weights)):
            line[c] /= weights[c]
    for c in range(len(weights)):
        weights[c] = weights[c] if known[c] == size else np.float32(0)
        known[c] /= np.float32(size)


@kernel
def common_noise(
    energy: Floats, halved: Floats, weights: Floats, noise_factors: tuple[float, float], out: Floats
) -> None:
    """Set `out` to the correlation of two frames' noises, if they clearly differ by less than those would
    explain, and otherwise to 0. The arrays are from `normalise_sums`.

    A repeated frame, a detector's lag and a fixed pattern do that. Resampling lowers the finest differences
    too, but hardly those at half resolution.
    """
    step, known, differing = len(energy) // _COMMON_PATCHES | 1, 0.0, 0.0
    for c in range(0, len(energy), step):
        known, differing = known + weights[c], differing + weights[c] * (energy[c] > 0)
    mass, fine, coarse, count, half = 0.0, 0.0, 0.0, 0, np.sqrt(noise_factors[0] * noise_factors[1])
    for c in range(0, len(energy), step):
        # Patches without any difference are clipped or masked, unless nearly all are like that.
        if weights[c] > 0 and (energy[c] > 0 or differing <= 0.05 * known):
            mass, count = mass + weights[c], count + 1
            fine += weights[c] * min(energy[c] / noise_factors[0], 3.0)
            coarse += weights[c] * min(halved[c] / half, 3.0)
    apart = max(fine, coarse) / mass * (1 + 1 / np.sqrt(count)) if count else 1.0
    out[0] = max(1 - apart, 0.0) * min(max((_APART[1] - apart) / (_APART[1] - _APART[0]), 0.0), 1.0)


@kernel
def mismatches(
    sums: Floats, noise_factors: tuple[float, float], common: float, plain: Floats, limited: Floats
) -> None:
    """Compute four measures of mismatch from normalised patch sums, as they are and limited.

    They are two energies and the squared mean, which are about 1 for noise alone, and the mean.
    `noise_factors` multiplies the noise variance of pixels and of patches, and `common` is the correlation of
    the two noises.
    """
    apart = max(1 - common, LEAST_APART)
    pixel, patch = apart * noise_factors[0], apart * noise_factors[1]
    units = np.sqrt(patch), pixel, np.sqrt(pixel * patch)
    for k in range(4):
        source, unit = sums[2 + k if k < 2 else 1], np.float32(1 / units[1 + k if k < 2 else 0])
        known, target, capped, most = sums[0], plain[k], limited[k], np.float32(_MOST[k])
        for c in range(len(known)):
            value = source[c] * unit
            target[c] = (value * value if k == 2 else value) + (np.float32(1) - known[c]) * np.float32(k < 3)
        for c in range(len(known)):
            capped[c] = min(max(target[c], -most), most)


@piece
def _logs(values: Floats, factor: float, squared: bool, out: Floats) -> None:
    for c in range(len(out)):
        out[c] = log2(np.float32(factor) * (values[c] * values[c] if squared else values[c]) + _FLOOR)


@kernel
def describe_side(
    plain: Floats, near: Floats, far: Floats, counts: tuple[float, float], overall: float, out: Floats
) -> None:
    """Set twelve features: the logarithms of a neighbour's mismatches, alone and averaged in two windows.

    The windows hold `counts` of patches.
    """
    for k in range(3):
        _logs(plain[k], 1, False, out[k])
        _logs(near[k], 1, False, out[4 + k])
        _logs(far[k], 1, False, out[8 + k])
    out[3, :] = log2(overall + _FLOOR)
    _logs(near[3], counts[0], True, out[7])
    _logs(far[3], counts[1], True, out[11])


@kernel
def describe(values: Floats, factor: float, squared: bool, out: Floats) -> None:
    """Set `out` to one feature: the logarithm of the scaled values, or of their squares."""
    _logs(values, factor, squared, out)


@kernel
def rank(pooled: Floats, sharpness: float, out: Floats) -> None:
    """Compare the candidates' misfits, which are all but the last row of `pooled`.

    `out` gets how much worse than the best each is, then that best, and then the last row.
    """
    count, least = len(pooled) - 1, out[len(pooled) - 1]
    for c in range(len(least)):
        least[c] = pooled[0, c]
        out[count + 1, c] = pooled[count, c]
    for k in range(1, count):
        for c in range(len(least)):
            least[c] = min(least[c], pooled[k, c])
    for k in range(count):
        for c in range(len(least)):
            out[k, c] = log2(np.float32(1) + np.float32(sharpness) * (pooled[k, c] - least[c]))


@kernel
def distances(shifts: Floats, out: Floats) -> None:
    """Set `out` to the log distance between each pair of the shifts `(candidate, axis, box)`."""
    pair = 0
    for first in range(len(shifts)):
        for second in range(first + 1, len(shifts)):
            a, b, target = shifts[first], shifts[second], out[pair]
            for c in range(len(target)):
                z, y, x = a[0, c] - b[0, c], a[1, c] - b[1, c], a[2, c] - b[2, c]
                target[c] = log2(z * z + y * y + x * x + np.float32(0.01)) / np.float32(3)
            pair += 1


@kernel
def pick(scores: Floats, shifts: Floats, out: Floats) -> None:
    """Set `out` to each box's shift with the highest score."""
    for c in range(scores.shape[1]):
        best = 0
        for k in range(1, len(scores)):
            best = k if scores[k, c] > scores[best, c] else best
        for axis in range(3):
            out[axis, c] = shifts[best, axis, c]


@kernel
def price(squares: Floats, precision: Floats, tolls: Floats) -> None:
    """Turn each shift's squared differences into its cost, which has a toll for the distance."""
    for k in range(len(squares)):
        line, toll = squares[k], tolls[k]
        for c in range(len(line)):
            line[c] = np.sqrt(line[c] * precision[c] + np.float32(0.1)) * toll


@kernel
def cheapest(costs: Floats, out: np.ndarray) -> None:
    """Set `out` to the index of each box's least cost, among up to 512 positive ones.

    The index rides in the lowest bits of the cost, so one minimum finds both.
    """
    out[:] = 2**31 - 1
    for k in range(len(costs)):
        line = costs[k]
        for c in range(len(out)):
            out[c] = min(out[c], np.int32(np.float32(line[c]).view(np.int32) & ~511 | k))
    for c in range(len(out)):
        out[c] &= 511


@kernel
def look_up(best: np.ndarray, shifts: Floats, out: Floats) -> None:
    """For each box, set `out` to the column of `shifts` that `best` names."""
    for axis in range(3):
        for c in range(len(best)):
            out[axis, c] = shifts[axis, best[c]]

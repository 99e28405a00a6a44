"""The passes over a calibration's sample: the cosine spectra of its small boxes, and binning by knots."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..compile import kernel, piece
from ..simd import Floats, Indices, row
from ..unrolled import WIDTH, Array, Index, product, steps, total, unrolled

#: A pixel's marks are 1 in one byte each, so that a sum of up to 255 marks counts each kind.
REPEATED, LOWEST, HIGHEST = 1, 1 << 8, 1 << 16

#: The rows of `Spectra.moments`: the share of a box's pixels that are known, their mean, the sum of their
#: squared deviations from it, and the third and fourth powers' sums over that sum to the power 1.5 and 2.
MOMENTS = 5

_HALF: Any = np.float32(0.5)


class Spectra(NamedTuple):
    """What is measured of boxes, each as `(row, box)`. The boxes fill whole vectors."""

    moments: Floats
    coefficients: Floats  #: of the cosine transform; it may have no rows
    energies: Floats  #: weighted sums of the squared coefficients


@kernel
def scale_and_mark(
    lines: np.ndarray, centre: float, factor: float, ends: Floats, out: Floats, marks: np.ndarray
) -> None:
    """Set `out` to (lines − centre) × factor. Mark where that equals one of two `ends`, and where a pixel of
    `lines` equals the one before it in its line. The arrays are contiguous."""
    lowest, highest = ends[0], ends[1]
    source, target, flags = row(lines, (0, 0)), row(out, (0, 0)), row(marks, (0, 0))
    for x in range(lines.size):
        target[x] = value = np.float32((source[x] - centre) * factor)
        flags[x] = LOWEST * (value == lowest) + HIGHEST * (value == highest)
    for x in range(1, lines.size):
        flags[x] += REPEATED * (source[x] == source[x - 1])
    for y in range(len(lines)):
        marks[y, 0] &= ~REPEATED


@piece
def _mean_of_known(a: float, b: float) -> float:
    return b if a != a else a if b != b else (a + b) * _HALF


@kernel
def halve_planes(planes: Floats, out: Floats) -> None:
    """Set `out` to the means of 2×2 pixels, without the holes. An axis of one pixel stays as it is."""
    below, beside = int(planes.shape[1] > 1), int(planes.shape[2] > 1)
    for z in range(len(out)):
        for y in range(out.shape[1]):
            a, b = row(planes, (z, 2 * y, 0)), row(planes, (z, 2 * y + below, 0))
            c, d = row(planes, (z, 2 * y, beside)), row(planes, (z, 2 * y + below, beside))
            target = row(out, (z, y, 0))
            for x in range(out.shape[2]):
                left, right = _mean_of_known(a[2 * x], b[2 * x]), _mean_of_known(c[2 * x], d[2 * x])
                target[x] = _mean_of_known(left, right)


@unrolled
def _transform(size: int, cosines: Array, bands: Array, held: Array, out: Any, first: Index) -> None:
    """Measure a vector of boxes, whose pixels are in `held[0]`."""
    pixels, squares, sums = (held[k] for k in range(3))
    zero = pixels[0].like(0)

    def summed(terms: Callable[[Any], list[Any]]) -> list[Any]:
        """Sum each of some terms over the pixels, which are given by their place."""
        count = len(terms(pixels))
        for k in range(count):
            sums[k * WIDTH] = zero
        for start in steps(first.like(size * WIDTH), 4 * WIDTH):
            for k, parts in enumerate(
                zip(*(terms(pixels + (start + i * WIDTH)) for i in range(4)), strict=True)
            ):
                sums[k * WIDTH] += total(parts)
        return [sums.vector(k) for k in range(count)]

    def powers(at: Any) -> list[Any]:
        scaled = at[0] * factor
        square = scaled * scaled
        return [square * scaled, square * square]

    count, mean = summed(lambda at: [at[0].if_less(np.inf, 1, 0), at[0].if_less(np.inf, at[0], 0)])
    known, mean = count * (1 / size), mean / count.at_least(1)
    factor = 1 / known.at_least(0.5).sqrt()
    for at in steps(first.like(size * WIDTH)):
        pixels[at] = pixels[at].if_less(np.inf, (pixels[at] - mean) * factor, 0)
    [energy] = summed(lambda at: [at[0] * at[0]])
    factor = 1 / energy.sqrt()
    for number, moment in enumerate([known, mean, energy, *summed(powers)]):
        out.moments[number][first] = moment

    for k, value in product(cosines, pixels.vector, (size, size)):
        squares[k * WIDTH] = value
    for k in steps(out.coefficients.shape[0], 1):
        out.coefficients[k][first] = squares[k * WIDTH]
    for at in steps(first.like(size * WIDTH)):
        squares[at] *= squares[at]
    for k, value in product(bands, squares.vector, (out.energies.shape[0], size)):
        out.energies[k][first] = value


@kernel
def measure_boxes(
    values: Floats,
    corners: Indices,
    offsets: Indices,
    cosines: Floats,
    bands: Floats,
    held: Floats,
    out: Spectra,
) -> None:
    """Measure boxes of 16 or 64 pixels, in which NaN is a hole. A hole counts as the box's mean, and the
    other pixels' deviations are raised to make up for it.

    A box has the flat `values` at its corner plus the `offsets`. `cosines` is a flat `(frequency, pixel)`,
    and `bands` a flat `(energy, frequency)` with a multiple of four rows. `held` is three rows of as many
    vectors as a box has pixels.
    """
    pixels = row(held, (0, 0))
    for first in range(0, len(corners), WIDTH):
        starts = row(corners, (first,))
        for k in range(len(offsets)):
            source = row(values, (offsets[k],))
            for lane in range(WIDTH):
                pixels[k * WIDTH + lane] = source[starts[lane]]
        if len(offsets) == 16:
            _transform(16, cosines, bands, held, out, first)
        else:
            _transform(64, cosines, bands, held, out, first)


@kernel
def sum_marks(marks: np.ndarray, corners: Indices, offsets: Indices, out: np.ndarray) -> None:
    """Set `out` to the sum of each box's marks. The boxes are given as for `measure_boxes`."""
    for box in range(len(out)):
        source, places, found = row(marks, (corners[box],)), row(offsets, (0,)), 0
        for k in range(len(offsets)):
            found += source[places[k]]
        out[box] = found


@kernel
def interpolate_rising(values: np.ndarray, knots: np.ndarray, heights: np.ndarray, out: np.ndarray) -> None:
    """As `np.interp`, for knots that rise strictly. It has no branch to mispredict."""
    source, target = row(values, (0,)), row(out, (0,))
    for c in range(len(out)):
        target[c] = heights[0]
    for k in range(len(knots) - 1):
        start, length = knots[k], knots[k + 1] - knots[k]
        slope = (heights[k + 1] - heights[k]) / length
        for c in range(len(out)):
            target[c] += slope * min(max(source[c] - start, 0.0), length)


@kernel
def spread_over_knots(positions: np.ndarray, skirt: float, floor: float, out: np.ndarray) -> None:
    """Set `out[knot]` to a hat function of the distance between each position and the knot's number, plus
    `skirt` times a hat of twice the width, or `floor` if that is more."""
    source = row(positions, (0,))
    for knot in range(len(out)):
        target = row(out, (knot, 0))
        for c in range(len(positions)):
            distance = abs(source[c] - knot)
            target[c] = max(1 - distance, 0.0) + max(skirt * (2 - distance), floor)

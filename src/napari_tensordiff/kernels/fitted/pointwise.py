"""The passes of the fitted diffusion that treat each pixel alone."""

from collections.abc import Iterator

import numpy as np

from ..compile import kernel
from ..simd import Floats, Indices, row
from ..unrolled import WIDTH, Array, Index, Row, Vector, steps, unrolled
from .resampling import LIGHTEST

#: A value this many deviations from the centre, such as a "no data" mark, is a hole. Noise would be lost
#: in its rounding.
LARGEST = 1e7

#: How many points a curve of the noise has, with the two that continue it.
CURVE_POINTS = 12


def _vectors(width: Index, *fields: Array) -> Iterator[list[Row]]:
    """A loop over the vectors of some fields of one shape. It points at each."""
    for plane in steps(fields[0].shape[0], 1):
        for line in steps(fields[0].shape[1], 1):
            for channel in steps(fields[0].shape[2], 1):
                for x in steps(width):
                    yield [field[plane, line, channel] + x for field in fields]


@kernel
def clear_padding(rows: Floats, width: int) -> None:
    """Zero the padding of each row: its first vector, and all after the whole vectors of `width` values."""
    for y in range(len(rows)):
        values = row(rows, (y, 0))
        for x in range(WIDTH):
            values[x] = 0
        for x in range(WIDTH + width // WIDTH * WIDTH, rows.shape[1]):
            values[x] = 0


@unrolled
def _separate(datas: Array, images: Array, masses: Array, width: Index, factor: Vector) -> None:
    for data, image, mass in _vectors(width, datas, images, masses):
        value = data[0] * factor
        mass[0] = known = (value * value).if_less(LARGEST**2, 1, 0)
        data[0] = image[0] = known.if_less(1, 0, value)


@kernel
def separate(data: Floats, image: Floats, mass: Floats, width: int, factor: float) -> None:
    """Scale `data`, turn its holes into zeros without mass, and copy it to `image`."""
    _separate(data, image, mass, width, factor)


@unrolled
def _normalise(sums: Array, masses: Array, copies: Array, width: Index) -> None:
    for total, mass, copy in _vectors(width, sums, masses, copies):
        total[0] = copy[0] = total[0] / mass[0].at_least(LIGHTEST)


@kernel
def normalise(sums: Floats, mass: Floats, copy: Floats, width: int) -> None:
    """Divide `sums` by their mass, and copy them."""
    _normalise(sums, mass, copy, width)


@unrolled
def _invert(variances: Array, width: Index) -> None:
    for [variance] in _vectors(width, variances):
        variance[0] = 1 / variance[0].at_least(1e-12)


@kernel
def invert(variance: Floats, width: int) -> None:
    _invert(variance, width)


@unrolled
def _subtract(datas: Array, images: Array, masses: Array, width: Index, factor: Vector) -> None:
    for data, image, mass in _vectors(width, datas, images, masses):
        image[0] = (image[0] - data[0]) * mass[0] * factor


@kernel
def subtract(data: Floats, image: Floats, mass: Floats, width: int, factor: float) -> None:
    """Turn `image` into its scaled change from `data`, which is 0 in holes."""
    _subtract(data, image, mass, width, factor)


@unrolled
def _follow(levels: Array, out: Array, width: Index, curve: Array) -> None:
    knots, values, slopes = (curve[k] for k in range(3))
    for given, target in _vectors(width, levels, out):
        level = given[0].at_least(knots.number(0)).at_most(knots.number(CURVE_POINTS - 1))
        # Each piece is measured from its inner end, as the outer points are far away.
        value = values.number(1) + slopes.number(0) * (level - knots.number(1))
        for k in range(1, CURVE_POINTS - 1):
            beyond = level - knots.number(k)
            value = beyond.if_less(0, value, values.number(k) + slopes.number(k) * beyond)
        target[0] = value


@kernel
def follow_curve(levels: Floats, out: Floats, width: int, curve: Floats) -> None:
    """Set `out` to a curve's values at `levels`. Its rows are knots, values, and slopes after knots."""
    _follow(levels, out, width, curve)


@kernel
def find_solid(mass: Floats, start: int, stop: int, lines_touch: bool, out: Indices) -> None:
    """Set `out` to each row's range of columns in which a pixel and all its neighbours have a mass of 1.

    Only the columns from `start` to `stop` can be in it.
    """
    planes, lines, channels, _ = mass.shape
    for z in range(planes):
        for y in range(lines):
            others = np.int32(0)
            for channel in range(channels):
                masses = row(mass, (z, y, channel, start))
                for x in range(stop - start):
                    others |= np.int32(not masses[x] >= 1)
            out[z, y, 1] = others == 0
    beside = int(lines_touch)
    for z in range(planes):
        for y in range(lines):
            whole = 0 < z < planes - 1 and beside <= y < lines - beside
            for k in range(z - 1, z + 2 if whole else z - 1):
                for j in range(y - beside, y + beside + 1):
                    whole = whole and out[k, j, 1] != 0
            out[z, y, 0] = whole * (start + 1)
    for z in range(planes):
        for y in range(lines):
            out[z, y, 1] = stop - WIDTH if out[z, y, 0] else 0

"""The passes of the fitted diffusion that treat each pixel alone, on fields of one channel."""

from .compile import kernel
from .simd import Floats
from .unrolled import Array, Index, Vector, steps, unrolled

#: A value this many deviations from the centre, such as a "no data" mark, is a hole. Noise would be lost
#: in its rounding.
LARGEST = 1e7

#: How many points a curve of the noise has, with the two that continue it.
CURVE_POINTS = 12


@unrolled
def _separate(data: Array, image: Array, mass: Array, width: Index, factor: Vector) -> None:
    for plane in steps(data.shape[0], 1):
        for line in steps(data.shape[1], 1):
            for x in steps(width):
                value = data[plane, line][x] * factor
                known = (value * value).if_less(LARGEST**2, 1, 0)
                mass[plane, line][x] = known
                data[plane, line][x] = image[plane, line][x] = known.if_less(1, 0, value)


@kernel
def separate(data: Floats, image: Floats, mass: Floats, width: int, factor: float) -> None:
    """Scale `data`, turn its holes into zeros without mass, and copy it to `image`."""
    _separate(data, image, mass, width, factor)


@unrolled
def _subtract(data: Array, image: Array, mass: Array, width: Index, factor: Vector) -> None:
    for plane in steps(data.shape[0], 1):
        for line in steps(data.shape[1], 1):
            for x in steps(width):
                image[plane, line][x] = (
                    (image[plane, line][x] - data[plane, line][x]) * mass[plane, line][x] * factor
                )


@kernel
def subtract(data: Floats, image: Floats, mass: Floats, width: int, factor: float) -> None:
    """Turn `image` into its scaled change from `data`, which is 0 in holes."""
    _subtract(data, image, mass, width, factor)


@unrolled
def _follow(levels: Array, out: Array, width: Index, curve: Array) -> None:
    knots, values, slopes = (curve[k] for k in range(3))
    for plane in steps(out.shape[0], 1):
        for line in steps(out.shape[1], 1):
            for x in steps(width):
                level = (
                    levels[plane, line][x].at_least(knots.number(0)).at_most(knots.number(CURVE_POINTS - 1))
                )
                # Each piece is measured from its inner end, as the outer points are far away.
                value = values.number(1) + slopes.number(0) * (level - knots.number(1))
                for k in range(1, CURVE_POINTS - 1):
                    beyond = level - knots.number(k)
                    value = beyond.if_less(0, value, values.number(k) + slopes.number(k) * beyond)
                out[plane, line][x] = value


@kernel
def follow_curve(levels: Floats, out: Floats, width: int, curve: Floats) -> None:
    """Interpolate. The rows of `curve` are its knots, its values, and its slopes after each knot."""
    _follow(levels, out, width, curve)

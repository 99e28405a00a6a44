"""Halving and doubling, which move a field between the levels of an image pyramid.

`double` interpolates linearly, and `halve` is its transpose over the number of pixels in a cell. So a change
that sums to nothing on one level does so on the next. Planes are merged only if the shapes say so.
"""

from collections.abc import Callable
from typing import Any

from ..compile import kernel
from ..simd import Floats
from ..unrolled import WIDTH, Array, Index, Row, Vector, steps, total, unrolled

#: A pixel with a smaller share of known ones is divided by this one.
LIGHTEST = 1e-3

_TAPS = (0.125, 0.375, 0.375, 0.125)


def between(index: Index, factor: Index, count: Index) -> list[tuple[Index, float]]:
    """The two cells of `factor` pixels, 1 or 2, that a pixel lies between, with their weights."""
    near = index >> (factor - 1)
    return [(near, 0.75), ((near + (factor - 1) * (2 * (index % 2) - 1)).clamped(count), 0.25)]


def doubled(row: Row, x: Index) -> tuple[Vector, Vector]:
    """Interpolate the vector of cells at x to its two vectors of pixels."""
    own = 0.75 * row[x]
    return (own + 0.25 * row[x - 1]).zipped(own + 0.25 * row[x + 1])


@unrolled
def _halve_row(
    ndim: int, fine: Array, coarse: Array, at: Any, width: Index, depth: Index, spare: Array
) -> None:
    plane, line, channel = at
    planes = [
        ((plane * depth + (depth - 1) * (k - 1)).clamped(fine.shape[0]), tap) for k, tap in enumerate(_TAPS)
    ]
    lines = [((2 * line + k - 1).clamped(fine.shape[1]), tap) for k, tap in enumerate(_TAPS)]
    rows = [
        (fine[z, y, channel], a * b) for z, a in planes for y, b in (lines if ndim == 3 else [(line, 1.0)])
    ]
    sums, target = spare.start, coarse[plane, line, channel]
    for x in steps(width):
        sums[x] = total(share * row[x] for row, share in rows)
        for z in range(3, 5) if ndim == 2 else ():
            fine[2 * plane + z, line, channel].prefetch(x)
    sums.repeat_ends(width)
    for x in steps(width >> 1):
        first, second = (
            total(tap * sums[2 * x + k + half - 1] for k, tap in enumerate(_TAPS)) for half in (0, WIDTH)
        )
        target[x] = first.unzipped(second)[0]
        coarse[plane, line + 1, channel].prefetch(x)


@unrolled
def _double_row(
    ndim: int, coarse: Array, fine: Array, at: Any, width: Index, depth: Index, spare: Array, kept: Vector
) -> None:
    plane, line, channel = at
    lines = between(line, line.like(2), coarse.shape[1]) if ndim == 3 else [(line, 1.0)]
    rows = [
        (coarse[z, y, channel], a * b) for z, a in between(plane, depth, coarse.shape[0]) for y, b in lines
    ]
    sums, target = spare.start, fine[plane, line, channel]
    for x in steps(width >> 1):
        sums[x] = total(share * row[x] for row, share in rows)
    sums.repeat_ends(width >> 1)
    for x in steps(width):
        target[x] = kept * target[x] + doubled(sums, x >> 1)[0]
        fine[plane, line + 1, channel].prefetch(x)


def _resampling(ndim: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def halve(fine: Floats, coarse: Floats, width: int, spare: Floats, start: int, stop: int) -> None:
        """Set some planes of `coarse` to the means of `fine`, which has `width` columns. `spare` is a row."""
        for plane in range(start, stop):
            for line in range(coarse.shape[1]):
                for channel in range(coarse.shape[2]):
                    _halve_row(
                        ndim, fine, coarse, (plane, line, channel), width, len(fine) // len(coarse), spare
                    )

    def double(coarse: Floats, fine: Floats, width: int, spare: Floats, kept: float) -> None:
        """Set `fine` to `coarse` plus `kept` times itself."""
        for plane in range(fine.shape[0]):
            for line in range(fine.shape[1]):
                for channel in range(fine.shape[2]):
                    _double_row(
                        ndim,
                        coarse,
                        fine,
                        (plane, line, channel),
                        width,
                        len(fine) // len(coarse),
                        spare,
                        kept,
                    )

    halve.__qualname__ += str(ndim)
    double.__qualname__ += str(ndim)
    return kernel(halve), kernel(double)


HALVE, DOUBLE = (dict(zip((2, 3), pair, strict=True)) for pair in zip(*map(_resampling, (2, 3)), strict=True))

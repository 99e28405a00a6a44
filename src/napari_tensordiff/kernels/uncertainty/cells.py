"""Sums over cells of 2×2 pixels, their local means, and the way back from cells to pixels.

Images are `(plane, row, column)` with even sides, and NaN marks a hole. Each inner loop touches few lines,
because the compiler vectorises only those.
"""

from typing import Any

import numpy as np

from ..compile import kernel, piece
from ..motion.perceptron import log2
from ..simd import Floats, row

#: The sums of a cell: its known share, and six energies.
SUMS = 7

#: The features of a cell.
FEATURES = 18

#: One more than the wide means look, in cells. A plane of sums has this many empty cells after each row,
#: and as many empty rows at both ends, so that filters can run over it as over one line.
GAP = 8

#: Energies far below this share of the noise's variance are all alike.
_FLOOR = np.float32(2.0**-12)

# A bare number would make Numba compute in float64.
_ZERO, _ONE, _TWO, _QUARTER = np.float32(0), np.float32(1), np.float32(2), np.float32(0.25)


@piece
def _known(value: np.float32) -> np.float32:
    return value if value == value else _ZERO


@kernel
def average_cells(image: Floats, means: Floats, shares: Floats) -> None:
    """The mean of each cell's known pixels, or 0 if it has none, and their share."""
    planes, rows, columns = means.shape
    for z in range(planes):
        for y in range(rows):
            upper, lower = row(image, (z, 2 * y, 0)), row(image, (z, 2 * y + 1, 0))
            mean, share = row(means, (z, y, 0)), row(shares, (z, y, 0))
            for x in range(columns):
                a, b, c, d = upper[2 * x], upper[2 * x + 1], lower[2 * x], lower[2 * x + 1]
                count = np.float32(a == a) + np.float32(b == b) + np.float32(c == c) + np.float32(d == d)
                mean[x] = (_known(a) + _known(b) + _known(c) + _known(d)) / max(count, _ONE)
                share[x] = _QUARTER * count


@piece
def _laplacian(image: Floats, z: int, y: int, out: Any) -> None:
    """Of one line, within its plane. The border is repeated, and the result is 0 beside a hole."""
    last, four = image.shape[2] - 1, np.float32(4)
    above, below = row(image, (z, max(y - 1, 0), 0)), row(image, (z, min(y + 1, image.shape[1] - 1), 0))
    line = row(image, (z, y, 0))
    for x in range(1, last):
        out[x] = _known(above[x] + below[x] + line[x - 1] + line[x + 1] - four * line[x])
    for x, beside in (0, 1), (last, last - 1):
        out[x] = _known(above[x] + below[x] + line[beside] - (four - _ONE) * line[x])


@piece
def _products(lines: Floats, first: int, second: int, scale: Any, out: Any) -> None:
    """For each cell, the sum of the products of two of the pairs of lines, times a scale."""
    a, b = row(lines, (first, 0, 0)), row(lines, (second, 0, 0))
    width = lines.shape[2]
    total = row(lines, (3, 0, 0))
    for x in range(width):
        total[x] = a[x] * b[x] + a[x + width] * b[x + width]
    for x in range(width // 2):
        out[x] = (total[2 * x] + total[2 * x + 1]) * scale[x]


@piece
def _slopes(means: Floats, shares: Floats, z: int, y: int, out: Any) -> None:
    """The squared gradient along a row of cells. An axis counts where both neighbours are known."""
    _, rows, columns = means.shape
    up, down = (y - 1, y + 1) if 0 < y < rows - 1 else (y, y)
    a, b = row(means, (z, up, 0)), row(means, (z, down, 0))
    known_a, known_b = row(shares, (z, up, 0)), row(shares, (z, down, 0))
    for x in range(columns):
        step = b[x] - a[x]
        out[x] = step * step * np.float32(known_a[x] * known_b[x] > 0)
    a, known_a = row(means, (z, y, 0)), row(shares, (z, y, 0))
    for x in range(1, columns - 1):
        step = a[x + 1] - a[x - 1]
        out[x] += step * step * np.float32(known_a[x + 1] * known_a[x - 1] > 0)


@kernel
def sum_cells(
    before: Floats,
    after: Floats,
    means: Floats,
    shares: Floats,
    variance: Floats,
    lines: Floats,
    sums: Floats,
) -> None:
    """Fill `sums`, which is `(plane, SUMS, row, column)` with empty gaps, in units of each cell's `variance`.

    The energies are those of what was removed, of its mean, of the result's curvature, of its slope and of
    its curvature across planes, and then what was removed times the curvature. `lines` is `(5, 2, column)`.
    """
    planes, rows, columns = means.shape
    width, scale = 2 * columns, row(lines, (4, 0, 0))
    for z in range(planes):
        for y in range(rows):
            for k in range(2):
                noisy, line = row(before, (z, 2 * y + k, 0)), row(after, (z, 2 * y + k, 0))
                out = row(lines, (0, k, 0))
                for x in range(width):
                    out[x] = _known(noisy[x] - line[x])
                _laplacian(after, z, 2 * y + k, row(lines, (1, k, 0)))
                earlier = row(after, (max(z - 1, 0), 2 * y + k, 0))
                later, out = row(after, (min(z + 1, planes - 1), 2 * y + k, 0)), row(lines, (2, k, 0))
                for x in range(width):
                    out[x] = _known(earlier[x] + later[x] - _TWO * line[x])

            own, share, out = row(variance, (z, y, 0)), row(shares, (z, y, 0)), row(sums, (z, 0, GAP + y, 0))
            for x in range(columns):
                scale[x], out[x] = _QUARTER / own[x], share[x]
            for k, first, second in (1, 0, 0), (3, 1, 1), (5, 2, 2), (6, 0, 1):
                _products(lines, first, second, scale, row(sums, (z, k, GAP + y, 0)))
            removed, out = row(lines, (0, 0, 0)), row(sums, (z, 2, GAP + y, 0))
            for x in range(columns):
                total = (
                    removed[2 * x] + removed[2 * x + 1] + removed[width + 2 * x] + removed[width + 2 * x + 1]
                )
                out[x] = total * total * scale[x]
            out = row(sums, (z, 4, GAP + y, 0))
            _slopes(means, shares, z, y, out)
            for x in range(columns):
                out[x] *= np.float32(4) * scale[x]


@piece
def _binomial(source: Any, step: int, width: int, size: int, between: Any, target: Any) -> None:
    """The mean with weights 1, 2, 1 of cells a step apart, along both axes of a flat plane with gaps."""
    down = step * width
    for k in range(down, size - down):
        between[k] = source[k - down] + _TWO * source[k] + source[k + down]
    for k in range(down + step, size - down - step):
        target[k] = (between[k - step] + _TWO * between[k] + between[k + step]) * np.float32(1 / 16)


@kernel
def smooth_sums(sums: Floats, z: int, smooth: Floats, scratch: Floats) -> None:
    """The near and the wide means of one plane of `sums`, as `(2, SUMS, row, column)`.

    Both take in the planes beside it. `scratch` has three planes. It and `smooth` start as zeros.
    """
    planes, _, height, width = sums.shape
    size = height * width
    first, second, between = row(scratch, (0, 0, 0)), row(scratch, (1, 0, 0)), row(scratch, (2, 0, 0))
    for k in range(SUMS):
        source, near, wide = row(sums, (z, k, 0, 0)), row(smooth, (0, k, 0, 0)), row(smooth, (1, k, 0, 0))
        if planes > 1:
            earlier, later = row(sums, (max(z - 1, 0), k, 0, 0)), row(sums, (min(z + 1, planes - 1), k, 0, 0))
            for x in range(size):
                first[x] = _QUARTER * (earlier[x] + _TWO * source[x] + later[x])
            source = first
        _binomial(source, 1, width, size, between, near)
        _binomial(near, 2, width, size, between, second)
        _binomial(second, 4, width, size, between, wide)


@kernel
def list_features(
    sums: Floats, smooth: Floats, variance: Floats, left: Floats, box: tuple[int, int, int, int], out: Floats
) -> None:
    """The features of the cells in a box of one plane, row after row, as `(FEATURES, cell)`.

    `box` is the first row and column, and the numbers of both. `left` is the share of each cell's `variance`
    that averaging over time has left.
    """
    top, start, rows, columns = box
    for y in range(top, top + rows):
        at = (y - top) * columns
        for reach in range(2):
            weight, inverse = row(smooth, (reach, 0, GAP + y, start)), row(out, (17, at))
            for x in range(columns):
                inverse[x] = _ONE / (weight[x] + np.float32(1e-6))
            for k in range(5):
                total, feature = row(smooth, (reach, 1 + k, GAP + y, start)), row(out, (5 * reach + k, at))
                for x in range(columns):
                    feature[x] = log2(total[x] * inverse[x] + _FLOOR)
            # What was removed follows the result's curvature where detail was lost.
            removed, bend = row(smooth, (reach, 1, GAP + y, start)), row(smooth, (reach, 3, GAP + y, start))
            both, feature = row(smooth, (reach, 6, GAP + y, start)), row(out, (15 + reach, at))
            for x in range(columns):
                floor = _FLOOR * weight[x] + np.float32(1e-9)
                feature[x] = both[x] / np.sqrt((removed[x] + floor) * (bend[x] + floor))
        for k in range(5):
            own = (
                row(variance if k == 3 else left, (y, start)) if k > 2 else row(sums, (3 + k, GAP + y, start))
            )
            feature = row(out, (10 + k, at))
            for x in range(columns):
                feature[x] = log2(own[x] + _FLOOR)
        weight, feature = row(smooth, (1, 0, GAP + y, start)), row(out, (17, at))
        for x in range(columns):
            feature[x] = weight[x]


@kernel
def spread_cells(cells: Floats, top: int, start: int, lines: Floats, out: Floats) -> None:
    """Interpolate a plane of cells to its pixels from a row and column on. The border is repeated.

    `lines` has two rows with room for the cells' pixels and two more.
    """
    rows, columns = cells.shape
    blend, pixels = row(lines, (0, 0)), row(lines, (1, 0))
    for y in range(top, top + out.shape[0]):
        own, other = row(cells, (y // 2, 0)), row(cells, (min(max(y // 2 + 2 * (y % 2) - 1, 0), rows - 1), 0))
        for x in range(columns):
            blend[x + 1] = own[x] + _QUARTER * (other[x] - own[x])
        blend[0], blend[columns + 1] = blend[1], blend[columns]
        for x in range(columns):
            pixels[2 * x] = blend[x + 1] + _QUARTER * (blend[x] - blend[x + 1])
            pixels[2 * x + 1] = blend[x + 1] + _QUARTER * (blend[x + 2] - blend[x + 1])
        line = row(out, (y - top, 0))
        for x in range(out.shape[1]):
            line[x] = pixels[start + x]

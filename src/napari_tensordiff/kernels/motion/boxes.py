"""Between the pixels of a frame `(z, y, x)` and coarse grids of boxes. NaN is a hole."""

import numpy as np

from ..compile import kernel, piece
from ..simd import LANES, Floats, Indices, Row, load, row, splat, store

Sides = tuple[int, int, int]

#: The side of a patch within a plane.
PATCH = 4


@piece
def _add_row(frame: Floats, z: int, y: int, lines: Floats, count: int, sums: int, squares: int) -> None:
    """Add a row's known pixels to three of the `lines`."""
    pixels, a, b, c = (
        row(frame, (z, y, 0)),
        row(lines, (count, 0)),
        row(lines, (sums, 0)),
        row(lines, (squares, 0)),
    )
    for x in range(frame.shape[2]):
        known = pixels[x] == pixels[x]
        value = pixels[x] if known else np.float32(0)
        a[x] += np.float32(known)
        b[x] += value
        c[x] += value * value


@piece
def _clear(lines: Floats) -> None:
    for x in range(lines.size):
        row(lines, (0, 0))[x] = 0


@piece
def sum_columns(lines: Floats, line: int, side: int, out: Floats, at: tuple[int, int, int, int]) -> None:
    """Sum each 2 or 4 columns of a line into a row of `out`. Both cases are written out, to be vectorised."""
    source, target = row(lines, (line, 0)), row(out, at)
    if side == 2:
        for i in range(out.shape[3]):
            target[i] = source[2 * i] + source[2 * i + 1]
    else:
        for i in range(out.shape[3]):
            target[i] = source[4 * i] + source[4 * i + 1] + (source[4 * i + 2] + source[4 * i + 3])


@kernel
def pool(frame: Floats, sides: Sides, lines: Floats, out: Floats) -> None:
    """For boxes 2 or 4 pixels wide, set `out` to the count and the sum of the known ones."""
    counts, sums = row(lines, (0, 0)), row(lines, (1, 0))
    for k in range(out.shape[1]):
        for j in range(out.shape[2]):
            _clear(lines)
            for z in range(k * sides[0], min((k + 1) * sides[0], frame.shape[0])):
                for y in range(j * sides[1], min((j + 1) * sides[1], frame.shape[1])):
                    pixels = row(frame, (z, y, 0))
                    for x in range(frame.shape[2]):
                        known = pixels[x] == pixels[x]
                        sums[x] += pixels[x] if known else np.float32(0)
                        counts[x] += np.float32(known)
            for moment in range(2):
                sum_columns(lines, moment, sides[2], out, (moment, k, j, 0))


@kernel
def differ(other: Floats, gain: float, offset: float, own: Floats, out: Floats) -> None:
    """Set `out` to gain × other + offset − own. All are flat."""
    for k in range(len(out)):
        out[k] = np.float32(gain) * other[k] + np.float32(offset) - own[k]


@kernel
def energies(frame: Floats, deep: int, lines: Floats, out: Floats) -> None:
    """For patches `deep` planes deep, set `out` to the count of the known pixels, their sum, their sum of
    squares, and a quarter of that of their sums over 2×2. `lines` has five rows."""
    for k in range(out.shape[1]):
        for j in range(out.shape[2]):
            _clear(lines)
            sums, halves, pair = row(lines, (1, 0)), row(lines, (3, 0)), row(lines, (4, 0))
            for z in range(k * deep, min((k + 1) * deep, frame.shape[0])):
                for top in range(j * PATCH, min((j + 1) * PATCH, frame.shape[1]), 2):
                    for y in range(top, min(top + 2, frame.shape[1])):
                        _add_row(frame, z, y, lines, 0, 4, 2)
                    for x in range(lines.shape[1] - 1):
                        halves[x] += np.float32(0.25) * (pair[x] + pair[x + 1]) * (pair[x] + pair[x + 1])
                    for x in range(lines.shape[1]):
                        sums[x] += pair[x]
                        pair[x] = 0
            for moment in range(3):
                sum_columns(lines, moment, PATCH, out, (moment, k, j, 0))
            for i in range(out.shape[3]):
                out[3, k, j, i] = halves[PATCH * i] + halves[PATCH * i + 2]


@piece
def _between(index: int, side: int, count: int) -> tuple[int, int, np.float32]:
    position = min(max((index + 0.5) / side - 0.5, 0.0), count - 1.0)
    return int(position), min(int(position) + 1, count - 1), np.float32(position - int(position))


@piece
def _widen_row(source: Row, count: int, side: int, target: Row) -> None:
    """Interpolate one row. With a constant `side` the loop is vectorised."""
    half = side // 2
    for i in range(count - 1):
        left, right = source[i], source[i + 1]
        for x in range(half):
            share = np.float32((x + 0.5) / side)
            target[i * side + half + x] = left + share * (right - left)
            target[i * side + half + side - 1 - x] = right + share * (left - right)
    for x in range(half):
        target[x], target[count * side - 1 - x] = source[0], source[count - 1]


@kernel
def widen(values: Floats, side: int, out: Floats) -> None:
    """Interpolate each row of boxes to its pixels, of which a box has 2 or 4."""
    for z in range(len(values)):
        for y in range(values.shape[1]):
            source, target = row(values, (z, y, 0)), row(out, (z, y, 0))
            if side == 2:
                _widen_row(source, values.shape[2], 2, target)
            else:
                _widen_row(source, values.shape[2], 4, target)


@kernel
def blend(own: Floats, change: Floats, wide: Floats, sides: Sides, adding: bool) -> None:
    """Interpolate the rows that `widen` made to all pixels. Set `own` to that, or if `adding` add it times
    the known pixels of `change`."""
    for z in range(own.shape[0]):
        k0, k1, a = _between(z, sides[0], wide.shape[0])
        for y in range(own.shape[1]):
            j0, j1, b = _between(y, sides[1], wide.shape[1])
            p, q, r, s = (
                row(wide, (k0, j0, 0)),
                row(wide, (k0, j1, 0)),
                row(wide, (k1, j0, 0)),
                row(wide, (k1, j1, 0)),
            )
            target, source = row(own, (z, y, 0)), row(change, (z, y, 0))
            for x in range(own.shape[2]):
                near, far = p[x] + b * (q[x] - p[x]), r[x] + b * (s[x] - r[x])
                weight = near + a * (far - near)
                if adding:
                    target[x] += weight * (source[x] if source[x] == source[x] else np.float32(0))
                else:
                    target[x] = weight


@piece
def _filter(source: Row, places: Row, pitch: int, taps: Floats, width: int, target: Row) -> None:
    """Sum the taps times the rows at `places`, or without a `pitch` at the columns that follow each other.

    Four vectors go at once, as each multiply-add waits for the one before.
    """
    x = 0
    while x + 3 * LANES < width:
        a = b = c = d = splat(0)
        for t in range(len(taps)):
            at, tap = x + (places[t] * pitch if pitch else t), splat(taps[t])
            a += tap * load(source, at)
            b += tap * load(source, at + LANES)
            c += tap * load(source, at + 2 * LANES)
            d += tap * load(source, at + 3 * LANES)
        store(target, x, a)
        store(target, x + LANES, b)
        store(target, x + 2 * LANES, c)
        store(target, x + 3 * LANES, d)
        x += 4 * LANES
    while x < width:
        a = splat(0)
        for t in range(len(taps)):
            a += taps[t] * load(source, x + (places[t] * pitch if pitch else t))
        store(target, x, a)
        x += LANES


@piece
def _smooth_rows(rows: Floats, taps: Floats, places: Indices, lines: Floats, out: Floats) -> None:
    """Filter each row, continued as `places` says. The flat `out` has a vector to spare.

    A row is copied a turn ahead to one of two `lines`, as a load across stores that are under way is slow.
    """
    width, reach, mirrored = rows.shape[1], len(taps) // 2, row(places, (0,))
    for y in range(len(rows) + 1):
        if y < len(rows):
            source, padded = row(rows, (y, 0)), row(lines, (y % 2 * len(places),))
            for x in range(0, width - LANES + 1, LANES):
                store(padded, reach + x, load(source, x))
            for x in range(width // LANES * LANES, width):
                padded[reach + x] = source[x]
            for x in range(reach):
                padded[x], padded[reach + width + x] = (
                    source[mirrored[x]],
                    source[mirrored[reach + width + x]],
                )
        if y:
            padded = row(lines, ((y - 1) % 2 * len(places),))
            _filter(padded, mirrored, 0, taps, width, row(out, ((y - 1) * width,)))


@piece
def _smooth_across(values: Floats, shape: Sides, taps: Floats, places: Indices, out: Floats) -> None:
    """Filter along the middle axis of a shape. Both arrays are flat, with a vector to spare."""
    outer, count, width = shape
    for k in range(outer):
        source = row(values, (k * count * width,))
        for y in range(count):
            _filter(source, row(places, (y,)), width, taps, width, row(out, ((k * count + y) * width,)))


@kernel
def smooth(
    rows: Floats, shape: Sides, taps: Floats, places: tuple[Indices, ...], spare: Floats, out: Floats
) -> None:
    """Filter the rows of fields of a shape along its axes, which `places` continue. The planes of a shape
    with one are not mixed. `out` is flat, and `spare` has room for as much and for two continued rows."""
    depth, height, width = shape
    first, second = (out, spare) if depth > 1 else (spare, out)
    _smooth_rows(rows, taps, places[2], spare[len(out) :], first)
    for axis in range(1 + (depth > 1)):
        sizes = (
            (len(rows) // (depth * height), depth, height * width)
            if axis
            else (len(rows) // height, height, width)
        )
        _smooth_across(first, sizes, taps, places[1 - axis], second)
        first, second = second, first


@kernel
def fit_lighting(change: Floats, level: Floats, precision: Floats, out: Floats) -> None:
    """Fit the line through `change` over the mean `level` of two frames that most boxes agree with.

    `out` gets the gain and the offset that undo it, the square of that gain, how many variances the line
    explains, and the typical misfit that is left, which is 1.5 for noise alone.
    """
    offset = slope = evidence = typical = 0.0
    for _ in range(5):
        inverse = 0.0
        for k in range(len(change)):
            inverse += 1 / (1 + (change[k] - offset - slope * level[k]) ** 2 * precision[k])
        typical, mass, x, y, xx, xy = len(change) / inverse, 1e-30, 0.0, 0.0, 0.0, 0.0
        for k in range(len(change)):
            misfit = (change[k] - offset - slope * level[k]) ** 2 * precision[k]
            weight = precision[k] / (1 + misfit / (4 * typical)) ** 2
            mass, x, y = mass + weight, x + weight * level[k], y + weight * change[k]
            xx, xy = xx + weight * level[k] * level[k], xy + weight * level[k] * change[k]
        spread = max(xx - x * x / mass, 0.0)
        slope = min(max((xy - x * y / mass) / (spread + 25), -0.9), 0.9)
        offset, evidence = (y - slope * x) / mass, y * y / mass + slope * slope * spread
    gain = (1 - slope / 2) / (1 + slope / 2)
    out[0], out[1], out[2], out[3], out[4] = gain, -offset / (1 + slope / 2), gain * gain, evidence, typical


@kernel
def interpolate(levels: Floats, knots: Floats, values: Floats, out: Floats) -> None:
    """As `np.interp`, for flat arrays."""
    for c in range(len(out)):
        out[c] = values[0] if levels[c] == levels[c] else levels[c]
    for k in range(len(knots) - 1):
        knot, value = np.float64(knots[k]), np.float64(values[k])
        slope = (values[k + 1] - value) / (knots[k + 1] - knot) if knots[k + 1] > knots[k] else 0.0
        for c in range(len(out)):
            out[c] = np.float32(slope * (levels[c] - knot) + value) if levels[c] >= knot else out[c]
    knot, value = knots[len(knots) - 1], values[len(knots) - 1]
    for c in range(len(out)):
        out[c] = value if levels[c] >= knot else out[c]


@kernel
def combine(fields: Floats, weights: Floats, out: Floats) -> None:
    """Set `out` to the weighted sum of the channels of `(row, channel, column)`."""
    for y in range(len(out)):
        target = row(out, (y, 0))
        for x in range(out.shape[1]):
            target[x] = 0
        for k in range(len(weights)):
            source, weight = row(fields, (y, k, 0)), weights[k]
            for x in range(out.shape[1]):
                target[x] += weight * source[x]

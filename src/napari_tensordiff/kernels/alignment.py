"""The loops of aligning one frame with another. Frames are `(z, y, x)`, and NaN is a hole."""

import math

import numpy as np

from .compile import kernel, piece
from .simd import LANES, Floats, load, row, splat, store

Sides = tuple[int, int, int]

#: Displacements are rounded to this many parts of a pixel.
_PARTS = 32
_TAPS = 6

#: The shape of the scratch array of `warp`: two planes for a cell of up to 8 pixels a side, with its taps.
WARP_SCRATCH = (2, 16, 32)


def lanczos_table() -> Floats:
    """For each part of a pixel, the weights of the pixels from two before it to three after it."""
    distance = np.arange(_PARTS)[:, None] / _PARTS - (np.arange(_TAPS) - 2)
    weights = np.sinc(distance) * np.sinc(distance / 3)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@piece
def _split(shift: float) -> tuple[int, int, int, int]:
    """Whole pixels, the part of one, and the range of the taps. A whole shift needs only one."""
    parts = math.floor(shift * _PARTS + 0.5)
    part = parts % _PARTS
    return parts // _PARTS, part, 0 if part else 2, _TAPS if part else 3


@kernel
def warp(source: Floats, shifts: Floats, cell: Sides, table: Floats, scratch: Floats, out: Floats) -> None:
    """Set `out` to the source at each pixel plus its cell's shift, and to NaN where that lies outside."""
    depth, height, width = source.shape
    for k in range(shifts.shape[1]):
        for j in range(shifts.shape[2]):
            for i in range(shifts.shape[3]):
                dz, pz, z0, z1 = _split(shifts[0, k, j, i])
                dy, py, y0, y1 = _split(shifts[1, k, j, i])
                dx, px, x0, x1 = _split(shifts[2, k, j, i])
                top, left = j * cell[1], i * cell[2]
                rows, columns = min(cell[1], height - top), min(cell[2], width - left)
                start = left + dx - 2
                for z in range(k * cell[0], min((k + 1) * cell[0], depth)):
                    for y in range(y0, rows + y1 - 1):
                        near, line = row(scratch, (0, y, 0)), min(max(top + dy + y - 2, 0), height - 1)
                        for t in range(z0, z1):
                            pixels, weight = (
                                row(source, (min(max(z + dz + t - 2, 0), depth - 1), line, 0)),
                                table[pz, t],
                            )
                            if start >= 0 and start + 16 <= width:
                                for x in range(0, 16, LANES):
                                    before = load(near, x) if t > z0 else splat(0)
                                    store(near, x, before + weight * load(pixels, start + x))
                            else:
                                for x in range(13):
                                    near[x] = (near[x] if t > z0 else 0) + weight * pixels[
                                        min(max(start + x, 0), width - 1)
                                    ]
                    for y in range(rows):
                        for x in range(0, 16, LANES):
                            total = splat(0)
                            for t in range(y0, y1):
                                total += table[py, t] * load(row(scratch, (0, y + t, 0)), x)
                            store(row(scratch, (1, y, 0)), x, total)
                    for y in range(rows):
                        total = splat(0)
                        for t in range(x0, x1):
                            total += table[px, t] * load(row(scratch, (1, y, 0)), t)
                        store(row(scratch, (1, y, 0)), 16, total)
                        inside = (
                            0 <= z + dz + (2 * pz > _PARTS) < depth
                            and 0 <= top + y + dy + (2 * py > _PARTS) < height
                        )
                        for x in range(columns):
                            known = inside and 0 <= left + x + dx + (2 * px > _PARTS) < width
                            out[z, top + y, left + x] = scratch[1, y, 16 + x] if known else np.nan


@kernel
def pool(frame: Floats, sides: Sides, lines: Floats, out: Floats) -> None:
    """For boxes of pixels, set `out` to the count, the sum and the sum of squares of the known ones."""
    depth, height, width = frame.shape
    counts, sums, squares = lines[0], lines[1], lines[2]
    for k in range(out.shape[1]):
        for j in range(out.shape[2]):
            for x in range(lines.shape[1]):
                counts[x] = sums[x] = squares[x] = 0
            for z in range(k * sides[0], min((k + 1) * sides[0], depth)):
                for y in range(j * sides[1], min((j + 1) * sides[1], height)):
                    pixels = frame[z, y]
                    for x in range(width):
                        known = pixels[x] == pixels[x]
                        value = pixels[x] if known else np.float32(0)
                        counts[x] += np.float32(known)
                        sums[x] += value
                        squares[x] += value * value
            for moment in range(len(out)):
                line, target = lines[moment], out[moment, k, j]
                for i in range(len(target)):
                    target[i] = line[i * sides[2]]
                for x in range(1, sides[2]):
                    for i in range(len(target)):
                        target[i] += line[i * sides[2] + x]


@kernel
def match(own: Floats, other: Floats, weights: Floats, out: Floats) -> None:
    """The weighted squared differences for every shift, summed over boxes of 2 a side.

    `other` is padded by the largest shift, and `out` is `(shift z, y, x, box z, y, x)`, zeroed.
    """
    for dz in range(out.shape[0]):
        for dy in range(out.shape[1]):
            for dx in range(out.shape[2]):
                for z in range(own.shape[0]):
                    for y in range(own.shape[1]):
                        a, b, w = own[z, y], other[z + dz, y + dy, dx:], weights[z, y]
                        target = out[dz, dy, dx, z // 2, y // 2]
                        for i in range(len(a) // 2):
                            first, second = a[2 * i] - b[2 * i], a[2 * i + 1] - b[2 * i + 1]
                            target[i] += w[2 * i] * first * first + w[2 * i + 1] * second * second


@kernel
def blend(own: Floats, change: Floats, weights: Floats, sides: Sides, line: Floats) -> None:
    """Add the known pixels of `change` to `own`, times weights that are interpolated between their boxes."""
    for z in range(own.shape[0]):
        k0, k1, a = _between(z, sides[0], weights.shape[0])
        for y in range(own.shape[1]):
            j0, j1, b = _between(y, sides[1], weights.shape[1])
            for i in range(weights.shape[2]):
                near = weights[k0, j0, i] + b * (weights[k0, j1, i] - weights[k0, j0, i])
                far = weights[k1, j0, i] + b * (weights[k1, j1, i] - weights[k1, j0, i])
                line[0, i + 1] = near + a * (far - near)
            line[0, 0], line[0, weights.shape[2] + 1] = line[0, 1], line[0, weights.shape[2]]
            for x in range(sides[2]):
                share = np.float32((x + 0.5) / sides[2] - 0.5)
                side, share = (2, share) if share > 0 else (0, -share)
                for i in range(weights.shape[2]):
                    line[1, i * sides[2] + x] = line[0, i + 1] + share * (line[0, i + side] - line[0, i + 1])
            target, source, spread = own[z, y], change[z, y], line[1]
            for x in range(len(target)):
                target[x] += spread[x] * (source[x] if source[x] == source[x] else np.float32(0))


@piece
def _between(index: int, side: int, count: int) -> tuple[int, int, np.float32]:
    position = min(max((index + 0.5) / side - 0.5, 0.0), count - 1.0)
    return int(position), min(int(position) + 1, count - 1), np.float32(position - int(position))

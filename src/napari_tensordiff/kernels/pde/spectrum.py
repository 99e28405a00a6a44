"""From a row of tensors J to Σ w_j θ_j θ_jᵀ, without eigenvectors.

`split` writes the eigenvalues, largest first, to the first rows of `work` and spectral projectors to
the rest. The model turns the eigenvalues into weights in place. `assemble` sums the projectors.
"""

from ..compile import piece
from ..simd import LANES, Row, Vector, absolute, if_less, load, sqrt, store

_TINY = 1e-30


@piece
def _positive(value: Vector) -> Vector:
    return if_less(0, value, value, 0)


@piece
def split2(tensor: Row, work: Row, n: int) -> None:
    """Write the eigenvalues and the orientation of a row of 2×2 tensors to `work`."""
    for x in range(0, n, LANES):
        yy, xx, yx = load(tensor, x), load(tensor, x + n), load(tensor, x + 2 * n)
        mean, half = 0.5 * (yy + xx), 0.5 * (yy - xx)
        square = half * half + yx * yx
        inverse = 1 / sqrt(square + _TINY)
        store(work, x, mean + square * inverse)
        store(work, x + n, _positive(mean - square * inverse))
        store(work, x + 2 * n, half * inverse)  # cosine and sine of twice the angle
        store(work, x + 3 * n, yx * inverse)


@piece
def assemble2(work: Row, n: int, out: Row) -> None:
    """Write the row of 2×2 tensors that have the eigenvalues and the orientation in `work`."""
    for x in range(0, n, LANES):
        first, second = load(work, x), load(work, x + n)
        mean, half = 0.5 * (first + second), 0.5 * (first - second)
        cosine = load(work, x + 2 * n)
        store(out, x, mean + half * cosine)
        store(out, x + n, mean - half * cosine)
        store(out, x + 2 * n, half * load(work, x + 3 * n))


@piece
def _square_norm(zz: Vector, yy: Vector, xx: Vector, zy: Vector, zx: Vector, yx: Vector) -> Vector:
    return (zz * zz + yy * yy + xx * xx) + 2 * (zy * zy + zx * zx + yx * yx)


@piece
def _largest_root(r: Vector) -> Vector:
    """2 cos(arccos(r) / 3) for r in [0, 1], to float32 precision (a Chebyshev fit)."""
    square = r * r
    low = (1.73205083 + 0.333330396 * r) + square * (-0.0961594187 + 0.0488121893 * r)
    high = (-0.0286556452 + 0.015438753 * r) + square * (-0.00592455773 + 0.00110747084 * r)
    return low + square * square * high


@piece
def split3(tensor: Row, work: Row, n: int) -> None:
    """Write the eigenvalues and two spectral projectors of a row of 3×3 tensors to `work`.

    It deflates by the eigenvalue that stands apart, and reads the other two from what is left. The textbook
    formula for all three loses half the digits where two are close, which is at every edge.
    """
    for x in range(0, n, LANES):
        zz, yy, xx = load(tensor, x), load(tensor, x + n), load(tensor, x + 2 * n)
        zy, zx, yx = load(tensor, x + 3 * n), load(tensor, x + 4 * n), load(tensor, x + 5 * n)
        # B = (J − mean) / size has the eigenvalues 2 cos(φ + 2πk/3), where cos 3φ = det B / 2.
        mean = (zz + yy + xx) * (1 / 3)
        zz, yy, xx = zz - mean, yy - mean, xx - mean
        square = _square_norm(zz, yy, xx, zy, zx, yx) * (1 / 6)
        unit = 1 / sqrt(square + _TINY)
        zz, yy, xx, zy, zx, yx = zz * unit, yy * unit, xx * unit, zy * unit, zx * unit, yx * unit
        czz, cyy, cxx = yy * xx - yx * yx, zz * xx - zx * zx, zz * yy - zy * zy
        czy, czx, cyx = zx * yx - zy * xx, zy * yx - zx * yy, zy * zx - zz * yx
        r = 0.5 * (zz * czz + zy * czy + zx * czx)
        sign = if_less(r, 0, -1, 1)
        apart = sign * _largest_root(absolute(r))
        # Its projector is adj(apart − B), normalised; the c's are adj B.
        norm = 1 / (3 * apart * apart - 3)
        pzz, pyy = (czz + apart * (zz + apart)) * norm, (cyy + apart * (yy + apart)) * norm
        pxx, pzy = (cxx + apart * (xx + apart)) * norm, (czy + apart * zy) * norm
        pzx, pyx = (czx + apart * zx) * norm, (cyx + apart * yx) * norm
        # What is left has the eigenvalues 0 and ±gap.
        shift, weight = 0.5 * apart, 1.5 * apart
        zz, yy, xx = zz + shift - weight * pzz, yy + shift - weight * pyy, xx + shift - weight * pxx
        zy, zx, yx = zy - weight * pzy, zx - weight * pzx, yx - weight * pyx
        gap_square = 0.5 * _square_norm(zz, yy, xx, zy, zx, yx)
        per_gap = sign / sqrt(gap_square + _TINY)
        size, gap = square * unit, gap_square * per_gap
        lone, far = _positive(mean + size * apart), _positive(mean - size * (shift + gap))
        store(work, x, if_less(r, 0, far, lone))
        store(work, x + n, _positive(mean - size * (shift - gap)))
        store(work, x + 2 * n, if_less(r, 0, lone, far))
        store(work, x + 3 * n, r)
        _store6(work, x + 4 * n, n, pzz, pyy, pxx, pzy, pzx, pyx)
        _store6(
            work,
            x + 10 * n,
            n,
            zz * per_gap,
            yy * per_gap,
            xx * per_gap,
            zy * per_gap,
            zx * per_gap,
            yx * per_gap,
        )


@piece
def _store6(out: Row, at: int, n: int, *values: Vector) -> None:
    for k in range(6):
        store(out, at + k * n, values[k])


@piece
def assemble3(work: Row, n: int, out: Row) -> None:
    """Write the row of 3×3 tensors that have the eigenvalues and the projectors in `work`."""
    for x in range(0, n, LANES):
        first, middle, last, r = (
            load(work, x),
            load(work, x + n),
            load(work, x + 2 * n),
            load(work, x + 3 * n),
        )
        lone, far = if_less(r, 0, last, first), if_less(r, 0, first, last)
        mean, half = 0.5 * (middle + far), 0.5 * (middle - far)
        for k in range(6):
            value = (lone - mean) * load(work, x + (4 + k) * n) + half * load(work, x + (10 + k) * n)
            store(out, x + k * n, value + mean if k < 3 else value)

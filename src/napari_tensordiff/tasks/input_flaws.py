"""Signs in planes `(plane, Y, X)` that an image was clipped or compressed before it came here."""

import numpy as np
from scipy.fft import dct

from .removal import constant, is_sparse

#: A pile at an end of the range is this many times what the next values lead one to expect.
_PILE = 4.0
_BLOCK = 8
_COSINES = dct(np.eye(_BLOCK), norm="ortho", axis=0)
#: The pixels on which each of the 64 positions of the block grid is tried.
_MOST_PLANES, _LONGEST = 6, 72


def clipped_shares(planes: np.ndarray) -> tuple[float, float]:
    """The shares of the pixels that are piled up at the least and at the greatest value.

    A constant background is not counted, and neither are the zeros among photon counts.
    """
    finite = np.isfinite(planes)
    known = planes[finite]
    if not known.size:
        return 0.0, 0.0
    values, counts = np.unique(
        planes[finite & ~(constant(planes) & (planes == known.min()))], return_counts=True
    )
    if len(values) < 8:
        return 0.0, 0.0

    def share(end: np.ndarray) -> float:
        decay = max(end[1] / end[2], 1)
        return float(end[0] / counts.sum()) if end[0] > _PILE * decay * end[1] else 0.0

    return share(counts) if values[0] == known.min() else 0.0, share(counts[::-1])


def blockiness(planes: np.ndarray) -> float:
    """How much sparser the cosine transform is on one grid of 8 × 8 blocks than on the usual one.

    JPEG rounds those coefficients, many of them to zero. The planes must share the phase of their grid.
    """
    rows, columns = (min(size, _LONGEST) // _BLOCK - 1 for size in planes.shape[1:])
    planes = planes[:, :_LONGEST, :_LONGEST]
    planes = planes[np.isfinite(planes).all(axis=(1, 2))]
    if min(rows, columns) < 3 or not len(planes):
        return 0.0
    if is_sparse(planes):
        return 0.0  # compression would have smeared single counts, whose empty blocks mimic it
    planes = planes[np.argsort(constant(planes).mean(axis=(1, 2)), kind="stable")[:_MOST_PLANES]]
    floor = 0.05 * float(np.abs(np.diff(planes)).mean())
    if not floor:
        return 0.0

    def weights(shift: int, count: int) -> np.ndarray:
        """They fade towards the ends, so that every position of the grid sees the same content."""
        return np.sin(np.pi * (np.arange(count) + (shift + 0.5) / _BLOCK) / count) ** 2

    density = np.empty((_BLOCK, _BLOCK))
    for y, x in np.ndindex(density.shape):
        blocks = planes[:, y : y + rows * _BLOCK, x : x + columns * _BLOCK]
        blocks = blocks.reshape(-1, rows, _BLOCK, columns, _BLOCK).swapaxes(2, 3)
        logarithms = np.log(np.abs(_COSINES @ blocks @ _COSINES.T) + floor).mean(axis=(0, 3, 4))
        density[y, x] = np.average(logarithms, weights=np.outer(weights(y, rows), weights(x, columns)))
    # JPEG's dip is one position wide, along both axes. Enlarging leaves one that repeats within a block.
    y, x = np.unravel_index(density.argmin(), density.shape)
    others = [(y - shift, x) for shift in (1, 4, 7)] + [(y, x - shift) for shift in (1, 4, 7)]
    return float(min(density[other] for other in others) - density[y, x])

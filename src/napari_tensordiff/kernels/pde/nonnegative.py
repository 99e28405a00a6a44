"""One explicit step of div(D ∇u) by Weickert's non-negativity scheme, with D given at the pixels.

The tensor is split into conductances along the axes and the face diagonals. Those along the axes turn
negative where it is more anisotropic than 5.8 to 1; they are cut at 0, so a step never overshoots.
"""

from functools import cache

import numpy as np

from ..compile import kernel, piece
from ..simd import LANES, Floats, Indices, Row, Vector, absolute, if_less, load, row, splat, store, unless_nan
from .block import FIRST, flushed
from .smoothing import COMPONENTS


@cache
def link_table(ndim: int) -> Indices:
    """For each neighbour: its offset along planes, rows and columns, its component, and a sign.

    The sign is that of the mixed component on a diagonal, and 0 along an axis.
    """
    units, links = np.eye(3, dtype=np.intp)[[0, 1, 2] if ndim == 3 else [0, 2]], []
    for component, (i, j) in enumerate(COMPONENTS[ndim]):
        for sign in [0] if i == j else [1, -1]:
            offset = units[i] + sign * units[j]
            links += [[*offset, component, sign], [*-offset, component, sign]]
    return np.array(links, np.intp)


@piece
def _conductance(tensor: Row, x: int, n: int, ndim: int, component: int, sign: int) -> Vector:
    """Return the tensor's conductance towards one neighbour, cut at 0."""
    value = load(tensor, x + component * n)
    if sign != 0:
        value = value * sign
    elif ndim == 2:
        value -= absolute(load(tensor, x + 2 * n))
    else:
        for other in range(3):  # zy, zx and yx each leave out one axis
            if other != 2 - component:
                value -= absolute(load(tensor, x + (3 + other) * n))
    return if_less(0, value, value, 0)


@kernel
def nonnegative_step(
    block: Floats, out: Floats, width: int, field: Floats, taus: Floats, links: Indices
) -> None:
    """Write to `out` one step of `block`, of length `taus[channel]`, with the tensors in `field`.

    The ghost columns of `block` must be NaN, so that nothing flows across the border.
    """
    ndim, n = 2 if field.shape[2] == 3 else 3, field.shape[3]
    for channel in range(len(block)):
        for plane in range(block.shape[1]):
            for line in range(block.shape[2]):
                pixels, target = (
                    row(block, (channel, plane, line, FIRST)),
                    row(out, (channel, plane, line, FIRST)),
                )
                tensor = row(field, (plane, line, 0, 0))
                for x in range(0, width, LANES):
                    centre, change = load(pixels, x), splat(0)
                    for k in range(len(links) if taus[channel] != 0 else 0):
                        z, y, at = plane + links[k, 0], line + links[k, 1], x + links[k, 2]
                        if 0 <= z < block.shape[1] and 0 <= y < block.shape[2]:
                            both = _conductance(tensor, x, n, ndim, links[k, 3], links[k, 4])
                            both += _conductance(
                                row(field, (z, y, 0, 0)), at, n, ndim, links[k, 3], links[k, 4]
                            )
                            difference = load(row(block, (channel, z, y, FIRST)), at) - centre
                            change += unless_nan(difference, both * difference)
                    store(target, x, flushed(centre + 0.5 * taus[channel] * change))

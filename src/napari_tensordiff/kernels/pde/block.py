"""How a block of pixels lies in memory.

A block is `(channel, plane, row, column)`. A 2-D image has one row in each plane, so that one sweep
along the planes serves both dimensions. Each row has mirrored ghost columns, and room to run past its
end by a whole vector. The other axes need no ghosts: their indices are clamped or mirrored.
"""

from ..compile import piece
from ..simd import LANES, Floats, Row, Vector, absolute, aligned_zeros, if_less, whole_vectors

#: The column of a row's first pixel. The ghost before it, where the first cell starts, is aligned.
FIRST = LANES + 1

#: Weight of the differences that a cell's mean gradient cannot see. Without it checkerboards stay;
#: up to 1/3 the operator's largest eigenvalue is 4 in both 2-D and 3-D.
CHECKERBOARD = 0.3


def new_block(channels: int, shape: tuple[int, ...]) -> Floats:
    """An empty block for an image of this 2-D or 3-D shape."""
    rows = shape[1] if len(shape) == 3 else 1
    return aligned_zeros(channels, shape[0], rows, whole_vectors(shape[-1] + 2) + 2 * LANES)


def pixels(block: Floats, shape: tuple[int, ...]) -> Floats:
    """The `(channel, *shape)` view of a block, without ghosts."""
    view = block[..., FIRST : FIRST + shape[-1]]
    return view if len(shape) == 3 else view[:, :, 0]


def mirror_ghosts(block: Floats, width: int) -> None:
    """Bring the two ghost columns on each side up to date after writing to `pixels`."""
    for k in range(2):
        block[..., FIRST - 1 - k] = block[..., FIRST + k]
        block[..., FIRST + width + k] = block[..., FIRST + width - 1 - k]


@piece
def mirror_row(line: Row, width: int) -> None:
    """Refresh the inner ghosts of a row that starts at its left ghost."""
    line[0] = line[1]
    line[width + 1] = line[width]


@piece
def flushed(value: Vector) -> Vector:
    """Zero what is negligible, before its square becomes a subnormal number, which is slow."""
    return if_less(absolute(value), 1e-12, 0, value)

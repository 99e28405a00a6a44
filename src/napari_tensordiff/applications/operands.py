"""Reading the masks and fields that go with an image."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..io.pixels import chunks_of
from ..regions import Region, pieces
from ..solver.operation import Poll
from ..solver.parallel import in_parallel

#: A field is measured in pieces of at least this many values.
_PIECE_VALUES = 1 << 19


def collapsed(region: Region, shape: Sequence[int]) -> Region:
    """A region of the image as an index into an array that has length 1 along the axes it leaves out."""
    return tuple(part if size > 1 else slice(0, 1) for part, size in zip(region, shape, strict=False))


def largest(
    measure: Callable[[np.ndarray], float], field: Any, components: Sequence[int], workers: int, poll: Poll
) -> float:
    """The largest measure of any piece of a field. A piece is whole chunks with all their `components`."""
    shape = tuple(field.shape)
    unit = list(chunks_of(field) or (1,) * len(shape))
    for k in components:
        unit[k] = shape[k]
    for k in reversed(range(len(shape))):
        unit[k] = min(unit[k] * math.ceil(_PIECE_VALUES / math.prod(unit)), shape[k])
    parts = pieces(tuple(slice(0, size) for size in shape), unit)
    return max(
        in_parallel(lambda part, _: measure(np.asarray(field[part])), parts, workers, lambda _: poll())
    )

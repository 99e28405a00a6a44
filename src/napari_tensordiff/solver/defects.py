"""Find padding and hot or dead pixels, and keep them out of a filter."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..kernels.outliers import mark_likely
from ..models.base import checked_number
from .operation import Operation, Place, Poll, TileLimits

#: This many pixels in a line with the padding's value are padding; noise does not do that.
_RUN = 5

#: How far the search for defects looks.
_REACH = _RUN + 1

#: An outlier stands out by this many times the spread of its neighbours. A spot of σ = 0.7 does not.
_ISOLATION = 3


@dataclass(frozen=True)
class Defects:
    """How padding and hot or dead pixels are recognised in one channel.

    Attributes
    ----------
    padding
        The value of regions without data.
    outlier, growth, offset
        A pixel is hot or dead if it stands out from neighbours of intensity I by more than the root of
        outlier² + max(growth × (I − offset), 0).
    """

    padding: float | None = None
    outlier: float | None = None
    growth: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        for name, low in ("padding", -math.inf), ("outlier", 0), ("growth", -math.inf), ("offset", -math.inf):
            if getattr(self, name) is not None or name in ("growth", "offset"):
                object.__setattr__(self, name, checked_number(name, getattr(self, name), low))

    def __bool__(self) -> bool:
        return self.padding is not None or self.outlier is not None


class Outliers(NamedTuple):
    """Some pixels, and how each compares with its eight neighbours."""

    where: tuple[np.ndarray, ...]
    excess: np.ndarray  #: over the second brightest neighbour, or under the second darkest
    spread: np.ndarray  #: between those two
    usual: np.ndarray  #: the neighbours' median

    @classmethod
    def at(cls, image: np.ndarray, where: tuple[np.ndarray, ...]) -> Self:
        """Compare pixels with their eight neighbours in the last two axes, where a detector's defects lie."""
        *planes, y, x = where
        steps = np.arange(-1, 2)[:, None]
        rows, columns = _mirrored(y + steps, image.shape[-2]), _mirrored(x + steps, image.shape[-1])
        around = list(image[(*planes, rows[:, None], columns)].reshape(9, -1))
        own, others = around.pop(4).astype(np.float64), np.sort(np.array(around, np.float64), axis=0)
        known = np.maximum(np.sum(~np.isnan(others), axis=0), 4)
        high, below, above = np.take_along_axis(
            others, np.array([known - 2, (known - 1) // 2, known // 2]), axis=0
        )
        with np.errstate(invalid="ignore"):
            return cls(where, np.maximum(own - high, others[1] - own), high - others[1], (below + above) / 2)


def _mirrored(index: np.ndarray, size: int) -> np.ndarray:
    return np.maximum(size - 1 - np.abs(size - 1 - np.abs(index)), 0)


def find_outliers(image: np.ndarray, defects: Defects) -> Outliers:
    """The hot and dead pixels of a float image. Two of them may touch."""
    limit = defects.outlier or 0.0
    padded = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(1, 1)] * 2, "reflect")
    planes = np.ascontiguousarray(padded).reshape(-1, *padded.shape[-2:])
    likely = np.empty((len(planes), *image.shape[-2:]), np.uint8)
    with np.errstate(invalid="ignore", over="ignore"):
        # A quick test first, which few pixels pass, and every outlier does.
        mark_likely(planes, np.array([limit], planes.dtype), likely)
        found = Outliers.at(image, np.unravel_index(np.flatnonzero(likely.view(bool)), image.shape))
        limits = np.sqrt(limit**2 + np.maximum(defects.growth * (found.usual - defects.offset), 0))
        kept = (found.excess > np.maximum(limits, _ISOLATION * found.spread)) & np.isfinite(found.excess)
    return Outliers(tuple(index[kept] for index in found.where), *(each[kept] for each in found[1:]))


def find_padding(equal: np.ndarray, axes: range) -> np.ndarray:
    """Mark the padding: of the pixels `equal` to its value, those that lie in a run or close to one."""
    padding = np.zeros_like(equal)
    for axis in axes:
        lines, marks = np.moveaxis(equal, axis, 0), np.moveaxis(padding, axis, 0)
        if (count := len(lines) - _RUN + 1) > 0:
            runs = lines[:count].copy(order="K")
            for k in range(1, _RUN):
                runs &= lines[k : count + k]
            for k in range(_RUN):
                marks[k : count + k] |= runs
    for axis in 2 * [*axes]:
        lines, marks = np.moveaxis(equal, axis, 0), np.moveaxis(padding, axis, 0)
        above, below = marks[:-1] & lines[1:], marks[1:] & lines[:-1]
        marks[1:] |= above
        marks[:-1] |= below
    return padding


def screened(
    image: np.ndarray, defects: tuple[Defects, ...], colour: bool, remove: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a float copy of `(channel, *shape)` with NaN for its defects, and the mask of those.

    With `remove`, outliers take their neighbours' value instead. Colour is padding only in all channels.
    """
    pixels = image.astype(np.result_type(image.dtype, np.float32))
    holes = np.zeros(image.shape, bool)
    for channel, marks, each in zip(pixels, holes, defects, strict=True):
        if each.padding is not None and (equal := channel == each.padding).any():
            marks[...] = find_padding(equal, range(channel.ndim))
    if colour:
        holes[:3] = holes[:3].all(axis=0)
    pixels[holes] = np.nan
    for channel, marks, each in zip(pixels, holes, defects, strict=True):
        if each.outlier is not None:
            found = find_outliers(channel, each)
            channel[found.where], marks[found.where] = (found.usual, False) if remove else (np.nan, True)
    return pixels, holes


@dataclass(frozen=True)
class Screened:
    """An `Operation` that hides defects from another: they stay as they are, and nothing flows into them."""

    operation: Operation
    defects: tuple[Defects, ...]
    colour: bool
    remove: bool

    def halo(self) -> tuple[int, ...]:
        """Return the inner operation's halo, or the reach of the search for defects if that is more.

        The two do not add up: a defect that goes unseen at a window's edge has no more influence than any
        other pixel.
        """
        return tuple(max(depth, _REACH) for depth in self.operation.halo())

    def reach(self) -> tuple[int, ...]:
        return tuple(depth + _REACH + 1 for depth in self.operation.reach())

    def tile_limits(self) -> TileLimits:
        return self.operation.tile_limits()

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        pixels = math.prod(shape)
        return 9 * len(self.defects) * pixels + max(self.operation.scratch_bytes(shape, core), 24 * pixels)

    def stage_count(self) -> int:
        return self.operation.stage_count()

    def part(self, start: int, stop: int) -> Self:
        """Return some of the stages. Only the part with the first stage replaces outliers."""
        defects = self.defects
        if self.remove and start:
            defects = tuple(Defects(each.padding) for each in defects)
        return dataclasses.replace(self, operation=self.operation.part(start, stop), defects=defects)

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        pixels, holes = screened(image, self.defects, self.colour, self.remove)
        result = self.operation.apply(pixels, place, poll)
        return np.where(holes[:, *place.core], image[:, *place.core], result)

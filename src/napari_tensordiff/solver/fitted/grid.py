"""The geometry of the fitted diffusion: its pyramid levels, and the box on which each stage has to work.

A cell is the 2×2 or 2×2×2 pixels that are one pixel on the next level. The closing stages are those at the
end that work on the finest level.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from ...kernels.unrolled import WIDTH
from ...regions import Region, region_of, shifted

Shape = tuple[int, ...]  #: planes, rows, columns. A 2-D image has one row in a plane.

#: How far a stage looks, in the pixels of its level. With any less, seams exceed 1e-3 of the range.
STAGE_REACH = 6


class Window(NamedTuple):
    """A tile with its halo, padded to whole cells of the coarsest level."""

    shape: Shape
    inside: Region  #: the pixels
    core: Region  #: those that are wanted
    known: Region  #: beyond this lies more of the image, which was not read, so that work there is of no use

    def numbers(self) -> tuple[int, ...]:
        """Return the window as a flat tuple, which can be hashed."""
        return *self.shape, *(end for box in self[1:] for part in box for end in (part.start, part.stop))

    @classmethod
    def of_numbers(cls, numbers: tuple[int, ...]) -> Self:
        parts = tuple(map(slice, numbers[3::2], numbers[4::2], strict=True))
        return cls(numbers[:3], parts[:3], parts[3:6], parts[6:])


class Step(NamedTuple):
    """The box on which one stage works, in the pixels of its level."""

    stage: int
    box: Region
    wanted: Region  #: what it must get right


class Grid(NamedTuple):
    """How an image is halved into a pyramid. Cells are tied to its origin, so all its tiles share them."""

    factors: Shape
    levels: tuple[int, ...]  #: of the stages: down the pyramid, and up again
    channels: int = 1  #: of the image, that lie in one pyramid and so get one filter

    @property
    def ndim(self) -> int:
        return 1 + self.factors[1]

    @property
    def depth(self) -> int:
        """How many levels there are."""
        return max(self.levels) + 1

    @property
    def closing(self) -> int:
        """The index of the first of the final stages that work on the finest level."""
        return max(k for k, level in enumerate(self.levels) if level) + 1

    @property
    def cell(self) -> list[int]:
        """The size of a cell of the last level."""
        return [factor**self.depth for factor in self.factors]

    @property
    def units(self) -> Shape:
        """What a stage's box is rounded to: cells of the next level, and along rows half vectors."""
        return self.factors[0] ** 2, self.factors[1] ** 2, WIDTH // 2

    def units_of(self, stage: int) -> Shape:
        """Return `units` for one stage. Unless it follows a coarser level, its own cells will do."""
        rises = stage and self.levels[stage] < self.levels[stage - 1]
        return self.units if rises else (self.factors[0], self.factors[1], self.units[2])

    def covering(self, shape: Sequence[int]) -> Shape:
        """Round a shape up to whole coarsest cells, and to at least two along each axis that diffuses."""
        least = 2, self.ndim - 1, 2
        planes, rows, columns = (
            max(math.ceil(size / cell), n) * cell
            for size, cell, n in zip(shape, self.cell, least, strict=True)
        )
        return planes, rows, columns

    def window(self, start: Sequence[int], sizes: Shape, whole: Shape, core: Region) -> Window:
        """Make the window for `sizes` pixels at `start` in an image of the `whole` shape."""
        lead = [at % cell for at, cell in zip(start, self.cell, strict=True)]
        inside = shifted(region_of(sizes), lead)
        shape = self.covering([part.stop for part in inside])
        ends = zip(start, sizes, whole, shape, strict=True)
        known = region_of([n if at + n < end else more for at, n, end, more in ends])
        return Window(shape, inside, shifted(core, lead), shifted(known, lead))

    def shape_at(self, shape: Shape, level: int) -> Shape:
        planes, rows, columns = (n // f**level for n, f in zip(shape, self.factors, strict=True))
        return planes, rows, columns

    def halved(self, box: Region) -> Region:
        planes, rows, columns = (
            slice(s.start // f, s.stop // f) for s, f in zip(box, self.factors, strict=True)
        )
        return planes, rows, columns

    def spans(self, axis: int, start: int, stop: int) -> list[tuple[range, range]]:
        """Return for each stage the pixels along an axis that it must get right, and those that it reads."""
        factor, spans = self.factors[axis], []
        reach = STAGE_REACH if factor == 2 else 3
        for level, before in zip(self.levels[::-1], (*self.levels[-2::-1], 0), strict=True):
            wanted = range(start, stop)
            start, stop = start - reach, stop + reach
            spans.append((wanted, range(start, stop)))
            if factor == 2 and before > level:  # the state comes from cells twice as wide
                start, stop = start // 2 - 3, -(-stop // 2) + 3
            elif factor == 2 and before < level:
                start, stop = 2 * start - 3, 2 * stop + 3
        return spans[::-1]

    def steps(self, window: Window, core: Region) -> list[Step]:
        """Return the box on which each stage must work, so that the result is right in `core`."""
        spans = zip(*(self.spans(axis, part.start, part.stop) for axis, part in enumerate(core)), strict=True)
        found = []
        for stage, (level, along) in enumerate(zip(self.levels, spans, strict=True)):
            axes = zip(along, window.known, self.factors, self.units_of(stage), window.shape, strict=True)
            planes, rows, columns = (
                _rounded(read, known.start // f**level, -(-known.stop // f**level), unit, size // f**level)
                for (_, read), known, f, unit, size in axes
            )
            first, second, third = (slice(wanted.start, wanted.stop) for wanted, _ in along)
            found.append(Step(stage, (planes, rows, columns), (first, second, third)))
        return found

    def margin(self, axis: int) -> int:
        """How far around a core the closing stages read."""
        return -self.spans(axis, 0, 1)[self.closing][1].start

    def reach(self, axis: int) -> int:
        """The distance beyond which a pixel has no influence, give or take a cell."""
        needed, scale = self.spans(axis, 0, self.cell[axis])[0][1], self.factors[axis] ** self.levels[0]
        # The noise of a cell follows from the intensity around it.
        return -needed.start * scale + (8 * scale if self.factors[axis] == 2 else 0)


def _rounded(span: range, start: int, stop: int, unit: int, size: int) -> slice:
    """The part of a span between two limits, widened to whole units within an axis of this size."""
    return slice(max(span.start, start) // unit * unit, min(-(-min(span.stop, stop) // unit) * unit, size))

"""How a volume's tile goes through the last fitted stages in pieces, to bound the memory of its finest level.

The tile's core is cut along planes and columns into subtiles, each with its own margin. A subtile is cut
along its rows into segments, which have no margin: in each, a stage starts at the row where it stopped in the
segment before, and gets the rows around that cut as it found them there.
"""

import math
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from ...kernels.unrolled import WIDTH
from ...regions import Region
from .grid import STAGE_REACH, Grid, Shape, Step, Window
from .workspace import closing_floats, level_sizes, total_floats

#: The most floats for the fields of a segment. With fewer, more of the work is done twice.
_FLOATS = 28_000_000

#: In rows: the shortest segment, its overlap with what it saves for the next, and the work done twice.
_SHORTEST, _BESIDES, _REPEATED = 24, 44, 9

#: An axis is cut into at most this many subtiles.
_MOST_SUBTILES = 32


class Segment(NamedTuple):
    """Some rows of a subtile, and the work of the last stages on them."""

    core: Region
    steps: list[Step]  #: of the closing stages

    @property
    def box(self) -> Region:
        """The box that the stages of this segment read and write."""
        (planes, lines, columns), last = self.steps[0].box, self.steps[-1].box
        return planes, slice(min(lines.start, last[1].start), lines.stop), columns

    def handed(self, index: int) -> slice:
        """Return the rows that a step reads but the step before it skips. The previous segment saves them."""
        return slice(self.steps[index].box[1].start, self.steps[index - 1].wanted[1].start)


def _limit(channels: int) -> int:
    """Return the most floats that each channel's fields may take in a segment."""
    return _FLOATS // min(channels, 3)


def _with_margins(grid: Grid, axis: int, side: Any, most: int) -> Any:
    unit = grid.units[axis]
    return np.minimum(side + 2 * unit * math.ceil(grid.margin(axis) / unit), most)


def _counts(grid: Grid, sides: list[int], window: Shape, channels: int) -> tuple[int, int, int]:
    """Choose into how many parts to cut each side of a core, for the least work within the memory limit."""
    counts = np.ix_(*(np.arange(1, min(sides[k] // grid.units[k], _MOST_SUBTILES) + 1) for k in (0, 2)))
    z, x = (-(-sides[k] // (n * grid.units[k])) * grid.units[k] for k, n in zip((0, 2), counts, strict=True))
    planes, columns = _with_margins(grid, 0, z, window[0]), _with_margins(grid, 2, x, window[2])
    shape: Any = planes, 2, columns
    room = 2 * _limit(channels) // total_floats(level_sizes(grid, shape))
    cuts = -(-sides[1] // np.maximum(room - _BESIDES, _SHORTEST))
    cuts = np.where(room >= _with_margins(grid, 1, sides[1], window[1]), 1, cuts)
    # Short rows cost more than their margins.
    work = math.prod(counts) * (planes + z) * (columns + x + 4 * WIDTH) * (sides[1] + _REPEATED * cuts)
    excess = np.maximum(_SHORTEST + _BESIDES - room, 0) * (room < window[1])
    k, i = np.unravel_index(np.lexsort((work.ravel(), excess.ravel()))[0], work.shape)
    return int(k) + 1, int(cuts[k, i]), int(i) + 1


def subtiles(grid: Grid, window: Window, channels: int) -> list[list[Segment]]:
    """Cut the core of a window into subtiles, and return the segments of each."""
    core, units = window.core, grid.units
    ends = [(part.start // unit, -(-part.stop // unit)) for part, unit in zip(core, units, strict=True)]
    sides = [(last - first) * unit for (first, last), unit in zip(ends, units, strict=True)]
    parts = []
    for axis, count in enumerate(_counts(grid, sides, window.shape, channels)):
        (first, last), part = ends[axis], core[axis]
        first -= 2 * (axis == 1)  # the first segment has a margin instead of lines that are handed to it
        cuts = [(first + (last - first) * k // count) * units[axis] for k in range(1, count)]
        parts.append([slice(*pair) for pair in pairwise([part.start, *cuts, part.stop])])
    return [_subtile(grid, window, [(z, y, x) for y in parts[1]]) for z, x in product(parts[0], parts[2])]


def _subtile(grid: Grid, window: Window, cores: list[Region]) -> list[Segment]:
    segments = [Segment(core, grid.steps(window, core)[grid.closing :]) for core in cores]
    for before, segment in pairwise(segments):
        for k, (done, (stage, box, wanted)) in enumerate(zip(before.steps, segment.steps, strict=True)):
            start, unit = done.wanted[1].stop, grid.units_of(stage)[1]
            first = (start - STAGE_REACH) // unit * unit
            segment.steps[k] = Step(stage, _from_line(box, first), _from_line(wanted, start))
    return segments


def _from_line(box: Region, start: int) -> Region:
    return box[0], slice(start, box[1].stop), box[2]


def segment_floats(grid: Grid, window: Shape, core: Shape, channels: int) -> int:
    """Return the most floats that the last stages need for a core of this shape, wherever it lies."""
    sides = ((n // unit + 2) * unit for n, unit in zip(core, grid.units, strict=True))
    planes, lines, width = (int(_with_margins(grid, k, n, window[k])) for k, n in enumerate(sides))
    return closing_floats(grid, (planes, lines, width), channels, _limit(channels))

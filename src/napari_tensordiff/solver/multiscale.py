"""The pyramid of one channel, and the way of the fitted stages down and up it."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..kernels.fitted_stage import STAGES, Level, Part, Rings, Weights
from ..kernels.pointwise import follow_curve, separate, subtract
from ..kernels.resampling import DOUBLE, HALVE, LIGHTEST
from ..kernels.simd import Floats, Indices, aligned_zeros
from ..kernels.stencils import FILTERS, HIDDEN, LINKS
from ..kernels.unrolled import WIDTH

Shape = tuple[int, int, int]  #: planes, rows, columns. A 2-D image has one row in a plane.
Box = tuple[slice, slice, slice]

#: How far a stage looks, in the pixels of its level.
_STAGE_REACH = 6

#: About how many pixels of each plane a strip has. More leave the cache, and fewer are mostly seam.
_STRIP_PIXELS = 12_000


class Grid(NamedTuple):
    """How an image is halved. Its cells are tied to its origin, so that all its windows share them."""

    factors: Shape
    levels: tuple[int, ...]  #: of the stages: down the pyramid, and up again

    @property
    def ndim(self) -> int:
        return 1 + self.factors[1]

    @property
    def depth(self) -> int:
        """How many levels there are. The last holds only the cells of the one before."""
        return max(self.levels) + 2

    @property
    def cell(self) -> list[int]:
        """The size of a pixel of the last level."""
        return [factor ** (self.depth - 1) for factor in self.factors]

    def covering(self, shape: Sequence[int]) -> Shape:
        """The shape in whole cells, and at least two along each axis that diffuses."""
        least = 2, self.ndim - 1, 2
        planes, rows, columns = (
            max(math.ceil(size / cell), n) * cell
            for size, cell, n in zip(shape, self.cell, least, strict=True)
        )
        return planes, rows, columns

    def shape_at(self, shape: Shape, level: int) -> Shape:
        planes, rows, columns = (n // f**level for n, f in zip(shape, self.factors, strict=True))
        return planes, rows, columns

    def spans(self, axis: int, start: int, stop: int) -> list[tuple[range, range]]:
        """For each stage, the pixels of its level that it must get right, and those that it reads."""
        factor, spans = self.factors[axis], []
        reach = _STAGE_REACH if factor == 2 else 3
        for level, before in zip(self.levels[::-1], (*self.levels[-2::-1], 0), strict=True):
            wanted = range(start, stop)
            start, stop = start - reach, stop + reach
            spans.append((wanted, range(start, stop)))
            if factor == 2 and before > level:  # the state comes from cells twice as wide
                start, stop = start // 2 - 3, -(-stop // 2) + 3
            elif factor == 2 and before < level:
                start, stop = 2 * start - 3, 2 * stop + 3
        return spans[::-1]

    def reach(self, axis: int) -> int:
        """The distance beyond which a pixel has no influence, give or take a cell."""
        needed, scale = self.spans(axis, 0, self.cell[axis])[0][1], self.factors[axis] ** self.levels[0]
        # The noise of a cell follows from the intensity around it.
        return -needed.start * scale + (8 * scale if self.factors[axis] == 2 else 0)


def _columns(width: int) -> int:
    """Room for whole pairs of vectors, and one vector before them. It is odd, to spread over the cache."""
    return (2 * math.ceil(width / (2 * WIDTH)) + 1) * WIDTH


class Arena:
    """Hands out zeroed fields from one allocation, which the system can serve with large pages."""

    def __init__(self, size: int) -> None:
        self.free = aligned_zeros(size)

    def field(self, shape: Shape, channels: int = 1) -> Floats:
        """`(plane, row, channel, column)`, with room before and after each row."""
        full = (*shape[:2], channels, _columns(shape[2]))
        taken, self.free = np.split(self.free, [math.prod(full)])
        return taken.reshape(full)[..., WIDTH:]


def _fields(grid: Grid, level: int) -> dict[str, int]:
    """A level's fields in the arena, and their channels. States and precisions are of the level before."""
    coarse = {"image": 1, "precision": 1, "base": 1, "state": HIDDEN[grid.ndim]}
    return {"data": 1, "mass": 1} | (coarse if level else {})


def _strip(shape: Shape) -> int:
    """In lines of cells."""
    return max(_STRIP_PIXELS // (2 * shape[2]), 8)


@lru_cache(64)
def _slots(shape: Shape, ring: int, strip: int, seam: int) -> Indices:
    """For each row a slot, which is free again `ring` planes later.

    The last lines of a strip are its seam. The next strip needs them, so they are kept for all planes.
    """
    plane, line = np.ogrid[: shape[0], : shape[1]]
    (number, within), lines = np.divmod(line, strip), min(strip, shape[1])
    kept = (within >= strip - seam) & (number < (shape[1] - 1) // strip)
    lasting = ring * lines + (number % 2 * shape[0] + plane) * seam + within - (strip - seam)
    return np.where(kept, lasting, plane % ring * lines + within)


def _ring_slots(grid: Grid, shape: Shape) -> dict[str, Any]:
    return {
        "pixel_slots": _slots(shape, 2 * grid.factors[0] + 1, 2 * _strip(shape), 3),
        "cell_slots": _slots(grid.shape_at(shape, 1), 3, _strip(shape), 2),
    }


def _rings(grid: Grid, shape: Shape) -> dict[str, tuple[Shape, int]]:
    filters, links, width = FILTERS[grid.ndim], len(LINKS[grid.ndim]), shape[2]
    pixels, cells = (int(slots.max()) + 1 for slots in _ring_slots(grid, shape).values())
    padded = 2 * WIDTH * math.ceil(width / (2 * WIDTH))
    return {
        "responses": ((1, pixels, padded * filters), 1),
        "logs": ((1, cells, padded // 2 * filters), 1),
        "mixed": ((1, cells, width // 2), HIDDEN[grid.ndim]),
        "conductances": ((1, cells, padded * (filters + 1)), 1),
        "rows": ((1, 1, width), max(links, filters + 1)),
        "vectors": ((1, 1, WIDTH * max(links, filters + HIDDEN[grid.ndim])), 1),
        "empty": ((1, 1, width), 2),
    }


def _solid(mass: Floats, columns: slice, ndim: int) -> Indices:
    """`Level.solid`, for a level whose image lies in these columns."""
    start, stop = columns.start + 2, columns.stop - 2
    whole = np.pad(mass[:, :, 0, start:stop].min(axis=-1, initial=1) == 1, [(1, 1), (ndim - 2, ndim - 2)])
    whole = whole[:-2] & whole[1:-1] & whole[2:]
    if ndim == 3:
        whole = whole[:, :-2] & whole[:, 1:-1] & whole[:, 2:]
    return whole[..., None] * np.array([start + 1, stop - WIDTH])


def _floats(shape: Shape, channels: int) -> int:
    return shape[0] * shape[1] * channels * _columns(shape[2])


def floats_needed(grid: Grid, shape: Shape, channels: int) -> int:
    """For the pyramids of this many channels, and their rings."""
    return _arena_size(grid, shape, channels) + channels * _floats(shape, 1)


def _arena_size(grid: Grid, shape: Shape, channels: int) -> int:
    own = [(grid.shape_at(shape, k), sum(_fields(grid, k).values())) for k in range(grid.depth)]
    fields = [*own * channels, *_rings(grid, shape).values()]
    if channels > 1:
        fields.append((grid.shape_at(shape, 1), HIDDEN[grid.ndim]))
    return sum(_floats(*each) for each in fields)


class Pyramid:
    """Write the pixels to `data`, with NaN for holes and for all that is not image, then call `start`."""

    def __init__(self, grid: Grid, shape: Shape, arena: Arena, rings: Rings) -> None:
        self.grid, self.rings = grid, rings
        self.shapes = [grid.shape_at(shape, level) for level in range(grid.depth)]
        self.fields = [
            {name: arena.field(size, channels) for name, channels in _fields(grid, level).items()}
            for level, size in enumerate(self.shapes)
        ]
        # The change outlives the arena, so that the result can take that one's place.
        self.fields[0]["image"] = Arena(_floats(shape, 1)).field(shape)
        self.solid = list[Indices]()

    @property
    def data(self) -> Floats:
        return self.fields[0]["data"][:, :, 0]

    def _halve(self, fine: Floats, level: int, name: str) -> Floats:
        """Fill a field of a level from one of the level before."""
        coarse = self.fields[level][name]
        HALVE[self.grid.ndim](fine, coarse, self.shapes[level - 1][2], self.rings.rows)
        return coarse

    def _double(self, coarse: Floats, fine: Floats, width: int) -> None:
        DOUBLE[self.grid.ndim](coarse, fine, width, self.rings.rows)

    def start(self, factor: float, inside: Box) -> Floats:
        """Scale the data, and make its coarser levels. Returns the intensity around each cell."""
        top = self.fields[0]
        separate(top["data"], top["image"], top["mass"], self.shapes[0][2], factor)
        top["data"][..., self.shapes[0][2] :] = 0  # a box's last vector may reach beyond the rows
        for level in range(1, self.grid.depth):
            for name in "mass", "data":
                self._halve(self.fields[level - 1][name], level, name)[..., self.shapes[level][2] :] = 0
        for fields in self.fields[:-1]:
            self.solid.append(_solid(fields["mass"], inside[2], self.grid.ndim))
            inside = self._halved(inside)
        cells, wider = self.fields[1:3]
        for name, source in ("base", "data"), ("image", "mass"):
            cells[name][...] = cells[source]
            self._double(wider[source], cells[name], self.shapes[1][2])
        cells["base"] /= np.maximum(cells["image"], LIGHTEST, out=cells["image"])
        for fields in self.fields[1:-1]:
            fields["data"] /= np.maximum(fields["mass"], LIGHTEST, out=fields["image"])
            fields["image"][...] = fields["data"]
        return cells["base"]

    def set_noise(self, intensities: Floats, curve: Floats, factors: Floats | float = 1.0) -> None:
        """`intensities` is what `start` returned, of this channel or another. `factors` are for each cell."""
        variance = self.fields[1]["precision"]
        follow_curve(intensities, variance, self.shapes[1][2], curve)
        variance[:, :, 0, : self.shapes[1][2]] *= factors
        for level in range(2, self.grid.depth):
            variance = self._halve(variance, level, "precision")
        for fields in self.fields[1:]:
            np.reciprocal(
                np.maximum(fields["precision"], 1e-12, out=fields["precision"]), out=fields["precision"]
            )

    def set_even_noise(self) -> None:
        """A variance of 1 everywhere."""
        for fields in self.fields[1:]:
            fields["precision"][...] = 1

    def enter(self, level: int, before: int, box: Box, first: bool) -> None:
        """Bring the image and the state over from the level of the stage before."""
        own, other = self.fields[level], self.fields[before]
        if first:
            if level:
                own["base"][...] = own["image"]
        elif level > before:
            # On the way down, the holes of the finest level still hold zeros.
            image = self._halve(other["image"] * other["mass"] if before else other["image"], level, "image")
            image /= np.maximum(own["mass"], LIGHTEST, out=own["base"])
            own["base"][...] = image
            self._halve(own["state"], level + 1, "state")
        elif level < before:
            cells, width = self._halved(box), box[2].stop - box[2].start
            change = np.subtract(other["image"], other["base"], out=other["base"])
            self._double(_part(change, cells), _part(own["image"], box), width)
            wider = _part(self.fields[before + 1]["state"], self._halved(cells))
            self._double(wider, _part(other["state"], cells), width // 2)

    def state(self, level: int, box: Box) -> Floats:
        return _part(self.fields[level + 1]["state"], self._halved(box))

    def run(
        self, weights: Weights, level: int, box: Box, wanted: Sequence[range], shared: Floats | None
    ) -> None:
        """One stage within a box, of which only some planes and lines are wanted."""
        image, data, mass = (_part(self.fields[level][name], box) for name in ("image", "data", "mass"))
        precision, state = (
            _part(self.fields[level + 1]["precision"], self._halved(box)),
            self.state(level, box),
        )
        solid = self.solid[level][box[0], box[1]]
        fields = Level(image, data, mass, solid, precision, state, state if shared is None else shared)
        planes, lines = ((r.start - s.start, r.stop - s.start) for r, s in zip(wanted, box[:2], strict=True))
        part = Part(box[2].stop - box[2].start, box[2].start, _strip(self.shapes[0]), planes, lines)
        STAGES[self.grid.ndim](weights, fields, self.rings, part, shared is not None)

    def change(self, core: Box, factor: float) -> Floats:
        """What the stages have added to the data in a box, times a factor."""
        top, whole_rows = self.fields[0], (core[0], core[1], slice(0, None))
        subtract(*(_part(top[name], whole_rows) for name in ("data", "image", "mass")), core[2].stop, factor)
        return top["image"][:, :, 0][core]

    def _halved(self, box: Box) -> Box:
        planes, rows, columns = (
            slice(s.start // f, s.stop // f) for s, f in zip(box, self.grid.factors, strict=True)
        )
        return planes, rows, columns


def _part(field: Floats, box: Box) -> Floats:
    return field[box[0], box[1], :, box[2].start :]


def new_pyramids(grid: Grid, shape: Shape, channels: int) -> tuple[list[Pyramid], Floats | None]:
    """A pyramid for each channel, and room for their mean state if there are several."""
    arena = Arena(_arena_size(grid, shape, channels))
    rows: dict[str, Any] = {name: arena.field(*size)[0] for name, size in _rings(grid, shape).items()}
    rings = Rings(**rows, **_ring_slots(grid, shape))
    pyramids = [Pyramid(grid, shape, arena, rings) for _ in range(channels)]
    return pyramids, arena.field(grid.shape_at(shape, 1), HIDDEN[grid.ndim]) if channels > 1 else None


def _rounded(span: range, start: int, stop: int, unit: int, size: int) -> slice:
    """The part of a span between two limits, widened to whole units within an axis of this size."""
    return slice(max(span.start, start) // unit * unit, min(-(-min(span.stop, stop) // unit) * unit, size))


def run_stages(
    pyramids: Sequence[Pyramid],
    stages: Sequence[Sequence[Weights]],
    shared: Floats | None,
    core: Box,
    known: Box,
    poll: Callable[[float], object],
) -> None:
    """Take each channel's stages. Each works only on as much as the later ones need for the core.

    Beyond `known` lies more of the image, which was not read, so that work there would be of no use.
    """
    grid, shapes = pyramids[0].grid, pyramids[0].shapes
    spans = [grid.spans(axis, part.start, part.stop) for axis, part in enumerate(core)]
    costs = np.cumsum([0, *(math.prod(shapes[level]) for level in grid.levels)])
    for k, level in enumerate(grid.levels):
        poll(costs[k] / costs[-1])
        # A box holds whole cells of the next level too, and its rows start with half a vector.
        units = grid.factors[0] ** 2, grid.factors[1] ** 2, WIDTH // 2
        planes, rows, columns = (
            _rounded(span[k][1], part.start // factor**level, -(-part.stop // factor**level), unit, size)
            for span, part, factor, unit, size in zip(
                spans, known, grid.factors, units, shapes[level], strict=True
            )
        )
        box = planes, rows, columns
        for pyramid in pyramids:
            pyramid.enter(level, grid.levels[k - 1], box, first=k == 0)
        mean = None
        if shared is not None:
            states = [pyramid.state(level, box) for pyramid in pyramids]
            mean = shared[tuple(map(slice, states[0].shape))]
            np.add(states[0], states[1], out=mean)
            for state in states[2:]:
                mean += state
            mean *= 1 / len(states)
        for pyramid, weights in zip(pyramids, stages, strict=True):
            pyramid.run(weights[k], level, box, [span[k][0] for span in spans[:2]], mean)

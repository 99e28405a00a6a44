"""One stage of the fitted diffusion, in one pass over the planes of a level of the pyramid.

    u ← u − Kᵀ (g ⊙ K u) / mass + pull × (data − u)

K filters the differences along a pixel's links, so whatever a pixel loses, a neighbour gains. The
conductances g are found for cells of 2 pixels a side, from the energies of K u and the cells' state.
The steps follow each other at a distance of a few planes, and pass their rows on in rings. A volume goes
through in strips of a few lines, so that the rings stay in the cache however large its planes are.

A level may hold several channels of an image. Their squared responses are then pooled, so that one set of
conductances serves them all, and each channel gets the same linear filter.

Fields are `(plane, line, channel, column)`, and rings `(slot, channel, column)`.
"""

from collections.abc import Callable, Iterator
from operator import mul
from typing import Any, NamedTuple

from ..compile import kernel, piece
from ..simd import Floats, Indices
from ..unrolled import (
    WIDTH,
    Array,
    Index,
    Row,
    Vector,
    branches,
    product,
    product_of_values,
    steps,
    total,
    unrolled,
)
from .resampling import LIGHTEST, between, doubled
from .stencils import FILTERS, HIDDEN, LINKS, WINDOW

#: Added to an energy before its logarithm is taken, in variances of the noise.
FLOOR = 0.01

#: The conductances stay this many powers of two away from 0 and 1.
STEEPEST = 24

#: The largest value of a state. Without a limit, an odd input could make it grow from stage to stage.
CEILING = 40

#: The responses are prefetched this many columns ahead. Their ring is too large for the first cache.
_AHEAD = 2 * WIDTH


class Weights(NamedTuple):
    """The coefficients of a stage, each flat in C order."""

    filters: Floats  #: (filter, link), scaled so that a response of 1 halves its own conductance
    gain: Floats  #: from a sum of squared responses to an energy
    into: Floats  #: (hidden, filter + hidden)
    across: Floats  #: (hidden, hidden), for the state of coupled channels
    window: Floats  #: (hidden, tap)
    bias: Floats
    out: Floats  #: (filter, hidden)
    gate: Floats
    slope: Floats
    back: Floats  #: (link, filter): the transposed filters times their largest conductances
    pull: Floats


class Level(NamedTuple):
    """The arrays of one pyramid level that a stage reads and writes."""

    image: Floats
    data: Floats  #: the input
    mass: Floats  #: the share of a pixel that is not a hole
    #: For each row, the range of columns in which it and all its neighbours have a mass of 1.
    solid: Indices
    precision: Floats  #: for each cell, 1 over the variance of the noise
    state: Floats  #: the cells' hidden channels
    shared: Floats  #: the mean state of coupled channels


class Rings(NamedTuple):
    """Ring buffers that pass rows between a stage's steps. A packed one interleaves its channels' vectors."""

    responses: (
        Floats  #: packed; for each channel of the image and, if there are several, their pooled squares
    )
    logs: Floats  #: packed
    mixed: Floats
    conductances: Floats  #: packed and at the pixels' columns, with the precision as the last channel
    rows: Floats  #: one row, of as many channels as a step needs
    vectors: Floats  #: one vector of each link
    empty: Floats  #: the mass of a row that does not exist
    pixel_slots: Indices  #: by plane and line, where a row of pixels lies in its ring, and
    cell_slots: Indices  #: a row of cells


class Part(NamedTuple):
    """The box of a level that a stage works on."""

    width: int
    left: int  #: the column of the level at which its rows start
    strip: int  #: the lines of cells that go through all planes together
    planes: tuple[int, int]  #: the range of those that are wanted, and
    lines: tuple[int, int]  #: of the lines
    has_state: bool  #: if not, the state counts as 0 and is only written


def _cells(ring: Array, rings: Any, plane: Index, line: Index) -> Row:
    return ring[rings.cell_slots[plane].index(line), 0]


def _responses(rings: Any, plane: Index, line: Index, channel: Index | int) -> Row:
    return rings.responses[rings.pixel_slots[plane].index(line), channel]


def _pooled(level: Any, rings: Any, plane: Index, line: Index) -> Row:
    return _responses(rings, plane, line, level.image.shape[2])


def _rows_around(ndim: int, field: Array, at: Any, outside: Row | None = None) -> dict[Any, Row]:
    """Return the rows that a row's links lead to. Beyond the field they are the nearest, or `outside`."""
    (plane, line, channel), rows = at, {}
    for dz, dy in sorted({offset[:2] for offset in LINKS[ndim]}):
        z, y = (plane + dz).clamped(field.shape[0]), (line + dy).clamped(field.shape[1])
        moved = 2 * (z - plane - dz) + (y - line - dy)
        rows[dz, dy] = (
            field[z, y, channel] if outside is None else field[z, y, channel].unless(moved, outside)
        )
    return rows


def _columns(level: Any, part: Any, plane: Index, line: Index) -> Iterator[tuple[Index, bool]]:
    """A loop over a row, whose body is written twice: for where masses count, and for where all are 1."""
    start, stop = (level.solid[plane, line].index(k) - part.left for k in (0, 1))
    for x in steps(part.width):
        for solid in branches(x.between(start, stop)):
            yield x, solid


def _link_weights(ndim: int, masses: dict[Any, Row], x: Index) -> Iterator[Vector]:
    """Yield the weight of each link: the smaller mass of its ends, so nothing crosses a hole or an edge."""
    own = masses[0, 0][x]
    return (masses[dz, dy][x + dx].at_most(own) for dz, dy, dx in LINKS[ndim])


@unrolled
def _analyse(ndim: int, w: Any, level: Any, rings: Any, part: Any, at: Any) -> None:
    """Compute the filter responses K u of the row of pixels at a plane, a line and a channel."""
    filters, links, held, (plane, line, channel) = FILTERS[ndim], LINKS[ndim], rings.vectors.start, at
    rows = _rows_around(ndim, level.image, at)
    masses = _rows_around(ndim, level.mass, at, rings.empty.start)
    target = _responses(rings, *at)
    for end in 0, part.width - WIDTH - 2, part.width:  # only the ends of most rows read their masses
        level.mass[plane + 1, line + 3, channel].prefetch(end)
    for x, solid in _columns(level, part, plane, line):
        level.image[plane + 1, line + 3, channel].prefetch(x)
        level.data[plane, line, channel].prefetch(x)
        own = rows[0, 0][x]
        differences: Iterator[Vector] = (rows[dz, dy][x + dx] - own for dz, dy, dx in links)
        if not solid:
            differences = map(mul, _link_weights(ndim, masses, x), differences, strict=True)
        for k, response in product_of_values(w.filters, differences, filters, held):
            target[x * filters + k * WIDTH] = response
            target.prefetch((x + _AHEAD) * filters + k * WIDTH, soon=True)


@unrolled
def _pool(ndim: int, level: Any, rings: Any, part: Any, plane: Index, line: Index, depth: Index) -> None:
    """Sum the squared responses of a row of pixels over the channels, each times its precision."""
    filters, target = FILTERS[ndim], _pooled(level, rings, plane, line)
    for x in steps(part.width):
        sums = target + x * filters
        for k in range(filters):
            sums[k * WIDTH] = rings.empty.start[0]
        for channel in steps(level.image.shape[2], 1):
            cells = level.precision[plane >> (depth - 1), line >> (ndim - 2), channel][x >> 1]
            precision, responses = (
                cells.zipped(cells)[0],
                _responses(rings, plane, line, channel) + x * filters,
            )
            for k in range(filters):
                sums[k * WIDTH] += precision * responses.vector(k) * responses.vector(k)


@unrolled
def _mix(
    ndim: int,
    several: int,
    w: Any,
    level: Any,
    rings: Any,
    plane: Index,
    line: Index,
    part: Any,
    depth: Index,
) -> None:
    """Compute the log energies of a row of cells, each `depth` planes deep, and mix them with the state."""
    filters, hidden, count = FILTERS[ndim], HIDDEN[ndim], part.width >> 1
    planes = plane * depth, plane * depth + depth - 1
    rows = [(z, 2 * line + dy) for z in planes for dy in range(ndim - 1)]
    sources = [_pooled(level, rings, z, y) if several else _responses(rings, z, y, 0) for z, y in rows]
    logs, mixed, held = (
        _cells(rings.logs, rings, plane, line),
        _cells(rings.mixed, rings, plane, line),
        rings.vectors.start,
    )
    for x in steps(count):
        precision = 1.0 if several else level.precision[plane, line][x]
        level.precision[plane, line + 1].prefetch(x)
        for k in steps(count.like(filters), 1):
            halves = [[row[2 * filters * x + (half + k) * WIDTH] for row in sources] for half in (0, filters)]
            first, second = (total(r if several else r * r for r in half) for half in halves)
            energy = total(first.unzipped(second)) * w.gain.start.number(k)
            held[k * WIDTH] = logs[x * filters + k * WIDTH] = 0.25 * (energy * precision + FLOOR).log2()
        for has_state in branches(part.has_state.is_true()):
            used = filters + hidden * has_state
            for j in range(used - filters):
                held[(filters + j) * WIDTH] = level.state[plane, line, j][x]
                level.state[plane, line, j].prefetch(x + WIDTH, soon=True)
            for k, value in product(w.into, held.vector, (hidden, filters + hidden), used):
                mixed[k * _pitch(rings.mixed) + x] = value
                level.state[plane, line + 1, k].prefetch(x)


def _pitch(field: Array) -> Index:
    """The floats from one channel to the next."""
    return field.strides[-2] >> 2


def _channels(field: Array, plane: Index, line: Index, x: Index) -> Callable[[int], Vector]:
    return lambda channel: field[plane, line, channel][x]


@unrolled
def _couple(ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, count: Index) -> None:
    """Add the mixed mean state of the coupled channels to a row of cells."""
    hidden, mixed = HIDDEN[ndim], _cells(rings.mixed, rings, plane, line)
    for x in steps(count):
        for k, value in product(w.across, _channels(level.shared, plane, line, x), (hidden, hidden)):
            mixed[k * _pitch(rings.mixed) + x] += value


@unrolled
def _close_rows(rings: Any, plane: Index, line: Index, count: Index) -> None:
    """Repeat the end values of a mixed row of cells, for the window that reads past them."""
    for channel in steps(rings.mixed.shape[1], 1):
        (_cells(rings.mixed, rings, plane, line) + channel * _pitch(rings.mixed)).repeat_ends(count)


@unrolled
def _renew(ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, count: Index) -> None:
    """Compute the new state of a row of cells, from a window over the mixed rows."""
    planes, lines, channels, _ = level.state.shape
    around = [
        _cells(rings.mixed, rings, (plane + dz).clamped(planes), (line + dy).clamped(lines)) + dx
        for dz, dy, dx in WINDOW[ndim]
    ]
    for channel in steps(channels, 1):
        rows = [row + channel * _pitch(rings.mixed) for row in around]
        taps = [w.window.start.number(channel * len(rows) + j) for j in range(len(rows))]
        bias, target = w.bias.start.number(channel), level.state[plane, line, channel]
        for x in steps(count):
            value = sum((tap * row[x] for tap, row in zip(taps, rows, strict=True)), bias)
            target[x] = value.at_least(0).at_most(CEILING)


@unrolled
def _conduct(ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, count: Index) -> None:
    """Compute the conductances of a row of cells, and interpolate them to the pixels' columns."""
    filters, narrow = FILTERS[ndim], rings.rows
    logs, wide = (_cells(ring, rings, plane, line) for ring in (rings.logs, rings.conductances))
    for x in steps(count):
        for k, value in product(w.out, _channels(level.state, plane, line, x), (filters, HIDDEN[ndim])):
            narrow[0, k][x] = value
        narrow[0, filters][x] = level.precision[plane, line][x]
    for k in steps(count.like(filters), 1):
        row, gate, slope = narrow[0, k], w.gate.start.number(k), w.slope.start.number(k)
        for x in steps(count):
            closed = row[x] + gate + slope * logs[x * filters + k * WIDTH]
            row[x] = 1 / (1 + closed.at_most(STEEPEST).at_least(-STEEPEST).exp2())
    for k in steps(count.like(filters + 1), 1):
        narrow[0, k].repeat_ends(count)
    for k in steps(count.like(filters + 1), 1):
        for x in steps(count):
            target = wide + (2 * (filters + 1) * x + k * WIDTH)
            target[0], target[(filters + 1) * WIDTH] = doubled(narrow[0, k], x)


@unrolled
def _flux(ndim: int, several: int, w: Any, level: Any, rings: Any, part: Any, at: Any, depth: Index) -> None:
    """Compute the flux Kᵀ (g ⊙ K u) along each link of a row of pixels."""
    filters, held, (plane, line, _) = FILTERS[ndim], rings.vectors.start, at
    planes, lines = level.state.shape[:2]
    across = between(line, line.like(2), lines) if ndim == 3 else [(line, 1.0)]
    cells = [
        (_cells(rings.conductances, rings, z, y), a * b)
        for z, a in between(plane, depth, planes)
        for y, b in across
    ]
    masses = _rows_around(ndim, level.mass, at, rings.empty.start)
    responses, pooled, fluxes = _responses(rings, *at), _pooled(level, rings, plane, line), rings.rows

    def conducted(x: Index) -> Iterator[Vector]:
        """Yield g ⊙ K u for each filter."""

        def conductance(k: int) -> Vector:
            return total(share * (row + x * (filters + 1))[k * WIDTH] for row, share in cells)

        precision = conductance(filters)
        for k in range(filters):
            r = (responses + x * filters)[k * WIDTH]
            (responses + x * filters).prefetch(_AHEAD * filters + k * WIDTH, soon=True)
            square = (pooled + x * filters)[k * WIDTH] if several else precision * r * r
            yield conductance(k) * r / (1 + square)

    for x, solid in _columns(level, part, plane, line):
        for link, flux in product_of_values(w.back, conducted(x), len(LINKS[ndim]), held):
            fluxes[0, link][x] = flux
        if not solid:
            for j, weight in enumerate(_link_weights(ndim, masses, x)):
                fluxes[0, j][x] *= weight


@unrolled
def _move(ndim: int, level: Any, rings: Any, part: Any, at: Any) -> None:
    """Let a row of pixels exchange its fluxes with its neighbours."""
    fluxes = [rings.rows[0, j] for j in range(len(LINKS[ndim]))]
    for row in fluxes:
        row[-WIDTH] = row[part.width] = rings.empty.start[0]
    rows = _rows_around(ndim, level.image, at)
    masses = _rows_around(ndim, level.mass, at, rings.empty.start)
    for x, solid in _columns(level, part, at[0], at[1]):
        arrivals = dict[Any, list[Vector]]()
        for (dz, dy, dx), row in zip(LINKS[ndim], fluxes, strict=True):
            arrivals.setdefault((dz, dy), []).append(row[x - dx])
        given = total(total(row[x] for row in fluxes[k::3]) for k in range(3))
        for key, parts in arrivals.items():
            loss = total(parts) - given if key == (0, 0) else total(parts)
            rows[key][x] -= loss if solid else loss / masses[key][x].at_least(LIGHTEST)


@unrolled
def _pull(w: Any, level: Any, at: Any, width: Index) -> None:
    """Move a row of the image a little towards the input."""
    image, data, share = level.image[tuple(at)], level.data[tuple(at)], w.pull.start.number(0)
    for x in steps(width):
        image[x] += share * (data[x] - image[x])


@piece
def _behind(start: int, stop: int, end: int, lag: int) -> tuple[int, int]:
    """Return the lines of a strip for a step that lags behind. The last strip goes on to the end."""
    return max(start - lag, 0), end if stop >= end else stop - lag


def _stage(ndim: int, several: int) -> Callable[..., Any]:
    def stage(w: Weights, level: Level, rings: Rings, part: Part, coupled: bool) -> None:
        """Update the image and the state."""
        planes, lines = level.image.shape[:2]
        cell_planes, cell_lines = level.state.shape[:2]
        depth, count = planes // cell_planes, part.width // 2
        channels = level.image.shape[2] if several else 1
        for start in range(0, cell_lines, part.strip):
            stop, pulled = start + part.strip, 0
            top, bottom = _behind(2 * start, 2 * stop, lines, 3)
            for front in range(cell_planes + 2):
                if front < cell_planes:
                    for line in range(start, min(stop, cell_lines)):
                        for k in range(depth * (ndim - 1)):
                            z, y = front * depth + k % depth, 2 * line + k // depth
                            for channel in range(channels):
                                _analyse(ndim, w, level, rings, part, (z, y, channel))
                            if several:
                                _pool(ndim, level, rings, part, z, y, depth)
                        _mix(ndim, several, w, level, rings, front, line, part, depth)
                        if coupled:
                            _couple(ndim, w, level, rings, front, line, count)
                        _close_rows(rings, front, line, count)
                if 0 < front <= cell_planes:
                    for line in range(*_behind(start, stop, cell_lines, 1)):
                        _renew(ndim, w, level, rings, front - 1, line, count)
                        _conduct(ndim, w, level, rings, front - 1, line, count)
                # These planes have their conductances, and are not next to one that is still to be analysed.
                first = max(depth * (front - 1) - 1, part.planes[0] - 1, 0)
                for plane in range(first, min(depth * front - 1, part.planes[1] + 1, planes)):
                    for ahead in range(max(pulled, plane - 1), min(plane + 2, planes)):
                        for line in range(*_behind(2 * start, 2 * stop, lines, 2)):
                            for channel in range(channels):
                                _pull(w, level, (ahead, line, channel), part.width)
                    pulled = plane + 2
                    for line in range(max(top, part.lines[0] - 1), min(bottom, part.lines[1] + 1)):
                        for channel in range(channels):
                            _flux(ndim, several, w, level, rings, part, (plane, line, channel), depth)
                            _move(ndim, level, rings, part, (plane, line, channel))

    stage.__qualname__ += f"{ndim}_{several}"
    return kernel(stage)


#: By the number of dimensions, and by whether a level holds several channels.
STAGES = {(ndim, bool(several)): _stage(ndim, several) for ndim in (2, 3) for several in (0, 1)}

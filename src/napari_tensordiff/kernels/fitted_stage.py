"""One stage of the fitted diffusion, in one pass over the planes of a level of the pyramid.

    u ← u − Kᵀ (g ⊙ K u) / mass + pull × (data − u)

K filters the differences along a pixel's links, so whatever a pixel loses, a neighbour gains. The
conductances g are found for cells of 2 pixels a side, from the energies of K u and the cells' state.
The steps follow each other at a distance of a few planes, and pass their rows on in rings.

Fields are `(plane, row, channel, column)`, as `kernels.resampling.field` makes them.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from .compile import kernel
from .resampling import LIGHTEST, between, doubled
from .simd import LANES, Floats
from .stencils import FILTERS, HIDDEN, LINKS, WINDOW
from .unrolled import Array, Index, Row, Vector, product, steps, total, unrolled

#: Added to an energy before its logarithm is taken, in variances of the noise.
FLOOR = 0.01

#: The conductances stay this many powers of two away from 0 and 1.
STEEPEST = 24

#: The largest value of a state. Without a limit, an odd input could make it grow from stage to stage.
CEILING = 40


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
    image: Floats
    data: Floats  #: the input
    mass: Floats  #: the share of a pixel that is not a hole
    precision: Floats  #: for each cell, 1 over the variance of the noise
    state: Floats  #: the cells' hidden channels
    shared: Floats  #: the mean state of coupled channels


class Rings(NamedTuple):
    """Planes in passing. In a packed one, a vector of each channel comes before the next of any."""

    responses: Floats  #: packed
    logs: Floats  #: packed
    mixed: Floats
    conductances: Floats  #: packed and at the pixels' columns, with the precision as the last channel
    rows: Floats  #: one row, of as many channels as a step needs
    empty: Floats  #: the mass of a row that does not exist


def _turn(ring: Array, plane: Index, line: Index, *channel: Index | int) -> Row:
    return ring[(plane % ring.shape[0], line, *channel)]


def _times(matrix: Array, inputs: Iterable[Vector], outputs: int, count: int) -> Iterator[Vector]:
    return product(lambda o, i: matrix.start.number(o * count + i), inputs, outputs)


def _rows_around(
    ndim: int, field: Array, plane: Index, line: Index, outside: Row | None = None
) -> dict[Any, Row]:
    """The rows that links lead to. Beyond the field they are the nearest ones, or `outside`."""
    rows = {}
    for dz, dy in sorted({offset[:2] for offset in LINKS[ndim]}):
        z, y = (plane + dz).clamped(field.shape[0]), (line + dy).clamped(field.shape[1])
        moved = 2 * (z - plane - dz) + (y - line - dy)
        rows[dz, dy] = field[z, y] if outside is None else field[z, y].unless(moved, outside)
    return rows


def _link_weights(ndim: int, masses: dict[Any, Row], x: Index) -> Any:
    """A link carries as much as its lighter end, so nothing crosses a hole or the image's edge."""
    own = masses[0, 0][x]
    return (masses[dz, dy][x + dx].at_most(own) for dz, dy, dx in LINKS[ndim])


@unrolled
def _analyse(ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, width: Index) -> None:
    """K u for a row of pixels."""
    filters = FILTERS[ndim]
    rows = _rows_around(ndim, level.image, plane, line)
    masses = _rows_around(ndim, level.mass, plane, line, rings.empty.start)
    target = _turn(rings.responses, plane, line)
    for x in steps(width):
        own, links = rows[0, 0][x], zip(LINKS[ndim], _link_weights(ndim, masses, x), strict=True)
        differences = (weight * (rows[dz, dy][x + dx] - own) for (dz, dy, dx), weight in links)
        for k, response in enumerate(_times(w.filters, differences, filters, len(LINKS[ndim]))):
            (target + x * filters)[k * LANES] = response


@unrolled
def _mix(
    ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, count: Index, depth: Index
) -> None:
    """The log energies of a row of `count` cells, each `depth` planes deep, mixed with their state."""
    filters, hidden = FILTERS[ndim], HIDDEN[ndim]
    planes = plane * depth, plane * depth + depth - 1
    sources = [_turn(rings.responses, z, 2 * line + dy) for z in planes for dy in range(ndim - 1)]
    for x in steps(count):
        precision, logs = level.precision[plane, line][x], []
        for k in range(filters):
            halves = [
                [(row + 2 * filters * x)[(half + k) * LANES] for row in sources] for half in (0, filters)
            ]
            first, second = (total(r * r for r in half) for half in halves)
            energy = total(first.unzipped(second)) * w.gain.start.number(k)
            logs.append(0.25 * (energy * precision + FLOOR).log2())
            (_turn(rings.logs, plane, line) + x * filters)[k * LANES] = logs[k]
        state = [level.state[plane, line, k][x] for k in range(hidden)]
        for k, value in enumerate(_times(w.into, logs + state, hidden, filters + hidden)):
            _turn(rings.mixed, plane, line, k)[x] = value


@unrolled
def _couple(ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, count: Index) -> None:
    hidden = HIDDEN[ndim]
    for x in steps(count):
        shared = [level.shared[plane, line, k][x] for k in range(hidden)]
        for k, value in enumerate(_times(w.across, shared, hidden, hidden)):
            _turn(rings.mixed, plane, line, k)[x] += value


@unrolled
def _conduct(ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, count: Index) -> None:
    """The new state and the conductances of a row of cells."""
    filters, hidden = FILTERS[ndim], HIDDEN[ndim]
    planes, lines, channels, _ = level.state.shape
    for channel in steps(channels, 1):
        rows = [
            _turn(rings.mixed, (plane + dz).clamped(planes), (line + dy).clamped(lines), channel) + dx
            for dz, dy, dx in WINDOW[ndim]
        ]
        taps = [w.window.start.number(channel * len(rows) + j) for j in range(len(rows))]
        bias, target = w.bias.start.number(channel), level.state[plane, line, channel]
        for x in steps(count):
            target[x] = (
                sum((tap * row[x] for tap, row in zip(taps, rows, strict=True)), bias)
                .at_least(0)
                .at_most(CEILING)
            )

    narrow = [rings.rows[0, 0, k] for k in range(filters + 1)]
    for x in steps(count):
        logs = _turn(rings.logs, plane, line) + x * filters
        state = (level.state[plane, line, k][x] for k in range(hidden))
        for k, value in enumerate(_times(w.out, state, filters, hidden)):
            closed = value + w.gate.start.number(k) + w.slope.start.number(k) * logs[k * LANES]
            narrow[k][x] = 1 / (1 + closed.at_most(STEEPEST).at_least(-STEEPEST).exp2())
        narrow[filters][x] = level.precision[plane, line][x]

    for row in narrow:
        row.repeat_ends(count)
    for x in steps(count):
        wide = _turn(rings.conductances, plane, line) + 2 * len(narrow) * x
        for k, row in enumerate(narrow):
            wide[k * LANES], wide[(len(narrow) + k) * LANES] = doubled(row, x)


@unrolled
def _move(
    ndim: int, w: Any, level: Any, rings: Any, plane: Index, line: Index, width: Index, depth: Index
) -> None:
    """Let a row of pixels exchange the flux Kᵀ (g ⊙ K u) with its neighbours."""
    filters, links = FILTERS[ndim], LINKS[ndim]
    planes, lines = level.state.shape[:2]
    across = between(line, line.like(2), lines) if ndim == 3 else [(line, 1.0)]
    cells = [
        (_turn(rings.conductances, z, y), a * b) for z, a in between(plane, depth, planes) for y, b in across
    ]
    masses = _rows_around(ndim, level.mass, plane, line, rings.empty.start)
    responses, fluxes = _turn(rings.responses, plane, line), [rings.rows[0, 0, j] for j in range(len(links))]
    for x in steps(width):

        def conductance(k: int, x: Index = x) -> Vector:
            return total(share * (row + x * (filters + 1))[k * LANES] for row, share in cells)

        precision, damped = conductance(filters), []
        for k in range(filters):
            r = (responses + x * filters)[k * LANES]
            damped.append(conductance(k) * r / (1 + precision * r * r))
        weights = _link_weights(ndim, masses, x)
        for row, weight, flux in zip(
            fluxes, weights, _times(w.back, damped, len(links), filters), strict=True
        ):
            row[x] = weight * flux

    for row in fluxes:
        row[-LANES] = row[width] = rings.empty.start[0]
    rows = _rows_around(ndim, level.image, plane, line)
    for x in steps(width):
        changes = {(0, 0): total(row[x] for row in fluxes)}
        for (dz, dy, dx), row in zip(links, fluxes, strict=True):
            changes[dz, dy] = changes.get((dz, dy), 0) - row[x - dx]
        for key, change in changes.items():
            rows[key][x] += change / masses[key][x].at_least(LIGHTEST)


@unrolled
def _pull(w: Any, level: Any, plane: Index, line: Index, width: Index) -> None:
    image, data, share = level.image[plane, line], level.data[plane, line], w.pull.start.number(0)
    for x in steps(width):
        image[x] += share * (data[x] - image[x])


@unrolled
def _close_rows(rings: Any, plane: Index, line: Index, count: Index) -> None:
    for channel in steps(rings.mixed.shape[2], 1):
        _turn(rings.mixed, plane, line, channel).repeat_ends(count)


def _stage(ndim: int) -> Callable[..., Any]:
    def stage(
        w: Weights, level: Level, rings: Rings, width: int, first: int, last: int, coupled: bool
    ) -> None:
        """Update the image and the state. Only the image's planes from `first` to `last` are wanted."""
        planes, lines = level.image.shape[:2]
        cell_planes, cell_lines = level.state.shape[:2]
        depth, count, pulled = planes // cell_planes, width // 2, 0
        for front in range(cell_planes + 2):
            if front < cell_planes:
                for line in range(cell_lines):
                    for k in range(depth * (ndim - 1)):
                        _analyse(
                            ndim, w, level, rings, front * depth + k % depth, 2 * line + k // depth, width
                        )
                    _mix(ndim, w, level, rings, front, line, count, depth)
                    if coupled:
                        _couple(ndim, w, level, rings, front, line, count)
                    _close_rows(rings, front, line, count)
            if 0 < front <= cell_planes:
                for line in range(cell_lines):
                    _conduct(ndim, w, level, rings, front - 1, line, count)
            # These planes have their conductances, and are not next to one that is still to be analysed.
            for plane in range(
                max(depth * (front - 1) - 1, first - 1, 0), min(depth * front - 1, last + 2, planes)
            ):
                for ahead in range(max(pulled, plane - 1), min(plane + 2, planes)):
                    for line in range(lines):
                        _pull(w, level, ahead, line, width)
                pulled = plane + 2
                for line in range(lines):
                    _move(ndim, w, level, rings, plane, line, width, depth)

    stage.__qualname__ += str(ndim)
    return kernel(stage)


STAGES = {2: _stage(2), 3: _stage(3)}

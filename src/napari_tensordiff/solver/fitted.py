"""The fitted diffusion of one window, from its pixels to its result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..kernels.pointwise import CURVE_POINTS
from ..kernels.simd import Floats
from .colour import OPPONENT, mix
from .multiscale import Box, Grid, Pyramid, Shape, floats_needed, new_pyramids, run_stages
from .operation import Place, Poll, SingleStage, TileLimits, never_stop
from .stage_weights import levels, stage_weights

#: From this ratio of spacings on, planes are not merged in the pyramid; from the next, not mixed at all.
THICK, APART = 1.8, 12.0

#: By the grid's factors, the halo along planes and along the other axes. docs/mathematics.md has the method.
_HALOS = {(2, 1, 2): (72, 72), (2, 2, 2): (32, 32), (1, 2, 2): (10, 32)}


class Geometry(NamedTuple):
    """How the fitted diffusion sees an image."""

    order: tuple[int, ...]  #: of the diffusing axes, with the one of the largest spacing first
    thickness: float  #: that spacing over the next

    @classmethod
    def of(cls, spacing: Sequence[float]) -> Self:
        if len(spacing) == 2:
            return cls((0, 1), 1.0)
        thickness = max(spacing) / sorted(spacing)[1]
        first = int(np.argmax(spacing)) if thickness > 1.1 else 0
        return cls((first, *(k for k in range(3) if k != first)), thickness)

    @property
    def ndim(self) -> int:
        """Along how many axes it diffuses."""
        return len(self.order) - (self.thickness >= APART)

    def arranged(self, patches: np.ndarray) -> np.ndarray:
        """`(patch, *spatial)` in this order of axes, with unmixed planes as patches of their own."""
        patches = patches.transpose(0, *(1 + k for k in self.order))
        return patches.reshape(math.prod(patches.shape[: -self.ndim]), *patches.shape[-self.ndim :])

    def part(self, channels: int) -> str:
        """Which coefficients serve this many coupled channels."""
        return "volume" if self.ndim == 3 else "colour" if channels > 1 else "plane"

    def kind(self, channels: int) -> str:
        """Images of one kind can share a code."""
        return "slices" if self.ndim == 3 and self.thickness >= THICK else self.part(channels)


class Tuning(NamedTuple):
    """All that the stages know of one channel."""

    channel: int
    code: tuple[float, ...]
    levels: tuple[float, ...]  #: rising intensities, CURVE_POINTS of them, and
    variances: tuple[float, ...]  #: the noise at each

    @property
    def unit(self) -> float:
        return math.sqrt(self.variances[CURVE_POINTS // 2])

    @property
    def centre(self) -> float:
        """A typical intensity that no flat region has: around 0, tiny changes would be slow subnormals."""
        exact = self.levels[CURVE_POINTS // 2] + 0.37 * self.unit
        # As a float32 it gives the same result for the same pixels in any type.
        single = float(np.float32(exact)) if abs(exact) < 1e30 else 0.0
        return single if abs(single - exact) < 0.1 * self.unit else exact


@dataclass(frozen=True)
class FittedDiffusion(SingleStage):
    """An `Operation`. Channels without a tuning stay as they are."""

    coefficients: str
    geometry: Geometry
    tunings: tuple[Tuning, ...]
    channels: int
    #: Whether the first three channels are RGB, and the tunings those of the opponent colours.
    opponent: bool = False
    #: How much of the change is applied.
    share: float = 1.0

    @cached_property
    def _grid(self) -> Grid:
        kind = self.geometry.kind(len(self.tunings))
        factors = {"volume": (2, 2, 2), "slices": (1, 2, 2)}.get(kind, (2, 1, 2))
        return Grid(factors, levels(self.coefficients, self.geometry.part(len(self.tunings))))

    def _along_axes(self, first: int, others: int) -> tuple[int, ...]:
        apart = self.geometry.ndim < len(self.geometry.order)
        return tuple(
            others if k != self.geometry.order[0] else 0 if apart else first
            for k in sorted(self.geometry.order)
        )

    def halo(self) -> tuple[int, ...]:
        return self._along_axes(*_HALOS[self._grid.factors])

    def reach(self) -> tuple[int, ...]:
        return self._along_axes(self._grid.reach(0), self._grid.reach(2))

    def tile_limits(self) -> TileLimits:
        """Short rows keep the rings in the cache. The costly stages leave most of the halo out."""
        if len(self.geometry.order) == 2:
            return TileLimits(2_500_000 / len(self.tunings), plane=1300, shortest=0.9)
        return TileLimits(13_000_000 / len(self.tunings), shortest=0.9)

    def scratch_bytes(self, shape: tuple[int, ...]) -> int:
        grid, ordered = self._grid, [shape[k] for k in self.geometry.order]
        padded = [
            n + cell - 1 for n, cell in zip(_as_planes(ordered[-grid.ndim :], 1), grid.cell, strict=True)
        ]
        # Besides the pyramids: passing copies for colours and the coarse levels. A result comes after them.
        copies = 1 + 28 * self.opponent + 8 * (self.channels - len(self.tunings))
        copies += 8 * self.channels * (grid.ndim < len(shape))
        return 4 * floats_needed(grid, grid.covering(padded), len(self.tunings)) + copies * math.prod(shape)

    def apply(self, image: np.ndarray, place: Place, poll: Poll, scale: Floats | None = None) -> np.ndarray:
        """`scale` is a factor on the variance of each pixel's noise. It is for whole images only."""
        order, work = self.geometry.order, np.result_type(image.dtype, np.float32)
        image = image.transpose(0, *(1 + k for k in order))
        scale = None if scale is None else scale.transpose(order)
        place, planes = place.along(order[-self.geometry.ndim :]), place.core[order[0]]
        if self.geometry.ndim == len(order):
            result = self._changed(image, scale, place, poll)
        else:
            result = np.empty(image[:, planes, *place.core].shape, work)
            for k, plane in enumerate(range(planes.start, planes.stop)):
                poll(k / result.shape[1])
                own = None if scale is None else scale[plane]
                result[:, k] = self._changed(image[:, plane], own, place, never_stop)
        return result.transpose(0, *(1 + np.argsort(order)))

    def _changed(self, image: np.ndarray, scale: Floats | None, place: Place, poll: Poll) -> np.ndarray:
        changes = self._changes(image, scale, place, poll)
        result = image[:, *place.core].astype(np.result_type(image.dtype, np.float32), "C")
        for tuning, change in zip(self.tunings, changes, strict=True):
            factor = np.float64(tuning.unit)
            self.add(
                result, tuning, (change if _fits(tuning.unit) else change * factor).reshape(result.shape[1:])
            )
        return result

    def _changes(self, image: np.ndarray, scale: Floats | None, place: Place, poll: Poll) -> list[Floats]:
        """For each tuning, in the image's units if float32 has room for those, and otherwise in its own."""
        grid, part = self._grid, self.geometry.part(len(self.tunings))
        start, sizes = _as_planes(place.start, 0), _as_planes(image.shape[1:], 1)
        lead = [at % cell for at, cell in zip(start, grid.cell, strict=True)]
        inside = _shifted([slice(0, size) for size in sizes], lead)
        wanted = _shifted(_as_planes(place.core, slice(0, 1)), lead)
        shape = grid.covering([part.stop for part in inside])
        pyramids, shared = new_pyramids(grid, shape, len(self.tunings))
        ends = zip(start, sizes, _as_planes(place.whole, 1), shape, strict=True)
        known = _shifted([slice(0, n if at + n < whole else more) for at, n, whole, more in ends], lead)

        around = self._load(image.reshape(len(image), *sizes), pyramids, inside)
        factors = 1.0 if scale is None else _in_cells(scale.reshape(sizes), grid, pyramids[0].shapes[1])
        for k, (pyramid, tuning) in enumerate(zip(pyramids, self.tunings, strict=True)):
            pyramid.set_noise(around[0 if self.opponent else k], self.curve(tuning), factors)
        stages = [stage_weights(self.coefficients, part, tuning.code) for tuning in self.tunings]
        run_stages(pyramids, stages, shared, wanted, known, poll)
        units = (tuning.unit if _fits(tuning.unit) else 1.0 for tuning in self.tunings)
        return [each.change(wanted, self.share * unit) for each, unit in zip(pyramids, units, strict=True)]

    def add(self, image: np.ndarray, tuning: Tuning, change: np.ndarray) -> None:
        """Add a change of a tuning's channel to an image in its own colours."""
        if self.opponent:
            for colour, weight in zip(image, OPPONENT[tuning.channel].tolist(), strict=False):
                colour += weight * change
        else:
            image[tuning.channel] += change

    def _load(self, image: np.ndarray, pyramids: list[Pyramid], inside: Box) -> list[Floats]:
        """Start each pyramid, in deviations of its noise. Returns the intensities around their cells."""
        work = np.result_type(image.dtype, np.float32)
        around = []
        with np.errstate(over="ignore", invalid="ignore"):
            if self.opponent:
                image = image[:3].astype(work)
                mix(OPPONENT, image)
            for pyramid, tuning in zip(pyramids, self.tunings, strict=True):
                data, centre = pyramid.data, self.centre(tuning)
                for axis, part in enumerate(inside):
                    lines = np.moveaxis(data, axis, 0)
                    lines[: part.start] = lines[part.stop :] = np.nan
                if _fits(tuning.unit):
                    np.subtract(image[tuning.channel], centre, out=data[inside], dtype=work, casting="unsafe")
                else:
                    data[inside] = (image[tuning.channel] - np.float64(centre)) / tuning.unit
                around.append(pyramid.start(1 / tuning.unit if _fits(tuning.unit) else 1.0, inside))
        return around

    def centre(self, tuning: Tuning) -> float:
        """The intensity that is taken off a channel."""
        return 0.37 * tuning.unit if self.opponent and tuning.channel else tuning.centre

    def curve(self, tuning: Tuning) -> Floats:
        """Its knots, values and slopes, in deviations. Colour differences follow the intensity's channel."""
        guide = self.tunings[0] if self.opponent else tuning
        knots = (np.array(tuning.levels) - self.centre(guide)) / guide.unit
        values = np.array(tuning.variances) / tuning.unit**2
        return np.array(
            [knots, values, np.r_[np.diff(values) / np.maximum(np.diff(knots), 1e-9), 0]], np.float32
        )


def _fits(unit: float) -> bool:
    """Whether float32 has room for noise of this size."""
    return 1e-25 < unit < 1e25


def _in_cells(values: Floats, grid: Grid, shape: Shape) -> Floats:
    cells = values[tuple(slice(None, None, factor) for factor in grid.factors)]
    return np.pad(cells, [(0, size - n) for size, n in zip(shape, cells.shape, strict=True)], "edge")


def _as_planes(values: Sequence[Any], row: Any) -> tuple[Any, Any, Any]:
    """Values for the axes of an image as those for (plane, row, column)."""
    return values[0], values[1] if len(values) == 3 else row, values[-1]


def _shifted(parts: Sequence[slice], lead: Sequence[int]) -> Box:
    planes, rows, columns = (slice(s.start + n, s.stop + n) for s, n in zip(parts, lead, strict=True))
    return planes, rows, columns

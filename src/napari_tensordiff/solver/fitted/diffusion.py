"""The fitted diffusion as an operation on one tile, from its pixels to its result."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from ...kernels.fitted.pointwise import CURVE_POINTS
from ...kernels.simd import Floats
from ...regions import Region, region_of, within
from ..colour import OPPONENT, mix
from ..operation import Place, Poll, SingleStage, TileLimits, WritesInPlace, never_stop
from ..plans import LARGEST_PLANNED, InPlace, empty, number, padded, planned, stacked
from .grid import Grid, Shape, Window
from .pyramid import Feed, Pyramid
from .stage_weights import StageWeights, levels, stage_weights
from .stages import Stages
from .subtiles import segment_floats
from .workspace import lasting_floats, opening_floats

#: From this ratio of spacings on, planes are not merged in the pyramid; from the next, not mixed at all.
THICK, APART = 1.8, 12.0

#: By the grid's factors, the halo along planes and along the other axes. docs/mathematics.md has the method.
_HALOS: dict[Shape, tuple[int, int]] = {(2, 1, 2): (72, 72), (2, 2, 2): (32, 32), (1, 2, 2): (10, 32)}

#: NumPy copies rows that are shorter than its buffers before it works on them. This size spares ours that.
_UFUNC_BUFFER = 128


class Geometry(NamedTuple):
    """The order in which the fitted diffusion takes an image's axes, and how thick its planes are."""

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
        """The number of axes along which the image diffuses."""
        return len(self.order) - (self.thickness >= APART)

    def arranged(self, patches: np.ndarray) -> np.ndarray:
        """Put `(patch, *spatial)` in this order of axes. Planes that do not mix become separate patches."""
        patches = patches.transpose(0, *(1 + k for k in self.order))
        return patches.reshape(math.prod(patches.shape[: -self.ndim]), *patches.shape[-self.ndim :])

    def part(self, channels: int) -> str:
        """Return which file of a set of coefficients serves this many coupled channels."""
        return "volume" if self.ndim == 3 else "colour" if channels > 1 else "plane"

    def kind(self, channels: int) -> str:
        """Return the kind of image: plane, colour, volume or slices. A calibration holds for one kind."""
        return "slices" if self.ndim == 3 and self.thickness >= THICK else self.part(channels)


class Tuning(NamedTuple):
    """What the calibration found for one channel: its conditioning code and its noise curve."""

    channel: int
    code: tuple[float, ...]  #: the numbers that adapt the coefficients of the stages to this channel
    levels: tuple[float, ...]  #: rising intensities, CURVE_POINTS of them, and
    variances: tuple[float, ...]  #: the noise at each

    @property
    def unit(self) -> float:
        return math.sqrt(self.variances[CURVE_POINTS // 2])

    @property
    def centre(self) -> float:
        """A typical intensity, which is subtracted before the stages.

        No flat region has it exactly: around 0, tiny changes would be slow subnormal numbers.
        """
        exact = self.levels[CURVE_POINTS // 2] + 0.37 * self.unit
        # As a float32 it gives the same result for the same pixels in any type.
        single = float(np.float32(exact)) if abs(exact) < 1e30 else 0.0
        return single if abs(single - exact) < 0.1 * self.unit else exact


class _Numbers(NamedTuple):
    """What the tunings and the share come to. A plan takes them as arguments, and so serves any image."""

    weights: list[StageWeights]  #: for each filter; all others have an entry for each tuning
    curves: Floats
    centres: np.ndarray
    factors: np.ndarray  #: from centred pixels to deviations of the noise
    units: np.ndarray  #: from those to the change that is applied
    #: Noise for which float32 has no room is divided by its deviation first. Otherwise this is 1.
    divisors: tuple[float, ...]


@dataclass(frozen=True)
class FittedDiffusion(SingleStage, WritesInPlace):
    """The `Operation` that runs the fitted stages. Channels without a tuning stay as they are."""

    coefficients: str
    geometry: Geometry
    tunings: tuple[Tuning, ...]
    channels: int
    #: Whether the first three channels are RGB, and the tunings those of the opponent colours.
    opponent: bool = False
    #: How much of the change is applied.
    share: float = 1.0
    #: Whether all channels get one and the same filter, which the first tuning's code sets.
    one_filter: bool = False

    @property
    def filters(self) -> int:
        """How many different filters the channels get."""
        return 1 if self.one_filter else len(self.tunings)

    @cached_property
    def _grid(self) -> Grid:
        kind = self.geometry.kind(self.filters)
        factors = {"volume": (2, 2, 2), "slices": (1, 2, 2)}.get(kind, (2, 1, 2))
        order = levels(self.coefficients, self.geometry.part(self.filters))
        return Grid(factors, order, len(self.tunings) // self.filters)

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
        """Ask for short rows, to keep the ring buffers cached. Costly stages skip most of the halo."""
        if len(self.geometry.order) == 2:
            return TileLimits(2_500_000 / len(self.tunings), plane=1300, shortest=0.9, halo_cost=0.6)
        return TileLimits(36_000_000 / len(self.tunings), shortest=0.9, halo_cost=0.35)

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        grid, order, count = self._grid, self.geometry.order[-self._grid.ndim :], self.filters
        sizes, sides = (_as_planes([each[k] for k in order], 1) for each in (shape, core))
        whole = grid.covering([n + cell - 1 for n, cell in zip(sizes, grid.cell, strict=True)])
        result = self.channels * (math.prod(sides) + (grid.ndim < len(core)) * math.prod(core))
        # Besides the pyramids and the result: passing copies for colours and the coarse levels.
        copies = (grid.ndim == 2) + 28 * self.opponent + 8 * len(self.tunings) * self._is_planned(sizes)
        opening = opening_floats(grid, whole, count)
        closing = segment_floats(grid, whole, sides, count) if grid.levels[0] else opening
        floats = lasting_floats(grid, whole, count) + max(opening, closing + result)
        return 4 * floats + copies * math.prod(sizes)

    def apply(self, image: np.ndarray, place: Place, poll: Poll, scale: Floats | None = None) -> np.ndarray:
        """Return the result in the core. For whole images, `scale` multiplies the noise variance."""
        out = np.empty(image[:, *place.core].shape, np.result_type(image.dtype, np.float32))
        self.write(image, place, poll, out, scale)
        return out

    def write(
        self, image: np.ndarray, place: Place, poll: Poll, out: np.ndarray, scale: Floats | None = None
    ) -> None:
        if len(order := self.geometry.order) == 2:
            self._write(image[:, :, None], scale, place, poll, out[:, :, None])
            return
        image, out = (each.transpose(0, *(1 + k for k in order)) for each in (image, out))
        scale = None if scale is None else scale.transpose(order)
        place, planes = place.along(order[-self.geometry.ndim :]), place.core[order[0]]
        if self.geometry.ndim == 3:
            self._write(image, scale, place, poll, out)
            return
        for k, plane in enumerate(range(planes.start, planes.stop)):
            poll(k / out.shape[1])
            own = None if scale is None else scale[plane]
            self._write(image[:, plane, :, None], own, place, never_stop, out[:, k, :, None])

    def _write(
        self, planes: np.ndarray, scale: Floats | None, place: Place, poll: Poll, out: np.ndarray
    ) -> None:
        """Denoise `(channel, plane, row, column)` into `out`. A 2-D image has one row in each plane."""
        sizes, core = planes.shape[1:], _as_planes(place.core, slice(0, 1))
        ends = tuple((part.start, part.stop) for part in core)
        window = _window(self._grid, _as_planes(place.start, 0), sizes, _as_planes(place.whole, 1), ends)
        scale = None if scale is None else scale.reshape(sizes)
        numbers = self._numbers
        if not self._is_planned(sizes):
            return self._write_boxes(numbers, Window.of_numbers(window), planes, scale, poll, out)
        poll(0)
        if set(numbers.divisors) == {1} and out.dtype == np.promote_types(planes.dtype, "f4") == np.float32:
            planes = planes.astype(np.float32, copy=not planes.flags.aligned)
            return self._untuned._write_plane(numbers, window, InPlace(planes), scale, InPlace(out))
        centred = np.empty((len(self.tunings), *sizes), np.float32)
        for k, feed in enumerate(self._feeds(numbers, planes)):
            feed.write(region_of(sizes), centred[k])
        numbers = numbers._replace(centres=np.zeros(len(centred)))  # they may not fit a plan's float32
        changes = self._untuned._plane_changes(numbers, window, centred, scale)
        return self._sum(numbers, planes[:, *core], changes, out)

    @cached_property
    def _numbers(self) -> _Numbers:
        part, deviations = self.geometry.part(self.filters), np.array([each.unit for each in self.tunings])
        divisors = np.where((deviations > 1e-25) & (deviations < 1e25), 1, deviations)
        codes = [each.code for each in self.tunings[:: self._grid.channels]]
        return _Numbers(
            [stage_weights(self.coefficients, part, code) for code in codes],
            np.array([self.curve(tuning) for tuning in self.tunings]),
            np.array([self.centre(tuning) for tuning in self.tunings]),
            divisors / deviations,
            self.share * (deviations / divisors),
            tuple(divisors.tolist()),
        )

    @cached_property
    def _untuned(self) -> Self:
        """This operation without what `_numbers` holds, so that it is equal for all images of a kind."""
        return replace(
            self, tunings=tuple(Tuning(each.channel, (), (), ()) for each in self.tunings), share=1
        )

    @planned
    def _write_plane(
        self, numbers: _Numbers, window: tuple[int, ...], planes: Any, scale: Floats | None, out: Any
    ) -> None:
        self._write_boxes(numbers, Window.of_numbers(window), planes, scale, never_stop, out)

    def _write_boxes(
        self,
        numbers: _Numbers,
        window: Window,
        planes: np.ndarray,
        scale: Floats | None,
        poll: Poll,
        out: np.ndarray,
    ) -> None:
        with np.errstate():  # which restores the size of the buffers
            np.setbufsize(_UFUNC_BUFFER)
            for box, changes in self._changes(numbers, window, self._feeds(numbers, planes), scale, poll):
                pixels = planes[:, *within(box, window.inside)]
                self._sum(numbers, pixels, changes, out[:, *within(box, window.core)])

    def _sum(self, numbers: _Numbers, pixels: np.ndarray, changes: Iterable[Floats], out: np.ndarray) -> None:
        """Set `out` to the pixels plus each tuned channel's change."""
        work, parts = np.result_type(pixels.dtype, np.float32), (self.tunings, changes, numbers.divisors)
        scaled = ((t, each if by == 1 else each * np.float64(by)) for t, each, by in zip(*parts, strict=True))
        with np.errstate(over="ignore"):
            if self.opponent or len(self.tunings) < len(pixels):
                result = pixels.astype(work)
                for tuning, change in scaled:
                    self.add(result, tuning, change)
                out[...] = result
            else:
                for tuning, change in scaled:
                    np.add(pixels[tuning.channel], change, out=out[tuning.channel], dtype=work)

    def smoothed(self, frame: Floats, scale: Floats) -> Floats:
        """Denoise a whole plane `(tuning, 1, y, x)` that is centred on 0 and in deviations of the noise."""
        sizes = frame.shape[2], 1, frame.shape[3]
        window = self._grid.window((0, 0, 0), sizes, sizes, region_of(sizes))
        feeds = [Feed.of(channel.reshape(sizes), 1.0) for channel in frame]
        numbers = self._numbers._replace(units=np.full(len(feeds), self.share))
        [(_, changes)] = self._changes(numbers, window, feeds, scale.reshape(sizes), never_stop)
        out = empty(frame.shape)
        for k, change in enumerate(changes):
            np.add(frame[k, 0], change[:, 0], out=out[k, 0])
        return out

    def _is_planned(self, sizes: Shape) -> bool:
        """Whether a window is so quickly done that Python's share counts, and nobody needs to stop it."""
        return self._grid.ndim == 2 and len(self.tunings) * math.prod(sizes) <= LARGEST_PLANNED

    @planned
    def _plane_changes(
        self, numbers: _Numbers, window: tuple[int, ...], centred: Floats, scale: Floats | None
    ) -> Floats:
        """Return what the stages add to the core of each centred channel. It serves images in float64."""
        feeds = [Feed.of(each, number(numbers.factors[k])) for k, each in enumerate(centred)]
        [(_, changes)] = self._changes(numbers, Window.of_numbers(window), feeds, scale, never_stop)
        return stacked(changes)

    def _changes(
        self, numbers: _Numbers, window: Window, feeds: list[Feed], scale: Floats | None, poll: Poll
    ) -> Iterator[tuple[Region, list[Floats]]]:
        """Yield boxes that cover the core, each with what the stages add to each channel there."""
        grid, each = self._grid, self._grid.channels
        pyramids = [Pyramid(grid, window, *feeds[k : k + each]) for k in range(0, len(feeds), each)]
        factors = None if scale is None else _in_cells(scale, grid, grid.shape_at(window.shape, 1))
        for k, pyramid in enumerate(pyramids):
            guide = pyramids[0] if self.opponent else pyramid
            pyramid.set_noise(guide.intensities, numbers.curves[k * each : (k + 1) * each], factors)

        units = [number(numbers.units[k]) for k in range(len(feeds))]
        for box in Stages(pyramids, [own.by_stage() for own in numbers.weights], poll).finished():
            yield (
                box,
                [pyramids[k // each].change(box, unit, k % each) for k, unit in enumerate(units)],
            )

    def add(self, image: np.ndarray, tuning: Tuning, change: np.ndarray) -> None:
        """Add a change of a tuning's channel to an image in its own colours."""
        if self.opponent:
            for colour, weight in zip(image, OPPONENT[tuning.channel].tolist(), strict=False):
                colour += weight * change
        else:
            image[tuning.channel] += change

    def _feeds(self, numbers: _Numbers, image: np.ndarray) -> list[Feed]:
        """Make for each tuned channel the source of its pixels minus their centre."""
        work = np.result_type(image.dtype, np.float32)
        if self.opponent:
            with np.errstate(over="ignore", invalid="ignore"):
                image = image[:3].astype(work)
                mix(OPPONENT, image)

        def write(k: int, box: Region, out: Floats) -> None:
            pixels, centre = image[self.tunings[k].channel][box], numbers.centres[k]
            with np.errstate(over="ignore", invalid="ignore"):
                if numbers.divisors[k] == 1:
                    np.subtract(pixels, centre, out=out, dtype=work, casting="unsafe")
                else:
                    out[...] = (pixels - centre) / numbers.divisors[k]

        return [Feed(partial(write, k), number(numbers.factors[k])) for k in range(len(self.tunings))]

    def centre(self, tuning: Tuning) -> float:
        """Return the intensity that is subtracted from a channel before the stages."""
        return 0.37 * tuning.unit if self.opponent and tuning.channel else tuning.centre

    def curve(self, tuning: Tuning) -> Floats:
        """Return a channel's curve of noise variance over intensity, as rows of knots, values and slopes.

        It is in deviations of the noise. The knots of colour differences are those of the intensity's
        channel.
        """
        guide = self.tunings[0] if self.opponent else tuning
        knots = (np.array(tuning.levels) - self.centre(guide)) / guide.unit
        values = np.array(tuning.variances) / tuning.unit**2
        return np.array(
            [knots, values, np.r_[np.diff(values) / np.maximum(np.diff(knots), 1e-9), 0]], np.float32
        )


@lru_cache(256)
def _window(
    grid: Grid, start: Shape, sizes: Shape, whole: Shape, core: tuple[tuple[int, int], ...]
) -> tuple[int, ...]:
    """The numbers of `Grid.window`, which are the same for each frame of a film."""
    return grid.window(start, sizes, whole, tuple(slice(*ends) for ends in core)).numbers()


def _in_cells(values: Floats, grid: Grid, shape: Shape) -> Floats:
    cells = values[tuple(slice(None, None, factor) for factor in grid.factors)]
    return padded(cells, [(0, size - n) for size, n in zip(shape, cells.shape, strict=True)])


def _as_planes(values: Sequence[Any], row: Any) -> tuple[Any, Any, Any]:
    """Turn values for the axes of an image into three for (plane, row, column). In 2-D, `row` is inserted."""
    return values[0], values[1] if len(values) == 3 else row, values[-1]

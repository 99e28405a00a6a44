"""The image pyramid on which the fitted stages work: of one channel, or of several that get one filter.

The finest level takes most of the memory. A volume's stages come to it only at the end, so it is never whole:
it is read in slabs of planes to be halved, and read again box by box for the last stages.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ...kernels.fitted.pointwise import find_solid, follow_curve, invert, normalise, separate, subtract
from ...kernels.fitted.resampling import DOUBLE, HALVE
from ...kernels.fitted.stage import STAGES, Level, Part, Weights
from ...kernels.simd import Floats, Indices
from ...kernels.unrolled import WIDTH
from ...regions import Region, extent, overlap, region_of, within
from ..plans import empty, zeros
from .grid import Grid, Window
from .workspace import SLAB, Workspace, allocated, lasting_sizes, opening_sizes, slab_sizes


class Feed(NamedTuple):
    """The source from which a pyramid reads one channel's pixels."""

    write: Callable[[Region, Floats], object]  #: those of a box to an array, with NaN or Inf for holes
    factor: float  #: turns them into deviations of the noise

    @classmethod
    def of(cls, pixels: Floats, factor: float, offset: float = 0.0) -> Self:
        """Make the feed of a float32 array, to which an offset is added."""
        return cls(lambda box, out: np.add(pixels[box], offset, out=out), factor)


@dataclass
class LevelArrays:
    """The arrays that hold a box of one pyramid level, by name.

    "data" is the input, "image" the result so far, "mass" the share of each pixel that is no hole,
    "precision" 1 over the noise's variance, and "state" the hidden channels. "base" is the image before this
    level's stages, and after them their change.
    """

    box: Region
    fields: dict[str, Floats]
    solid: Indices = field(init=False)

    def __getitem__(self, name: str) -> Floats:
        return self.fields[name]

    @property
    def width(self) -> int:
        return extent(self.box)[2]


def _part(values: Floats, box: Region) -> Floats:
    return values[box[0], box[1], :, box[2].start :]


def _channel(values: Floats, channel: int) -> Floats:
    return values[:, :, channel : channel + 1]


def _solid(mass: Floats, columns: slice, ndim: int) -> Indices:
    """Find each row's columns in which no pixel touches a hole. The image lies in these `columns`."""
    solid = empty((*mass.shape[:2], 2), np.intp)
    find_solid(mass, columns.start + 2, max(columns.stop - 2, 0), ndim == 3, solid)
    return solid


class Pyramid:
    """The levels of an image, with a feed for each channel. Set its noise before the stages run."""

    def __init__(self, grid: Grid, window: Window, *feeds: Feed) -> None:
        self.grid, self.window, self.feeds = grid, window, feeds
        self._spare = zeros(window.shape[2] + 2 * WIDTH)
        self._lasting = allocated(*lasting_sizes(grid, window.shape), zeroed=grid.ndim == 3)
        opening = allocated(*opening_sizes(grid, window.shape), zeroed=grid.ndim == 3)
        self.by_level = [
            LevelArrays(region_of(grid.shape_at(window.shape, level)), fields)
            for level, fields in enumerate(opening)
        ]
        del opening
        for arrays, fields in zip(self.by_level, self._lasting, strict=False):
            arrays.fields |= fields
        if grid.levels[0]:
            self._halve_in_slabs()
        else:
            self.load(self.by_level[0].box, self.by_level[0].fields)
            self._halve_input(self.by_level[0], self.by_level[1])
        #: Around each cell of the finest level, until the stages run.
        self.intensities = self._start()

    def _halve(self, fine: Floats, coarse: Floats, width: int, planes: range | None = None) -> None:
        planes = planes or range(len(coarse))
        HALVE[self.grid.ndim](fine, coarse, width, self._spare, planes.start, planes.stop)

    def _double(self, coarse: Floats, fine: Floats, width: int, kept: float = 1.0) -> None:
        DOUBLE[self.grid.ndim](coarse, fine, width, self._spare, kept)

    def _read(self, box: Region, fields: dict[str, Floats]) -> LevelArrays:
        """Read a box of the finest level into fields that are at least as large."""
        (planes, rows, _), inside = extent(box), overlap(self.window.inside, box)
        arrays = LevelArrays(box, {name: values[:planes, :rows] for name, values in fields.items()})
        pixels, image = within(inside, box), arrays.fields.get("image", arrays["data"])
        for channel, feed in enumerate(self.feeds):
            data = arrays["data"][:, :, channel]
            for axis, part in enumerate(pixels):
                data[(slice(None),) * axis + (slice(part.start),)] = np.nan
                data[(slice(None),) * axis + (slice(part.stop, None),)] = np.nan
            if data[pixels].size:
                feed.write(within(inside, self.window.inside), data[pixels])
            own = (_channel(each, channel) for each in (arrays["data"], image, arrays["mass"]))
            separate(*own, data.shape[2], feed.factor)
        return arrays

    def load(self, box: Region, fields: dict[str, Floats]) -> None:
        """Read a box of the image into `fields`, and make that the finest level."""
        self.by_level[0] = arrays = self._read(box, fields)
        arrays.fields["precision"] = _part(self._lasting[0]["precision"], self.grid.halved(box))
        columns = within(overlap(self.window.inside, box), box)[2]
        arrays.solid = _solid(arrays["mass"], columns, self.grid.ndim)

    def _halve_input(self, fine: LevelArrays, coarse: LevelArrays, planes: range | None = None) -> None:
        for name in "data", "mass":
            target = _part(coarse[name], self.grid.halved(fine.box))
            self._halve(fine[name], target, fine.width, planes)
            target[..., coarse.width :] = 0

    def _halve_in_slabs(self) -> None:
        (depth, *plane), factor = self.window.shape, self.grid.factors[0]
        [fields] = allocated(slab_sizes(self.grid, self.window.shape))
        for start in range(0, depth, SLAB):
            stop, beside = min(start + SLAB, depth), 2 * (factor - 1)
            first, last = max(start - beside, 0), min(stop + beside, depth)
            slab = self._read((slice(first, last), slice(0, plane[0]), slice(0, plane[1])), fields)
            self._halve_input(
                slab, self.by_level[1], range((start - first) // factor, (stop - first) // factor)
            )

    def _start(self) -> Floats:
        """Make the coarser levels from the second. Returns the local mean intensity at each of its pixels."""
        coarse, inside = self.by_level[1:], self.window.inside
        for fine, arrays in pairwise(coarse):
            self._halve_input(fine, arrays)
        cells, wider = coarse[:2]
        for name, source in ("base", "data"), ("image", "mass"):
            cells[name][...] = cells[source]
            self._double(wider[source], cells[name], cells.width)
        normalise(cells["base"], cells["image"], cells["base"], cells.width)
        for arrays in coarse:
            inside = self.grid.halved(inside)
            arrays.solid = _solid(arrays["mass"], inside[2], self.grid.ndim)
            normalise(arrays["data"], arrays["mass"], arrays["image"], arrays.width)
        return cells["base"]

    def set_noise(self, intensities: Floats, curve: Floats, factors: Floats | None = None) -> None:
        """Set the noise of every level from a curve of variance over intensity.

        `intensities` are those of this pyramid or another, and `factors` multiply the variance of each cell.
        For several channels, `curve` holds one for each along its first axis.
        """
        variance, width = self.by_level[0]["precision"], self.by_level[1].width
        for channel, own in enumerate(curve.reshape(-1, *curve.shape[-2:])):
            follow_curve(_channel(intensities, channel), _channel(variance, channel), width, own)
        if factors is not None:
            variance[..., :width] *= factors[:, :, None]
        if self.grid.channels > 1:  # the stages add the channels up, and are to get the known ones' mean
            mass = self.by_level[1]["mass"][..., :width] + np.float32(1e-6)
            variance[..., :width] *= mass.sum(axis=2, keepdims=True) / mass.max(axis=2, keepdims=True)
        for fine, arrays in pairwise(self.by_level):
            self._halve(fine["precision"], arrays["precision"], arrays.width)
        for arrays in self.by_level:
            invert(arrays["precision"], arrays.width // 2)

    def set_even_noise(self) -> None:
        """Set a noise variance of 1 everywhere."""
        for arrays in self.by_level:
            arrays["precision"][...] = 1 / self.grid.channels

    def descend(self, level: int) -> None:
        """Bring the image and the state down to a level."""
        own, finer = self.by_level[level], self.by_level[level - 1]
        # The holes of the finest level still hold zeros.
        weighted = finer["image"] * finer["mass"] if level > 1 else finer["image"]
        self._halve(weighted, own["image"], finer.width)
        normalise(own["image"], own["mass"], own["base"], own.width)
        self._halve(finer["state"], own["state"], own.width)

    def leave(self, level: int) -> None:
        """Turn a level's base into what the stages have changed there."""
        np.subtract(
            self.by_level[level]["image"], self.by_level[level]["base"], out=self.by_level[level]["base"]
        )

    def release(self) -> None:
        """Free the arrays that the last stages, on the finest level, do not read."""
        self.by_level = [
            LevelArrays(old.box, fields) for old, fields in zip(self.by_level, self._lasting, strict=False)
        ]

    def ascend(self, level: int, box: Region) -> None:
        """Bring the change and the state up to a box of a level. One that had no stage has no state yet."""
        own, coarser, cells = self.by_level[level], self.by_level[level + 1], self.grid.halved(box)
        width, image = extent(box)[2], _part(own["image"], within(box, own.box))
        self._double(_part(coarser["base"], cells), image, width)
        state = _part(coarser["state"], self.grid.halved(cells))
        self._double(state, self.state(level, box), width // 2, float(level >= self.grid.levels[0]))

    def state(self, level: int, box: Region) -> Floats:
        return _part(self.by_level[level]["state"], self.grid.halved(within(box, self.by_level[level].box)))

    def clear_state(self, outside: Region | None = None) -> None:
        """Zero the state of the first stage's level: all of it, or the cells `outside` a box of pixels."""
        state = self.by_level[self.grid.levels[0]]["state"]
        if outside is None:
            state[...] = 0
            return
        for axis, part in zip((0, 1, 3), self.grid.halved(outside), strict=True):
            before = (slice(None),) * axis
            state[*before, : part.start] = state[*before, part.stop :] = 0

    def lines(self, lines: slice) -> tuple[Floats, Floats]:
        """Return views of the image and the state in some rows of the finest level."""
        top = self.by_level[0]
        start, stop = lines.start - top.box[1].start, lines.stop - top.box[1].start
        return top["image"][:, start:stop], top["state"][:, start // 2 : stop // 2]

    def run(
        self,
        weights: Weights,
        level: int,
        box: Region,
        wanted: Region,
        space: Workspace,
        shared: Floats | None,
        has_state: bool,
    ) -> None:
        """Run one stage in a box of a level. Only the `wanted` planes and rows must come out right."""
        arrays, state = self.by_level[level], self.state(level, box)
        box, wanted = within(box, arrays.box), within(wanted, box)
        image, data, mass = (_part(arrays[name], box) for name in ("image", "data", "mass"))
        precision, solid = _part(arrays["precision"], self.grid.halved(box)), arrays.solid[box[0], box[1]]
        fields = Level(image, data, mass, solid, precision, state, state if shared is None else shared)
        planes, lines = ((part.start, part.stop) for part in wanted[:2])
        part = Part(extent(box)[2], box[2].start, space.strip, planes, lines, has_state)
        STAGES[self.grid.ndim, self.grid.channels > 1](weights, fields, space.rings, part, shared is not None)

    def change(self, box: Region, factor: float, channel: int = 0) -> Floats:
        """Return what the stages have added to a channel in a box, times a factor. It does so in place."""
        top = self.by_level[0]
        box = within(box, top.box)
        rows = box[0], box[1], slice(0, None)
        fields = (_channel(_part(top[name], rows), channel) for name in ("data", "image", "mass"))
        subtract(*fields, box[2].stop, factor)
        return top["image"][:, :, channel][box]

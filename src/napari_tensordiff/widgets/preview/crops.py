"""The pixels that a preview shows, before and after denoising, and a cache of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...backend.filtering import Filtering
from ...backend.job import Job, Tile
from ...backend.threads import Progress
from ...regions import Region, extent, within
from ...solver.operation import Place
from ..layers.properties import full_resolution
from ..layers.view import contains, with_coupled
from ..state.pixels import Computed, error_pixels, is_stored, result_pixels
from ..state.request import Request

#: The longest side of a preview of up to four channels, by the number of axes that diffuse.
LONGEST = {2: 2048, 3: 512}

#: A sketch sees this many pixels around the view. It is drawn first where the true result reads many more.
SKETCH_HALO = 1
_SKETCH_ABOVE = 2_000_000

#: The crops that are kept take at most this much memory, and so many frames are computed ahead at a time.
CACHE_BYTES, _FRAMES_AT_ONCE = 1 << 29, 8


class Crop(NamedTuple):
    """One region of the original, the result and the expected error, as an array for each layer."""

    region: Region
    before: dict[Any, np.ndarray]
    after: dict[Any, np.ndarray]  #: for the layers that get a result
    error: dict[Any, np.ndarray]  #: likewise, if it was asked for
    sketched: bool = False

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for part in (self.before, self.after, self.error) for array in part.values())

    def part(self, region: Region) -> Crop:
        box = within(region, self.region)
        before, after, error = (
            {layer: array[box] for layer, array in each.items()}
            for each in (self.before, self.after, self.error)
        )
        return Crop(region, before, after, error, self.sketched)


class Need(NamedTuple):
    """What a crop must hold."""

    region: Region
    stack: Sequence[Any]  #: the layers that mix on the screen
    error: bool = False

    def met_by(self, other: Need) -> bool:
        return (
            contains(other.region, self.region)
            and {*other.stack} >= {*self.stack}
            and other.error >= self.error
        )


def longest_side(request: Request, layers: tuple[Any, ...] = ()) -> int:
    """Return the preview's largest side in pixels. It shrinks with the number of coupled channels."""
    if is_stored(request, layers):
        return LONGEST[2]
    layout = request.layout
    return int(LONGEST[min(len(layout.spatial), 3)] / math.sqrt(max(layout.channels / 4, 1)))


def fetch(
    request: Request, layers: tuple[Any, ...], need: Need, progress: Progress, may_sketch: bool = False
) -> Crop:
    """Read and compute a crop. It spans the channels that are denoised together, since those come anyway."""
    subject, box = request.subject, request.subject.in_image(need.region)
    result, quick = result_pixels(request, layers, progress), None
    if isinstance(result, Computed):
        box = with_coupled(box, result.job.layout)
        if quick := may_sketch and not need.error and sketch(result.job, box):
            result = Computed(quick, result.pixels, progress)
    region = subject.in_layers(box)

    def by_source(pixels: Any) -> dict[Any, np.ndarray]:
        arrays = subject.by_layer(np.asarray(pixels[box]))
        return {layer: arrays[layer] for layer in request.sources}

    after = by_source(result)
    error = by_source(error_pixels(request, progress)) if need.error else {}
    before = {layer: np.asarray(full_resolution(layer)[region]) for layer in need.stack}
    return Crop(region, before, after, error, bool(quick))


class CropCache:
    """The latest crops of one result, kept for returning to a slice and for playing a sequence."""

    def __init__(self) -> None:
        self._crops: list[Crop] = []

    def clear(self) -> None:
        self._crops = []

    def add(self, crop: Crop) -> None:
        kept = [each for each in self._crops if not each.sketched]
        room = CACHE_BYTES - crop.nbytes - np.cumsum([each.nbytes for each in kept])
        self._crops = [crop, *kept[: int((room >= 0).sum())]]

    def find(self, need: Need) -> Crop | None:
        holds = (Need(each.region, list(each.before), bool(each.error)) for each in self._crops)
        return next((each for each, held in zip(self._crops, holds, strict=True) if need.met_by(held)), None)

    def ahead(self, need: Need, axis: int, frames: range) -> Need | None:
        """The next few of the `frames` along an axis that are missing, as far ahead as the memory allows."""

        def at(start: int, count: int = 1) -> Need:
            region = (*need.region[:axis], slice(start, start + count), *need.region[axis + 1 :])
            return need._replace(region=region)

        def missing(frame: int) -> bool:
            return (crop := self.find(at(frame))) is None or crop.sketched

        size = 12 * math.prod(extent(need.region)) * len(need.stack)
        if self._crops:
            size = self._crops[0].nbytes // extent(self._crops[0].region)[axis]
        reach = min(max(CACHE_BYTES // (2 * size), 1), len(frames), 512)
        first = need.region[axis].start - frames.start
        coming = (frames[(first + k) % len(frames)] for k in range(reach))
        if (start := next(filter(missing, coming), None)) is None:
            return None
        most = min(_FRAMES_AT_ONCE, reach, frames.stop - start)
        return at(start, next((k for k in range(1, most) if not missing(start + k)), most))


class _Sketch(Filtering):
    """A filter with a narrow halo, which approximates a slice of a volume quickly."""

    def place(self, tile: Tile) -> Place:
        """Put each tile at the origin, so that its few planes share one cell of the fitted pyramid."""
        return replace(super().place(tile), start=(0,) * len(self.layout.spatial))


def sketch(job: Job, region: Region) -> Job | None:
    """A job that gives nearly the same picture much sooner, if the region is a wide slice of a volume."""
    if not isinstance(job, Filtering) or len(job.layout.spatial) < 3:
        return None
    quick = _Sketch(job.layout, job.operations, job.dtype, SKETCH_HALO)
    return quick if job.work(region) > max(_SKETCH_ABOVE, 2 * quick.work(region)) else None

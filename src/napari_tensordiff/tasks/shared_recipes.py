"""One recipe for all images of an experiment that were acquired alike, from a sample of all over it."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..calibration.recipe import Recipe
from ..io import Image
from ..io.bounded_reader import BoundedReader
from ..io.experiment.survey import Member
from ..io.pixels import bounding_region, chunks_of
from ..regions import extent, overlap, shifted, within
from ..runs.collection import UnfitError
from ..runs.pool import Step, Steps
from ..runs.stored import digest
from ..solver.operation import Poll

#: Images are looked at in batches, until enough show a specimen or the limit is reached.
_BATCH, _ENOUGH, _MOST_PROBED = 32, 15, 1536
#: How much of an image is looked at: the side of its middle, in a few channels, cut into blocks.
_PROBED_SIDE, _PROBED_CHANNELS, _BLOCK = 512, 6, 4
#: An image shows a specimen if its `_structure` is this many times that of bare noise, which is at most this.
_SPECIMEN, _COARSEST_NOISE = 1.12, 2.5
#: By chance, the `_structure` of noise in n blocks stays within this over the root of n.
_CHANCE = 5
#: The sample's patches are at most this high, so none of them straddles two images of a strip.
_PATCH_ROWS = 64
#: Two acquisitions of a plate share a recipe unless their typical noise differs by more than this factor.
_SAME_NOISE = 1.2


class Shared(NamedTuple):
    """A recipe, and the images that it serves."""

    recipe: Recipe
    numbers: list[int]
    typical: int  #: one of them that shows a specimen, if any does


class UnreadableError(Exception):
    """An image of a sample cannot be read. The arguments are its number and the error."""


@dataclass
class Sharing:
    """Finds the recipes of an experiment. Its methods are procedures for a pool."""

    members: Mapping[int, Member]  #: by number; all of them have an image
    #: Calibrates on an image that is made of some sources.
    calibrate: Callable[[Image, Sequence[Image]], Steps[Recipe]]
    #: Which images each recipe is measured on. A run keeps them, and so its recipes, after a field is mended.
    samples: dict[str, list[str]]
    workers: int
    fail: Callable[[int, Exception], None]  #: hears of each image for which there is no recipe

    def recipes(self, measured: bool) -> Steps[list[Shared]]:
        """Find a recipe for each kind of image. Unless `measured`, it is given and no pixel is read."""
        found: list[Shared] = []
        images = [number for number, member in self.members.items() if member.label is None]
        for numbers in _grouped(images, lambda number: _kind(self._image(number))):
            found += yield from self._by_acquisition(numbers) if measured else self._attempt(numbers, False)
        return found

    def _by_acquisition(self, numbers: list[int]) -> Steps[list[Shared]]:
        """Calibrate each acquisition of a plate, then join those with the same noise under one recipe."""
        alone: list[Shared] = []
        for group in _grouped(numbers, lambda number: self.members[number].acquisition):
            alone += yield from self._attempt(group)
        found: list[Shared] = []
        while alone:
            first = alone[0].recipe
            alike = [each for each in alone if each.recipe is first or _same_noise(each.recipe, first)]
            joined = sorted(number for each in alike for number in each.numbers)
            alone = [each for each in alone if each.typical not in joined]
            found += alike if len(alike) == 1 else (yield from self._attempt(joined))
        return found

    def _attempt(self, numbers: list[int], measured: bool = True) -> Steps[list[Shared]]:
        """The recipe of some images, or none if it fails. Only a failure for all images ends the run."""
        try:
            if measured and len(numbers) > 1:
                return [(yield from self._sampled(numbers))]
            image = self._image(numbers[0])
            return [Shared((yield from self.calibrate(image, [image] * measured)), numbers, numbers[0])]
        except (ValueError, TypeError, OSError) as error:
            if len(numbers) == len(self.members) or isinstance(error, UnfitError):
                raise
            for number in numbers:
                self.fail(number, error)
            return []

    def _sampled(self, numbers: list[int]) -> Steps[Shared]:
        acquisitions = sorted({str(self.members[number].acquisition) for number in numbers})
        key = digest([_kind(self._image(numbers[0])), acquisitions])
        sample = [n for n in numbers if self.members[n].name in self.samples.get(key, ())] or (
            yield from self._with_specimen(numbers)
        )
        while True:
            images = {number: self._image(number) for number in sample}
            try:
                recipe = yield from self.calibrate(_strip(images), list(images.values()))
            except UnreadableError as error:
                sample = [number for number in sample if number != error.args[0]]
                if not sample:
                    raise error.args[1] from None
            else:
                self.samples[key] = [self.members[number].name for number in sample]
                return Shared(recipe, numbers, sample[len(sample) // 2])

    def _with_specimen(self, numbers: list[int]) -> Steps[list[int]]:
        """Pick images from all over the experiment that are not empty; or any, if all are."""
        order = [numbers[k] for k in _spread(len(numbers))[:_MOST_PROBED]]
        scores: dict[int, float] = {}
        sizes = self._image(numbers[0]).sizes
        blocks = min(sizes["Y"], _PROBED_SIDE) * min(sizes["X"], _PROBED_SIDE) / _BLOCK**2
        factor = max(_SPECIMEN, 1 + _CHANCE / math.sqrt(blocks))
        for first in range(0, len(order), _BATCH):
            batch = {number: self._image(number) for number in order[first : first + _BATCH]}
            read = yield Step(partial(_probe, batch), batch, self.workers, writing=False)
            scores |= {number: read[number] for number in batch if read[number] is not None}
            if len(chosen := _above_noise(scores, factor)) >= _ENOUGH:
                break
        return sorted((chosen or [n for n in scores if scores[n]] or list(scores) or order)[:_BATCH])

    def _image(self, number: int) -> Image:
        image = self.members[number].image
        assert image
        return image


def _grouped(numbers: Any, key: Callable[[int], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for number in numbers:
        groups[key(number)].append(number)
    return list(groups.values())


def _kind(image: Image) -> Hashable:
    """Return a key that is equal for images that were acquired alike, whatever their size or length."""
    sizes = tuple(
        size if axis in ("C", "S", image.same_scene_axis) else size > 1 for axis, size in image.sizes.items()
    )
    steps = tuple(f"{step:.2e}" for step in image.spacing or ())  # steps that are measured differ slightly
    channels = image.channel_names, image.channel_wavelengths, image.same_scene_axis
    return image.axes, sizes, image.dtype, steps, image.unit, channels


def _same_noise(first: Recipe, second: Recipe) -> bool:
    pairs = [(a.reference, b.reference) for a, b in zip(first.settings, second.settings, strict=False)]
    return len(first.settings) == len(second.settings) and all(max(p) <= _SAME_NOISE * min(p) for p in pairs)


def _spread(count: int) -> list[int]:
    """The numbers below `count`, ordered so that every leading part is spread evenly over them."""
    return np.argsort((np.arange(count) * (math.sqrt(5) - 1) / 2) % 1, kind="stable").tolist()


def _above_noise(scores: Mapping[int, float], factor: float) -> list[int]:
    """Pick the images with a specimen. The emptiest set the bar, as correlated noise scores above 1."""
    lowest = np.quantile([score for score in scores.values() if score] or [1], 0.1)
    bare = lowest if 1 < lowest < _COARSEST_NOISE else 1
    return [number for number, score in scores.items() if score > factor * bare]


def _probe(images: Mapping[int, Image], number: int, poll: Poll) -> float | None:
    """Return the highest `_structure` among the channels of an image's middle; None if it is unreadable."""
    image, scores = images[number], []
    reader, sizes = BoundedReader(image.pixels, poll), image.sizes
    middle: dict[str, Any] = {axis: size // 2 for axis, size in sizes.items()}
    for axis in "YX":
        middle[axis] = slice(max(sizes[axis] - _PROBED_SIDE, 0) // 2, (sizes[axis] + _PROBED_SIDE) // 2)
    with suppress(ValueError, OSError):
        for channel in range(0, sizes.get("C", 1), math.ceil(sizes.get("C", 1) / _PROBED_CHANNELS)):
            scores.append(_structure(reader[tuple((middle | {"C": channel})[axis] for axis in image.axes)]))
        return max(scores)
    return None


def _structure(plane: np.ndarray) -> float:
    """How much more neighbouring blocks differ than white noise would make them: 1 for that, 0 if flat."""
    rows, columns = (size // _BLOCK for size in plane.shape)
    if min(rows, columns) < 2:
        return 0.0
    values = (np.abs(plane) if plane.dtype.kind == "c" else plane)[: rows * _BLOCK, : columns * _BLOCK]
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0, copy=False)
    values /= max(float(np.abs(values).max()), 1e-30)
    blocks = values.reshape(rows, _BLOCK, columns, _BLOCK).mean(axis=1).mean(axis=2)
    fine, coarse = (float(np.mean(np.square(np.diff(each, axis=0)))) for each in (values, blocks))
    return _BLOCK * math.sqrt(coarse / fine) if fine else 0.0


def _strip(images: Mapping[int, Image]) -> Image:
    """Join the middles of some images of one kind into one image, each below the last."""
    first = next(iter(images.values()))
    if first.sizes["Y"] == 1:  # lines would become a plane
        images = {next(iter(images)): first}
    # Along time, the calibration looks at the middle of the strip, which must not be a seam.
    count = len(images) - (len(images) % 2 == 0 and first.sizes.get("T", 1) > 1)
    sources = {number: image.pixels for number, image in list(images.items())[:count]}
    return replace(first, pixels=_Strip(sources, first.axes.index("Y")), levels=())


class _Strip:
    """The middles of some arrays, cut to one shape and joined along an axis. It reads only what is asked."""

    def __init__(self, sources: Mapping[int, Any], axis: int) -> None:
        self.sources, self.axis = list(sources.items()), axis
        self.part = [min(sizes) for sizes in zip(*(each.shape for each in sources.values()), strict=True)]
        if len(sources) > 1:
            self.part[axis] = self.part[axis] // _PATCH_ROWS * _PATCH_ROWS or self.part[axis]
        self.shape = tuple(size * len(sources) if k == axis else size for k, size in enumerate(self.part))
        first = self.sources[0][1]
        self.dtype, self.ndim, self.chunks = np.dtype(first.dtype), len(self.shape), chunks_of(first)

    def __getitem__(self, key: Any) -> np.ndarray:
        region, pick = bounding_region(key, self.shape)
        out, height = np.empty(extent(region), self.dtype), self.part[self.axis]
        for place in range(region[self.axis].start // height, math.ceil(region[self.axis].stop / height)):
            (number, source), top = (
                self.sources[place],
                [place * height * (k == self.axis) for k in range(self.ndim)],
            )
            common = overlap(shifted(tuple(slice(0, size) for size in self.part), top), region)
            moves = [(n - size) // 2 - at for n, size, at in zip(source.shape, self.part, top, strict=True)]
            try:
                out[within(common, region)] = source[shifted(common, moves)]
            except (ValueError, OSError) as error:
                raise UnreadableError(number, error) from None
        return out[pick]

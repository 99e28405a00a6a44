"""Denoising the images of a source into their destination. `process` and the command share these steps."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..backend.filtering import Halo
from ..backend.visibility import check_visible, landmarks
from ..calibration.channels.sample import sample_pixels
from ..calibration.recipe import Recipe
from ..io import Image, open_image
from ..io.cropping import RegionLike, resolved_region
from ..io.experiment.arrangement import Slot
from ..io.experiment.result import Experiment
from ..io.experiment.survey import Survey
from ..io.exporting import PathLike
from ..regions import Region, region_of
from ..runs.budget import CALIBRATION_BYTES
from ..runs.collection import Collection, Part, UnfitError, execute
from ..runs.cropped import Cropped
from ..runs.journal import Logbook
from ..runs.plan import calibrations_at_once
from ..runs.pool import Pool, Steps, Threads, once
from ..runs.progress import Counter
from ..runs.stored import Seat, StoredRun
from .denoise import Method
from .shared_recipes import Shared, Sharing
from .targets import Target, result_target, uncertainty_target
from .uncertainty import why_uncalibrated
from .writing import (
    Work,
    Writer,
    calibrated,
    copying_work,
    denoising_work,
    in_sight,
    output_of,
    uncertainty_work,
)

logger = logging.getLogger("napari_tensordiff")

_BYTES_A_SAMPLED_VALUE = 14


@dataclass(frozen=True)
class Order:
    """The arguments of `process` that say what is computed."""

    method: Method = "auto"
    choices: Mapping[str, Any] = field(default_factory=dict)  #: the further keywords of `calibrate`
    halo: Halo = None
    region: RegionLike | None = None
    uncertainty: bool | PathLike | None = False
    calibrate_each: bool = False
    format: str | None = None


@contextmanager
def delivering(
    found: Survey, order: Order, writer: Writer, inputs: Sequence[Path] = (), dry: bool = False
) -> Iterator[Delivery]:
    """Check all that needs no pixel, lock the destinations unless `dry`, and find the recipes.

    `inputs` are further paths that must not be written to.
    """
    boxes = {
        number: region_of(image.shape) if order.region is None else resolved_region(order.region, image)
        for number, member in enumerate(found.members)
        if (image := member.image)
    }
    if order.region is not None:
        found = found.without_labels("the result is only a region of their image")
    targets = [result_target(found, boxes, writer, order.format, inputs)]
    if order.uncertainty:
        targets.append(uncertainty_target(targets[0], boxes, order.uncertainty, inputs))
    for note in targets[0].found.notes:
        logger.info("Note: %s", note)
    with writer.holding([] if dry else [each.staging for each in targets], found.images) as (pool, counter):
        delivery = Delivery(order, boxes, targets, pool, counter, writer.budget)
        delivery.calibrate(dry)
        yield delivery


def common_recipe(found: Survey, method: Method, choices: Mapping[str, Any], workers: int | None) -> Recipe:
    """Calibrate a source on threads, and return the recipe that serves the most of its images."""
    return most_shared(found, method, choices, workers).recipe


def most_shared(found: Survey, method: Method, choices: Mapping[str, Any], workers: int | None) -> Shared:
    """Calibrate a source on threads, and return its most used recipe with the images that it serves."""
    pool, errors = Threads(lambda: None, workers), []
    members = {number: member for number, member in enumerate(found.members) if member.image}
    calibrate = partial(_calibrated, Order(method, choices), pool, 1, pool.threads)
    sharing = Sharing(members, calibrate, {}, pool.threads, lambda number, error: errors.append(error))
    if not (shared := pool.run(sharing.recipes(measured=True))):
        raise errors[0]
    return max(shared, key=lambda each: len(each.numbers))


def _channel_sample_bytes(image: Image) -> int:
    """The memory for deciding which of an image's channels belong together."""
    channels = image.sizes.get(image.same_scene_axis or "C", 1)
    return _BYTES_A_SAMPLED_VALUE * min(channels * sample_pixels(channels), math.prod(image.shape))


def _calibrated(
    order: Order, pool: Pool, at_once: int, most: int, image: Image, sources: Sequence[Image]
) -> Steps[Recipe]:
    """Calibrate on an image that is made of some sources, as one of `at_once` in the pool.

    There is room to calibrate `most` channels at a time, of all images together.
    """
    marks = landmarks([source.pixels for source in sources], sample=True)
    check_visible(marks)
    function = partial(
        calibrated, image, order.method, order.choices, max(min(pool.threads, most) // at_once, 1)
    )
    recipe = yield from once(partial(in_sight, marks, function), workers=at_once, writing=False)
    if order.uncertainty and (reason := why_uncalibrated(recipe)):
        raise UnfitError(reason)
    return recipe


@dataclass
class Delivery:
    """One call of `process`: the images of a source, and the destinations that are locked for them."""

    order: Order
    boxes: Mapping[int, Region]  #: by the number of an image that opens, what is written of it
    targets: Sequence[Target]  #: that of the result, and then that of its uncertainty
    pool: Pool
    counter: Counter
    memory: int | None
    #: The recipes that are known before the first block. There are none if each image has its own.
    shared: list[Shared] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.found = self.targets[0].found
        self.recipes: dict[int, Recipe] = {}  #: by the number of an image
        self._collections: list[Collection] = []
        self._works: dict[Any, tuple[Work, dict[Any, Any]]] = {}  #: and the planners of each
        measured = () if isinstance(self.order.method, Recipe) else self.found.images
        self._calibration_bytes = max([CALIBRATION_BYTES, *map(_channel_sample_bytes, measured)])
        self._resources = self.pool.resources(self.memory)
        self._calibrators = calibrations_at_once(self._resources, self._calibration_bytes)

    def calibrate(self, dry: bool) -> None:
        """Find the recipes that images share."""
        self._collections = [] if dry else list(map(self._collection, self.targets))
        measured = not isinstance(self.order.method, Recipe)
        if self.order.calibrate_each and measured and len(self.boxes) > 1:
            return
        samples = self._collections[0].logbook.samples if self._collections else {}
        members = {number: self.found.members[number] for number in self.boxes}
        sharing = Sharing(
            members,
            partial(_calibrated, self.order, self.pool, 1, self._calibrators),
            samples,
            self._calibrators,
            self._fail,
        )
        self.shared = self.pool.run(sharing.recipes(measured))
        self.recipes = {number: each.recipe for each in self.shared for number in each.numbers}

    def execute(self) -> None:
        """Compute and publish the results."""
        execute(self._collections, self.pool, self.counter)

    def result(self) -> Image | Experiment:
        """What was published, opened lazily."""
        target, share = self.targets[0], self.counter.inherited
        notes = self.found.notes + (f"Continued an interrupted run from {share:.0%}.",) * bool(share)
        place, options = str(target.staging.destination), target.writer.storage_options
        if self.found.whole:
            assumed = dict.fromkeys(note for image in self.found.images for note in image.notes)
            paths = {slot.name: slot.path for slot in target.slots if slot.owner is None}
            return Experiment(place, paths, (*assumed, *notes), options)
        image = open_image(place, storage_options=options)
        return replace(image, notes=image.notes + notes)

    def largest_run(self) -> tuple[StoredRun, float]:
        """The run of the largest image, and the size of all images in units of it."""
        target = self.targets[0]
        slots = [slot for slot in target.slots if slot.number in (self.recipes or self.boxes)]
        sizes = [math.prod(target.outputs[slot.number].image.shape) for slot in slots]
        return self.pool.run(self._run(target, slots[sizes.index(max(sizes))])), sum(sizes) / max(sizes)

    def _collection(self, target: Target) -> Collection:
        parts = [
            Part(slot.name, slot.path, self._size(target, slot), partial(self._run, target, slot))
            for slot in target.slots
            if slot.member.image
        ]
        logbook = Logbook(target.staging, target.is_composite)
        collection = Collection(logbook, parts, target.documents, tolerant=len(self.found.members) > 1)
        for slot in target.slots:
            if slot.member.error:
                collection.fail(slot.name, slot.member.error)
        return collection

    def _fail(self, number: int, error: Exception) -> None:
        for collection in self._collections:
            collection.fail(self.found.members[number].name, error)

    def _size(self, target: Target, slot: Slot) -> float:
        return math.prod(target.outputs[slot.number].image.shape) * (1 if slot.member.label is None else 0.1)

    def _run(self, target: Target, slot: Slot) -> Steps[StoredRun]:
        """The run of one image, after calibrating it if it has no recipe yet."""
        image, output, recipe = slot.member.image, target.outputs[slot.number], None
        assert image
        if slot.member.label is None:
            if slot.number not in self.recipes:
                self.recipes[slot.number] = yield from _calibrated(
                    self.order, self.pool, self._calibrators, self._calibrators, image, [image]
                )
            recipe = self.recipes[slot.number]
        box = self.boxes.get(slot.number, region_of(image.shape))
        key = id(recipe), target.of_uncertainty, image.axes, image.shape, output.dtype, repr(box)
        work, planners = self._works.get(key) or (self._work(target, image, output.dtype, recipe, box), {})
        if self.shared or recipe is None:  # so images of one kind are planned once
            self._works[key] = work, planners
        sources, output = [image.pixels], output_of(output, work.job, work.provenance)
        seat = Seat(slot.path, len(self.boxes), planners) if target.is_composite else None
        # Only another machine can have another store under the same path. The test slows small images down.
        marks = landmarks(sources, sample=not target.is_composite or bool(self._resources.slots))
        return StoredRun(
            work.job,
            sources,
            marks,
            work.identity,
            output,
            target.staging,
            self.pool,
            self.memory,
            seat,
            self._calibration_bytes,
        )

    def _work(self, target: Target, image: Image, dtype: Any, recipe: Recipe | None, box: Region) -> Work:
        if recipe is None:
            work = copying_work(image, dtype)
        elif target.of_uncertainty:
            work = uncertainty_work(recipe, image.shape, self.order.halo)
        else:
            work = denoising_work(recipe, image.shape, dtype, self.order.halo)
        if box == region_of(image.shape):
            return work
        corner = {"region": [part.start for part in box]}
        return Work(Cropped(work.job, box), work.identity | corner, work.provenance)

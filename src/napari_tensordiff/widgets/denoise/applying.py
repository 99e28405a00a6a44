"""The work behind Apply and Save as: a request's result in memory, or in a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...backend.threads import Progress, compute
from ...io import Image
from ...io.cropping import cropped
from ...io.pixels import Rearranged
from ...regions import extent, within
from ...tasks.process import process
from ..layers.results import derived
from ..layers.view import with_coupled
from ..saving import save, storable_type
from ..state.request import Request


class Outcome(NamedTuple):
    """A computed result, with the request that gave it."""

    request: Request
    image: Image
    file: Path | None = None  #: from which the image reads its pixels


def result_bytes(request: Request) -> int:
    """Return the size of the computed block, which spans all channels that are denoised together."""
    image, region = request.subject.image, request.region
    if region and request.ready:
        region = with_coupled(region, request.layout)
    return (
        int(np.prod(extent(region) if region else image.shape, dtype=object)) * request.result_type.itemsize
    )


def _source(request: Request) -> Image:
    """The part of the image that the result is for, in its place."""
    image = request.subject.image
    return cropped(image, request.region) if request.region else image


def _result(request: Request, pixels: Any, **changes: Any) -> Image:
    return derived(_source(request), pixels, recipe=request.recipe().to_dict(), **changes)


def in_memory(request: Request, progress: Progress) -> Outcome:
    job = request.job(progress)
    region = request.region or job.layout.whole
    wide = with_coupled(region, job.layout)
    pixels = compute(job, request.subject.image.pixels, wide, progress=progress)
    return Outcome(
        request, _result(request, pixels if wide == region else pixels[within(region, wide)].copy())
    )


def in_memory_and_file(request: Request, path: Path, overwrite: bool, progress: Progress) -> Outcome:
    outcome = in_memory(request, progress)
    save(
        outcome.image,
        storable_type(outcome.image, request.subject.image.dtype, path),
        path,
        overwrite,
        progress,
    )
    return outcome


def in_file(request: Request, path: Path, overwrite: bool, progress: Progress) -> Outcome:
    """Write the result to a file block by block, so that a cancelled run can continue."""
    image, recipe = request.subject.image, request.recipe(progress)
    stored = process(
        image,
        path,
        recipe,
        overwrite=overwrite,
        dtype=request.dtype,
        progress=progress,
        region=request.region,
    )
    pixels, *levels = (
        level if stored.axes == image.axes else Rearranged(level, stored.axes, image.axes)
        for level in (stored.pixels, *stored.levels)
    )
    result = _result(request, pixels, levels=tuple(levels))
    return Outcome(request, replace(result, files=result.files + stored.files), path.resolve())

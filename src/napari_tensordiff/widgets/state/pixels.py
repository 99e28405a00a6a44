"""Array-like access to a result and its expected error, computing only the boxes that are read."""

from collections import OrderedDict
from typing import Any

import numpy as np

from ...backend.job import Job
from ...backend.threads import Progress, compute
from ...regions import Region, within
from ...tasks.uncertainty import uncertainty_job, why_uncalibrated
from ..base.wording import for_dock
from ..layers.subjects import Subject
from ..layers.view import with_coupled
from .request import Request

#: Channels that are denoised together come all at once. So many bytes of them are kept for the next box.
KEPT_BYTES = 1 << 29


class Computed:
    """A job's result, of which any box is computed when it is asked for."""

    def __init__(self, job: Job, pixels: Any, progress: Progress | None = None) -> None:
        self.job, self.pixels, self.progress = job, pixels, progress
        self._blocks: OrderedDict[str, np.ndarray] = OrderedDict()

    def __getitem__(self, region: Region) -> np.ndarray:
        wide = with_coupled(region, self.job.layout)
        if (block := self._blocks.get(str(wide))) is None:
            block = compute(self.job, self.pixels, wide, progress=self.progress)
        if wide != region:
            self._blocks[str(wide)] = block
            while sum(each.nbytes for each in self._blocks.values()) > KEPT_BYTES:
                self._blocks.popitem(last=False)
        return block[within(region, wide)]


def is_stored(request: Request, layers: tuple[Any, ...]) -> bool:
    """Whether the layers of a request's result can be read in place of computing it."""
    return bool(layers) and request.region is None


def result_pixels(request: Request, layers: tuple[Any, ...], progress: Progress | None = None) -> Any:
    """Return the result as an array of the whole image's shape, even if a region was requested."""
    if is_stored(request, layers):
        return Subject.of(*layers).image.pixels
    return Computed(request.job(progress), request.subject.image.pixels, progress)


def error_pixels(request: Request, progress: Progress | None = None) -> Computed:
    """The expected error of each pixel of the result."""
    job = uncertainty_job(request.recipe(progress), request.subject.image.shape)
    return Computed(job, request.subject.image.pixels, progress)


def why_no_error(request: Request) -> str:
    """Return why a measured request has no expected error, or an empty text if it has one."""
    reason = why_uncalibrated(request.recipe())
    return for_dock(f"{reason[0].upper()}{reason[1:]}.") if reason else ""

"""The pixels that a preview shows, before and after."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..backend.filtering import Filtering
from ..backend.job import Job, Tile
from ..backend.threads import Progress, compute
from ..regions import Region, within
from ..solver.operation import Place
from .layers.channels import inserted, picked
from .layers.properties import full_resolution
from .layers.subjects import Subject
from .layers.view import with_coupled

#: A sketch sees this many pixels around the view. It is drawn first where the true result reads many more.
SKETCH_HALO = 1
_SKETCH_ABOVE = 2_000_000


@dataclass(frozen=True)
class Computed:
    """A job's result, of which any box is computed when it is asked for."""

    job: Job
    pixels: Any
    progress: Progress | None = None

    def __getitem__(self, region: Region) -> np.ndarray:
        wide = with_coupled(region, self.job.layout)
        return compute(self.job, self.pixels, wide, progress=self.progress)[within(region, wide)]


class Crop(NamedTuple):
    region: Region
    before: dict[Any, np.ndarray]  #: by layer
    after: dict[Any, np.ndarray]  #: by layer of the subject


def read(layers: Sequence[Any], region: Region) -> list[np.ndarray]:
    return [np.asarray(full_resolution(layer)[region]) for layer in layers]


def in_image(subject: Subject, region: Region) -> Region:
    """A region of each of the subject's layers, as one of its image."""
    axis = subject.channel_axis
    return region if axis is None else inserted(region, axis, slice(0, len(subject.layers)))


def computed(
    subject: Subject, job: Job, region: Region, progress: Progress | None = None
) -> list[np.ndarray]:
    """The job's result in a region of each of the subject's layers."""
    block, axis = (
        Computed(job, subject.image.pixels, progress)[in_image(subject, region)],
        subject.channel_axis,
    )
    return [block] if axis is None else [picked(block, axis, k) for k in range(len(subject.layers))]


class _Sketch(Filtering):
    def place(self, tile: Tile) -> Place:
        """Untied from the image's origin, a few planes share one cell of the fitted pyramid."""
        return replace(super().place(tile), start=(0,) * len(self.layout.spatial))


def sketch(job: Job, region: Region) -> Job | None:
    """A job that gives nearly the same picture much sooner, if the region is a wide slice of a volume."""
    if not isinstance(job, Filtering) or len(job.layout.spatial) < 3:
        return None
    quick = _Sketch(job.layout, job.operations, job.dtype, SKETCH_HALO)
    return quick if job.work(region) > max(_SKETCH_ABOVE, 2 * quick.work(region)) else None


def removed(before: np.ndarray, after: np.ndarray, rgb: bool) -> tuple[np.ndarray, dict[str, Any]]:
    """Before minus after, and the look that makes zero mid-grey."""
    with np.errstate(invalid="ignore"):
        difference = np.nan_to_num(np.subtract(before, after, dtype="f4"), posinf=0, neginf=0)
    limit = 3 * float(difference.std(dtype=float)) or 1.0
    if not rgb:
        return difference, {"colormap": "gray", "gamma": 1.0, "contrast_limits": (-limit, limit)}
    picture = np.clip(128 + difference / limit * 127, 0, 255).astype(np.uint8)
    picture[..., 3:] = 255
    return picture, {"gamma": 1.0, "contrast_limits": (0, 255)}


class Wipe(NamedTuple):
    """A line through a crop, with the original on its left."""

    axis: int
    position: int
    forward: bool  #: whether the left is at the low indices
    width: int  #: of the line, in pixels of the image

    def _at(self, part: slice) -> Region:
        return (slice(None),) * self.axis + (part,)

    def joined(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        left = self._at(slice(0, self.position) if self.forward else slice(self.position, None))
        both = after.copy()
        both[left] = before[left]
        return both

    def draw(self, picture: np.ndarray, value: float) -> None:
        if picture.dtype.kind in "iu":
            value = min(value, np.iinfo(picture.dtype).max)
        picture[self._at(slice(self.position, self.position + self.width))] = value

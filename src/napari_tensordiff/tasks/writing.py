"""The steps of writing a result, which `process` and the command share."""

import logging
import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..backend.dtypes import result_dtype
from ..backend.filtering import Filtering, Halo
from ..backend.job import Job
from ..backend.layout import Layout
from ..backend.threads import Progress
from ..backend.visibility import Landmark, check_visible, landmarks
from ..calibration.recipe import Recipe
from ..io import Image, check_writable, default_dtype, is_zarr
from ..io.bounded_reader import BoundedReader
from ..io.errors import refusal, without_credentials
from ..io.exporting import PathLike, is_dicom, is_tiff
from ..io.gradients import gradient_files
from ..io.opening import is_url, without_file_scheme
from ..io.source_paths import in_memory, is_persisted, local_paths, locations
from ..io.writers.ome_zarr import zarr_format
from ..runs.budget import parse_size, return_freed_memory
from ..runs.cluster import open_pool
from ..runs.output import Output
from ..runs.pool import Pool
from ..runs.progress import Counter
from ..runs.remote_staging import RemoteStaging
from ..runs.staging import Staging, StagingFolder
from ..runs.stored import StoredRun, digest
from ..solver.operation import Poll, Unchanged
from ..solver.pde.diffusion import Diffusion
from .denoise import Method, calibrate, recipe_job
from .uncertainty import uncertainty_job

logger = logging.getLogger("napari_tensordiff")


@dataclass(frozen=True)
class Writer:
    """Where and how a result is written. The fields are the like-named parameters of `process`."""

    destination: PathLike
    overwrite: bool = False
    memory: int | str | None = None
    dtype: Any = None
    workers: int | None = None
    scheduler: Any = None
    ome_version: str = "0.5"
    progress: Progress | None = None
    sharded: bool = False
    pyramid: bool | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    @contextmanager
    def session(
        self, image: Image, inputs: Sequence[Path] = (), dry: bool = False, sources: Sequence[Image] = ()
    ) -> Iterator[Session]:
        """Check all that needs no pixel, and lock the destination unless the session is `dry`.

        The result has the shape and geometry of `image`, and is made from it unless `sources` are given.
        `inputs` are further paths that must not be written to.
        """
        sources = sources or [image]
        output, staging = self.output(image), self.staging(sources, inputs, image=image)
        warn_of_clipping(image.dtype, output.dtype)
        marks = landmarks([source.pixels for source in sources], sample=True)
        check_visible(marks)
        with self.holding([] if dry else [staging], sources) as (pool, counter):
            yield Session(image, marks, output, staging, pool, counter, self.budget)

    @property
    def budget(self) -> int | None:
        """`memory` in bytes."""
        return None if self.memory is None else parse_size(self.memory)

    def output(self, image: Image) -> Output:
        """What is written for an image, after checking that the destination's format can hold it."""
        name = without_credentials(self.destination).rstrip("/")
        self._check_options(name)
        own = self.dtype is None or is_dicom(name)  # DICOM's writer stores values as its source does
        dtype = result_dtype(default_dtype(image, name) if own else self.dtype, image.dtype)
        check_writable(image, name, dtype)
        outline = replace(image, pixels=Outline(image.shape, dtype), levels=())
        return Output(
            outline, Path(name).name, dtype, None, self.ome_version, bool(self.sharded), self.pyramid
        )

    def staging(
        self,
        sources: Sequence[Image],
        inputs: Sequence[Path] = (),
        files: Sequence[str] | None = None,
        image: Image | None = None,
    ) -> StagingFolder:
        """The folder in which the result grows, after checking that the destination may be written.

        With `files`, the destination is a folder, and those are the names in it. Otherwise `image` is the
        result, whose .bval and .bvec files are written beside it.
        """
        staging: StagingFolder
        if is_url(destination := without_file_scheme(os.fspath(self.destination))):
            places = {name.rpartition("://")[2] for name in locations(*sources)}
            staging = RemoteStaging(destination, self.storage_options, self.overwrite, sorted(places))
        else:
            sidecars = gradient_files(image, Path(destination).name) if image else {}
            staging = Staging(destination, self.overwrite, [*local_paths(*sources), *inputs], files, sidecars)
        staging.check()
        return staging

    @contextmanager
    def holding(
        self, stagings: Sequence[StagingFolder], sources: Sequence[Image]
    ) -> Iterator[tuple[Pool, Counter]]:
        """Lock some staging folders, and open the threads or the cluster that suit the sources."""
        counter = Counter(self.progress)
        if self.budget:
            return_freed_memory()
        with ExitStack() as stack:
            for staging in stagings:
                stack.enter_context(staging.locked())
            where = any(map(in_memory, sources)), any(map(is_persisted, sources))
            yield stack.enter_context(open_pool(self.scheduler, self.workers, counter, *where)), counter

    def _check_options(self, name: str) -> None:
        zarr_format(self.ome_version)
        if self.sharded and not is_zarr(name):
            raise refusal(name, "only OME-Zarr has shards", "end the name in .ome.zarr")
        if self.sharded and self.ome_version == "0.4":
            raise refusal(name, "OME-Zarr 0.4 has no shards", "write version 0.5, the default")
        if self.pyramid not in (None, True, False):
            raise ValueError(f"pyramid must be True, False or None, not {self.pyramid!r}")
        if self.pyramid and not (is_zarr(name) or is_tiff(name)):
            raise refusal(name, "only OME-Zarr and OME-TIFF have a pyramid", "write one of those")


def warn_of_clipping(source: np.dtype, result: np.dtype) -> None:
    """Point out a result's type that cannot hold all values of the source's."""
    if result.kind not in "fc" and not np.can_cast(source, result):
        logger.warning("Values of %s are rounded and clipped to %s, not rescaled.", source, result)


@dataclass(frozen=True)
class Session:
    """An image, and the destination that is locked for its result."""

    image: Image
    landmarks: Sequence[Landmark]
    output: Output
    staging: StagingFolder
    pool: Pool
    counter: Counter
    memory: int | None

    def prepare[Found](self, function: Callable[[Poll], Found]) -> Found:
        """Call a function that reads the sources, where the blocks will run."""
        return self.pool.call(partial(in_sight, self.landmarks, function))

    def denoising(self, recipe: Recipe, halo: Halo = None) -> StoredRun:
        """The run of a recipe that has the image's geometry."""
        job, identity, provenance = denoising_work(recipe, self.image.shape, self.output.dtype, halo)
        return self.running(job, [self.image.pixels], identity, provenance)

    def copying(self, provenance: dict[str, Any] | None = None) -> StoredRun:
        """A run that stores the pixels as they are. Without a provenance it is never continued."""
        job, identity, _ = copying_work(self.image, self.output.dtype)
        return self.running(job, [self.image.pixels], identity if provenance else None, provenance)

    def running(
        self,
        job: Job,
        sources: Sequence[Any],
        identity: dict[str, Any] | None,
        provenance: dict[str, Any] | None = None,
    ) -> StoredRun:
        """The run of any job. `provenance` is stored in the result."""
        output = output_of(self.output, job, provenance)
        return StoredRun(job, sources, self.landmarks, identity, output, self.staging, self.pool, self.memory)


class Work(NamedTuple):
    """A job, with what is recorded of it."""

    job: Job
    identity: dict[str, Any]  #: what an interrupted run must share with it to be continued
    provenance: dict[str, Any] | None  #: what is stored in the result


def denoising_work(recipe: Recipe, shape: Sequence[int], dtype: np.dtype, halo: Halo) -> Work:
    """Return the work of denoising an image that has the recipe's geometry."""
    job, provenance = recipe_job(recipe, shape, dtype, halo), recipe.to_dict()
    samples = [each.model.samples() for each in job.operations if isinstance(each, Diffusion)]
    identity = {
        "recipe": digest(provenance),
        "halo": str(halo),
        "function": zlib.crc32(repr(samples).encode()),
    }
    return Work(job, identity, provenance)


def uncertainty_work(recipe: Recipe, shape: Sequence[int], halo: Halo) -> Work:
    """Return the work of computing the error bars of a recipe's result."""
    provenance = recipe.to_dict()
    identity = {"job": "uncertainty", "recipe": digest(provenance), "halo": str(halo)}
    return Work(uncertainty_job(recipe, shape, halo), identity, provenance)


def copying_work(image: Image, dtype: np.dtype) -> Work:
    """Return the work of storing an image's pixels as they are."""
    layout = Layout.of(image.shape, image.axes)
    return Work(
        Filtering(layout, (Unchanged(len(layout.spatial)),) * layout.groups, dtype), {"job": "copy"}, None
    )


def output_of(output: Output, job: Job, provenance: dict[str, Any] | None) -> Output:
    """An output with its provenance, and with chunks that suit the job's coupled channels."""
    coupled = [axis for k in job.layout.coupled if (axis := output.image.axes[k]) in "TC"]
    return replace(output, provenance=provenance, coupled="".join(coupled[:1]))


@dataclass(frozen=True)
class Outline:
    """Stands in for pixels where only their shape and type matter."""

    shape: tuple[int, ...]
    dtype: np.dtype


def calibrated(image: Image, method: Method, choices: Mapping[str, Any], threads: int, poll: Poll) -> Recipe:
    """Run `calibrate` as a task of a pool: it reads in bounded pieces, and can be cancelled."""
    image = replace(image, pixels=BoundedReader(image.pixels, poll))
    return calibrate(image, method, workers=threads, progress=lambda done, total: poll(), **choices)


def in_sight[Found](marks: Sequence[Landmark], function: Callable[[Poll], Found], poll: Poll) -> Found:
    """Call a function that reads some sources, and fail if this process does not see them."""
    check_visible(marks)
    found = function(poll)
    check_visible(marks)
    return found

"""The steps of writing a result, which `process` and the command share."""

import logging
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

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
from ..io.errors import refusal
from ..io.exporting import PathLike
from ..io.source_paths import in_memory, local_paths
from ..io.writers.ome_zarr import zarr_format
from ..runs.budget import parse_size, return_freed_memory
from ..runs.cluster import open_pool
from ..runs.output import Output
from ..runs.pool import Pool
from ..runs.progress import Counter
from ..runs.staging import Staging
from ..runs.stored import StoredRun
from ..solver.operation import Poll, Unchanged
from ..solver.pde.diffusion import Diffusion
from .denoise import Method, calibrate, recipe_job

logger = logging.getLogger("napari_tensordiff")

Found = TypeVar("Found")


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

    @contextmanager
    def session(
        self, image: Image, inputs: Sequence[Path] = (), dry: bool = False, sources: Sequence[Image] = ()
    ) -> Iterator["Session"]:
        """Make every check that needs no pixel, and take the destination unless the session is `dry`.

        The result has the shape and geometry of `image`, and is made from it unless `sources` are given.
        `inputs` are further paths that must not be written to.
        """
        sources = sources or [image]
        self._check_shards()
        zarr_format(self.ome_version)
        memory = None if self.memory is None else parse_size(self.memory)
        wanted = default_dtype(image, self.destination) if self.dtype is None else self.dtype
        dtype = result_dtype(wanted, image.dtype)
        check_writable(image, self.destination, dtype)
        if dtype.kind != "f" and not np.can_cast(image.dtype, dtype):
            logger.warning("Values of %s are rounded and clipped to %s, not rescaled.", image.dtype, dtype)
        paths = [path for source in sources for path in local_paths(source)]
        staging = Staging(self.destination, self.overwrite, [*paths, *inputs])
        counter = Counter(self.progress)
        staging.check()
        marks = landmarks([source.pixels for source in sources], sample=True)
        check_visible(marks)
        if memory:
            return_freed_memory()
        with (
            nullcontext() if dry else staging.locked(),
            open_pool(self.scheduler, self.workers, counter, any(map(in_memory, sources))) as pool,
        ):
            outline = replace(image, pixels=Outline(image.shape, dtype), levels=())
            output = Output(outline, staging.name, dtype, None, self.ome_version, bool(self.sharded))
            yield Session(image, marks, output, staging, pool, counter, memory)

    def _check_shards(self) -> None:
        if self.sharded and not is_zarr(self.destination):
            raise refusal(self.destination, "only OME-Zarr has shards", "end the name in .ome.zarr")
        if self.sharded and self.ome_version == "0.4":
            raise refusal(self.destination, "OME-Zarr 0.4 has no shards", "write version 0.5, the default")


@dataclass(frozen=True)
class Session:
    """An image, and a destination that is held for it."""

    image: Image
    landmarks: Sequence[Landmark]
    output: Output
    staging: Staging
    pool: Pool
    counter: Counter
    memory: int | None

    def prepare(self, function: Callable[[Poll], Found]) -> Found:
        """Call a function that reads the sources, where the blocks will run."""
        return self.pool.call(partial(_in_sight, self.landmarks, function))

    def calibrate(self, method: Method, **choices: Any) -> Recipe:
        return self.prepare(partial(_calibrated, self.image, method, choices, self.pool.threads))

    def denoising(self, recipe: Recipe, halo: Halo = None) -> StoredRun:
        job, provenance = recipe_job(recipe, self.image.shape, self.output.dtype, halo), recipe.to_dict()
        samples = [each.model.samples() for each in job.operations if isinstance(each, Diffusion)]
        function = zlib.crc32(repr(samples).encode())
        identity = {"recipe": provenance, "halo": str(halo), "function": function}
        return self.running(job, [self.image.pixels], identity, provenance)

    def copying(self, provenance: dict[str, Any] | None = None) -> StoredRun:
        """A run that stores the pixels as they are. Without a provenance it is never continued."""
        layout = Layout.of(self.image.shape, self.image.axes)
        job = Filtering(layout, (Unchanged(len(layout.spatial)),) * layout.groups, self.output.dtype)
        return self.running(job, [self.image.pixels], {"job": "copy"} if provenance else None, provenance)

    def running(
        self,
        job: Job,
        sources: Sequence[Any],
        identity: dict[str, Any] | None,
        provenance: dict[str, Any] | None = None,
    ) -> StoredRun:
        """The run of any job. `provenance` is stored in the result."""
        output = replace(self.output, provenance=provenance)
        return StoredRun(job, sources, self.landmarks, identity, output, self.staging, self.pool, self.memory)


@dataclass(frozen=True)
class Outline:
    """Stands in for pixels where only their shape and type matter."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _calibrated(image: Image, method: Method, choices: dict[str, Any], threads: int, poll: Poll) -> Recipe:
    image = replace(image, pixels=BoundedReader(image.pixels, poll))
    return calibrate(image, method, workers=threads, progress=lambda done, total: poll(), **choices)


def _in_sight(marks: Sequence[Landmark], function: Callable[[Poll], Found], poll: Poll) -> Found:
    check_visible(marks)
    found = function(poll)
    check_visible(marks)
    return found

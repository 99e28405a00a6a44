"""The steps of writing a result, which `process` and the command share."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.dtypes import result_dtype
from ..backend.filtering import Filtering, Halo
from ..backend.layout import Layout
from ..backend.threads import Progress
from ..calibration.recipe import Recipe
from ..io import Image, check_writable, default_dtype
from ..io.bounded_reader import BoundedReader
from ..io.exporting import PathLike
from ..io.source_paths import in_memory, local_paths
from ..io.writers.ome_zarr import zarr_format
from ..runs.budget import parse_size, return_freed_memory
from ..runs.cluster import open_pool
from ..runs.output import Output
from ..runs.passes import Poll
from ..runs.pool import Pool
from ..runs.staging import Staging
from ..runs.stored import Counter, StoredRun
from ..solver.operation import Unchanged
from .denoise import Method, calibrate, recipe_job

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

    @contextmanager
    def session(self, image: Image, inputs: Sequence[Path] = (), dry: bool = False) -> Iterator["Session"]:
        """Make every check that needs no pixel, and take the destination unless the session is `dry`.

        `inputs` are further paths that must not be written to.
        """
        zarr_format(self.ome_version)
        memory = None if self.memory is None else parse_size(self.memory)
        wanted = default_dtype(image, self.destination) if self.dtype is None else self.dtype
        dtype = result_dtype(wanted, image.dtype)
        check_writable(image, self.destination, dtype)
        if dtype.kind != "f" and not np.can_cast(image.dtype, dtype):
            logger.warning("Values of %s are rounded and clipped to %s, not rescaled.", image.dtype, dtype)
        staging = Staging(self.destination, self.overwrite, [*local_paths(image), *inputs])
        counter = Counter(self.progress)
        staging.check()
        if memory:
            return_freed_memory()
        with (
            nullcontext() if dry else staging.locked(),
            open_pool(self.scheduler, self.workers, counter, in_memory(image)) as pool,
        ):
            yield Session(image, staging, pool, counter, memory, dtype, self.ome_version)


@dataclass(frozen=True)
class Session:
    """An image, and a destination that is held for it."""

    image: Image
    staging: Staging
    pool: Pool
    counter: Counter
    memory: int | None
    dtype: np.dtype
    ome_version: str

    def calibrate(self, method: Method, **choices: Any) -> Recipe:
        """`calibrate`, where the blocks will run."""
        return self.pool.call(partial(_calibrated, self.image, method, choices, self.pool.threads))

    def denoising(self, recipe: Recipe, halo: Halo = None) -> StoredRun:
        return self._run(recipe_job(recipe, self.image.shape, self.dtype, halo), _provenance(recipe))

    def copying(self) -> StoredRun:
        """A run that stores the pixels as they are: a job without a stage."""
        layout = Layout.of(self.image.shape, self.image.axes)
        return self._run(
            Filtering(layout, (Unchanged(len(layout.spatial)),) * layout.groups, self.dtype), None
        )

    def _run(self, job: Filtering, provenance: dict[str, Any] | None) -> StoredRun:
        outline = replace(self.image, pixels=Outline(self.image.shape, self.dtype), levels=())
        output = Output(outline, self.staging.name, self.dtype, provenance, self.ome_version)
        return StoredRun(job, self.image.pixels, output, self.staging, self.pool, self.memory)


@dataclass(frozen=True)
class Outline:
    """Stands in for pixels where only their shape and type matter."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _calibrated(image: Image, method: Method, choices: dict[str, Any], threads: int, poll: Poll) -> Recipe:
    image = replace(image, pixels=BoundedReader(image.pixels, poll))
    return calibrate(image, method, workers=threads, progress=lambda done, total: poll(), **choices)


def _provenance(recipe: Recipe) -> dict[str, Any] | None:
    try:
        return recipe.to_dict()
    except ValueError as error:
        logger.warning("The result gets no recipe, and its run cannot be continued: %s.", error)
        return None

"""Denoising from a file or an array into a file, whatever the size."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..backend.budget import parse_size, return_freed_memory
from ..backend.cluster import open_pool
from ..backend.job import Halo, Job, result_dtype
from ..backend.output import Output
from ..backend.pool import Pool
from ..backend.staging import Staging
from ..backend.steps import Poll
from ..backend.stored import Counter, StoredRun
from ..backend.threads import Progress
from ..calibration.calibrator import NoiseLike
from ..calibration.recipe import Recipe
from ..io import Image, check_writable, default_dtype, open_image
from ..io.exporting import PathLike
from ..io.piecewise import Piecewise
from ..io.whereabouts import in_memory, local_paths
from ..io.writers.ome_zarr import zarr_format
from .denoise import Method, calibrate, recipe_job
from .sources import as_image

logger = logging.getLogger("napari_tensordiff")


def process(
    source: Any,
    destination: PathLike,
    method: Method = "auto",
    *,
    overwrite: bool = False,
    memory: int | str | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    series: int | str | None = None,
    strength: float = 1.0,
    noise: NoiseLike = None,
    temporal: bool = False,
    couple_channels: bool | None = None,
    dtype: Any = None,
    halo: Halo = None,
    workers: int | None = None,
    scheduler: Any = None,
    ome_version: str = "0.5",
    progress: Progress | None = None,
) -> Image:
    """Denoise an image of any size into a file, block by block.

    The destination appears only when it is complete. After an interruption, the same call continues from
    the finished blocks.

    Parameters
    ----------
    source
        A path or zarr URL, an `Image`, or a NumPy, Dask or zarr array. It is never written to.
    destination
        Its ending chooses the format: .ome.zarr, .ome.tif, .nii, .nii.gz, .mrc or .png.
    method, axes, spacing, strength, noise, temporal, couple_channels, dtype, halo
        As for `denoise`. A PNG takes the source's type by default.
    overwrite
        Replace an existing image, once the new one is complete.
    memory
        The most that this process, or each worker of a cluster, may use, such as "2GB". It covers the
        interpreter, but not data that the caller holds. By default it is half of the machine's.
    series
        The number or name of one image, where the path holds several.
    workers
        Local threads; by default one for each core.
    scheduler
        A dask.distributed Client, cluster or address, or "threads". By default an active Client is used,
        unless the pixels are in this process's memory.
    ome_version
        Of an OME-Zarr result: "0.5" or "0.4".
    progress
        Called several times a second with (done, total), which is (0, 1) until the blocks are planned.
        An exception from it stops the run, which can then be continued.

    Returns
    -------
    Image
        The result, opened lazily. Its `recipe` is what `Recipe.from_dict` takes.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_tensordiff as td
    >>> noisy = np.random.default_rng(0).normal(100, 20, (128, 128))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = td.process(noisy, f"{folder}/denoised.ome.zarr")
    ...     bool(result.data.std() < 10)
    True
    """
    image = as_image(source, method, axes=axes, spacing=spacing, series=series)
    choices = {"strength": strength, "noise": noise, "temporal": temporal, "couple_channels": couple_channels}
    writer = Writer(destination, overwrite, memory, dtype, workers, scheduler, ome_version, progress)
    with writer.session(image) as session:
        session.denoising(method, halo, **choices).execute(session.counter)
    return open_image(session.staging.destination)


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
    def session(self, image: Image, dry: bool = False) -> Iterator["Session"]:
        """Make every check that needs no pixel, and take the destination. A `dry` one writes nothing."""
        zarr_format(self.ome_version)
        memory = None if self.memory is None else parse_size(self.memory)
        wanted = default_dtype(image, self.destination) if self.dtype is None else self.dtype
        dtype = result_dtype(wanted, image.dtype)
        check_writable(image, self.destination, dtype)
        staging, counter = (
            Staging(self.destination, self.overwrite, local_paths(image)),
            Counter(self.progress),
        )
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

    def denoising(self, method: Method, halo: Halo = None, **choices: Any) -> StoredRun:
        """Calibrate, with the keywords of `calibrate`, and set up the run."""
        recipe = self.pool.call(partial(_calibrated, self.image, method, choices, self.pool.threads))
        return self.run(recipe_job(recipe, self.image.shape, self.dtype, halo), _provenance(recipe))

    def run(self, job: Job, provenance: dict[str, Any] | None) -> StoredRun:
        outline = replace(self.image, pixels=Outline(self.image.shape, self.dtype), levels=())
        output = Output(outline, self.staging.name, self.dtype, provenance, self.ome_version)
        return StoredRun(job, self.image.pixels, output, self.staging, self.pool, self.memory)


@dataclass(frozen=True)
class Outline:
    """Stands in for pixels where only their shape and type matter."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _calibrated(image: Image, method: Method, choices: dict[str, Any], threads: int, poll: Poll) -> Recipe:
    return calibrate(replace(image, pixels=Piecewise(image.pixels, poll)), method, workers=threads, **choices)


def _provenance(recipe: Recipe) -> dict[str, Any] | None:
    try:
        return recipe.to_dict()
    except ValueError as error:
        logger.warning("The result gets no recipe, and its run cannot be continued: %s.", error)
        return None

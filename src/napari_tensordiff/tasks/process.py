"""Denoising from a file or an array into a file, whatever the size."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..backend.filtering import Halo
from ..backend.threads import Progress
from ..calibration.given import NoiseLike
from ..io import Image, open_image
from ..io.exporting import PathLike
from .denoise import Method
from .sources import as_image
from .writing import Writer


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
    sharded: bool = False,
    progress: Progress | None = None,
    remove_hot_pixels: bool = False,
    pyramid: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Image:
    """Denoise an image of any size into a file, block by block.

    The destination appears only when it is complete. After an interruption, the same call continues from
    the finished blocks.

    Parameters
    ----------
    source
        A path or zarr URL, an `Image`, or a NumPy, Dask or zarr array. It is never written to.
    destination
        Its ending chooses the format: .ome.zarr, .ome.tif, .nii, .nii.gz, .mrc, .dcm or .png.
    method, axes, spacing, strength, noise, temporal, couple_channels, dtype, halo, remove_hot_pixels
        As for `denoise`. A PNG takes the source's type by default.
    overwrite
        Replace an existing image, once the new one is complete.
    memory
        The most that this process, or each worker of a cluster, may use, such as "2GB". It covers the
        interpreter, but not data that the caller holds. By default it is half of the machine's, or
        of a container's or batch job's limit.
    series
        The number or name of one image, where the path holds several.
    workers
        Local threads; by default one for each core that the process may use.
    scheduler
        A dask.distributed Client, cluster or address, or "threads". By default an active Client is used,
        unless the pixels are in this process's memory.
    ome_version
        Of an OME-Zarr result: "0.5" or "0.4".
    sharded
        Pack the chunks of an OME-Zarr 0.5 result into shards of up to 16 million pixels, one file each.
    progress
        Called several times a second with (done, total), which is (0, 1) until the blocks are planned.
        After that, `done` starts above 0 only if an interrupted run is continued. An exception from it
        stops the run, which can then be continued.

    Returns
    -------
    Image
        The result, opened lazily. Its `recipe` is what `Recipe.from_dict` takes. If an interrupted run was
        continued, one of its `notes` says so.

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
    choices["remove_hot_pixels"] = remove_hot_pixels
    writer = Writer(
        destination,
        overwrite,
        memory,
        dtype,
        workers,
        scheduler,
        ome_version,
        progress,
        sharded,
        pyramid,
        storage_options,
    )
    with writer.session(image) as session:
        session.denoising(session.calibrate(method, **choices), halo).execute(session.counter)
    result = open_image(session.staging.destination, storage_options=storage_options)
    if share := session.counter.inherited:
        return replace(result, notes=(*result.notes, f"Continued an interrupted run from {share:.0%}."))
    return result

"""Denoising from a file or an array into a file, whatever the size."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..backend.filtering import Halo
from ..backend.threads import Progress
from ..calibration.given import NoiseLike
from ..io.cropping import RegionLike
from ..io.exporting import PathLike
from ..io.opening import is_url
from .delivery import Order, delivering
from .denoise import Method
from .sources import as_survey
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
    region: RegionLike | None = None,
    uncertainty: bool | PathLike = False,
    calibrate_each: bool = False,
    format: str | None = None,
) -> Any:
    """Denoise an image of any size, or every image of an experiment, into a file, block by block.

    The destination appears only when it is complete. After an interruption, the same call continues from
    the finished blocks.

    Parameters
    ----------
    source
        A path or zarr URL, an `Image`, or a NumPy, Dask or zarr array. It is never written to.
    destination
        Its ending chooses the format: .ome.zarr, .ome.tif, .nii, .nii.gz, .mrc, .dcm, .png, .mkv,
        .avi or .mp4. OME-Zarr may also go to a URL that fsspec knows, such as s3://bucket/out.ome.zarr.
    method, axes, spacing, strength, noise, temporal, couple_channels, dtype, halo, remove_hot_pixels
        As for `denoise`. PNG, DICOM and FFV1 video take the source's type by default.
    overwrite
        Replace an existing image, once the new one is complete.
    memory
        The most that this process, or each worker of a cluster, may use, such as "2GB". It covers the
        interpreter, but not data that the caller holds. By default it is half of the machine's, or
        of a container's or batch job's limit.
    series
        The number or name of one image, where the path holds several. "all" takes every image: a plate
        gives a plate, and positions give an OME-Zarr collection or a folder of files.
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
    pyramid
        Whether to write lower levels. By default OME-Zarr has them, and an OME-TIFF whose planes have more
        than 8 million pixels. An OME-TIFF with them is tiled and losslessly compressed.
    storage_options
        What fsspec needs to reach the destination's URL, such as an endpoint and keys. They also serve a
        source with the same protocol, or any source if the destination is on a disk.
    region
        Write only this part of the result, in its place: text such as "Y=100:228,X=40:168", a dictionary
        such as ``{"Y": (100, 228)}``, or slices in the order of the axes. The whole image is calibrated.
    uncertainty
        Also write what `uncertainty` gives: to this destination, or with True beside the result, under
        its name with "_uncertainty" added.
    calibrate_each
        With ``series="all"``, give each image its own recipe. By default those that were acquired alike
        share one, so that they can be compared.
    format
        With ``series="all"`` and a folder as the destination, the format of its files: "zarr" (the
        default), "tif", "nii", "nii.gz", "mrc", "dcm", "png", "mkv", "avi" or "mp4".

    Returns
    -------
    Image or Experiment
        The result, opened lazily. Its `recipe` is what `Recipe.from_dict` takes. If an interrupted run was
        continued, one of its `notes` says so. For ``series="all"``, an `Experiment` of such images.

    Raises
    ------
    IncompleteError
        If some images of an experiment failed. The others are kept for the next call.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_tensordiff as td
    >>> noisy = np.random.default_rng(0).normal(100, 20, (128, 128))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = td.process(noisy, f"{folder}/denoised.ome.zarr")
    ...     bool(result.data.std() < 10)
    True
    """
    # A source of another protocol would not know the destination's options.
    own = _protocol(destination) in (None, "file", _protocol(source))
    found = as_survey(
        source,
        method,
        axes=axes,
        spacing=spacing,
        series=series,
        storage_options=storage_options if own else None,
    )
    choices = {"strength": strength, "noise": noise, "temporal": temporal, "couple_channels": couple_channels}
    choices["remove_hot_pixels"] = remove_hot_pixels
    order = Order(method, choices, halo, region, uncertainty, calibrate_each, format)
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
    with delivering(found, order, writer) as delivery:
        delivery.execute()
    return delivery.result()


def _protocol(place: Any) -> str | None:
    return place.partition("://")[0] if isinstance(place, str) and is_url(place) else None

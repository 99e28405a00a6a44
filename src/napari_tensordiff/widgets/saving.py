"""The writer: layers into a file, with their geometry and recipe, as safely as `process` writes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Layer

from ..backend.threads import Progress
from ..io import Image, check_writable, default_dtype, open_image
from ..io.errors import FileError, refusal
from ..tasks.writing import Writer
from .base.names import with_ending
from .layers.images import known
from .layers.properties import LayerData, same_pixels, tint
from .layers.subjects import Subject


def image_to_save(layers: Sequence[Any], path: Path) -> tuple[Image, np.dtype]:
    """Return layers as one image, with several layers as its channels, and the data type to write."""
    first = layers[0]
    if len(layers) > 1:
        if any(
            layer.rgb or "C" in known(layer).image.axes or not same_pixels(first, layer) for layer in layers
        ):
            cause = "several layers become channels, but these differ in shape or place, or have channels"
            raise refusal(path, cause, "select and save them one at a time")
        if len({known(layer).family for layer in layers}) == 1:
            layers = sorted(layers, key=lambda layer: known(layer).channel or 0)
    image = Subject.of(*layers).image
    if len(layers) > 1:
        image = replace(image, channel_colors=tuple(map(tint, layers)))
    return image, storable_type(image, known(first).raw_type, path)


def storable_type(image: Image, raw: np.dtype | None, path: Path) -> np.dtype:
    """The image's own type if the format holds it, or else the one that suits its source's `raw` type."""
    like_raw = (
        image if raw is None else replace(image, pixels=np.broadcast_to(np.zeros((), raw), image.shape))
    )
    for dtype in image.dtype, default_dtype(like_raw, path):
        try:
            check_writable(image, path, dtype)
        except FileError as error:
            cause = str(error).rpartition(";")[0]
        else:
            return dtype
    raise FileError(f"{cause}; save it as OME-Zarr instead.")


def save(
    image: Image, dtype: np.dtype, path: Path, overwrite: bool, progress: Progress | None = None
) -> None:
    writer = Writer(path, overwrite, dtype=dtype, scheduler="threads", progress=progress)
    with writer.session(image) as session:
        session.copying(image.recipe).execute(session.counter)


def _write(format: str, path: str, layers: Sequence[LayerData]) -> list[str]:
    destination = with_ending(path, format)
    # napari does not tell whether its dialog has asked, and a script has not been asked.
    replaceable = destination == Path(path) and _is_result(destination)
    try:
        save(*image_to_save([_layer(*data) for data in layers], destination), destination, replaceable)
    except FileExistsError:
        cause = "it exists" if destination != Path(path) else "it exists and is not a denoised result"
        raise FileExistsError(f"{destination}: {cause}; choose another name, or delete it first.") from None
    except ValueError as error:  # napari would swallow it, and say that no writer was found
        raise OSError(str(error)) from error
    return [str(destination)]


def _is_result(path: Path) -> bool:
    try:
        return open_image(path).recipe is not None
    except OSError, ValueError:
        return False


def _layer(data: Any, state: dict[str, Any], kind: str) -> Any:
    """Find the viewer's layer for napari's layer data, which omit its file. Otherwise make a layer."""
    viewer = napari.current_viewer()
    own = (layer for layer in (viewer.layers if viewer else ()) if layer.metadata is state.get("metadata"))
    return next(own, None) or Layer.create(data, state, kind)


def _writer(format: str) -> Callable[[str, Sequence[LayerData]], list[str]]:
    """napari does not tell a writer which type of file was chosen, so each format has its own."""
    return partial(_write, format)


write_tiff, write_zarr, write_nifti = _writer("OME-TIFF"), _writer("OME-Zarr"), _writer("NIfTI")
write_mrc, write_dicom, write_png = _writer("MRC"), _writer("DICOM"), _writer("PNG")
write_video, write_mp4 = _writer("Lossless video"), _writer("MP4")

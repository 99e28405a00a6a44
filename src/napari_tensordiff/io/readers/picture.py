"""PNG and JPEG, which can only be decoded whole."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageMode
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from ...regions import Region
from ..errors import require
from ..image import Image
from ..pixels import LazyPixels
from ..record import KEY, find_record, restore
from ..source import Source
from .request import Request

_DEEP_COLOUR = {b"\x10\2": 3, b"\x10\4": 2, b"\x10\6": 4}  # a PNG's bit depth and colour type: samples
_ORIENTATION = 274


def _open(path: str) -> Any:
    """Open a PNG or JPEG without Pillow's limit on size, which would refuse an ordinary mosaic."""
    return PngImageFile(path) if Source(path).head(4) == b"\x89PNG" else JpegImageFile(path)


@functools.lru_cache(maxsize=1)
def _decoded(path: str, mode: str | None, stamp: tuple[int, int]) -> np.ndarray:
    """Decode a whole picture. The last one is cached, since each block of it needs all of it decoded."""
    if mode is None:
        return _deep_decoder(path)(Path(path).read_bytes())
    with _open(path) as picture:
        return np.asarray(picture if picture.mode == mode else picture.convert(mode))


def _deep_decoder(path: str) -> Any:
    """Return a decoder for PNG in 16-bit colour, of which Pillow would silently drop the low byte."""
    return require("imagecodecs", f"{path}: a PNG in 16-bit colour").png_decode


class PicturePixels(LazyPixels):
    """A picture in one of Pillow's modes, or in 16-bit colour if `mode` is None."""

    def __init__(self, path: str, shape: tuple[int, ...], dtype: str, mode: str | None) -> None:
        super().__init__(path, shape, dtype, chunks=shape)
        self.mode = mode

    def read(self, region: Region) -> np.ndarray:
        status = Path(self.path).stat()
        return _decoded(self.path, self.mode, (status.st_mtime_ns, status.st_size))[region].copy()


def read(request: Request) -> Image:
    """Open a picture as it is stored, with a palette expanded."""
    request.only_series()
    with _open(request.path) as picture:
        pixels = _pixels(request.path, picture)
        image = Image(pixels, "YXS"[: pixels.ndim], notes=_notes(picture))
        record = find_record(picture.info.get(KEY))
        picture.verify()
    return restore(image, record)


def _pixels(path: str, picture: Any) -> PicturePixels:
    plane = picture.size[::-1]
    if picture.format == "PNG" and (samples := _DEEP_COLOUR.get(Source(path).head(26)[24:])):
        _deep_decoder(path)
        return PicturePixels(path, (*plane, samples), "u2", None)
    palette = "RGBA" if "transparency" in picture.info else "RGB"
    mode = ImageMode.getmode({"1": "L", "P": palette, "CMYK": "RGB"}.get(picture.mode, picture.mode))
    shape = (*plane, len(mode.bands)) if len(mode.bands) > 1 else plane
    return PicturePixels(path, shape, mode.typestr, mode.mode)


def _notes(picture: Any) -> tuple[str, ...]:
    if getattr(picture, "n_frames", 1) > 1:
        return ("Only the first frame of the animation is read; save it as a TIFF stack to use them all.",)
    if picture.format == "JPEG" and picture.getexif().get(_ORIENTATION, 1) != 1:
        return ("The pixels are read as stored, without the rotation that the camera asks for.",)
    return ()

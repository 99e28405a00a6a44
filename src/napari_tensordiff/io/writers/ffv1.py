"""Lossless FFV1 video, in Matroska or AVI."""

import math
from pathlib import Path

import av
import numpy as np

from ..image import Image
from ..pixel_formats import reformatted
from .video import encode, film, objection

__all__ = ["DTYPES", "objection", "working_bytes", "write"]

DTYPES = ("uint8", "uint16")

#: By the samples of a pixel and their bytes: FFmpeg's name for our array, and for what the codec stores.
_PIXEL_FORMATS = {
    (1, 1): ("gray", "gray"),
    (1, 2): ("gray16le", "gray16le"),
    (3, 1): ("rgb24", "bgr0"),
    (3, 2): ("rgb48le", "gbrp16le"),
    (4, 1): ("rgba", "bgra"),
    (4, 2): ("rgba64le", "gbrap16le"),
}
#: Version 3 has a checksum in each slice of a frame, but needs room for four slices.
_SMALLEST_SLICED = 16


def working_bytes(image: Image) -> int:
    """The memory for a frame, as measured. Most is the encoder's buffer, which fits the worst case."""
    return 32 * math.prod(film(image).shape[1:]) * image.dtype.itemsize


def write(image: Image, path: Path, record: str, *, container: str) -> None:
    """Write every frame as a key frame, so that any can be read alone."""
    pixels = film(image)
    count, height, width, samples = pixels.shape
    given, stored = _PIXEL_FORMATS[samples, image.dtype.itemsize]
    arrays = (np.ascontiguousarray(pixels[t, ..., 0] if samples == 1 else pixels[t]) for t in range(count))
    frames = (reformatted(av.VideoFrame.from_ndarray(array, given), stored) for array in arrays)
    options = {"level": "3" if min(height, width) >= _SMALLEST_SLICED else "1"}
    settings = {"width": width, "height": height, "pix_fmt": stored, "gop_size": 1, "options": options}
    encode(image, frames, path, record, container=container, codec="ffv1", settings=settings)

"""H.264 in MP4, for showing: lossy, with 8 bits, and in the pixel format that every player knows."""

import math
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import ColorRange

from ..image import Image
from ..pixel_formats import reformatted
from .video import encode, film, objection

__all__ = ["DTYPES", "objection", "working_bytes", "write"]

#: Whatever it is given, it stores with 8 bits.
DTYPES = ("float32", "float64", "uint8", "int8", "uint16", "int16", "uint32", "int32")

#: The display range leaves out this share of the darkest and of the brightest pixels, in some frames.
_SATURATED, _SAMPLED_FRAMES, _SAMPLED_SIDE = 0.001, 16, 256
#: Hardly any visible loss. Without a look ahead, the encoder holds only a few frames.
_X264 = {"crf": "16", "preset": "veryfast", "x264-params": "rc-lookahead=0:bframes=0:ref=1"}
_BT601 = 6  # FFmpeg's number for the matrix with which it converts RGB


def working_bytes(image: Image) -> int:
    """The memory for the encoder's frames and for ours, as measured."""
    return 90 * image.sizes["Y"] * image.sizes["X"]


def write(image: Image, path: Path, record: str) -> None:
    """Write the frames with one display range for all. An odd side gets its last row or column twice."""
    pixels = film(image)
    count, height, width, _ = pixels.shape
    low, high = image.window or _display_range(pixels)
    if image.inverted:
        low, high = high, low
    frames = (_frame(pixels[t, ..., :3], low, high) for t in range(count))
    settings: dict[str, Any] = {
        "width": width + width % 2,
        "height": height + height % 2,
        "pix_fmt": "yuv420p",
    }
    settings |= {"color_range": ColorRange.MPEG, "colorspace": _BT601}
    if "libx264" in av.codecs_available:
        codec, settings["options"] = "libx264", _X264
    else:  # some builds of FFmpeg leave it out for its licence
        codec, settings["options"] = "mpeg4", {"qmin": "2", "qmax": "2"}
    encode(image, frames, path, record, container="mp4", codec=codec, settings=settings)


def _display_range(pixels: Any) -> tuple[float, float]:
    """The values that are shown black and white. Bytes are shown as they are."""
    if pixels.dtype == np.uint8:
        return 0, 255
    count, step = pixels.shape[0], math.ceil(max(pixels.shape[1:3]) / _SAMPLED_SIDE)
    times = range(0, count, math.ceil(count / _SAMPLED_FRAMES))
    values = np.array([pixels[t, ::step, ::step, :3].astype(np.float32) for t in times])
    values = values[np.isfinite(values)]
    low, high = map(float, np.quantile(values, [_SATURATED, 1 - _SATURATED]) if values.size else (0, 1))
    return low, high if high > low else low + 1


def _frame(values: np.ndarray, black: float, white: float) -> Any:
    shown = np.nan_to_num((values.astype(np.float32) - black) * (255 / ((white - black) or 1)), copy=False)
    levels = np.rint(shown.clip(0, 255, out=shown), out=shown).astype(np.uint8)
    levels = np.pad(
        levels, [(0, len(levels) % 2), (0, levels.shape[1] % 2), (0, 3 - levels.shape[2])], "edge"
    )
    frame = av.VideoFrame.from_ndarray(levels, "rgb24")
    return reformatted(frame, "yuv420p", dst_colorspace="ITU601", dst_color_range=ColorRange.MPEG)

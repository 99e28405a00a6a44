"""From decoded frames to arrays: grey where they are grey, and with the bits that they are stored in."""

from typing import Any

import numpy as np

from ...pixel_formats import reformatted

_DEPTHS = (9, 10, 12, 14, 16)
#: Of 255, how far apart red, green and blue may come out of luminance and chroma: in the frames that decide
#: that a video is grey, and in any other. The gap keeps a borderline video from failing halfway.
ROUNDING, TINT = 6, 16


def _bits(frame: Any) -> int:
    bits = max(component.bits for component in frame.format.components)
    return 8 if bits <= 8 else next((depth for depth in _DEPTHS if depth >= bits), 32)


def has_colours(frame: Any) -> bool:
    """Whether a frame's format can hold colour."""
    return frame.format.has_palette or len(frame.format.components) > 2


def _is_rgb(frame: Any) -> bool:
    return frame.format.is_rgb or frame.format.has_palette


def in_colour(frame: Any) -> np.ndarray:
    """The frame as RGB, or as RGBA if it has an alpha channel."""
    alpha, bits = any(component.is_alpha for component in frame.format.components), _bits(frame)
    if bits == 8:
        return reformatted(frame, "rgba" if alpha else "rgb24").to_ndarray()
    depth = "f32" if bits == 32 else max(bits, 10) if alpha else bits
    return reformatted(frame, f"gbr{'a' * alpha}p{depth}le").to_ndarray()


def in_grey(frame: Any, tolerance: int = TINT) -> np.ndarray | None:
    """The frame's brightness, or None if it has colour or transparency.

    Luminance in the narrow range of television is stretched to the full range, as players do.
    """
    bits = _bits(frame)
    if has_colours(frame):
        colours = in_colour(frame)
        red, green, blue, *alpha = np.moveaxis(colours, -1, 0)
        spread = np.maximum(np.maximum(red, green), blue) - np.minimum(np.minimum(red, green), blue)
        if spread.max() > (0 if _is_rgb(frame) else tolerance << (bits - 8)):
            return None
        if alpha and alpha[0].min() != alpha[0].max():
            return None
        if _is_rgb(frame):
            return red
    return reformatted(frame, {8: "gray", 32: "grayf32le"}.get(bits, f"gray{bits}le")).to_ndarray()

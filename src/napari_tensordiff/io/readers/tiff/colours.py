"""What the numbers of a TIFF stand for: amounts, colours, or places in a palette."""

from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from ...errors import refusal
from ...image import Image
from ...pixels import LookedUp
from ..channels import color_of

_JPEG = (6, 7, 33003, 33005, 33007, 34712, 34892)  # their decoders give RGB
_MOSAICS = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_PLAIN = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.MASK)
_ORIENTATION = 274
_SMOOTH = 8  # of 255, from one entry to the next: Fire and its like stay below, indexed photographs far above


def interpreted(image: Image, tiff: Any, page: Any) -> Image:
    """Expand a palette, mark inverted values, and say what else is left as it is stored."""
    kind = page.photometric
    if page.tags.valueof(_ORIENTATION, 1) != 1:
        image = _noted(
            image, "The pixels are read as stored, without the turn or flip that the file asks for."
        )
    if kind == PHOTOMETRIC.MINISWHITE:
        return replace(image, inverted=True)
    if kind == PHOTOMETRIC.PALETTE:
        return _with_palette(image, tiff, page)
    if kind in _MOSAICS:
        raise refusal(
            tiff.filehandle.path, "it is a camera's raw picture", "develop it into an RGB TIFF first"
        )
    if kind in _PLAIN or (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return image
    space = "CMYK" if kind == PHOTOMETRIC.SEPARATED else getattr(kind, "name", kind)
    return _noted(
        image, f"Its samples are {space}, and are treated and written as if they were RGB; convert it first."
    )


def _noted(image: Image, note: str) -> Image:
    return replace(image, notes=(*image.notes, note))


def _with_palette(image: Image, tiff: Any, page: Any) -> Image:
    """Expand a palette to RGB, unless it is only a way to display measured values, as in ImageJ."""
    if page.colormap is None or "S" in image.axes or page.samplesperpixel > 1:
        return image
    stored = np.asarray(page.colormap).reshape(3, -1).T
    table = (stored >> 8 if stored.max() > 255 else stored).astype(np.uint8)
    for ends, inverted in (table, False), (table[::-1], True):
        if np.abs(ends - np.linspace(0, ends[-1], len(ends))).max() <= 1.5:  # from black to one colour
            tint = None if np.ptp(ends[-1]) == 0 else color_of(ends[-1])
            return replace(
                image, inverted=inverted, channel_colors=image.channel_colors or (tint and (tint,)) or None
            )
    if tiff.is_lsm or tiff.is_ome or tiff.is_stk or tiff.is_fluoview or tiff.is_micromanager:
        return image
    if tiff.is_imagej and np.abs(np.diff(table.astype(int), axis=0)).mean() < _SMOOTH:
        return _noted(image, "Its lookup table is taken as a way to show the values, and is not applied.")
    pixels, *levels = (LookedUp(level, table) for level in (image.pixels, *image.levels))
    return replace(image, pixels=pixels, axes=image.axes + "S", levels=tuple(levels), channel_colors=None)

"""From a header's description of its channels to the fields of an `Image`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..image import Image
from ..units import positive

_SCAN_STEPS = 5  # the fewest, so that a handful of markers is never taken for a scan
_WIDEST_STEP = 20  # nanometres; markers lie further apart
_WAVELENGTH = re.compile(r"((?:[3-9]\d\d|[12]\d\d\d)(?:\.\d+)?) ?(?:nm)?")


class Channel(NamedTuple):
    """What a header says of one channel. Wavelengths are in nanometres, as numbers or text."""

    name: str | None = None
    color: str | None = None
    excitation: Any = None
    emission: Any = None


def with_channels(image: Image, channels: Sequence[Channel], *, spectral: bool = False) -> Image:
    """Describe the channels, if they are as many as the image has. RGB brings its own colours.

    They are marked as one scene if the header calls them `spectral`, or if their wavelengths form a scan.
    """
    if "C" in image.axes and (spectral or _is_wavelength_scan(channels)):
        image = replace(image, same_scene_axis="C")
    if len(channels) != image.sizes.get("C", 1):
        return image
    names = tuple(str(channel.name or "") for channel in channels)
    colors = tuple(channel.color for channel in channels)
    light = tuple((positive(channel.excitation), positive(channel.emission)) for channel in channels)
    return replace(
        image,
        channel_names=names if any(names) and ("C" in image.axes or "S" not in image.axes) else None,
        channel_colors=colors if any(colors) and "S" not in image.axes else None,
        channel_wavelengths=light if any(map(any, light)) else None,
    )


def is_spectral(modes: Iterable[str | None]) -> bool:
    """Whether all channels were acquired in a mode that OME and ZEN name for spectra or lifetimes."""
    return set(modes) in ({"SpectralImaging"}, {"FluorescenceLifetime"})


def _is_wavelength_scan(channels: Sequence[Channel]) -> bool:
    """Whether the wavelengths rise in small steps. One channel may be extra, for transmitted light."""
    named = [match and match[1] for item in channels for match in [_WAVELENGTH.fullmatch(str(item.name))]]
    for column in [item.emission for item in channels], [item.excitation for item in channels], named:
        steps = np.diff([positive(value) or np.nan for value in column])
        if np.sum((steps > 0) & (steps <= _WIDEST_STEP)) >= max(_SCAN_STEPS, len(steps) - 1):
            return True
    return False


def color_of(levels: Iterable[float], full: float = 255) -> str | None:
    """Format red, green and blue, from 0 to `full`, as "#RRGGBB".

    Black gives None: files use it for "not set".
    """
    digits = "".join(f"{round(255 * min(max(level / full, 0), 1)):02X}" for level in list(levels)[:3])
    return hex_color(digits)


def hex_color(text: object) -> str | None:
    """A colour that is spelled in six digits, or in eight that start with alpha."""
    match = re.fullmatch(r"#?(?:[0-9A-F]{2})?([0-9A-F]{6})", str(text).strip().upper())
    return f"#{match[1]}" if match and int(match[1], 16) else None

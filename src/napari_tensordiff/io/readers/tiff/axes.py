"""From tifffile's letters for the axes of a series to ours."""

from collections.abc import Sequence

from ...image import AXES, Image
from ...pixels import LazyPixels
from ..request import UNKNOWN, Request

_SPECTRAL = "EH"  # wavelength and lifetime, whose steps are channels of one scene


def named_axes(request: Request, levels: Sequence[LazyPixels], letters: str) -> Image:
    """Make an image of the levels of a pyramid. A spectral axis is C, unless the file has channels too."""
    spectral = next((k for k, letter in enumerate(letters) if letter in _SPECTRAL), None)
    if "C" not in letters:
        letters = "".join("C" if letter in _SPECTRAL else letter for letter in letters)
    labels = "".join(a if a in AXES and letters.count(a) == 1 else UNKNOWN for a in letters)
    axes, notes = request.complete_axes(labels, levels[0].shape)
    marked = None if spectral is None or (request.axes and axes[spectral] not in "CT") else axes[spectral]
    return Image(levels[0], axes, notes=notes, levels=tuple(levels[1:]), same_scene_axis=marked)

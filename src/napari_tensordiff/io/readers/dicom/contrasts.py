"""What sets MR frames at one position apart, other than time: their echo time and diffusion weighting."""

from typing import NamedTuple

import numpy as np

from .tags import FrameTags, numbers, private_value

#: Where classic images keep the b-value: group, private creator and element, for Siemens, GE and Philips.
_PRIVATE_B_VALUES = (
    (0x0019, "SIEMENS MR HEADER", 0x0C),
    (0x0043, "GEMS_PARM_01", 0x39),
    (0x2001, "Philips Imaging DD 001", 0x03),
)
_GE_OFFSET = 1e9  # which some releases add to the b-value
_SAME_ECHO = 2  # decimals of a millisecond


class Contrast(NamedTuple):
    """The weighting of one frame."""

    echo_time: float | None = None  #: in milliseconds
    b_value: float | None = None  #: in s/mm²
    diffusion: bool = False


def contrast_of(tags: FrameTags) -> Contrast:
    """Read the standard tags, or else the vendor's own."""
    if tags.get("Modality") != "MR":
        return Contrast()
    echo_time = tags.number("EffectiveEchoTime") or tags.number("EchoTime")
    if (b_value := tags.number("DiffusionBValue")) is None:
        b_value = _private_b_value(tags)
    diffusion = bool(b_value) or "DIFFUSION" in (tags.get("ImageType") or ())
    return Contrast(echo_time and round(echo_time, _SAME_ECHO), b_value, diffusion)


def _private_b_value(tags: FrameTags) -> float | None:
    for group, creator, element in _PRIVATE_B_VALUES:
        value = private_value(tags.dataset, group, creator, element)
        if isinstance(value, bytes):  # a file without types: Philips stores a float, and the others text
            binary = group == 0x2001 and len(value) == 4
            value = (
                np.frombuffer(value, "<f4") if binary else value.decode("latin-1").strip("\0 ").split("\\")
            )
        if (found := numbers(value)).size:
            return float(found[0]) % _GE_OFFSET
    return None

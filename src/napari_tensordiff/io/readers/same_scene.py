"""Volumes that a scanner stores as time points, but which are diffusion directions or echoes of one scene.

They keep the letter T, under which earlier releases opened them, and `Image.same_scene_axis` marks them.
A further series presents them as channels.
"""

from collections.abc import Sequence
from dataclasses import replace

from ..image import Image

CHANNELS = "channels"  #: the name of that further series, or the end of its name


def marked(image: Image, kind: str, series: str) -> Image:
    """Mark the time axis. `kind` is what its steps are, and `series` has them as channels."""
    note = f"Its time points are {kind}, which show one scene; the series {series!r} has them along C."
    return replace(image, same_scene_axis="T", notes=(*image.notes, note))


def diffusion_names(b_values: Sequence[float | None]) -> tuple[str, ...]:
    """Channel names for diffusion volumes. They are numbered, since many share a b-value."""
    return tuple(f"volume {k}" + ("" if b is None else f" b={b:g}") for k, b in enumerate(b_values))


def echo_names(milliseconds: Sequence[float]) -> tuple[str, ...]:
    """Channel names for echoes."""
    return tuple(f"TE {time:g} ms" for time in milliseconds)

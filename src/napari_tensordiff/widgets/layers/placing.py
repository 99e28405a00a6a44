"""The axes and spacing that a layer states through its labels, units and transforms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...io.image import SPATIAL, Image
from ...io.units import length_unit
from .properties import full_resolution, unit_ratio

#: The note of an image whose axes nothing states. `Image.override` drops it, by its flag.
GUESSED = "The axes are a guess; pass --axes to set them."

_WORDS = {
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels"),
    "Z": ("z", "depth", "plane", "slice"),
    "Y": ("y", "row", "rows"),
    "X": ("x", "col", "column", "columns"),
    "S": ("s",),
}
_MEANINGS = {"T": "frames", "C": "channels", "Z": "slices"}
_MOST_CHANNELS = 4


class Placing(NamedTuple):
    """For each axis of a layer: its letter if it has one, and its step, unit and start in the world."""

    letters: tuple[str | None, ...]
    steps: tuple[float, ...]
    units: tuple[str, ...]
    corner: tuple[float, ...]

    @classmethod
    def of(cls, layer: Any) -> Self:
        corner = np.array(layer.data_to_world([0] * layer.ndim))
        steps = [np.linalg.norm(layer.data_to_world(step) - corner) for step in np.eye(layer.ndim)]
        return cls(_letters(layer), _rounded(steps), tuple(map(str, layer.units)), _rounded(corner))

    @classmethod
    def blank(cls, ndim: int) -> Self:
        """Return the placing of a layer with napari's default labels, units and transforms."""
        return cls((None,) * ndim, (1.0,) * ndim, ("pixel",) * ndim, (0.0,) * ndim)

    @classmethod
    def stating(cls, image: Image, axes: str) -> Self:
        """Return the placing that gives a layer with these axes the image's geometry."""
        steps, units = image.by_axis(image.spacing), dict.fromkeys(SPATIAL, image.unit)
        if image.frame_time:
            steps["T"], units["T"] = image.frame_time, "second"
        return cls(
            tuple(axes),
            _rounded([steps.get(axis, 1.0) for axis in axes]),
            tuple(units.get(axis) or "pixel" for axis in axes),
            _rounded([image.by_axis(image.origin).get(axis, 0.0) for axis in axes]),
        )


def _rounded(values: Any) -> tuple[float, ...]:
    return tuple(float(f"{value:.9g}") for value in values)


def _letters(layer: Any) -> tuple[str | None, ...]:
    return axis_letters(layer.axis_labels, layer.units)


def axis_letters(labels: Sequence[str], units: Sequence[Any]) -> tuple[str | None, ...]:
    """Return the letter that each axis's label or unit states, or None."""
    letters: list[str | None] = []
    for label, unit in zip(labels, units, strict=True):
        word = "t" if unit_ratio(unit, "second") else str(label).lower()
        letters.append(next((k for k, words in _WORDS.items() if word in words and k not in letters), None))
    return tuple(letters)


def layer_axes(layer: Any) -> str:
    """The labelled axes, and a guess for the rest: Y and X last, a short axis C, then Z, then T."""
    letters, shape = list(_letters(layer)), full_resolution(layer).shape
    for k in reversed(range(layer.ndim)):
        order = "XYCZTS" if 1 < shape[k] <= _MOST_CHANNELS else "XYZTCS"
        letters[k] = letters[k] or next((letter for letter in order if letter not in letters), "?")
    return "".join(map(str, letters)) + "S" * layer.rgb


def is_guessed(image: Image) -> bool:
    """Whether neither a file, nor a label, nor the user has said what the axes are."""
    return any("--axes" in note for note in image.notes)


def guess_text(image: Image) -> str:
    """Tells the user what guessed axes were taken for."""
    parts = ", ".join(f"{size} {_MEANINGS[axis]}" for axis, size in image.sizes.items() if axis in _MEANINGS)
    return f"The axes are a guess: {parts or image.axes}. Z is depth, T time and C channel."


def restated(image: Image, layer: Any, before: Placing) -> Image:
    """Return the image, updated with the layer's labels and transforms that differ from `before`."""
    now = Placing.of(layer)
    if now.letters != before.letters:
        if any(letter not in (None, axis) for letter, axis in zip(now.letters, image.axes, strict=False)):
            image = image.override(axes=layer_axes(layer))
            image = replace(image, notes=(*image.notes, GUESSED))
        if None not in now.letters[:-2]:
            image = image.override(axes=image.axes)
    space = [k for k, letter in enumerate(image.axes) if letter in SPATIAL]
    ratios = [unit_ratio(layer.units[k], layer.units[space[-1]]) for k in space]

    def changed(*names: str) -> bool:
        return any(getattr(now, name)[k] != getattr(before, name)[k] for name in names for k in space)

    if changed("steps", "units"):
        steps = [now.steps[k] * r if r else now.steps[space[-1]] for k, r in zip(space, ratios, strict=True)]
        image = _respaced(image, _rounded(steps), length_unit(layer.units[space[-1]]))
    if changed("corner"):
        origin = tuple(now.corner[k] * (r or 1) for k, r in zip(space, ratios, strict=True))
        image = replace(image, origin=origin)
    time = image.axes.find("T")
    if time >= 0 and (now.steps[time], now.units[time]) != (before.steps[time], before.units[time]):
        seconds = unit_ratio(layer.units[time], "second")
        image = replace(image, frame_time=now.steps[time] * seconds) if seconds else image
    return image


def _respaced(image: Image, steps: Sequence[float], unit: str | None) -> Image:
    """A layer that repeats its file's spacing leaves it exact, and with it the file's header."""
    if not (image.spacing and np.allclose(steps, image.spacing, rtol=1e-6, atol=0)):
        image = image.override(spacing=steps)
    return replace(image, units=(unit,) * len(steps)) if unit else image

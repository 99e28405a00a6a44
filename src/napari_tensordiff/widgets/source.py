"""Which layer to work on, and what its axes are."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from magicgui.widgets import LineEdit
from napari import layers as napari_layers
from psygnal import Signal

from ..io.image import Image, checked_axes
from .controls import Note, Numbers, choice, group, labelled, notifying, tip
from .layers import PREVIEW, full_resolution, labelled_axes, layer_axes, layer_image, layer_spacing

_GEOMETRY_EVENTS = ("data", "scale", "rotate", "shear", "affine", "units", "axis_labels")
_MEANINGS = {"T": "frames", "C": "channels", "Z": "slices"}


class LayerChoice:
    """A list of the layers of one kind. It holds on to its layer when others come, go or are renamed."""

    changed = Signal()

    def __init__(self, viewer: Any, label: str, help: str, kind: type) -> None:
        self._layers = viewer.layers
        self._kind: type[Any] = kind
        self.layer: Any = None
        self.box = choice(label, help, lambda _: [layer.name for layer in self._candidates()])
        self.box.changed.connect(self._picked)
        self.select(self._layers.selection.active)
        for event in self._events():
            event.connect(self._refresh)

    def select(self, layer: Any) -> None:
        """Choose this layer if it is on the list, and otherwise the topmost."""
        candidates, before = self._candidates(), self.layer
        self.layer = layer if layer in candidates else next(reversed(candidates), None)
        with self.box.changed.blocked():
            self.box.reset_choices()
            if self.layer is not None:
                self.box.value = self.layer.name
        if self.layer is not before:
            self.changed.emit()

    def close(self) -> None:
        for event in self._events():
            event.disconnect(self._refresh)

    def _events(self) -> list[Any]:
        return [getattr(self._layers.events, name) for name in ("inserted", "removed", "renamed")]

    def _candidates(self) -> list[Any]:
        return [
            each for each in self._layers if isinstance(each, self._kind) and PREVIEW not in each.metadata
        ]

    def _refresh(self) -> None:
        self.select(self.layer)

    def _picked(self, name: str | None) -> None:
        if name in self._layers:
            self.select(self._layers[name])


def rewire(callback: Callable[[], None], events: tuple[str, ...], before: Any, after: Any) -> None:
    """Move a callback from the events of one layer to those of another. Either may be None."""
    for name in events:
        if before is not None:
            getattr(before.events, name).disconnect(callback)
        if after is not None:
            getattr(after.events, name).connect(callback)


class Source:
    """An image layer with its axes and spacing, which come from the layer until they are corrected."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        self.layer: Any = None
        self.choice = LayerChoice(
            viewer, "Image", "The layer to work on. It is never changed.", napari_layers.Image
        )
        self.axes = LineEdit(
            label="Axes",
            tooltip=tip(
                "A letter for each axis: T time, C channel, Z depth, Y and X, S for RGB. "
                "Neighbours along Z are used; frames and channels are kept apart."
            ),
        )
        self.spacing = Numbers(
            "Spacing",
            "The size of a pixel along each of Z, Y and X. Only the ratios matter: "
            "slices that lie far apart are mixed less.",
        )
        self.hint = Note()
        self.box = group(labelled(self.choice.box), labelled(self.axes), labelled(self.spacing), self.hint)
        self._axes, self._corrected = "", False
        self.choice.changed.connect(self._switch)
        self.axes.native.editingFinished.connect(self._axes_typed)
        self.spacing.edited.connect(self._announce)
        self._switch()

    @property
    def guessed(self) -> bool:
        """Whether an axis besides the last two has neither a label nor a letter from the user."""
        return not self._corrected and None in labelled_axes(self.layer)[:-2]

    def image(self) -> Image:
        if self.layer is None:
            raise ValueError("There is no image; open one, or try File > Open Sample > Tensor diffusion.")
        return layer_image(self.layer, self._axes, self.spacing.numbers)

    def correct_axes(self, axes: str) -> None:
        axes = checked_axes(axes, full_resolution(self.layer).shape)
        if self.layer.rgb and axes[-1] != "S":
            raise ValueError(f"The last axis of an RGB layer is S, but the axes are {axes!r}.")
        self._axes, self._corrected = axes, True
        self._read()

    def suggest_axes(self, axes: str | None) -> None:
        """Take these axes in place of a guess, if they fit."""
        if axes and self.layer is not None and self.guessed:
            with suppress(ValueError):
                self.correct_axes(axes)

    def close(self) -> None:
        self.choice.close()
        rewire(self._read, _GEOMETRY_EVENTS, self.layer, None)

    def _switch(self) -> None:
        rewire(self._read, _GEOMETRY_EVENTS, self.layer, self.choice.layer)
        self.layer, self._corrected = self.choice.layer, False
        self.axes.enabled = self.spacing.enabled = self.layer is not None
        self._read()

    def _read(self) -> None:
        if self.layer is None:
            self._axes, self.spacing.numbers = "", ()
        else:
            if not self._corrected or len(self._axes) != len(full_resolution(self.layer).shape):
                self._axes = layer_axes(self.layer)
            self.spacing.numbers = layer_spacing(self.layer, self._axes)
        self.axes.value = self._axes
        self.hint.say(self._guess_text() if self.layer is not None and self.guessed else "")
        self._announce()

    def _guess_text(self) -> str:
        sizes = zip(self._axes, full_resolution(self.layer).shape, strict=True)
        parts = ", ".join(f"{size} {_MEANINGS[letter]}" for letter, size in sizes if letter in _MEANINGS)
        return f"The axes are a guess: {parts}. Z is depth, T time and C channel."

    def _axes_typed(self) -> None:
        if self.layer is not None and self.axes.native.isModified():
            with notifying():
                self.correct_axes(self.axes.value.strip())
            self.axes.value = self._axes

    def _announce(self) -> None:
        self.changed.emit()

"""The controls for what to work on: the selected layers, with their axes and spacing."""

from contextlib import suppress
from typing import Any

from magicgui.widgets import LineEdit
from napari import layers as napari_layers
from psygnal import Signal

from ...io.image import Image, spatial
from ...io.units import length_symbol
from ..layers.images import correct, layer_image, pixels_changed
from ..layers.placing import guess_text, is_guessed
from ..layers.subjects import Subject, related, subjects
from .controls import Note, button, error_line, group, keep_room, labelled, notifying, row, tip
from .numbers import Numbers
from .selection import LayerChoice, rewire
from .wording import for_dock

_GEOMETRY_EVENTS = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels", "metadata")


class Source:
    """The Image, Axes and Spacing controls. They show, and change, the topmost selected layer's values."""

    changed = Signal()

    def __init__(self, viewer: Any, verb: str) -> None:
        self.layers: list[Any] = []
        help = "The layers to work on are those selected in the layer list. They are never changed."
        self.choice = LayerChoice(viewer, "Image", help, napari_layers.Image, verb)
        self.axes = LineEdit(
            label="Axes",
            tooltip=tip(
                "A letter for each axis: T time, C channel, Z depth, Y and X, S for RGB. "
                "Neighbours along Z are used; frames and channels are kept apart."
            ),
        )
        self.spacing = Numbers(
            "Spacing",
            "The size of a pixel along each of Z, Y and X. Only the ratios change the result: "
            "slices that lie far apart are mixed less. A saved file gets these values.",
        )
        self.channels_button = button(
            "Select all", "Select the other channels of this image too.", self._select_channels
        )
        self.selected, self.hint, self._spacing_row = Note(), Note(), labelled(self.spacing)
        self._selection_row = row(self.selected, self.channels_button)
        self._selection_row.native.layout().setStretch(0, 1)
        keep_room(self.channels_button)
        self.box = group(
            labelled(self.choice.box), self._selection_row, labelled(self.axes), self._spacing_row
        )
        self.choice.changed.connect(self._switch)
        self.axes.native.editingFinished.connect(self._axes_typed)
        self.spacing.edited.connect(self._spacing_typed)
        self._layer_list = viewer.layers
        self._layer_list.events.inserted.connect(self._describe_selection)
        self._layer_list.events.removed.connect(self._describe_selection)
        self._switch()

    @property
    def layer(self) -> Any:
        return self.layers[-1] if self.layers else None

    @property
    def guessed(self) -> bool:
        return is_guessed(self.image())

    def image(self) -> Image:
        """Return the topmost selected layer as an image. Raise ValueError if there is none."""
        if self.layer is None:
            raise ValueError("There is no image; open one, or try File > Open Sample > Tensor diffusion.")
        return layer_image(self.layer)

    def subjects(self) -> list[Subject]:
        """The selected images, with channels joined. That of the topmost layer is first."""
        self.image()
        return sorted(subjects(self.layers), key=lambda subject: self.layer not in subject.layers)

    def suggest_axes(self, axes: str | None) -> None:
        """Take these axes in place of a guess, if they fit."""
        if axes and self.layers and self.guessed and len(axes) == len(self.image().axes):
            with notifying():
                self._correct(axes=axes)

    def close(self) -> None:
        self.choice.close()
        self._layer_list.events.inserted.disconnect(self._describe_selection)
        self._layer_list.events.removed.disconnect(self._describe_selection)
        self._listen_to([])

    def channels(self) -> list[Any]:
        """All layers of the topmost one's image, selected or not."""
        return related(self.layer, self.choice.candidates()) if self.layers else []

    def _select_channels(self) -> None:
        self.choice.select([*self.layers, *self.channels()])

    def _correct(self, **typed: Any) -> None:
        channels = self.channels()
        for layer in channels:
            correct(layer, **typed)
        for layer in channels:
            layer.events.metadata()  # every open widget reads them again

    def _listen_to(self, layers: list[Any]) -> None:
        rewire(self._read, _GEOMETRY_EVENTS, self.layers, layers)
        rewire(self._data_changed, ["data"], self.layers, layers)

    def _data_changed(self, event: Any) -> None:
        pixels_changed(event.source)
        self._read()

    def _switch(self) -> None:
        self._listen_to(self.choice.layers)
        self.layers = self.choice.layers
        self.axes.enabled = self.spacing.enabled = bool(self.layers)
        self._read()

    def _read(self) -> None:
        self._fill()
        self.changed.emit()

    def _fill(self) -> None:
        self.axes.value, self.spacing.numbers, label, hints = "", (), "Spacing", []
        if self.layers:
            try:
                image = self.image()
            except ValueError as error:
                hints = [error_line(error)]
            else:
                self.axes.value, letters = image.axes, spatial(image.axes)
                self.spacing.numbers = image.spacing or (1.0,) * len(letters)
                unit = f"in {length_symbol(image.unit)}" if image.unit else "without unit"
                label = f"Spacing {', '.join(letters)}\n{unit}"
                hints = _hints(image)
        self._spacing_row[0].value = label
        self.hint.say("\n".join(hints))
        self._describe_selection()

    def _describe_selection(self) -> None:
        channels, count = [], len(self.layers)
        if self.layer in self._layer_list:
            with suppress(ValueError):
                channels = self.channels()
        chosen = sum(layer in self.layers for layer in channels)
        if count > chosen:
            self.selected.say(f"{count} layers are treated." if count > 1 else "")
        else:
            self.selected.say(f"{chosen} of {len(channels)} channels selected." if len(channels) > 1 else "")
        self.channels_button.visible = chosen < len(channels)
        self._selection_row.visible = bool(self.selected.value)

    def _axes_typed(self) -> None:
        if self.layers and self.axes.native.isModified():
            with notifying():
                self._correct(axes=self.axes.value.strip())
            self._fill()

    def _spacing_typed(self) -> None:
        with notifying():
            self._correct(spacing=self.spacing.numbers)
        self._fill()


def _hints(image: Image) -> list[str]:
    """List what the reader assumed about an image, worded for the dock."""
    hints = [for_dock(note) for note in image.notes if "--axes" not in note]
    if is_guessed(image):
        hints.insert(0, guess_text(image))
    return hints

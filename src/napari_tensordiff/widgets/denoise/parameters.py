"""Controls for a recipe's settings, generated from the fields of its model."""

from collections.abc import Callable
from dataclasses import Field, replace
from functools import partial
from typing import Any

from ...calibration.recipe import Setting
from ...tasks.citing import setting_values
from ..base.controls import Note, button, choice, group, labelled, notifying, show_value
from ..base.numbers import Numbers
from ..state.request import Request

_SETTING_HELP = {
    "time": "How long the image diffuses at strength 1. Longer is smoother and slower.",
    "chroma_speed": "How much faster colour is smoothed than brightness. Larger removes more blotches.",
    "time_weight": "How much neighbouring frames count. Larger is calmer, and smears fast motion.",
}
_NOISE_HELP = {
    "noise_sigma": "Deviation of the noise in the dark, for each channel. Larger treats more as noise.",
    "noise_gain": "Growth of the noise's variance with brightness. Larger smooths bright regions more.",
}


class Parameters:
    """Shows the values of one channel at a time, and lets the user replace them."""

    def __init__(self, edit: Callable[[tuple[Setting, ...] | None], None]) -> None:
        """`edit` takes the new settings, or None for the measured ones."""
        self.fields: dict[str, Any] = {}
        self._edit, self._settings, self._names = edit, tuple[Setting, ...](), list[str]()
        self._built_for: object = None
        self._followed: object = None
        self.channel = choice("Values of", "Each channel has values of its own.", self._channels)
        self.reset_button = button(
            "Reset values", "Go back to the values before your edits.", partial(edit, None)
        )
        self._rows, self._channel_row = group(), labelled(self.channel)
        self.note, self._together = Note(), set[int]()
        self.box = group(self._channel_row, self.note, self._rows, self.reset_button)
        self.channel.changed.connect(self._fill, max_args=0)

    def show(self, request: Request | None) -> None:
        """Show the values of a measured request. None empties the controls."""
        self._settings = request.recipe().settings if request else ()
        basis = request.recipe().basis if request else None
        self._together = set(basis.channels if basis else ())
        names = request.channel_names[: len(self._settings)] if request else []
        if names != self._names:
            self._names = names
            with self.channel.changed.blocked():
                self.channel.reset_choices()
        self._channel_row.visible = len(self._settings) > 1
        self.reset_button.enabled = bool(request and request.edited)
        self._fill()

    def follow(self, channel: int) -> None:
        """Turn to the channel on the screen when it changes. Until then, the user may pick any other."""
        if 0 <= channel < len(self._names) and (channel, self._names) != self._followed:
            self._followed, self.channel.value = (channel, self._names), channel

    @property
    def _setting(self) -> Setting:
        return self._settings[self.channel.value or 0]

    def _channels(self, _: object) -> list[tuple[str, int]]:
        """List the channels for the drop-down, under distinct names: it would merge equal ones."""
        twins = len(set(self._names)) < len(self._names)
        return [(f"{k}: " * twins + name, k) for k, name in enumerate(self._names)]

    def _fill(self) -> None:
        values = setting_values(self._setting) if self._settings else {}
        if (kind := (values and type(self._setting.model), list(values))) != self._built_for:
            self._built_for = kind
            self._build(list(values))
        fixed = (self.channel.value or 0) in self._together
        self._rows.enabled = not fixed
        self.note.say("It is denoised together with others. To edit its values, choose Apart." * fixed)
        for name, control in self.fields.items():
            if not isinstance(control, Numbers):
                show_value(control, values[name][0])
            elif not control.native.isModified():  # the user is typing
                control.numbers = [value for value in values[name] if value is not None]

    def _build(self, names: list[str]) -> None:
        self._rows.clear()
        self.fields = {}
        for field in self._setting.model.settings() if names else ():
            self._add_model_field(field)
        for helps, change in (_SETTING_HELP, _with_value), (_NOISE_HELP, _with_noise):
            for name, help in helps.items():
                if name in names:
                    self._add(name, Numbers(_label(name), help), change)

    def _add_model_field(self, field: Field[Any]) -> None:
        label, help, choices = _label(field.name), field.metadata["help"], field.metadata["choices"]
        self._add(
            field.name, choice(label, help, choices) if choices else Numbers(label, help), _with_parameter
        )

    def _add(self, name: str, control: Any, change: Callable[[Setting, str, Any], Setting]) -> None:
        self.fields[name] = control
        self._rows.append(labelled(control))
        signal = control.edited if isinstance(control, Numbers) else control.changed
        signal.connect(partial(self._typed, name, change), max_args=0)

    def _typed(self, name: str, change: Callable[[Setting, str, Any], Setting]) -> None:
        with notifying():
            settings = list(self._settings)
            settings[self.channel.value or 0] = change(self._setting, name, self.fields[name])
            self._edit(tuple(settings))
        self._fill()


def _label(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _with_value(setting: Setting, name: str, control: Any) -> Setting:
    return replace(setting, **{name: control.number})


def _with_parameter(setting: Setting, name: str, control: Any) -> Setting:
    value: Any = control.number if isinstance(control, Numbers) else control.value
    return replace(setting, model=replace(setting.model, **{name: value}))


def _with_noise(setting: Setting, name: str, control: Any) -> Setting:
    count = len(setting.noise)
    if len(control.numbers) not in (1, count):
        raise ValueError(f"{control.label} takes one number, or one for each of the {count} channel(s)")
    pairs = zip(setting.noise, control.numbers * count, strict=False)
    noise = tuple(replace(each, **{name.removeprefix("noise_"): value}) for each, value in pairs)
    # Where no noise was found there is no reference yet, and nothing would diffuse by its contrast.
    return replace(setting, noise=noise, reference=setting.reference or noise[0].sigma)

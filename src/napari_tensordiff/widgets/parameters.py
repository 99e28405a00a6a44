"""Controls for a recipe's settings, generated from the fields of its model."""

from collections.abc import Callable
from dataclasses import Field, replace
from functools import partial
from typing import Any

from psygnal import Signal

from ..calibration.recipe import Setting
from .base.controls import Note, Numbers, button, choice, group, labelled, notifying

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
    """Shows the estimated values of one channel at a time, and lets the user replace them."""

    changed = Signal()

    def __init__(self) -> None:
        self.edited: tuple[Setting, ...] | None = None
        self.fields: dict[str, Any] = {}
        self._measured: tuple[Setting, ...] = ()
        self.channel = choice("Channel", "Each channel has values of its own.", self._channels)
        self.reset_button = button("Reset values", "Go back to the values before your edits.", self._reset)
        self._title, self._rows, self._channel_row = Note(), group(), labelled(self.channel)
        self.box = group(self._title, self._channel_row, self._rows, self.reset_button)
        self.channel.changed.connect(self._build)
        self.show(())

    def show(self, settings: tuple[Setting, ...], edited: tuple[Setting, ...] | None = None) -> None:
        """Start again from these settings; none while they are being measured."""
        self._measured, self.edited = settings, edited
        with self.channel.changed.blocked():
            self.channel.reset_choices()
        self._channel_row.visible = len(settings) > 1
        self._build()

    @property
    def _setting(self) -> Setting:
        return (self.edited or self._measured)[self.channel.value]

    def _channels(self, _: object) -> list[int]:
        return list(range(len(self._measured)))

    def _build(self) -> None:
        self._rows.clear()
        self.fields = {}
        self.reset_button.visible = self.edited is not None
        self._title.say(f"Values for {self._setting.model.title}:" if self._measured else "")
        if not self._measured:
            return
        for field in self._setting.model.settings():
            self._add_model_field(field)
        for name, help in _SETTING_HELP.items():
            if getattr(self._setting, name) is not None:
                self._add(name, Numbers(_label(name), help), _with_value)
        for name, help in _NOISE_HELP.items():
            self._add(name, Numbers(_label(name), help), _with_noise)
        self._fill()

    def _add_model_field(self, field: Field[Any]) -> None:
        label, help, choices = _label(field.name), field.metadata["help"], field.metadata["choices"]
        self._add(
            field.name, choice(label, help, choices) if choices else Numbers(label, help), _with_parameter
        )

    def _add(self, name: str, control: Any, change: Callable[[Setting, str, Any], Setting]) -> None:
        self.fields[name] = control
        self._rows.append(labelled(control))
        signal = control.edited if isinstance(control, Numbers) else control.changed
        signal.connect(partial(self._edit, name, change), max_args=0)

    def _fill(self) -> None:
        setting = self._setting
        values = {name: getattr(setting, name) for name in _SETTING_HELP}
        values |= {field.name: getattr(setting.model, field.name) for field in setting.model.settings()}
        for name, control in self.fields.items():
            if name not in values:
                control.numbers = [getattr(noise, name.removeprefix("noise_")) for noise in setting.noise]
            elif isinstance(control, Numbers):
                control.numbers = [] if values[name] is None else [values[name]]
            else:
                with control.changed.blocked():
                    control.value = values[name]

    def _edit(self, name: str, change: Callable[[Setting, str, Any], Setting]) -> None:
        with notifying():
            settings = list(self.edited or self._measured)
            settings[self.channel.value] = change(self._setting, name, self.fields[name])
            self.edited, self.reset_button.visible = tuple(settings), True
            self.changed.emit()
        self._fill()

    def _reset(self) -> None:
        self.show(self._measured)
        self.changed.emit()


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

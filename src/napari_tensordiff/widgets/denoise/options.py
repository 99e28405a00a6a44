"""The controls for the fields of `Choices`. Each change goes to the state, and comes back from it."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import CheckBox

from ...calibration.recipe import Recipe
from ...models import MODELS, Model
from ..base.controls import choice, group, labelled, show_value, tip
from ..base.options import COUPLINGS, coupling_list, keep_type_box, strength_slider, temporal_box
from ..state.calibration import applicable
from ..state.state import State, is_denoised

_LOADED = "loaded recipe"


class Options:
    def __init__(self, state: State, model: type[Model] | None, change: Callable[..., None]) -> None:
        """With a `model`, no other is offered. `change` takes fields of the choices."""
        self._state, self._model = state, model
        self.method = choice(
            "Method", "Automatic is the fitted diffusion, which suits real noise best.", self._methods
        )
        self.strength, self.temporal, self.keep_type = strength_slider(), temporal_box(), keep_type_box()
        self.coupling = coupling_list()
        self.hot_pixels = CheckBox(
            text="Remove hot pixels",
            tooltip=tip("Replace single pixels that are far too bright or too dark."),
        )
        self.again = CheckBox(
            text="Denoise this result again",
            tooltip=tip("A second pass blurs more than a higher strength on the original does."),
        )
        self._method_row, self._coupling_row = labelled(self.method), labelled(self.coupling)
        self._main = group(self._method_row, labelled(self.strength), self.temporal)
        self.basic = group(self.again, self._main)
        self.advanced = group(self._coupling_row, self.hot_pixels, self.keep_type)
        self.method.changed.connect(lambda name: change(method=state.loaded if name == _LOADED else name))
        self.strength.changed.connect(lambda value: change(strength=round(value, 6)))
        self.coupling.changed.connect(lambda title: change(couple_channels=COUPLINGS[title]))
        for name, box in self._boxes().items():
            box.changed.connect(lambda ticked, name=name: change(**{name: ticked}))

    @property
    def offered(self) -> list[Any]:
        """The values of `Choices.method` that the list has."""
        return [self._state.loaded if name == _LOADED else name for name in self.method.choices]

    def fill(self) -> None:
        choices, subject = self._state.choices, self._state.subject
        named = not isinstance(choices.method, Recipe)
        with self.method.changed.blocked(), self.strength.changed.blocked():
            self.method.reset_choices()
            self.strength.max = max(self.strength.max, choices.strength)
        show_value(self.method, choices.method if named else _LOADED)
        if round(self.strength.value, 6) != choices.strength:
            show_value(self.strength, choices.strength)
        show_value(
            self.coupling, next(k for k, value in COUPLINGS.items() if value is choices.couple_channels)
        )
        for name, box in self._boxes().items():
            show_value(box, getattr(choices, name))
        self.temporal.visible, self._coupling_row.visible = (
            applicable(subject.image) if subject else (False, False)
        )
        self._method_row.visible = len(self.method.choices) > 1
        self.again.visible = bool(subject and is_denoised(subject))
        self._main.enabled = self.advanced.enabled = not self._state.finished()
        self.hot_pixels.enabled = self.coupling.enabled = named and not self._state.finished()

    def _boxes(self) -> dict[str, CheckBox]:
        return {
            "temporal": self.temporal,
            "remove_hot_pixels": self.hot_pixels,
            "keep_type": self.keep_type,
            "again": self.again,
        }

    def _methods(self, _: object) -> list[tuple[str, str]]:
        named = [(model.title, name) for name, model in MODELS.items() if self._model in (None, model)]
        automatic = [] if self._model else [("Automatic", "auto")]
        return automatic + named + [("Loaded recipe", _LOADED)] * bool(self._state.loaded)

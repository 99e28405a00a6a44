"""The preview's switch, the buttons for its views, and the line that says what is shown."""

from functools import partial

from magicgui.widgets import CheckBox, Slider
from psygnal import Signal

from ..base.controls import Caption, button, group, keep_room, row, tip
from .pictures import ORIGINAL, REMOVED, UNCERTAINTY, WIPE

_HELP = {
    ORIGINAL: "Switch between before and after.",
    REMOVED: "Show what was taken away. It should look like noise; if you see structure, lower the strength.",
    WIPE: "Show before and after side by side.",
    UNCERTAINTY: "Show how far each pixel of the result is expected to lie from the truth.",
}


class ViewControls:
    changed = Signal()

    def __init__(self) -> None:
        self.switch = CheckBox(
            text="Preview", value=True, tooltip=tip("Show the result where you are looking.")
        )
        self.buttons = {
            name: button(name, help, partial(self._clicked, name), checkable=True)
            for name, help in _HELP.items()
        }
        self.original, self.removed, self.wipe, self.uncertainty = self.buttons.values()
        self.divider = Slider(value=50, max=100, readout=False, tooltip=tip("Move the line across the view."))
        self.note = Caption()
        self.first_row = row(self.switch, self.divider)
        self.box = group(self.first_row, row(*self.buttons.values()), self.note)
        keep_room(self.divider)
        self.divider.hide()
        self.divider.changed.connect(lambda: self.changed.emit())

    @property
    def mode(self) -> str | None:
        """The view that is chosen. None is the result."""
        return next((name for name, each in self.buttons.items() if each.native.isChecked()), None)

    def choose(self, mode: str | None) -> None:
        for name, each in self.buttons.items():
            each.native.setChecked(name == mode)

    def enable(self, possible: bool) -> None:
        for each in self.buttons.values():
            each.enabled = possible
        self.divider.visible = possible and self.mode == WIPE

    def _clicked(self, name: str) -> None:
        self.choose(name if self.buttons[name].native.isChecked() else None)
        self.changed.emit()

"""Boxes for numbers, which take a decimal comma as well as a point."""

import re
from collections.abc import Sequence
from typing import Any

from magicgui.widgets import LineEdit
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QDoubleSpinBox

from .controls import notify, tip


def parse_numbers(text: str, pair: bool = False) -> list[float]:
    """Spaces and semicolons separate numbers, and so do commas that cannot be decimal ones.

    "1,5" alone is one and a half, unless a `pair` is expected.
    """
    words = [word.strip(",") for word in re.split(r"[\s;]+", text) if word.strip(",")]
    numbers: list[float] = []
    for word in words:
        decimal = word.count(",") == 1 and "." not in word and not (pair and len(words) == 1)
        numbers += map(float, [word.replace(",", ".")] if decimal else word.split(","))
    return numbers


class Numbers(LineEdit):
    """A list of numbers of any size, as text. A spin box would clip and round intensities."""

    edited = Signal()

    def __init__(self, label: str, help: str, numbers: Sequence[float] = (), whole: bool = False) -> None:
        """Between `whole` numbers, a comma always separates."""
        super().__init__(label=label, tooltip=tip(help))
        self.numbers, self._whole = numbers, whole
        self.native.editingFinished.connect(self._commit)

    @property
    def numbers(self) -> tuple[float, ...]:
        """The numbers. They keep their full precision until the user edits the rounded text."""
        return self._numbers

    @numbers.setter
    def numbers(self, numbers: Sequence[float]) -> None:
        self._numbers = tuple(numbers)
        self.value = self._text = ", ".join(f"{number:.5g}" for number in numbers)

    @property
    def number(self) -> float:
        if len(self.numbers) != 1:
            raise ValueError(f"{self.label} takes one number, not {self.value!r}")
        return self.numbers[0]

    def _commit(self) -> None:
        if self.value == self._text:
            return
        try:
            self.numbers = parse_numbers(self.value, self._whole or len(self.numbers) == 2)
        except ValueError:
            notify(ValueError(f"{self.label} takes numbers such as 0.5 or 2e-6, not {self.value!r}"))
            self.value = self._text
        else:
            self.edited.emit()


class _EitherMark(QObject):
    def eventFilter(self, box: Any, event: Any) -> bool:
        typed = event.type() == QEvent.Type.KeyPress and event.text() in (",", ".")
        if typed:
            box.lineEdit().insert(box.locale().decimalPoint())
        return typed


def accept_commas(widget: Any) -> None:
    """Let the spin boxes in a widget take either decimal mark. Qt takes only that of the system."""
    for box in widget.native.findChildren(QDoubleSpinBox):
        box.installEventFilter(_EitherMark(box))

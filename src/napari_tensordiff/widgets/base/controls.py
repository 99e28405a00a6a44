"""The small parts from which the widgets are built."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container, FloatSlider, Label, LineEdit, PushButton, Widget
from napari.utils.notifications import show_error
from psygnal import Signal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QComboBox, QSizePolicy

from ...io.errors import one_line

_LABEL_WIDTH, _NOTE_WIDTH = 108, 300


def as_text(text: str) -> str:
    """For labels and tooltips that would render markup. After a word joiner, "<" opens no tag."""
    return text.replace("<", "<\u2060").replace("&", "&\u2060")


def error_line(error: Exception) -> str:
    return one_line(error) or type(error).__name__


def notify(error: Exception) -> str:
    """Show an error as a notification of one line, and return the line."""
    show_error(as_text(error_line(error)))
    return error_line(error)


@contextmanager
def notifying() -> Iterator[None]:
    """Turn a refusal of what the user asked for into a notification."""
    try:
        yield
    except (ValueError, TypeError, OSError, ImportError) as error:
        notify(error)


def tip(text: str) -> str:
    """Qt does not wrap a plain tooltip."""
    return textwrap.fill(text, 60)


def button(text: str, help: str, action: Callable[[], object], *, checkable: bool = False) -> PushButton:
    def clicked() -> None:
        with notifying():
            action()

    widget = PushButton(text=text, tooltip=tip(help))
    widget.native.setCheckable(checkable)
    widget.changed.connect(clicked)
    return widget


def choice(label: str, help: str, choices: Any) -> ComboBox:
    """A drop-down list that long entries do not widen."""
    widget = ComboBox(label=label, tooltip=tip(help), choices=choices)
    widget.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    return widget


def copy_text(text: str) -> None:
    if clipboard := QApplication.clipboard():
        clipboard.setText(text)


def strength_slider() -> FloatSlider:
    help = "1 is the estimated best. Lower keeps more detail and more noise; higher is smoother."
    return FloatSlider(label="Strength", value=1.0, max=4.0, step=0.05, tooltip=tip(help))


def temporal_box() -> CheckBox:
    help = "Smooth along time too. It removes more noise where motion is slow."
    return CheckBox(text="Use neighbouring frames", tooltip=tip(help))


def keep_type_box() -> CheckBox:
    help = "Round the result to the image's type, in place of float32."
    return CheckBox(text="Keep the data type", tooltip=tip(help))


def group(*widgets: Widget, layout: str = "vertical") -> Container:
    box: Container = Container(widgets=widgets, layout=layout, labels=False)
    box.margins = (0, 0, 0, 0)
    return box


def row(*widgets: Widget) -> Container:
    return group(*widgets, layout="horizontal")


def labelled(widget: Widget) -> Container:
    """The widget beside its label, in a column that all groups share."""
    label = Label(value=widget.label, tooltip=widget.tooltip)
    label.native.setFixedWidth(max(_LABEL_WIDTH, label.native.sizeHint().width()))
    return row(label, widget)


def folded(title: str, *widgets: Widget) -> Container:
    """A heading that shows or hides the widgets under it."""

    def toggle() -> None:
        content.visible = heading.native.isChecked()
        heading.text = f"{'▾' if heading.native.isChecked() else '▸'} {title}"

    content, heading = group(*widgets), button(title, "Show or hide these settings.", toggle, checkable=True)
    heading.native.setStyleSheet("QPushButton { text-align: left; background: none; font-weight: bold }")
    box = group(heading, content)
    toggle()
    return box


class Note(Label):
    """A few lines that are never taken for markup, and take no room when empty."""

    def __init__(self, text: str = "") -> None:
        super().__init__(value=text)
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        if not text:
            self.hide()

    def say(self, text: str) -> None:
        if text == self.value:
            return
        self.value, self.visible = text, bool(text)
        self.native.setMinimumHeight(0)  # it is part of the height that is asked for next
        self.native.setMinimumHeight(
            max(self.native.heightForWidth(max(self.native.width(), _NOTE_WIDTH)), 0)
        )
        parent = self.native
        while parent := parent.parentWidget():  # nested layouts would keep the height of the former text
            parent.updateGeometry()


class Numbers(LineEdit):
    """A list of numbers of any size, as text. A spin box would clip and round intensities."""

    edited = Signal()

    def __init__(self, label: str, help: str, numbers: Sequence[float] = ()) -> None:
        super().__init__(label=label, tooltip=tip(help))
        self.numbers = numbers
        self.native.editingFinished.connect(self._commit)

    @property
    def numbers(self) -> tuple[float, ...]:
        """Exactly as they were set, until the user changes the text."""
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
            self.numbers = [float(word) for word in self.value.replace(",", " ").split()]
        except ValueError:
            notify(ValueError(f"{self.label} takes numbers such as 0.5 or 2e-6, not {self.value!r}"))
            self.value = self._text
        else:
            self.edited.emit()

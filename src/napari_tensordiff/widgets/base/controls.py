"""The small parts from which the widgets are built."""

import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, PushButton, Widget
from napari.utils.notifications import show_error
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QFrame,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QTabWidget,
    QWidget,
)

from ...io.errors import one_line
from .wording import for_dock

_LABEL_WIDTH, _NOTE_WIDTH = 108, 300


def as_text(text: str) -> str:
    """Keep Qt from rendering text as markup, by putting a word joiner after each < and &."""
    return text.replace("<", "<\u2060").replace("&", "&\u2060")


def error_line(error: Exception) -> str:
    return for_dock(one_line(error)) or type(error).__name__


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
    """Wrap a tooltip's text, which Qt would show as one long line."""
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


def scrolling(content: QWidget) -> QScrollArea:
    """The content, with a scroll bar where it is too high."""
    area = QScrollArea()
    area.setWidget(content)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area


def tabbed(pages: dict[str, Container]) -> QTabWidget:
    """Make tabs from pages by title. Each page scrolls on its own, so that nothing around it moves."""
    tabs = QTabWidget()
    tabs.setUsesScrollButtons(False)
    tabs.setIconSize(QSize(9, 9))
    tabs.setMinimumHeight(150)
    tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)  # long pages do not grow it
    tabs.setStyleSheet("QTabWidget::pane { border: none } QTabBar::tab { padding: 4px 7px; min-width: 0 }")
    for title, page in pages.items():
        page.margins = (0, 6, 2, 0)
        tabs.addTab(scrolling(page.native), title)
    return tabs


def keep_room(widget: Widget) -> None:
    """Let a widget's place stay empty while it is hidden, so that its neighbours do not move."""
    policy = widget.native.sizePolicy()
    policy.setRetainSizeWhenHidden(True)
    widget.native.setSizePolicy(policy)


def show_value(control: Any, value: Any) -> None:
    """Set a control's value without emitting its signal."""
    with control.changed.blocked():
        control.value = value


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

    def colour(self, colour: str) -> None:
        self.native.setStyleSheet(f"color: {colour}; font-weight: bold")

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


class _TwoLines(QLabel):
    def sizeHint(self) -> QSize:
        """Return the height of two lines in the current font, which napari's style sets late."""
        margins = self.contentsMargins()
        return QSize(0, 2 * self.fontMetrics().lineSpacing() + margins.top() + margins.bottom() + 5)

    minimumSizeHint = sizeHint

    def hasHeightForWidth(self) -> bool:
        return False


class Caption(Container):
    """Plain text that always takes two lines, so that what stands below it never moves."""

    def __init__(self) -> None:
        super().__init__(labels=False)
        self.margins, self._lines = (0, 0, 0, 0), _TwoLines()
        self._lines.setTextFormat(Qt.TextFormat.PlainText)
        self._lines.setWordWrap(True)
        self._lines.setAlignment(Qt.AlignmentFlag.AlignTop)
        self._lines.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.native.layout().addWidget(self._lines)

    @property
    def value(self) -> str:
        return self._lines.text()

    def say(self, text: str) -> None:
        if text != self.value:
            self._lines.setText(text)
            self._lines.setToolTip(as_text(tip(text)))

"""The list of a batch: each image with its axes, and what became of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from ...io import Image
from ...io.errors import one_line
from ..base.controls import as_text, error_line, tip
from ..base.theme import Palette, dot
from ..layers.placing import guess_text, is_guessed
from .listing import Item

WAITING, DONE, WARNING, SKIPPED, FAILED, CANCELLED = (
    "Waiting",
    "Done",
    "Warning",
    "Skipped",
    "Failed",
    "Cancelled",
)
_NAME, _AXES, _STATE = range(3)


@dataclass(eq=False)
class Row:
    item: Item
    native: QTreeWidgetItem
    state: str = WAITING
    details: str = ""

    @property
    def guessed(self) -> bool:
        return any(map(is_guessed, self.item.images))

    @property
    def about(self) -> str:
        """The row's full description: name, shape, guessed axes and outcome."""
        image = next(iter(self.item.images), None)
        parts = [_shape(image) + ".", guess_text(image) * self.guessed] if image else []
        return " ".join(filter(None, [f"{one_line(self.item.name)}:", *parts, self.details]))


class Table:
    def __init__(self, open_: Callable[[Row, int | None], None]) -> None:
        """`open_` is called on a double click, with the row and the index of the image under it, if any."""
        self.rows: list[Row] = []
        self._colours: Palette | None = None
        self.native = QTreeWidget()
        self.native.setHeaderLabels(["Image", "Axes", "State"])
        self.native.setMinimumHeight(130)
        self.native.setIndentation(12)
        if header := self.native.header():
            header.setStretchLastSection(False)
            header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
            header.setSectionResizeMode(_NAME, QHeaderView.ResizeMode.Stretch)
        self.native.itemDoubleClicked.connect(lambda clicked: open_(*self._place(clicked)))

    @property
    def selected(self) -> Row | None:
        return next((self._place(each)[0] for each in self.native.selectedItems()), None)

    def fill(self, batch: Sequence[Item]) -> None:
        self.rows = []
        self.native.clear()
        self.native.setRootIsDecorated(any(item.is_experiment for item in batch))
        for item in batch:
            count = f"{len(item.members)} × " * item.is_experiment
            axes = count + _axes(item.images[0]) if item.images else ""
            row = Row(item, QTreeWidgetItem(self.native, [one_line(item.name), axes, WAITING]))
            for member in item.members * item.is_experiment:
                own = [_axes(member.image), ""] if member.image else ["", FAILED]
                QTreeWidgetItem(row.native, [one_line(member.name), *own])
            self.rows.append(row)
            self.mark(row, *((FAILED, cause(item, item.error)) if item.error else (WAITING, "")))

    def mark(self, row: Row, state: str, details: str = "") -> None:
        row.state, row.details = state, details
        row.native.setText(_STATE, state)
        for column in _NAME, _AXES, _STATE:
            row.native.setToolTip(column, as_text(tip(row.about)))
        self._paint(row)

    def mark_members(self, row: Row, failures: Any) -> None:
        """Show which images of an experiment failed, given their errors by name."""
        for k, member in enumerate(row.item.members * row.item.is_experiment):
            if (child := row.native.child(k)) and member.name in failures:
                child.setText(_STATE, FAILED)
                child.setToolTip(_STATE, as_text(tip(error_line(failures[member.name]))))

    def paint(self, colours: Palette) -> None:
        self._colours = colours
        for row in self.rows:
            self._paint(row)

    def _paint(self, row: Row) -> None:
        if colours := self._colours:
            colour = {FAILED: colours.failure, WARNING: colours.warning}.get(row.state)
            row.native.setIcon(_STATE, dot(colour if row.state == FAILED else None))
            row.native.setForeground(_STATE, QColor(colour or colours.text))
            row.native.setForeground(_NAME, QColor(colours.failure if row.state == FAILED else colours.text))
            row.native.setForeground(_AXES, QColor(colours.warning if row.guessed else colours.text))

    def _place(self, clicked: Any) -> tuple[Row, int | None]:
        parent = clicked.parent()
        row = self.rows[self.native.indexOfTopLevelItem(parent or clicked)]
        return row, parent.indexOfChild(clicked) if parent else None


def cause(item: Item, error: Exception) -> str:
    """The error's line, without the path that the row names."""
    return error_line(error).removeprefix(f"{item.source.absolute()}: ")


def _axes(image: Image) -> str:
    return image.axes + ", a guess" * is_guessed(image)


def _shape(image: Image) -> str:
    return ", ".join(f"{letter} {size}" for letter, size in image.sizes.items())

"""Dialogs for opening and saving files. Each returns None or nothing if the user cancels."""

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QApplication,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QLabel,
    QLineEdit,
    QListWidget,
    QMessageBox,
    QVBoxLayout,
    QWidget,
)

from ...io.errors import SeveralSeriesError, UnknownAxesError, one_line
from .names import FORMATS, file_stem, with_ending
from .wording import for_dock

_RECIPES = "Recipe (*.json)"


def recipe_to_load(parent: QWidget) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, "Load a recipe", "", _RECIPES)
    return Path(name) if name else None


def recipe_to_save(parent: QWidget, layer_name: str) -> Path | None:
    name, _ = QFileDialog.getSaveFileName(
        parent, "Save the recipe", f"{file_stem(layer_name)}.json", _RECIPES
    )
    return Path(name) if name else None


def image_to_write(parent: QWidget, title: str, stem: Path, formats: Sequence[str]) -> Path | None:
    """Ask for a path, by default in the first format. An existing one is returned only if confirmed."""
    filters = {f"{name} ({' '.join('*' + ending for ending in FORMATS[name])})": name for name in formats}
    suggestion, option = f"{stem}{FORMATS[formats[0]][0]}", QFileDialog.Option.DontConfirmOverwrite
    name, chosen = QFileDialog.getSaveFileName(parent, title, suggestion, ";;".join(filters), options=option)
    if not name:
        return None
    format = filters.get(chosen, formats[0])
    if Path(name).name == Path(suggestion).name:  # not every system changes the ending with the type
        name = str(Path(name).with_name(stem.name))
    path = with_ending(name, format)
    if path.exists():
        answer = QMessageBox.question(parent, title, "A file of this name exists. Replace it?")
        return path if answer == QMessageBox.StandardButton.Yes else None
    return path


def series_to_open(name: str, error: SeveralSeriesError) -> list[int]:
    """The numbers of the images that the user picks."""
    entries = QListWidget()
    entries.setSelectionMode(QListWidget.SelectionMode.ExtendedSelection)
    for k, series in enumerate(error.names):
        entries.addItem(one_line(f"{series} ({error.details[k]})" if error.details else series))
    entries.setCurrentRow(0)
    dialog = _dialog("Choose an image", f"{name} holds {len(error.names)} images. Open one or more:", entries)
    entries.itemDoubleClicked.connect(dialog.accept)
    return sorted(index.row() for index in entries.selectedIndexes()) if dialog.exec() else []


def axes_to_open(error: UnknownAxesError) -> str | None:
    letters = QLineEdit("TCZYXS" if error.ndim == 6 else "TCZYX"[-error.ndim :])
    advice = "Give a letter for each: T time, C channel, Z depth, Y, X, and S for RGB."
    text = f"{for_dock(str(error)).rpartition(';')[0]}. {advice}"
    dialog = _dialog("Name the axes", text, letters)
    return letters.text().strip() if dialog.exec() else None


def _dialog(title: str, text: str, control: QWidget) -> QDialog:
    dialog, label = QDialog(QApplication.activeWindow()), QLabel(text)
    dialog.setWindowTitle(title)
    dialog.setMinimumWidth(440)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Open | QDialogButtonBox.StandardButton.Cancel)
    buttons.accepted.connect(dialog.accept)
    buttons.rejected.connect(dialog.reject)
    layout = QVBoxLayout(dialog)
    for widget in label, control, buttons:
        layout.addWidget(widget)
    return dialog

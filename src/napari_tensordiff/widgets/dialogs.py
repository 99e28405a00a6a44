"""Questions about files. Each answer is None if the user declines."""

import re
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

_RECIPES = "Recipe (*.json)"


def file_stem(name: str) -> str:
    """A layer's name as a file name that every system accepts."""
    return re.sub(r"[^\w.]+", "_", name).strip("_.") or "image"


def recipe_to_load(parent: QWidget) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, "Load a recipe", "", _RECIPES)
    return Path(name) if name else None


def recipe_to_save(parent: QWidget, layer_name: str) -> Path | None:
    name, _ = QFileDialog.getSaveFileName(
        parent, "Save the recipe", f"{file_stem(layer_name)}.json", _RECIPES
    )
    return Path(name) if name else None


def store_to_write(parent: QWidget, title: str, layer_name: str) -> Path | None:
    """Where to write an OME-Zarr. A path that exists is one that the user agreed to replace."""
    suggestion, option = f"{file_stem(layer_name)}.ome.zarr", QFileDialog.Option.DontConfirmOverwrite
    name, _ = QFileDialog.getSaveFileName(parent, title, suggestion, "OME-Zarr (*.zarr)", options=option)
    if not name:
        return None
    path = Path(name if name.lower().endswith(".zarr") else f"{name}.ome.zarr")
    if path.exists():
        answer = QMessageBox.question(parent, title, "A result of this name exists. Replace it?")
        return path if answer == QMessageBox.StandardButton.Yes else None
    return path

"""The Denoise folder widget."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit, LineEdit
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from ...calibration.recipe import Recipe
from ...io.errors import one_line
from ...models import MODELS
from ...tasks.assess import Assessment
from ..base import dialogs
from ..base.background import Task
from ..base.controls import (
    Note,
    as_text,
    button,
    choice,
    error_line,
    labelled,
    notifying,
    row,
    tip,
)
from ..base.dock import Dock, Step
from ..base.names import FORMATS
from ..base.options import keep_type_box, strength_slider, temporal_box
from ..base.waiting import time_text
from ..layers.images import RECIPE
from ..layers.subjects import subjects
from .folder import Item, Treatment, batch_script, items

_EACH, _FIRST, _FILE = "One for each file", "The first file's, for all", "From a file…"


class DenoiseFolder(Dock):
    """Writes a result for each image in a folder."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Denoise all", "Write a result for each image. No input is changed.")
        self._loaded: tuple[str, Recipe] | None = None
        self._counts = {"skipped": 0, "warned": 0}
        self._make_controls()
        self.table = QTreeWidget()
        self.table.setHeaderLabels(["Image", "State"])
        self.table.setRootIsDecorated(False)
        self.table.setMinimumHeight(160)
        if header := self.table.header():
            header.setStretchLastSection(False)
            header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.report = Note()
        self.report_button = button("Copy report", "Copy what became of each image.", self._copy_report)
        self._method_row = labelled(self.method)
        places = map(labelled, (self.folder, self.results, self.format, self.recipe))
        options = labelled(self.strength), labelled(self.axes), self.temporal, self.keep_type, self.overwrite
        self.arrange(
            *places,
            self._method_row,
            *options,
            self.report,
            row(self.python_button, self.report_button),
        )
        self.body.native.layout().insertWidget(self.body.index(self.report), self.table, 100)
        self.folder.changed.connect(self._suggest_results)
        self.recipe.changed.connect(self._recipe_chosen)
        for event in self._layer_events():
            event.connect(self._refresh_recipes)

    def _make_controls(self) -> None:
        self.folder = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            label="Images",
            tooltip=tip("Each file or store in it is one image, and so is each subfolder of slices."),
        )
        self.results = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            label="Results",
            tooltip=tip("It is made if it does not exist."),
        )
        for edit in self.folder, self.results:
            edit.choose_btn.text = "…"
        self._suggested = ""
        self.format = choice("Format", "Of the results.", list(FORMATS))
        self.recipe = choice(
            "Recipe",
            "Each file can be measured for itself. One recipe for all keeps the results comparable; "
            "those of the denoised layers are on the list.",
            self._recipes,
        )
        methods = [("Automatic", "auto"), *((model.title, name) for name, model in MODELS.items())]
        self.method = choice("Method", "As in the Denoise widget.", methods)
        self.strength, self.temporal, self.keep_type = strength_slider(), temporal_box(), keep_type_box()
        self.axes = LineEdit(label="Axes", tooltip=tip("For files that do not state theirs: TYX for movies."))
        self.axes.native.setPlaceholderText("as each file says")
        self.overwrite = CheckBox(
            text="Replace existing results",
            tooltip=tip("Otherwise they are skipped, so that a cancelled batch continues where it stopped."),
        )

    def _layer_events(self) -> list[Any]:
        return [getattr(self.viewer.layers.events, name) for name in ("inserted", "removed", "renamed")]

    def _refresh_recipes(self) -> None:
        self.recipe.reset_choices()

    def _recipes(self, _: object) -> list[str]:
        return [_EACH, _FIRST, *self._layer_recipes(), *(self._loaded or ())[:1], _FILE]

    def _layer_recipes(self) -> dict[str, Any]:
        """With all channels of a layer's image, where they are in the viewer."""
        layers = [layer for layer in self.viewer.layers if RECIPE in layer.metadata]
        return {
            f"As in {subject.layers[0].name}": subject.image.recipe
            for subject in subjects(layers)
            if subject.image.recipe
        }

    def _recipe_chosen(self, chosen: str) -> None:
        if chosen == _FILE:
            self.recipe.value = _EACH
            with notifying():
                if path := dialogs.recipe_to_load(self.native):
                    self._loaded = f"From {path.name}", Recipe.load(path)
                    self.recipe.reset_choices()
                    self.recipe.value = self._loaded[0]
        self._method_row.visible = self.recipe.value in (_EACH, _FIRST)

    def _suggest_results(self) -> None:
        folder = self.folder.line_edit.value
        if folder and self.results.line_edit.value == self._suggested:
            self.results.line_edit.value = str(Path(folder) / "denoised")
            self._suggested = self.results.line_edit.value

    def _listing(self) -> Task:
        folder, results = (edit.line_edit.value.strip() for edit in (self.folder, self.results))
        if not (folder and results):
            raise ValueError("Choose the folder of the images, and one for the results.")
        format = self.format.value
        return lambda progress: items(Path(folder).expanduser(), Path(results).expanduser(), format)

    def treatment(self) -> Treatment:
        chosen, method = self.recipe.value, self.method.value
        if self._loaded and chosen == self._loaded[0]:
            method = self._loaded[1]
        elif chosen not in (_EACH, _FIRST):
            method = Recipe.from_dict(self._layer_recipes()[chosen])
        return Treatment(
            method,
            chosen == _FIRST,
            self.axes.value.strip().upper() or None,
            round(self.strength.value, 6),
            self.temporal.value,
            "same" if self.keep_type.value else None,
            self.overwrite.value,
        )

    def apply(self) -> None:
        """The listing opens every file, so it runs in the background too."""
        listing, treatment = self._listing(), self.treatment()
        self.table.clear()
        self.report.say("")
        self._counts = dict.fromkeys(self._counts, 0)
        self.launch([Step("Listing", listing, partial(self._listed, treatment))])

    def _listed(self, treatment: Treatment, batch: Sequence[Item]) -> None:
        steps = []
        for item in batch:
            row = QTreeWidgetItem(self.table, [one_line(item.name), "Waiting"])
            done, failed = partial(self._done, row), partial(self._failed, row, item)
            steps.append(Step(item.name, partial(treatment.run, item), done, failed, resumable=True))
        self.go_on_with(steps)

    def progressed(self, done: int, total: int) -> None:
        super().progressed(done, total)
        if row := self.table.topLevelItem(self.at):
            if row.text(1) == "Waiting":
                self.table.scrollToItem(row)
            row.setText(1, f"{100 * done // total} %" if total > 1 else "Measuring")

    def _mark(self, row: Any, state: str, details: str, listed: bool = False) -> None:
        row.setText(1, state)
        for column in 0, 1:
            row.setToolTip(column, as_text(tip(details)))
        row.setData(0, Qt.ItemDataRole.UserRole, details)
        if listed:
            self.report.say(
                "\n".join(filter(None, [self.report.value, f"{state}: {row.text(0)}: {details}"]))
            )

    def _done(self, row: Any, found: Assessment | None) -> None:
        if found is None:
            self._counts["skipped"] += 1
            self._mark(row, "Skipped", "Its result exists.")
        elif found.warnings:
            self._counts["warned"] += 1
            self._mark(row, "Warning", " ".join(found.warnings), listed=True)
        else:
            self._mark(row, "Done", one_line(found.summary))

    def _failed(self, row: Any, item: Item, error: Exception) -> str:
        cause = error_line(error).removeprefix(f"{item.source.absolute()}: ")
        self._mark(row, "Failed", cause, listed=True)
        return ""

    def cancel(self) -> None:
        super().cancel()
        if row := self.table.topLevelItem(self.at):
            self._mark(row, "Cancelled", "")
        self.say("Cancelled. Press Denoise all to continue from the finished files and blocks.")

    def outcome(self, failures: Sequence[str], count: int, seconds: float) -> str:
        if not self.table.topLevelItemCount():
            return super().outcome(failures, count, seconds)
        skipped, warned = self._counts.values()
        parts = {
            "with a warning": warned,
            "skipped, as their results exist": skipped,
            "failed": len(failures),
        }
        rest = "".join(f"; {number} {what}" for what, number in parts.items() if number)
        return f"Wrote {count - skipped - len(failures)} of {count} in {time_text(seconds)}{rest}."

    def _copy_report(self) -> None:
        rows: list[Any] = [self.table.topLevelItem(k) for k in range(self.table.topLevelItemCount())]
        lines = [
            f"{row.text(0)}\t{row.text(1)}\t{row.data(0, Qt.ItemDataRole.UserRole) or ''}" for row in rows
        ]
        self.copy("\n".join(lines), "Copied the report.")

    def python(self) -> str:
        return batch_script(self._listing()(lambda done, total: None), self.treatment())

    def shut_down(self) -> None:
        super().shut_down()
        for event in self._layer_events():
            event.disconnect(self._refresh_recipes)

"""The Denoise folder widget."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit, LineEdit
from qtpy.QtCore import QTimer

from ...calibration.recipe import Recipe
from ...models import MODELS
from ..base import dialogs
from ..base.background import Runner
from ..base.controls import Note, button, choice, error_line, group, labelled, notifying, row, tabbed, tip
from ..base.dock import Dock, Step
from ..base.names import FORMATS
from ..base.options import COUPLINGS, coupling_list, keep_type_box, strength_slider, temporal_box
from ..base.theme import palette
from ..base.waiting import time_text
from ..layers.images import RECIPE
from ..layers.subjects import subjects
from ..opening import add_image
from .listing import Item, Search, is_store, items
from .table import CANCELLED, DONE, FAILED, SKIPPED, WAITING, WARNING, Row, Table, cause
from .treatment import Treatment, Written, batch_script

_EACH, _FIRST, _FILE = "One for each file", "The first file's, for all", "From a file…"
#: The folder is listed this long after the last key, and so many failures are spelled out under the list.
_DELAY_MS, _MOST_LISTED = 400, 3


class DenoiseFolder(Dock):
    """Lists the images of a folder, and writes a result for each."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Denoise all", "Write a result for each image. No input is changed.")
        self._loaded: tuple[str, Recipe] | None = None
        self._treatment: Treatment | None = None  # of the run that the list shows
        self._make_controls()
        self.table, self.listing = Table(self._open), Runner(self._listing_failed)
        self.failures, self.report = Note(), Note()
        self.report_button = button("Copy report", "Copy what became of each image.", self._copy_report)
        self._timer = QTimer(self.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._refresh_list)
        self._lay_out()
        self.folder.changed.connect(self._suggest_results)
        self.recipe.changed.connect(self._recipe_chosen)
        for control in self.folder, self.results, self.format, self.axes, self.separate, self.recipe:
            control.changed.connect(self._list_soon, max_args=0)
        self.table.native.itemSelectionChanged.connect(self._describe)
        for event in self._layer_events():
            event.connect(self._refresh_recipes)
        self.viewer.events.theme.connect(self._paint)
        self._paint()

    def _lay_out(self) -> None:
        self._method_row, self._coupling_row = labelled(self.method), labelled(self.coupling)
        listed = group(self.failures, self.report, row(self.python_button, self.report_button))
        listed.native.layout().insertWidget(0, self.table.native, 1)
        options = group(
            *map(labelled, (self.format, self.recipe)),
            self._method_row,
            labelled(self.strength),
            self._coupling_row,
            self.temporal,
            self.keep_type,
            self.overwrite,
        )
        options.native.layout().addStretch(1)
        self._pages = {"Images": listed, "Settings": options}
        self.tabs = tabbed(self._pages)
        self.arrange(*map(labelled, (self.folder, self.results, self.axes)), self.separate, filling=self.tabs)

    @property
    def settled(self) -> bool:
        """Whether the list is up to date."""
        return not (self._timer.isActive() or self.listing.busy)

    def _make_controls(self) -> None:
        self.folder = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            label="Images",
            tooltip=tip(
                "A folder, with its subfolders. A plate, or one file with many positions, will do too."
            ),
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
        self.coupling = coupling_list()
        self.separate = CheckBox(
            text="Numbered files are separate images",
            tooltip=tip("Otherwise the numbered files of a subfolder are the slices or frames of one image."),
        )
        self.overwrite = CheckBox(
            text="Replace results that differ",
            tooltip=tip(
                "A result with the same recipe is skipped. Any other is a failure, unless this is ticked."
            ),
        )

    def _layer_events(self) -> list[Any]:
        return [getattr(self.viewer.layers.events, name) for name in ("inserted", "removed", "renamed")]

    def _refresh_recipes(self) -> None:
        self.recipe.reset_choices()

    def _recipes(self, _: object) -> list[str]:
        return [_EACH, _FIRST, *self._layer_recipes(), *(self._loaded or ())[:1], _FILE]

    def _layer_recipes(self) -> dict[str, Any]:
        """Return the recipes of the viewer's results by their entry in the list, with channels joined."""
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
        self._method_row.visible = self._coupling_row.visible = self.recipe.value in (_EACH, _FIRST)

    def _suggest_results(self) -> None:
        text = self.folder.line_edit.value
        if text and self.results.line_edit.value == self._suggested:
            folder = Path(text)
            single = folder.is_file() or is_store(folder)  # nothing is to be written into it
            self.results.line_edit.value = str((folder.parent if single else folder) / "denoised")
            self._suggested = self.results.line_edit.value

    def search(self) -> Search:
        folder, results = (edit.line_edit.value.strip() for edit in (self.folder, self.results))
        if not (folder and results):
            raise ValueError("Choose the folder of the images, and one for the results.")
        treatment = self.treatment()
        usual = treatment.axes, treatment.method.axes if isinstance(treatment.method, Recipe) else None
        paths = Path(folder).expanduser(), Path(results).expanduser()
        return Search(*paths, self.format.value, tuple(filter(None, usual)), self.separate.value)

    def treatment(self) -> Treatment:
        chosen, method = self.recipe.value, self.method.value
        if self._loaded and chosen == self._loaded[0]:
            method = self._loaded[1]
        elif chosen not in (_EACH, _FIRST, _FILE):
            method = Recipe.from_dict(self._layer_recipes()[chosen])
        return Treatment(
            method,
            FORMATS[self.format.value][0],
            chosen == _FIRST,
            self.axes.value.strip().upper() or None,
            round(self.strength.value, 6),
            self.temporal.value,
            COUPLINGS[self.coupling.value],
            "same" if self.keep_type.value else None,
            self.overwrite.value,
        )

    def _list_soon(self) -> None:
        self._timer.start(_DELAY_MS)

    def _refresh_list(self) -> None:
        """Show what would be done. It opens every file, so it runs in the background."""
        if self.runner.busy:
            return
        try:
            search, treatment = self.search(), self.treatment()
        except ValueError as error:
            self._listing_failed(error)
        else:
            self.report.say("Looking through the folder…")
            self.listing.start(partial(items, search), partial(self._show, treatment))

    def _listing_failed(self, error: Exception) -> None:
        self._show(None, [])
        self.report.say(error_line(error))

    def _show(self, treatment: Treatment | None, batch: Sequence[Item]) -> None:
        self._treatment = treatment
        self.table.fill(batch)
        self._describe()

    def _describe(self) -> None:
        """Write the text under the list: the failures, a count of warnings, or the selected row."""
        rows = self.table.rows
        failed = [f"{each.item.name}: {each.details}" for each in rows if each.state == FAILED]
        more = [f"{len(failed) - _MOST_LISTED} more failed; select a row to see why."] * (
            len(failed) > _MOST_LISTED
        )
        self.failures.say("\n".join(failed[:_MOST_LISTED] + more))
        lines = []
        if guessed := sum(each.guessed for each in rows):
            lines.append(f"The axes of {guessed} of {len(rows)} are a guess. For films, type TYX under Axes.")
        if warned := sum(each.state == WARNING for each in rows):
            lines.append(f"{warned} with a warning; select a row to read it.")
        if any(each.state in (DONE, WARNING, SKIPPED) for each in rows):
            lines.append("A double click opens a result.")
        self.report.say(self.table.selected.about if self.table.selected else " ".join(lines))

    def apply(self) -> None:
        """List the folder again, since it may have changed, and denoise its images."""
        search, treatment = self.search(), self.treatment()
        self._timer.stop()
        self.listing.cancel()
        self._show(None, [])
        self.tabs.setCurrentIndex(0)
        self.launch([Step("Listing", partial(items, search), partial(self._listed, treatment))])

    def resume(self) -> None:
        """Run the batch again. It skips finished results, and continues an unfinished one."""
        self.apply()

    def _listed(self, treatment: Treatment, batch: Sequence[Item]) -> None:
        self._show(treatment, batch)
        steps = []
        for each in self.table.rows:
            done, failed = partial(self._done, each), partial(self._failed, each)
            steps.append(
                Step(each.item.name, partial(treatment.run, each.item), done, failed, resumable=True)
            )
        self.go_on_with(steps)

    def progressed(self, done: int, total: int) -> None:
        super().progressed(done, total)
        for each in self.table.rows[self.at : self.at + 1]:
            if each.state == WAITING:
                self.table.native.scrollToItem(each.native)
            if each.state != (state := f"{100 * done // total} %" if total > 1 else "Measuring"):
                self.table.mark(each, state)

    def _done(self, at: Row, written: Written) -> None:
        if found := written.found:
            self.table.mark(at, WARNING if found.warnings else DONE, " ".join(found.warnings + found.summary))
        else:
            self.table.mark(at, SKIPPED, "Its result exists, with the same recipe.")
        self._describe()

    def _failed(self, at: Row, error: Exception) -> str:
        self.table.mark(at, FAILED, cause(at.item, error))
        self.table.mark_members(at, getattr(error, "failures", {}))
        self._describe()
        return ""

    def cancel(self) -> None:
        super().cancel()
        for each in self.table.rows[self.at : self.at + 1]:
            self.table.mark(each, CANCELLED)
            self.say("Cancelled. Resume continues from the finished files and blocks.")

    def outcome(self, failures: Sequence[str], count: int, seconds: float) -> str:
        if not self.table.rows:
            return super().outcome(failures, count, seconds)
        states = Counter(each.state for each in self.table.rows)
        words = {FAILED: "failed", WARNING: "with a warning", SKIPPED: "skipped, as their results exist"}
        rest = "".join(f"; {states[state]} {what}" for state, what in words.items() if states[state])
        return f"Wrote {states[DONE] + states[WARNING]} of {count} in {time_text(seconds)}{rest}."

    def _open(self, at: Row, index: int | None) -> None:
        """Open a row's result in the viewer, or its image if it has no result yet."""
        if index is None and at.item.is_experiment:  # the click unfolds its images
            return
        with notifying():
            member = at.item.members[index or 0]
            if self._treatment and at.state in (DONE, WARNING, SKIPPED):
                image = self._treatment.result(at.item, index or 0)
                name = f"{at.item.destination.name.partition('.')[0]} {member.name}"
                add_image(self.viewer, image, name if at.item.is_experiment else image.name)
            elif member.image:
                add_image(self.viewer, member.image, member.image.name)

    def _copy_report(self) -> None:
        lines = ("\t".join([*map(each.native.text, range(3)), each.details]) for each in self.table.rows)
        self.copy("\n".join(lines), "Copied the report.")

    def python(self) -> str:
        return batch_script(items(self.search()), self.treatment())

    def _paint(self) -> None:
        colours = palette(self.viewer)
        self.failures.colour(colours.failure)
        self.table.paint(colours)

    def shut_down(self) -> None:
        super().shut_down()
        self.listing.cancel()
        self.viewer.events.theme.disconnect(self._paint)
        for event in self._layer_events():
            event.disconnect(self._refresh_recipes)

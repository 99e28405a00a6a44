"""The dock's Script tab: the recipe, the command and the methods sentence of the result that is shown."""

from collections.abc import Callable
from pathlib import Path

from ...calibration.recipe import Recipe
from ...tasks.citing import methods_sentence, setting_values
from ..base import dialogs
from ..base.controls import button, group, row
from ..base.dock import Dock
from ..layers.subjects import Subject
from ..state.request import Request
from ..state.state import State
from . import command


class ScriptTab:
    def __init__(self, dock: Dock, state: State, load: Callable[[Recipe], None]) -> None:
        self._dock, self._state, self._load = dock, state, load
        self.save_button = button(
            "Save recipe…", "Store all values, to treat other images alike.", self._save
        )
        self.load_button = button(
            "Load recipe…", "Use stored values, and measure nothing.", self._ask_to_load
        )
        self.command_button = button(
            "Copy command", "Copy the command that gives this result.", self._copy_command
        )
        self.methods_button = button(
            "Copy methods sentence",
            "Copy what a paper should say, with the works to cite.",
            self._copy_methods,
        )
        self.box = group(
            row(self.save_button, self.load_button),
            row(dock.python_button, self.command_button),
            self.methods_button,
        )

    def enable(self, measured: bool) -> None:
        self._dock.python_button.enabled = self.command_button.enabled = measured
        self.save_button.enabled = self.methods_button.enabled = measured or self._state.finished()

    def request(self, subject: Subject | None = None) -> Request:
        """Return the request of the shown result, or if none is shown, that of the controls."""
        shown = self._state.shown(subject)
        if shown.layers and not shown.request:
            raise ValueError(
                f"No recipe gives “{shown.layers[-1].name}” from the selected layers as they are now; "
                "select its original with all its channels, or tick Preview."
            )
        return shown.request or self._state.request(subject)

    def _recipe(self, subject: Subject | None = None) -> Recipe:
        shown = self._state.shown(subject)
        if shown.layers and not shown.request and (stored := Subject.of(*shown.layers).image.recipe):
            return Recipe.from_dict(stored)
        return self.request(subject).recipe()

    def _save(self, subject: Subject | None = None) -> Path | None:
        subject = subject or self._state.request().subject
        recipe = self._recipe(subject)
        if path := dialogs.recipe_to_save(self._dock.native, subject.name):
            recipe.save(path)
            self._dock.say(f"Saved {path.name}.")
        return path

    def _ask_to_load(self) -> None:
        if path := dialogs.recipe_to_load(self._dock.native):
            self._load(Recipe.load(path))

    def _copy_command(self) -> None:
        commands = []
        for subject in self._state.subjects:
            request = self.request(subject)
            words = command.command_words(request)
            if not request.automatic:
                if not (recipe_file := self._save(subject)):
                    return
                words += ["--recipe", str(recipe_file)]
            commands.append(words)
        unsaved = any(command.NO_FILE in words for words in commands)
        advice = " Save the layer, and put that file in place of INPUT." * unsaved
        self._dock.copy("\n".join(map(command.command_line, commands)), f"Copied the command.{advice}")

    def _copy_methods(self) -> None:
        """Copy the methods sentence with the edited values. For a loaded recipe, state all values."""
        recipe, shown = self._recipe(), self._state.shown()
        request = shown.request or (None if shown.layers else self._state.request())
        if request and isinstance(request.choices.method, str):
            values = [*request.edits(), *["noise_sigma", "noise_gain"] * bool(request.calibration.area)]
        elif recipe.basis:  # its values are those of components
            values = []
        else:
            values = [name for name, own in setting_values(recipe.settings[0]).items() if any(own)]
        sentence = methods_sentence(recipe, values=list(dict.fromkeys(values)))
        self._dock.copy(sentence, "Copied the methods sentence.")

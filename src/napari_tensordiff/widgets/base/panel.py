"""A widget that makes new layers from the selected ones."""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import psutil
from magicgui.widgets import Widget

from ...io.source_paths import local_paths
from ..layers.blending import mixed_with
from ..layers.properties import above_images, covers
from ..layers.results import name_by_difference, provenance_of, result_layers, shown_results, source_of
from ..layers.subjects import Subject
from ..saving import image_to_save, save
from . import dialogs, script
from .background import Task
from .controls import button
from .dock import Dock, Step
from .names import file_stem, format_of, formats_for, without_ending
from .selection import Visibility, selecting
from .source import Source

#: The largest result that becomes a layer in memory.
LAYER_BYTES = 1 << 30


def fits_in_memory(size: int) -> bool:
    return size <= min(LAYER_BYTES, psutil.virtual_memory().available // 4)


class Panel(Dock):
    """The base of the widgets that make layers. A subclass implements `task` and `call`."""

    #: What a result is called, after its source's name.
    verb: ClassVar[str]
    #: Whether a result takes its source's place in the picture, or only lies on it.
    replaces: ClassVar[bool] = True
    #: Whether it has Save as.
    saves: ClassVar[bool] = True

    def __init__(self, napari_viewer: Any, action: str, help: str) -> None:
        super().__init__(napari_viewer, action, help)
        self.source = Source(self.viewer, self.verb)
        self.save_as_button = button(
            "Save as…", "Write the result that is shown to a file, with its geometry.", self.save_as
        )
        if self.saves:
            self.actions.append(self.save_as_button)
        self._chosen: tuple[str, Path] | None = None  # the last destination, and the name of its subject
        self._visibility = Visibility(self.viewer)
        self.source.changed.connect(self.results_changed)
        self._visibility.changed.connect(self.results_changed, max_args=0)
        self.results_changed()

    def subjects(self) -> list[Subject]:
        """What Apply works on: by default, each selected layer alone."""
        self.source.image()
        return [Subject.of(layer) for layer in self.source.layers]

    def task(self, subject: Subject) -> Task:
        """Read the controls, and return the work for another thread."""
        raise NotImplementedError

    def call(self, subject: Subject) -> script.Call:
        """The function call that the task amounts to."""
        raise NotImplementedError

    def layers(self, result: Any, subject: Subject) -> list[Any]:
        """The layers that show the task's result, which by default is an `Image`."""
        return result_layers(result, subject, self.verb)

    def results(self, sources: Any) -> list[Any]:
        """Return the sources' visible results, or the layers themselves if they are results."""
        own = all((provenance := provenance_of(layer)) and provenance.verb == self.verb for layer in sources)
        return shown_results(sources, self.verb, self.viewer.layers) or list(sources) * own

    def results_changed(self) -> None:
        self.save_as_button.enabled = bool(self.results(self.source.layers))

    def arrange(self, *widgets: Widget, filling: Any = None) -> None:
        """Stack the source's controls and the widgets. Without `filling`, hints on the image follow."""
        super().arrange(self.source.box, *widgets, *[self.source.hint] * (filling is None), filling=filling)

    def apply(self) -> None:
        self.launch([self.step_for(subject, self.task(subject)) for subject in self.subjects()])

    def step_for(
        self, subject: Subject, task: Task, path: Path | None = None, resumable: bool = False
    ) -> Step:
        """The step that shows a task's result as layers. `path` is the file that the task writes."""

        def deliver(result: Any) -> None:
            if path:
                self.drop_replaced(path)
            self.show_result(subject, result)

        return Step(subject.name, task, deliver, layers=subject.layers, resumable=resumable)

    def python(self) -> str:
        return script.python_script([(subject, self.call(subject)) for subject in self.subjects()])

    def shut_down(self) -> None:
        super().shut_down()
        self.source.close()
        self._visibility.close()

    def show_result(self, subject: Subject, result: Any) -> None:
        """Add a result's layers. They replace their sources in the selection and in a blend of channels."""
        layers, stack = self.layers(result, subject), self.viewer.layers
        mixed = self.replaces and (
            len(mixed_with(subject.layers, stack, self.verb)) > 1 or not covers(subject.layers[0])
        )
        replaced = [
            layer
            for layer in stack.selection
            if self.replaces and self.source.choice.meant(layer) in subject.layers
        ]
        sources = [source_of(layer, self.verb) for layer in layers]
        selection = [layer for layer in stack.selection if layer not in replaced]
        if replaced:
            selection += layers + [layer for layer in subject.layers if layer not in sources]
        name_by_difference(layers, self.verb, stack)
        with selecting(self.viewer, selection):
            for layer, source in zip(layers, sources, strict=True):
                stack.insert(stack.index(source) + 1 if mixed else above_images(stack, subject.layers), layer)
            if mixed:  # they would add up
                for layer in stack:
                    if layer not in layers and (layer in sources or source_of(layer, self.verb) in sources):
                        layer.visible = False
        self.results_changed()

    def destination(self, subject: Subject, title: str, format: str | None = None) -> Path | None:
        """Ask where to write. The dialog offers the folder chosen last, and the name of an unfinished run."""
        name, last = self._chosen or ("", None)
        stem = (last.parent if last else folder_of(subject)) / f"{file_stem(subject.name)}_{self.verb}"
        if last and name == subject.name and not last.exists():
            stem, format = without_ending(last), format_of(last)
        if path := dialogs.image_to_write(self.native, title, stem, formats_for(subject.image, format)):
            self._chosen = subject.name, path
        return path

    def saving(self, subject: Subject) -> Step | None:
        """The step that writes what is shown of a subject. None if the user declines."""
        if not (layers := self.results(subject.layers)):
            raise ValueError(f"No result of “{subject.name}” is shown; press {self.apply_button.text} first.")
        if not (path := self.destination(subject, "Save the result")):
            return None
        task = partial(save, *image_to_save(layers, path), path, path.exists())
        return Step(path.name, task, lambda _: self.drop_replaced(path), layers=layers)

    def drop_replaced(self, path: Path) -> None:
        """Remove the results that were read from a file which now holds other pixels."""
        for layer in list(self.viewer.layers):
            if (provenance := provenance_of(layer)) and provenance.file == path.resolve():
                self.viewer.layers.remove(layer)

    def save_as(self) -> None:
        steps = []
        for subject in self.source.subjects():
            if not (step := self.saving(subject)):
                return
            steps.append(step)
        self.launch(steps)


def folder_of(subject: Subject) -> Path:
    """Where its file lies, and otherwise the working directory."""
    return next((path.parent for path in local_paths(subject.image)), Path())

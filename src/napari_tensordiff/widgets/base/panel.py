"""A widget that makes new layers from the selected ones."""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import psutil
from magicgui.widgets import Widget

from ...io.source_paths import local_paths
from ..layers.blending import mixed_with
from ..layers.properties import covers
from ..layers.results import latest_results, result_layers, source_of
from ..layers.subjects import Subject
from ..saving import image_to_save, save
from . import dialogs, script
from .background import Task
from .controls import button
from .dock import Dock, Step
from .names import file_stem, formats_for
from .selection import selecting
from .source import Source

#: The largest result that becomes a layer in memory.
LAYER_BYTES = 1 << 30


def fits_in_memory(size: int) -> bool:
    return size <= min(LAYER_BYTES, psutil.virtual_memory().available // 4)


class Panel(Dock):
    """A subclass gives `task` and `call`."""

    #: What a result is called, after its source's name.
    verb: ClassVar[str]
    #: Whether a result takes its source's place in the picture, or only lies on it.
    replaces: ClassVar[bool] = True

    def __init__(self, napari_viewer: Any, action: str, help: str) -> None:
        super().__init__(napari_viewer, action, help)
        self.source = Source(self.viewer, self.verb)
        self.save_as_button = button(
            "Save as…",
            "Write the result to a file, with its geometry. Nothing is computed again.",
            self._save_as,
        )
        self.source.changed.connect(self.results_changed)
        self.viewer.layers.events.removed.connect(self.results_changed)
        self.save_as_button.enabled = bool(self.results(self.source.layers))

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
        return latest_results(sources, self.verb, self.viewer.layers)

    def results_changed(self) -> None:
        self.save_as_button.enabled = bool(self.results(self.source.layers))

    def arrange(self, *widgets: Widget) -> None:
        super().arrange(self.source.box, *widgets)

    def apply(self) -> None:
        self.launch([self.step_for(subject, self.task(subject)) for subject in self.subjects()])

    def step_for(self, subject: Subject, task: Task, resumable: bool = False) -> Step:
        return Step(
            subject.name, task, partial(self._show, subject), layers=subject.layers, resumable=resumable
        )

    def python(self) -> str:
        return script.python_script([(subject, self.call(subject)) for subject in self.subjects()])

    def shut_down(self) -> None:
        super().shut_down()
        self.source.close()
        self.viewer.layers.events.removed.disconnect(self.results_changed)

    def _show(self, subject: Subject, result: Any) -> None:
        """Results take their sources' place in the selection, and among channels that are mixed."""
        layers, stack = self.layers(result, subject), self.viewer.layers
        mixed = self.replaces and (
            len(mixed_with(subject.layers, stack, self.verb)) > 1 or not covers(subject.layers[0])
        )
        followed = self.replaces and all(layer in self.source.layers for layer in subject.layers)
        kept = [
            layer
            for layer in stack.selection
            if not followed or self.source.choice.meant(layer) not in subject.layers
        ]
        with selecting(self.viewer, kept + layers * followed):
            for k, layer in enumerate(layers):
                stack.insert(stack.index(subject.layers[k]) + 1 if mixed else len(stack), layer)
        if mixed:  # they would add up
            for layer in stack:
                if layer not in layers and (
                    layer in subject.layers or source_of(layer, self.verb) in subject.layers
                ):
                    layer.visible = False
        self.results_changed()

    def _save_as(self) -> None:
        steps = []
        for subject in self.source.subjects():
            layers, folder = self.results(subject.layers), folder_of(subject)
            formats = formats_for(subject.image)
            stem = folder / f"{file_stem(subject.name)}_{self.verb}"
            if not (path := dialogs.image_to_write(self.native, "Save the result", stem, formats)):
                return
            task = partial(save, *image_to_save(layers, path), path, path.exists())
            steps.append(Step(path.name, task, lambda _: None, layers=layers))
        self.launch(steps)


def folder_of(subject: Subject) -> Path:
    """Where its file lies, and otherwise the working directory."""
    return next((path.parent for path in local_paths(subject.image)), Path())

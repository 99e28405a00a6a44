"""What all widgets share: work in the background with progress and Cancel, and a clean end."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from magicgui.widgets import Container, ProgressBar, Widget
from qtpy.QtCore import QCoreApplication, QEvent, QObject
from qtpy.QtWidgets import QDockWidget, QSizePolicy

from .background import Runner, Task
from .controls import Note, button, copy_text, group, notify, row, scrolling
from .waiting import Clock, time_text

_BAR_STEPS, _BUTTON_HEIGHT = 1000, 32


class Step(NamedTuple):
    """One image's part of a run."""

    name: str
    task: Task
    deliver: Callable[[Any], None]
    fail: Callable[[Exception], object] = notify
    layers: Sequence[Any] = ()  #: deleting one of them cancels the run
    resumable: bool = False  #: whether it continues from its finished blocks when it is taken again


class _Watcher(QObject):
    """Passes Qt's events of showing, hiding, focus and closing to a `Dock`, which is no QObject."""

    def __init__(self, dock: Dock) -> None:
        super().__init__(dock.native)
        self._dock = dock
        dock.native.installEventFilter(self)

    def quit(self) -> None:
        self._dock.shut_down()

    def focus_moved(self, _: Any, widget: Any) -> None:
        if widget is not None and self._dock.native.isAncestorOf(widget):
            self._dock.used()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        kind = event.type()
        if kind in (QEvent.Type.Show, QEvent.Type.Hide) and not event.spontaneous():
            self._dock.dock_shown(kind == QEvent.Type.Show)
        elif kind == QEvent.Type.ParentChange and watched.parent() is None:
            self._dock.undocked()
        return False


class Dock(Container):
    """The base of all widgets. A subclass calls `arrange`, and implements `apply` and `python`."""

    def __init__(self, napari_viewer: Any, action: str, help: str) -> None:
        super().__init__(labels=False)
        # Layers are told apart by identity, which napari's proxy of the viewer would hide.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.runner = Runner(self._step_failed, self.progressed)
        self.apply_button = button(action, help, self.apply)
        self.apply_button.native.setStyleSheet("QPushButton { font-weight: bold }")
        self.cancel_button = button("Cancel", "Stop. What is finished stays.", self.cancel)
        self.python_button = button("Copy Python", "Copy the script that does this.", self._copy_python)
        self.progress = ProgressBar()
        self.status = Note()
        self.resume_button = button(
            "Resume", "Continue the cancelled run, with the values that it had.", self.resume
        )
        self.actions, self._running = row(self.apply_button), row(self.progress, self.cancel_button)
        self.footer = group(self.status, self.resume_button, self.actions, self._running)
        self._running.hide()
        self.resume_button.hide()
        self._steps: Sequence[Step] = ()
        self._interrupted: Sequence[Step] = ()
        self.at, self._failures, self._continued = 0, list[str](), False
        self._run_clock = self._step_clock = Clock()
        self.viewer.layers.events.removing.connect(self._enter_canvas_context)
        self.viewer.layers.events.removed.connect(self._layer_removed)

    def apply(self) -> None:
        raise NotImplementedError

    def python(self) -> str:
        """A script that does what `apply` does."""
        raise NotImplementedError

    def arrange(self, *widgets: Widget, filling: Any = None) -> None:
        """Stack the controls, with a scroll bar for small screens. A Qt widget may fill the rest.

        The main button, and progress with Cancel in its place, stay at the bottom edge, whatever is said.
        """
        self.body = group(*widgets)
        self.body.margins, self.footer.margins, self.margins = (6, 6, 6, 0), (6, 0, 6, 6), (0, 0, 0, 0)
        if filling is None:
            self.body.native.layout().addStretch(1)
        else:
            self.body.native.layout().addWidget(filling, 1)
        self._area = scrolling(self.body.native)
        self._area.setMinimumWidth(max(320, self.body.native.minimumSizeHint().width() + 20))
        for each in (*self.actions, *self._running):
            each.native.setFixedHeight(_BUTTON_HEIGHT)
        self.native.layout().addWidget(self._area, 1)
        self.native.layout().addWidget(self.footer.native)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._watcher = _Watcher(self)
        self.native.destroyed.connect(lambda: self.shut_down())
        application: Any = QCoreApplication.instance()
        if application:
            application.aboutToQuit.connect(self._watcher.quit)
            application.focusChanged.connect(self._watcher.focus_moved)

    def launch(self, steps: Sequence[Step]) -> None:
        """Take the steps one after another. One that fails does not stop the others."""
        self._steps, self.at, self._failures, self._continued = steps, 0, [], False
        self._run_clock = Clock()
        self._offer_resume(())
        self._set_running(True, "Working…")
        self._start_step()

    def go_on_with(self, steps: Sequence[Step]) -> None:
        """Replace the run's steps from within a step's `deliver`. The count starts again."""
        self._steps, self.at = steps, -1

    def cancel(self) -> None:
        left = self._steps[self.at :]
        resumable = bool(left) and left[0].resumable
        self.runner.cancel()
        self._set_running(False, "Cancelled." + " Resume continues from the finished blocks." * resumable)
        self._offer_resume(left if resumable else ())

    def resume(self) -> None:
        self.launch(self._interrupted)

    def say(self, text: str) -> None:
        """Show a line, unless the progress of a run stands there."""
        if not self.runner.busy:
            self.status.say(text)

    def copy(self, text: str, message: str) -> None:
        copy_text(text)
        self.say(message)

    def progressed(self, done: int, total: int) -> None:
        step, count = self._steps[self.at], len(self._steps)
        self.progress.native.setRange(0, _BAR_STEPS if total > 1 or count > 1 else 0)
        self.progress.native.setValue(int(_BAR_STEPS * (self.at + done / max(total, 1)) / count))
        lines = [f"{self.at + 1} of {count}: {step.name}"] * (count > 1)
        lines += ["Continuing the interrupted run."] * (step.resumable and self.runner.head_start)
        self.status.say("\n".join([*lines, self._step_clock.text(done, total)]))

    def outcome(self, failures: Sequence[str], count: int, seconds: float) -> str:
        """The line that ends a run."""
        if failures:
            return f"{len(failures)} of {count} failed. " * (count > 1) + failures[0]
        return f"Done in {time_text(seconds)}" + ", continuing the interrupted run" * self._continued + "."

    def used(self) -> None:
        """Called when a control of this dock gets the focus."""

    def dock_shown(self, visible: bool) -> None:
        """Called when the dock appears or disappears."""
        dock = self.native.parent()
        if (
            visible
            and isinstance(dock, QDockWidget)
            and (bar := dock.titleBarWidget())
            and (parts := bar.layout())
        ):
            # napari clips the title rather than widen the dock.
            self._area.setMinimumWidth(max(self._area.minimumWidth(), parts.sizeHint().width() + 8))

    def shut_down(self) -> None:
        """End all work and let go of the viewer. Qt's widgets may be gone already."""
        self.runner.cancel()
        self.viewer.layers.events.removing.disconnect(self._enter_canvas_context)
        self.viewer.layers.events.removed.disconnect(self._layer_removed)

    def undocked(self) -> None:
        """Clean up after the dock was closed in a viewer that stays open."""
        self.shut_down()
        self.native.deleteLater()

    def _offer_resume(self, steps: Sequence[Step]) -> None:
        self._interrupted, self.resume_button.visible = steps, bool(steps)

    def _copy_python(self) -> None:
        self.copy(self.python(), "Copied the Python call.")

    def _set_running(self, running: bool, text: str) -> None:
        (self.actions if running else self._running).hide()  # first, or room for both would remain
        (self._running if running else self.actions).show()
        self.status.say(text)
        if not running:
            self._steps = ()

    def _start_step(self) -> None:
        step, self._step_clock = self._steps[self.at], Clock()
        self.runner.head_start = False
        self.progressed(0, 1)
        self.runner.start(step.task, partial(self._step_finished, step))

    def _step_finished(self, step: Step, result: Any) -> None:
        self._continued |= step.resumable and self.runner.head_start
        step.deliver(result)
        self._advance()

    def _step_failed(self, error: Exception) -> None:
        self._failures.append(str(self._steps[self.at].fail(error)))
        self._advance()

    def _advance(self) -> None:
        if self.at + 1 < len(self._steps):
            self.at += 1
            self._start_step()
        else:
            self._set_running(False, self.outcome(self._failures, len(self._steps), self._run_clock.elapsed))

    def _enter_canvas_context(self) -> None:
        """Make the canvas's OpenGL context current before a layer is removed.

        napari 0.9 frees the layer's objects in whichever context is current. After a control was repainted
        that is Qt's own, and the next draw can crash the process.
        """
        with suppress(AttributeError):  # there is no public way to the canvas
            self.viewer.window._qt_viewer.canvas.native.makeCurrent()

    def _layer_removed(self, event: Any) -> None:
        if any(event.value in step.layers for step in self._steps[self.at :]):
            self.cancel()
            self.status.say(f"Cancelled, because the layer “{event.value.name}” was deleted.")
        if any(event.value in step.layers for step in self._interrupted):
            self._offer_resume(())

"""What all widgets share: a source, a run in the background with progress and Cancel, and a clean end."""

import time
from contextlib import suppress
from functools import partial
from typing import Any

import psutil
from magicgui.widgets import Container, ProgressBar, Widget
from napari.layers import Layer
from qtpy.QtCore import QCoreApplication, QEvent, QObject, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy

from .background import Runner, Task
from .controls import Note, button, group, notify, row
from .layers import LayerData
from .source import Source

#: The largest result that becomes a layer in memory.
LAYER_BYTES = 1 << 30

_COVERING = ("opaque", "translucent", "translucent_no_depth")


def fits_in_memory(size: int) -> bool:
    return size <= min(LAYER_BYTES, psutil.virtual_memory().available // 4)


def time_text(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class _Watcher(QObject):
    """Tells a panel, which is no QObject, what happens to its dock."""

    def __init__(self, panel: "Panel") -> None:
        super().__init__(panel.native)
        self._panel = panel
        panel.native.installEventFilter(self)

    def quit(self) -> None:
        self._panel.shut_down()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        kind = event.type()
        if kind in (QEvent.Type.Show, QEvent.Type.Hide) and not event.spontaneous():
            self._panel.dock_shown(kind == QEvent.Type.Show)
        elif kind == QEvent.Type.ParentChange and watched.parent() is None:
            self._panel.undocked()
        return False


class Panel(Container):
    """A subclass lays out its controls with `arrange`, and gives `task` and `layers`."""

    def __init__(self, napari_viewer: Any, action: str, help: str) -> None:
        super().__init__(labels=False)
        # Layers are told apart by identity, which napari's proxy of the viewer would hide.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.source = Source(self.viewer)
        self.runner = Runner(self._failed, self._progressed)
        self.apply_button = button(action, help, self.apply)
        self.apply_button.native.setStyleSheet("QPushButton { font-weight: bold; padding: 7px }")
        self.cancel_button = button("Cancel", "Stop, and add no layer.", self.cancel)
        self.progress = ProgressBar()
        self.status = Note()
        self._running = row(self.progress, self.cancel_button)
        self.run_box = group(self.apply_button, self._running, self.status)
        self._running.hide()
        self._used: Any = None
        self._first_report: tuple[float, int, int] | None = None
        self.viewer.layers.events.removing.connect(self._enter_canvas_context)
        self.viewer.layers.events.removed.connect(self._layer_removed)

    def task(self) -> Task:
        """Read the controls, and return the work for another thread."""
        raise NotImplementedError

    def layers(self, result: Any, source: Any) -> list[LayerData]:
        """The layers that show the task's result."""
        raise NotImplementedError

    def arrange(self, *widgets: Widget) -> None:
        """Stack the controls under the source, with a scroll bar for small screens."""
        self.body = group(self.source.box, *widgets)
        self.body.margins, self.margins = (6, 6, 6, 6), (0, 0, 0, 0)
        self.body.native.layout().addStretch(1)
        area = QScrollArea()
        area.setWidget(self.body.native)
        area.setWidgetResizable(True)
        area.setFrameShape(QFrame.Shape.NoFrame)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        area.setMinimumWidth(max(320, self.body.native.minimumSizeHint().width() + 20))
        self.native.layout().addWidget(area)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._watcher = _Watcher(self)
        self.native.destroyed.connect(lambda: self.shut_down())
        application: Any = QCoreApplication.instance()
        if application:
            application.aboutToQuit.connect(self._watcher.quit)

    def apply(self) -> None:
        self.launch(self.task())

    def launch(self, task: Task) -> None:
        self._used, self._first_report = self.source.layer, None
        self.progress.native.setRange(0, 0)
        self._set_running(True, "Preparing. The first run also compiles the filters.")
        self.runner.start(task, partial(self._finished, time.monotonic()))

    def cancel(self) -> None:
        self.runner.cancel()
        self._set_running(False, "Cancelled.")

    def dock_shown(self, visible: bool) -> None:
        """Called when the dock appears or disappears."""

    def shut_down(self) -> None:
        """End all work and let go of the viewer. Qt's widgets may be gone already."""
        self.runner.cancel()
        self.source.close()
        self.viewer.layers.events.removing.disconnect(self._enter_canvas_context)
        self.viewer.layers.events.removed.disconnect(self._layer_removed)

    def undocked(self) -> None:
        """The dock was closed, and the viewer lives on."""
        self.shut_down()
        self.native.deleteLater()

    def _set_running(self, running: bool, text: str) -> None:
        (self.apply_button if running else self._running).hide()  # first, or room for both would remain
        (self._running if running else self.apply_button).show()
        self.status.say(text)
        if not running:
            self._used = None

    def _progressed(self, done: int, total: int) -> None:
        now = time.monotonic()
        if not self._first_report or self._first_report[2] != total:  # it changes once the blocks are planned
            self._first_report = now, done, total
        since, before, _ = self._first_report
        if done > before:
            self.progress.native.setRange(0, 100)
            self.progress.native.setValue(100 * done // total)
            self.status.say(f"About {time_text((now - since) * (total - done) / (done - before))} left.")
        else:
            self.status.say("Working…")

    def _finished(self, started: float, result: Any) -> None:
        source = self._used
        self._set_running(False, f"Done in {time_text(time.monotonic() - started)}.")
        for data in self.layers(result, source):
            self.viewer.add_layer(Layer.create(*data))
        if source.blending not in _COVERING:  # the two would add up
            source.visible = False

    def _failed(self, error: Exception) -> None:
        self._set_running(False, notify(error))

    def _enter_canvas_context(self) -> None:
        """napari 0.9 frees a removed layer's OpenGL objects in whichever context is current.

        After a control has been repainted that is Qt's own, and the next draw can crash the process.
        """
        with suppress(AttributeError):  # there is no public way to the canvas
            self.viewer.window._qt_viewer.canvas.native.makeCurrent()

    def _layer_removed(self, event: Any) -> None:
        if event.value is self._used:
            self.cancel()

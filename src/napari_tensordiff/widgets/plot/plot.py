"""The dock's Plot tab. It follows what is shown, the drawing and the sliders."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QTimer

from ..base.annotation import Annotation
from ..base.background import Runner
from ..base.controls import Note, button, choice, error_line, group, row, show_value
from ..base.theme import palette
from ..layers.drawings import Area
from ..layers.images import layer_image
from ..layers.properties import tint
from ..layers.view import position
from ..state.state import Shown
from .traces import AXIS_TITLES, Probe, Traces, traces

_LINE, _DELAY_MS = "", 100
_HOW = {
    True: "Press Draw, and drag a line over the image. A line in any Shapes layer will do.",
    False: "Press Draw, and drag a box over the image. Any shape, point or selected label will do.",
}


class Plot:
    def __init__(self, viewer: Any, annotation: Annotation, copy: Callable[[str, str], None]) -> None:
        self._viewer, self._annotation, self._copy = viewer, annotation, copy
        self.runner = Runner(self._failed)
        self.traces: Traces | None = None
        self.chart: Any = None  # matplotlib is imported when the tab is first opened
        self._shown, self._awake = Shown(), False
        self._plotted: object = None
        self._chosen = False  # whether the user's pick awaits a drawing, or the list follows the drawing
        self.along = choice(
            "Along", "A line that you draw, or an axis at a point or in a shape.", self._paths
        )
        self.draw_button = button("Draw", "Draw the line or the box with the mouse.", self._draw)
        self.copy_button = button("Copy CSV", "Copy the plotted numbers.", self._copy_csv)
        self.note = Note()
        self.box = group(row(self.along, self.draw_button, self.copy_button), self.note)
        self.box[0].native.layout().setStretch(0, 1)
        self.copy_button.enabled = False
        self._timer = QTimer(self.box.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        self.along.changed.connect(self._along_chosen)
        annotation.changed.connect(self._schedule)
        for event in self._events():
            event.connect(self._schedule)
        viewer.events.theme.connect(self._paint)

    @property
    def settled(self) -> bool:
        return not (self._timer.isActive() or self.runner.busy)

    def follow(self, shown: Shown) -> None:
        self._shown = shown
        if shown.request:
            with self.along.changed.blocked():
                self.along.reset_choices()
        self._schedule()

    def wake(self, awake: bool) -> None:
        """Note that the tab was shown or hidden. A hidden plot computes nothing."""
        self._awake = awake
        if awake and self.chart is None:
            from .chart import Chart

            self.chart = Chart()
            self.box.native.layout().insertWidget(1, self.chart.native, 1)
            self._paint()
        if not awake and self.runner.busy:
            self.runner.cancel()
            self._plotted = None
        self._schedule()

    def close(self) -> None:
        self.runner.cancel()
        self._awake, self._shown = False, Shown()
        for event in self._events():
            event.disconnect(self._schedule)
        self._viewer.events.theme.disconnect(self._paint)

    def _events(self) -> list[Any]:
        dims = self._viewer.dims.events
        return [dims.point, dims.order, dims.ndisplay]

    def _paths(self, _: object) -> list[tuple[str, str]]:
        sizes = self._shown.request.subject.image.sizes if self._shown.request else {}
        axes = [(f"Along {title.lower()}", k) for k, title in AXIS_TITLES.items() if sizes.get(k, 1) > 1]
        return [("Along a line", _LINE), *axes]

    def _draw(self) -> None:
        if not self._shown.request:
            raise ValueError("No result is shown; choose an image and tick Preview.")
        mode = "add_line" if self.along.value == _LINE else "add_rectangle"
        self._annotation.start(self._shown.request.subject.layers[0], mode)

    def _copy_csv(self) -> None:
        if self.traces:
            self._copy(self.traces.csv(), f"Copied {len(self.traces.positions)} rows.")

    def _schedule(self) -> None:
        if self._awake and not self._timer.isActive():
            self._timer.start(_DELAY_MS)

    def _update(self) -> None:
        if not self._awake:
            return None
        request, layers, _ = self._shown
        if request is None or not request.ready:
            return self._clear(
                "" if request else "There is a plot where an original and its result are shown."
            )
        layer = request.subject.layers[0]
        figure = self._annotation.figure(layer)
        suitable = (
            [k for k in self.along.choices if k and k not in figure.box]
            if isinstance(figure, Area)
            else [_LINE]
        )
        if figure is not None and suitable and self.along.value not in suitable and not self._chosen:
            show_value(self.along, suitable[0])
        if figure is None or self.along.value not in suitable:
            return self._clear(_HOW[self.along.value == _LINE])
        self._chosen = False
        probe = Probe(figure, position(self._viewer, layer), self.along.value)
        if (wanted := (request, layers, probe.key(layer_image(layer).axes))) != self._plotted:
            self._plotted, self.copy_button.enabled = wanted, False
            self.note.say("Updating…")
            self.runner.start(partial(traces, request, layers, probe), self._arrived)
        return None

    def _along_chosen(self) -> None:
        self._chosen = True
        self._schedule()

    def _clear(self, reason: str) -> None:
        self.runner.cancel()
        self._plotted = None
        self._show(None, reason)

    def _arrived(self, found: Traces) -> None:
        self._show(found, found.note)

    def _failed(self, error: Exception) -> None:
        self._show(None, error_line(error))

    def _show(self, found: Traces | None, note: str) -> None:
        self.traces, self.copy_button.enabled = found, found is not None
        self.note.say(note)
        self._paint()

    def _paint(self) -> None:
        if self.chart:
            layers = self._shown.request.sources if self._shown.request else ()
            self.chart.draw(self.traces, palette(self._viewer), [tint(layer) for layer in layers])

"""The Denoise widget: it connects the state to the controls, the preview, the tabs and the runs."""

from functools import partial
from typing import Any, ClassVar

from ...calibration.recipe import Recipe
from ...models import GeneralizedBeltrami, Model, TensorTV, TracePDE
from ..base import script
from ..base.annotation import Annotation
from ..base.background import Runner
from ..base.controls import Note, button, group, notify, tabbed
from ..base.dock import Step
from ..base.panel import Panel, fits_in_memory
from ..base.selection import selecting
from ..base.theme import dot, palette
from ..base.waiting import COMPILING, compiling
from ..layers.results import result_layers, results_of
from ..layers.subjects import Subject
from ..layers.view import position
from ..plot.plot import Plot
from ..preview.comparison import Comparison
from ..preview.preview import Preview
from ..state.calibration import Calibration
from ..state.request import Request
from ..state.state import Shown, State
from . import applying, command
from .check import Check
from .options import Options
from .parameters import Parameters
from .region import RegionControls
from .script_tab import ScriptTab

_MEASURING = "Measuring the noise…"
_TRY_TIME = "These frames match their neighbours, so “Use neighbouring frames” would remove much more noise."
_FINISHED = "This layer is a denoised result already. Save as writes it as it is."


class Denoise(Panel):
    """Measures the noise of its source, previews the result, and computes it."""

    verb = "denoised"

    #: The model of a widget that offers only one.
    model: ClassVar[type[Model] | None] = None

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Apply", "Denoise the selected layers into new ones.")
        self.state = state = State(
            self.viewer, self.source, self.verb, self.model.name if self.model else "auto"
        )
        self.measuring = Runner(self._measuring_failed, self._still_measuring)
        self._attempted: Calibration | None = None  # the measurement that was started last
        self._failure, self._hidden = "", False
        self.annotation, self.preview = Annotation(self.viewer), Preview(self.viewer, state, self.verb)
        self.controls, self.parameters = Options(state, self.model, self._change), Parameters(self._edit)
        self.region = RegionControls(self.viewer, state, self.annotation, self._change)
        self.script_tab = ScriptTab(self, state, self._use_recipe)
        self.plot = Plot(self.viewer, self.annotation, self.copy)
        self.check = Check(lambda: self.preview.settled and not (self.runner.busy or self.measuring.busy))
        self.comparison = Comparison(
            self.viewer, state, self.preview, self._change, self.native, not self.model
        )
        self.advice = Note()
        self.compare_button = button(
            "Compare…",
            "See the visible part under other methods or strengths, side by side.",
            self.comparison.open,
        )
        self.write_button = button(
            "Apply to a file…", "Write the result to disk block by block, and open it.", self._apply_to_files
        )
        self._lay_out()
        self._connect()
        self._paint()
        state.read_selection()

    def _lay_out(self) -> None:
        self.preview.controls.first_row.append(self.compare_button)
        pages = {
            "Check": group(self.source.hint, self.advice, self.check.box),
            "Plot": self.plot.box,
            "Region": self.region.box,
            "Advanced": group(self.parameters.box, self.controls.advanced, self.write_button),
            "Script": self.script_tab.box,
        }
        for title, page in pages.items():
            if title != "Plot":
                page.native.layout().addStretch(1)
        self.tabs, self._pages = tabbed(pages), pages
        self.show_tab("Advanced" if self.model else "Check")
        self.arrange(self.controls.basic, self.preview.controls.box, filling=self.tabs)

    def _connect(self) -> None:
        self.state.changed.connect(self._refresh)
        self.source.changed.connect(self.state.read_selection)
        self.source.choice.result_clicked.connect(self._go_back_to)
        self._visibility.changed.connect(self.state.layers_changed)
        self.check.changed.connect(self._mark_warnings)
        self.tabs.currentChanged.connect(self._wake_plot)
        self.viewer.dims.events.ndisplay.connect(self._refresh)
        self.viewer.dims.events.point.connect(self._follow_channel_slider)
        self.viewer.events.theme.connect(self._paint)

    def show_tab(self, title: str) -> None:
        self.tabs.setCurrentIndex(list(self._pages).index(title))

    def request(self, subject: Subject | None = None) -> Request:
        """Return the request of the current controls, by default for the previewed image."""
        return self.state.request(subject)

    def subjects(self) -> list[Subject]:
        return self.state.subjects or [self.request().subject]

    def used(self) -> None:
        self.preview.claim()

    def _change(self, **changes: Any) -> None:
        self.used()
        self.state.change(**changes)

    def _edit(self, settings: Any) -> None:
        self.used()
        self.state.edit(settings)

    def _use_recipe(self, recipe: Recipe) -> None:
        self.used()
        self.state.load(recipe)
        self.source.suggest_axes(recipe.axes)

    def _go_back_to(self, result: Any) -> None:
        if self.preview.active:
            self.state.go_back_to(result, self.controls.offered)

    def results_changed(self) -> None:
        """Do nothing: `State.layers_changed` handles changes of the layer list."""

    def _refresh(self) -> None:
        """Fill every part of the dock from the state."""
        state = self.state
        request = state.request() if state.subject and not state.finished() else None
        self._measure(request)
        usable = request if request and request.ready and not (self._failure or self.measuring.busy) else None
        shown = Shown() if self._failure else state.shown()
        self.controls.fill()
        self.region.fill()
        self.parameters.show(usable)
        self._follow_channel_slider()
        self.script_tab.enable(usable is not None)
        self.preview.waiting = self._failure or _MEASURING
        self.preview.follow(shown)
        self.plot.follow(shown)
        self.check.follow(self._to_check(usable) if usable else [])
        gain = usable and usable.calibration.would_gain_from_time
        self.advice.say(self._failure or _FINISHED * state.finished() or _TRY_TIME * bool(gain))
        if not self.source.layers:
            self.advice.say("Open an image, or try File > Open Sample.")
        self.apply_button.text = "Apply to the region" if request and request.region else "Apply"
        self.compare_button.enabled = usable is not None
        self.save_as_button.enabled = bool(shown.layers or shown.previewed)
        self._mark_warnings()

    def _follow_channel_slider(self) -> None:
        """Where the channels lie along a slider, show the values of the one on the screen."""
        subject = self.state.subject
        if subject and subject.channel_axis is None and (axis := subject.image.axes.find("C")) >= 0:
            layer = subject.layers[0]
            if layer in self.viewer.layers and layer.ndim <= self.viewer.dims.ndim:
                self.parameters.follow(position(self.viewer, layer)[axis])

    def _to_check(self, first: Request) -> list[Any]:
        """List the results to check: the first image's, and the computed ones of other selected images."""
        own, *others = (self.state.shown(subject) for subject in self.state.subjects)
        results = [own[:2] if own.request or own.layers else (first, ())]
        results += [each[:2] for each in others if each.layers]
        return [each for each in results if each[0]]

    def _measure(self, request: Request | None) -> None:
        """Start measuring the request's image in the background, unless the dock is hidden."""
        wanted = request.calibration if request and not self._hidden else None
        if wanted is self._attempted:
            return
        self.measuring.cancel()
        self._attempted, self._failure = wanted, ""
        if request and wanted and not wanted.complete:
            self.measuring.start(request.prepare, lambda _: self.state.changed.emit())

    def _still_measuring(self, done: int, total: int) -> None:
        note = self.preview.controls.note
        if note.value in (COMPILING, _MEASURING):
            note.say(COMPILING if compiling() else _MEASURING)

    def _measuring_failed(self, error: Exception) -> None:
        self._failure = notify(error)
        self._refresh()

    def _mark_warnings(self) -> None:
        """Put a dot on the Check tab while it holds a warning, so that it is seen from other tabs."""
        urgent = self.check.warnings.value or self._failure or (self.source.layers and self.source.hint.value)
        if bar := self.tabs.tabBar():
            bar.setTabIcon(0, dot(palette(self.viewer).warning if urgent else None))

    def _paint(self) -> None:
        self.check.warnings.colour(palette(self.viewer).warning)
        self._mark_warnings()

    def _wake_plot(self) -> None:
        self.plot.wake(not self._hidden and list(self._pages)[self.tabs.currentIndex()] == "Plot")

    def _requests(self) -> list[Request]:
        self.used()
        for subject in self.subjects():
            if self.state.finished(subject):
                raise ValueError(
                    f"“{subject.name}” is denoised already; tick “{self.controls.again.text}” to go on."
                )
        return [self.request(subject) for subject in self.subjects()]

    def apply(self) -> None:
        steps, total = [], 0
        for request in self._requests():
            size = applying.result_bytes(request)
            if held := self.state.held_by(request):
                self._reveal(request, held)
            elif fits_in_memory(total + size):
                steps.append(self.step_for(request.subject, partial(applying.in_memory, request)))
                total += size
            elif step := self._writing(request, f"The result takes {size / 1e9:,.1f} GB: write it to disk"):
                steps.append(step)
            else:
                return
        if steps:
            self.launch(steps)
        else:
            self.say("This result exists already, and is shown.")

    def _reveal(self, request: Request, held: tuple[Any, ...]) -> None:
        layers = self.viewer.layers
        with selecting(self.viewer, list(layers.selection)):
            for source, result in zip(request.sources, held, strict=True):
                for layer in results_of(source, self.verb, layers):
                    layer.visible = layer is result
        self.state.layers_changed()

    def _apply_to_files(self) -> None:
        steps = []
        for request in self._requests():
            if not (step := self._writing(request, "Write the result")):
                return
            steps.append(step)
        self.launch(steps)

    def _writing(self, request: Request, title: str) -> Step | None:
        if not (path := self.destination(request.subject, title, "OME-Zarr")):
            return None
        return self.step_for(
            request.subject, partial(applying.in_file, request, path, path.exists()), path, True
        )

    def results(self, sources: Any) -> list[Any]:
        subject = next((each for each in self.state.subjects if each.layers == tuple(sources)), None)
        return list(self.state.shown(subject).layers) if subject else []

    def save_as(self) -> None:
        self.used()
        super().save_as()

    def saving(self, subject: Subject) -> Step | None:
        """Return the step that saves the shown result. A mere preview is first computed in full."""
        request, layers, _ = self.state.shown(next(s for s in self.subjects() if s.layers == subject.layers))
        if layers or not request:
            return super().saving(subject)
        if not fits_in_memory(applying.result_bytes(request)):
            return self._writing(request, "Save the result")
        if not (path := self.destination(subject, "Save the result")):
            return None
        return self.step_for(
            request.subject, partial(applying.in_memory_and_file, request, path, path.exists()), path
        )

    def layers(self, result: applying.Outcome, subject: Subject) -> list[Any]:
        request = result.request
        return result_layers(
            result.image,
            subject,
            self.verb,
            region=request.region,
            traits=request.traits() | {"file": result.file.name if result.file else ""},
            file=result.file,
            settings=request.settings(),
        )

    def show_result(self, subject: Subject, result: Any) -> None:
        super().show_result(subject, result)
        self.state.layers_changed()

    def call(self, subject: Subject) -> script.Call:
        return command.denoise_call(self.script_tab.request(subject))

    def dock_shown(self, visible: bool) -> None:
        super().dock_shown(visible)
        self._hidden = not visible
        self.preview.wake(visible)
        self._wake_plot()
        self._refresh()

    def shut_down(self) -> None:
        super().shut_down()
        self.state.changed.disconnect(self._refresh, missing_ok=True)
        self.viewer.dims.events.ndisplay.disconnect(self._refresh)
        self.viewer.dims.events.point.disconnect(self._follow_channel_slider)
        self.viewer.events.theme.disconnect(self._paint)
        self.measuring.cancel()
        for part in self.check, self.preview, self.plot, self.comparison, self.annotation:
            part.close()

    def undocked(self) -> None:
        super().undocked()
        self.preview.leave()


class TensorTVDenoise(Denoise):
    model = TensorTV


class BeltramiDenoise(Denoise):
    model = GeneralizedBeltrami


class TraceDenoise(Denoise):
    model = TracePDE

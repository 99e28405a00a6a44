"""The preview: it computes and draws the visible part of the shown result."""

from functools import partial
from typing import Any, ClassVar

from napari.layers import Image as ImageLayer
from qtpy.QtCore import QTimer

from ...regions import Region, extent, overlap
from ..base.background import Runner
from ..base.controls import notify, show_value
from ..base.selection import rewire
from ..base.waiting import COMPILING, compiling
from ..layers.blending import mixed_with
from ..layers.properties import PREVIEW, placement
from ..layers.results import shown_results
from ..layers.view import View, across, visible
from ..state.pixels import why_no_error
from ..state.request import Request
from ..state.state import Shown, State
from .canvas import Canvas, playing_axis
from .controls import ViewControls
from .crops import Crop, CropCache, Need, fetch, longest_side
from .pictures import ORIGINAL, REMOVED, UNCERTAINTY, WIPE, Wipe, picture, topmost

_LOOK_EVENTS = ("contrast_limits", "colormap", "gamma", "interpolation2d", "visible", "blending", "opacity")
_WHAT = {
    None: "the result",
    ORIGINAL: "the original",
    REMOVED: "what was removed",
    WIPE: "before on the left, after on the right",
    UNCERTAINTY: "the expected error",
}
_UPDATING, _RAW = "Updating…", "Not denoised: "


class Preview:
    """Follows the state, the camera and the sliders. Only the latest request is finished."""

    #: Those of all widgets, with the one that was used last at the end. In each viewer, only one draws.
    _all: ClassVar[list[Preview]] = []

    def __init__(self, viewer: Any, state: State, verb: str) -> None:
        self._viewer, self._state, self._verb = viewer, state, verb
        self.controls, self.canvas = ViewControls(), Canvas(viewer, state.hide_preview)
        self.runner = Runner(self._failed, self._waited)
        self.waiting = ""  #: what to say while the image is not measured
        self._shown, self._cache = Shown(), CropCache()
        self._wanted: Need | None = None
        self._drawn: tuple[Any, ...] = ()
        self._watched: list[Any] = []
        self._awake = self._closed = self._updating = False
        # It gathers the events of one gesture, and acts outside napari's handlers.
        self._timer = QTimer(self.controls.box.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        self.controls.switch.changed.connect(self._switched)
        self.controls.changed.connect(self.claim)
        self.controls.changed.connect(self._redraw)
        for event in self._events():
            event.connect(self._schedule)
        viewer.dims.events.point.connect(self._stepped, position="last")

    @property
    def layer(self) -> Any:
        return self.canvas.layer

    @property
    def settled(self) -> bool:
        """Whether what is shown is up to date."""
        return not (self._timer.isActive() or self.runner.busy)

    @property
    def active(self) -> bool:
        """Whether its widget is visible, and was used last of those in the viewer."""
        rivals = [each for each in self._all if each._viewer is self._viewer and each._awake]
        return rivals[-1:] == [self]

    def follow(self, shown: Shown) -> None:
        if shown[:2] != self._shown[:2]:
            self._forget()
        self._shown = shown
        show_value(self.controls.switch, self._state.preview_on)
        self._schedule()

    def claim(self) -> None:
        """Make this the viewer's active preview. Those of other widgets remove their layers."""
        if not (self._closed or self._all[-1:] == [self]):
            self._all[:] = [*(each for each in self._all if each is not self), self]
            self._schedule_all()

    def wake(self, awake: bool) -> None:
        """Note that the dock was shown or hidden. A hidden dock draws no preview."""
        self._awake = awake
        if awake:
            self.claim()
        self._schedule_all()

    def close(self) -> None:
        for event in self._events():
            event.disconnect(self._schedule)
        self._viewer.dims.events.point.disconnect(self._stepped)
        self._watch([])
        self._shown, self._closed = Shown(), True
        self._forget()
        self._all[:] = [each for each in self._all if each is not self]

    def leave(self) -> None:
        """After `close`, if the viewer lives on: clear the canvas for another widget."""
        self.canvas.remove_layer()
        self.canvas.announce("")
        self._schedule_all()

    def stack(self, request: Request) -> list[Any]:
        """Return the layers that are blended in a request's picture, from the bottom up."""
        return mixed_with(request.subject.layers, self._viewer.layers, self._verb)

    def view(self, request: Request, longest: int) -> View | None:
        """Return the visible part of a request's region, at most `longest` pixels a side."""
        return visible(self._viewer, request.subject.layers[0], request.bounds, longest)

    def _events(self) -> list[Any]:
        camera, dims, layers = self._viewer.scene.camera.events, self._viewer.dims.events, self._viewer.layers
        others = self._viewer.canvas.events.size, layers.events.removed, layers.events.reordered
        return [camera.center, camera.zoom, dims.order, dims.ndisplay, *others]

    def _watch(self, layers: list[Any]) -> None:
        if layers != self._watched:
            rewire(self._redraw, _LOOK_EVENTS, self._watched, layers)
            rewire(self._restart, ["data"], self._watched, layers)
            self._watched = layers

    def _switched(self, on: bool) -> None:
        self.claim()
        self._state.switch_preview(on)

    def _stepped(self) -> None:
        """Follow a slider. While playing, update at once, or napari would draw the raw frame first."""
        if playing_axis(self._viewer) is None or self.layer is None or self._updating:
            self._schedule()
        else:
            self._update()

    def _schedule(self) -> None:
        if not (self._closed or self._timer.isActive()):
            self._timer.start(0)

    def _schedule_all(self) -> None:
        for each in self._all:
            if each._viewer is self._viewer:
                each._schedule()

    def _redraw(self) -> None:
        self._drawn = ()
        self._schedule()

    def _restart(self) -> None:
        self._forget()
        self._schedule()

    def _forget(self) -> None:
        self.runner.cancel()
        self._cache.clear()
        self._wanted, self._drawn = None, ()

    def _clear(self, reason: str, banner: str = "") -> None:
        self.runner.cancel()
        self._wanted, self._drawn = None, ()
        self.canvas.remove_layer()
        self.canvas.announce(banner)
        self._watch([])
        self.controls.note.say(reason)

    def _update(self) -> None:
        if self._closed:
            return
        self._updating = True
        try:
            self._notice_deletion()
            self._show()
        finally:
            self._updating = False

    def _notice_deletion(self) -> None:
        if self.canvas.deleted:
            self.canvas.remove_layer()
            if self._shown.request and self._drawn:  # and not along with its source
                self.controls.choose(None)
                if self._shown.previewed:
                    self._state.switch_preview(False)

    def _show(self) -> None:
        (request, layers, previewed), mode = self._shown, self.controls.mode
        playing = playing_axis(self._viewer)
        self.controls.enable(request is not None)
        if not self.active:
            self._cache.clear()
            return self._clear(
                "Another widget has the preview. Use any control here to take it." * self._awake
            )
        if self._state.preview_hidden and self.layer is not None:
            return self.controls.note.say("The preview layer is hidden. " + self._layers_text())
        if self._viewer.dims.ndisplay == 3:
            raw = playing is not None and self._state.subject and self._state.preview_on and not layers
            reason = "The preview needs the 2-D view. " * bool(self._state.subject and (mode or not layers))
            return self._clear(
                reason + self._layers_text(), (_RAW + "the preview needs the 2-D view") * bool(raw)
            )
        if request is None or not (previewed or mode):
            return self._clear(self._layers_text())
        if not request.ready:
            return self._clear(self.waiting, (_RAW + "measuring the noise") * (playing is not None))
        if mode == UNCERTAINTY and (reason := why_no_error(request)):
            return self._clear(reason)
        stack, view = self.stack(request), self.view(request, longest_side(request, layers))
        if view is None or not {*stack} & {*request.sources}:
            if request.region is None:
                return self._clear("The image is out of view.")
            earlier = shown_results(request.subject.layers, self._verb, self._viewer.layers)
            banner = "Outside the region" if {*earlier} - {*layers} else _RAW + "outside the region"
            return self._clear(f"The region ({request.region_text}) is out of view.", banner)
        images = (each for each in self._viewer.layers if isinstance(each, ImageLayer))
        self._watch([each for each in images if PREVIEW not in each.metadata])
        need = Need(view.region, stack, mode == UNCERTAINTY)
        crop = self._cache.find(need)
        self._compute(request, need, crop, playing)
        if crop is None:
            self.controls.note.say(_UPDATING)
            return self.canvas.announce((_RAW + "computing ahead") * (playing is not None))
        self.canvas.announce("")
        self._draw(request, crop, view, stack)
        return self.controls.note.say(
            _UPDATING if crop.sketched else self._description(request, crop, view, stack)
        )

    def _compute(self, request: Request, need: Need, crop: Crop | None, playing: int | None) -> None:
        first = request.subject.layers[0]
        axis = -1 if playing is None else playing - (self._viewer.dims.ndim - first.ndim)
        if axis >= 0:  # a batch of frames is finished even though the slider has moved on
            whole = request.bounds[axis]
            if not self.runner.busy and (
                ahead := self._cache.ahead(need, axis, range(whole.start, whole.stop))
            ):
                self._start(request, ahead, may_sketch=False)
        elif crop is not None and not crop.sketched:
            self.runner.cancel()
        elif not (self.runner.busy and self._wanted and need.met_by(self._wanted)):
            self._start(request, need, may_sketch=crop is None)

    def _start(self, request: Request, need: Need, may_sketch: bool) -> None:
        self._wanted = need
        self.runner.start(
            partial(fetch, request, self._shown.layers, need, may_sketch=may_sketch), self._arrived
        )

    def _arrived(self, crop: Crop) -> None:
        self._cache.add(crop)
        if self._updating:
            self._schedule()
        else:
            self._update()

    def _waited(self, done: int, total: int) -> None:
        if self.controls.note.value in (_UPDATING, COMPILING):
            self.controls.note.say(COMPILING if compiling() else _UPDATING)

    def _failed(self, error: Exception) -> None:
        if self.controls.mode != UNCERTAINTY:
            self._state.switch_preview(False)
        self.controls.choose(None)
        self._schedule()
        notify(error)

    def _draw(self, request: Request, crop: Crop, view: View, stack: list[Any]) -> None:
        """Draw the current slice of a crop, including what lies beyond the canvas's edges."""
        mode, top = self.controls.mode, topmost(crop, stack)
        shown = [axis - (self._viewer.dims.ndim - top.ndim) for axis in self._viewer.dims.displayed]
        region = tuple(crop.region[k] if k in shown else part for k, part in enumerate(view.region))
        region = overlap(region, request.bounds)
        wipe = self._wipe(top, view.region, region) if mode == WIPE else None
        if self._drawn != (drawn := (id(crop), region, stack, wipe, view.cut)) or self.layer is None:
            styles = dict(zip(request.sources, self._shown.layers, strict=False))
            data, keywords = picture(crop.part(region), stack, styles, mode, wipe)
            keywords |= placement(top, [part.start for part in region[: top.ndim]])
            self.canvas.draw(data, keywords, request.subject, view.cut or request.region is not None)
            self.canvas.draw_wipe(wipe)
            self._drawn = drawn

    def _wipe(self, layer: Any, seen: Region, drawn: Region) -> Wipe:
        axis, forward = across(self._viewer, layer)
        share = self.controls.divider.value / 100
        position = seen[axis].start + round(extent(seen)[axis] * (share if forward else 1 - share))
        return Wipe(axis, max(position - drawn[axis].start, 0), forward)

    def _layers_text(self) -> str:
        """Return the caption for when no preview is drawn and the user's layers are seen."""
        state, (request, layers, _) = self._state, self._shown
        if state.finished() or not layers:
            return "" if state.finished() or not state.subject else "Showing the original."
        others = f" and {len(layers) - 1} more" * (len(layers) > 1)
        differs = ", made with other settings" * (request is not state.request())
        return f"Showing “{layers[-1].name}”{others}{differs}."

    def _description(self, request: Request, crop: Crop, view: View, stack: list[Any]) -> str:
        mode, subject = self.controls.mode, request.subject
        text = f"Showing {_WHAT[mode]}"
        if mode == UNCERTAINTY:
            text += f", from 0 (black) to {self.layer.contrast_limits[1]:g} (yellow)"
        if subject.channel_axis is None and subject.image.sizes.get("C", 1) > 1:
            text += f", in {subject.channel_names[view.region[subject.image.axes.index('C')].start]}"
        elif mode in (REMOVED, UNCERTAINTY) and len(subject.layers) > 1:
            text += f", in {subject.channel_names[subject.layers.index(topmost(crop, stack))]}"
        if view.cut:
            return text + ", within the outline. Zoom in or pan for the rest."
        return text + f", for {request.region_text}" * bool(request.region) + "."

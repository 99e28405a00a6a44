"""A layer that shows the result, the original or their difference, for the part that is on the screen."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from magicgui.widgets import CheckBox, Slider
from napari.layers import Image as ImageLayer
from qtpy.QtCore import QTimer

from ..backend.job import Job
from ..backend.threads import Progress
from ..regions import Region
from .base.background import Runner
from .base.controls import Note, button, group, notify, row, tip
from .base.selection import rewire, selecting
from .base.waiting import COMPILING, compiling
from .crops import Crop, Wipe, computed, in_image, read, removed, sketch
from .layers.blending import composite, mixed_with
from .layers.properties import PREVIEW, full_resolution, look, placement
from .layers.subjects import Subject
from .layers.view import View, across, contains, visible

#: The longest side of a preview, by the number of axes that diffuse.
LONGEST = {2: 2048, 3: 512}

_LOOK_EVENTS = ("contrast_limits", "colormap", "gamma", "interpolation2d", "visible", "blending", "opacity")
_UPDATED = ("contrast_limits", "colormap", "gamma", "interpolation2d", "translate")
_MODES = {
    "Original": ("the original", "Switch between before and after."),
    "Removed": (
        "what was removed",
        "Show what was taken away. It should look like noise; if you see structure, lower the strength.",
    ),
    "Wipe": ("before on the left, after on the right", "Show before and after side by side."),
}


class Scene(NamedTuple):
    subject: Subject
    job: Job
    results: tuple[Any, ...] = ()  #: the layers that Apply last gave
    applied: bool = False  #: whether they are the job's result


class Preview:
    """Follows its scene, the camera and the sliders. Only the latest request is finished."""

    def __init__(self, viewer: Any, verb: str) -> None:
        self._viewer, self._verb = viewer, verb
        self.layer: Any = None
        self.runner = Runner(self._failed, self._waited)
        self.scene: Scene | None = None
        self._crop: Crop | None = None
        self._wanted: tuple[Region, set[Any]] | None = None
        self._view: View | None = None
        self._stack: list[Any] = []
        self._watched: list[Any] = []
        self._drawn_for: object = None
        self._awake = self._closed = self._stale = False
        self._make_controls()
        # It gathers the events of one gesture, and acts outside napari's handlers.
        self._timer = QTimer(self.box.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        for event in self._events():
            event.connect(self._schedule)

    def _make_controls(self) -> None:
        self.switch = CheckBox(
            text="Preview", value=True, tooltip=tip("Show the result where you are looking.")
        )
        self._buttons = {
            name: button(name, help, lambda name=name: self._choose(name), checkable=True)  # type: ignore[misc]
            for name, (_, help) in _MODES.items()
        }
        self.original, self.removed, self.wipe = self._buttons.values()
        self.divider = Slider(value=50, max=100, readout=False, tooltip=tip("Move the line across the view."))
        self.note = Note()
        self.box = group(row(self.switch, *self._buttons.values()), self.divider, self.note)
        self.divider.hide()
        self.switch.changed.connect(self._restart)
        self.divider.changed.connect(self._redraw)

    @property
    def settled(self) -> bool:
        """Whether what is shown is up to date."""
        return not (self._timer.isActive() or self.runner.busy)

    @property
    def _mode(self) -> str | None:
        return next((name for name, each in self._buttons.items() if each.native.isChecked()), None)

    @property
    def _results(self) -> tuple[Any, ...]:
        """The layers to compare with, in place of computing."""
        return self.scene.results if self.scene and (self.scene.applied or not self.switch.value) else ()

    def follow(self, scene: Scene | None) -> None:
        """Show another scene, or nothing."""
        self.scene = scene
        self._restart()

    def wake(self, awake: bool) -> None:
        """A hidden widget shows no preview."""
        self._awake = awake
        self._schedule()

    def close(self) -> None:
        for event in self._events():
            event.disconnect(self._schedule)
        self._watch([])
        self.scene, self._closed = None, True
        self._forget()

    def remove_layer(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _events(self) -> list[Any]:
        camera, dims, layers = self._viewer.scene.camera.events, self._viewer.dims.events, self._viewer.layers
        others = self._viewer.canvas.events.size, layers.events.removed, layers.events.reordered
        return [camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay, *others]

    def _watch(self, layers: list[Any]) -> None:
        if layers != self._watched:
            rewire(self._redraw, _LOOK_EVENTS, self._watched, layers)
            rewire(self._restart, ["data"], self._watched, layers)
            self._watched = layers

    def _schedule(self) -> None:
        if not (self._closed or self._timer.isActive()):
            self._timer.start(0)

    def _redraw(self) -> None:
        self._stale = True
        self._schedule()

    def _restart(self) -> None:
        self._forget()
        self._schedule()

    def _choose(self, chosen: str) -> None:
        for name, each in self._buttons.items():
            each.native.setChecked(each.native.isChecked() and name == chosen)
        self._redraw()

    def _forget(self) -> None:
        self.runner.cancel()
        self._crop = self._wanted = None

    def _clear(self, reason: str = "") -> None:
        self._forget()
        self.remove_layer()
        self._watch([])
        self.note.say(reason)

    def _update(self) -> None:
        if self._closed:
            return None
        scene, layers = self.scene, self._viewer.layers
        if scene and self.layer is not None and self.layer not in layers:  # the user deleted it
            self.layer, self.switch.value = None, self.switch.value and bool(self._results)
            self._choose("")
        possible = self.switch.value or bool(self._results)
        for each in self._buttons.values():
            each.enabled = possible
        self.divider.visible = possible and self._mode == "Wipe"
        if not (scene and self._awake and possible) or (self._results and not self._mode):
            return self._clear()
        if self._viewer.dims.ndisplay == 3:
            return self._clear("The preview needs the 2-D view.")
        first = scene.subject.layers[0]
        longest = LONGEST[2 if self._results else min(len(scene.job.layout.spatial), 3)]
        self._view = view = visible(self._viewer, first, full_resolution(first).shape, longest)
        if view is None:
            return self._clear("The image is out of view.")
        self._watch(
            [each for each in layers if isinstance(each, ImageLayer) and PREVIEW not in each.metadata]
        )
        stack, self._stack = self._stack, mixed_with(scene.subject.layers, layers, self._verb)
        if not (
            self._wanted and contains(self._wanted[0], view.region) and self._wanted[1] >= set(self._stack)
        ):
            self._request(scene, view.region)
        elif self.runner.busy:
            pass
        elif self._stale or self._mode == "Wipe" or stack != self._stack:
            self._draw()
        else:
            self._describe()

    def _request(self, scene: Scene, region: Region) -> None:
        stack, results, subject = self._stack, self._results, scene.subject

        def crop(job: Job, progress: Progress) -> Crop:
            after = read(results, region) if results else computed(subject, job, region, progress)
            before = dict(zip(stack, read(stack, region), strict=True))
            return Crop(region, before, dict(zip(subject.layers, after, strict=True)))

        def refine(sketched: Crop) -> None:
            self.runner.start(partial(crop, scene.job), self._arrived)
            self._arrived(sketched)

        self._wanted = region, set(stack)
        self.note.say("Updating…")
        if not results and (quick := sketch(scene.job, in_image(subject, region))):
            self.runner.start(partial(crop, quick), refine)
        else:
            self.runner.start(partial(crop, scene.job), self._arrived)

    def _waited(self, done: int, total: int) -> None:
        self.note.say(COMPILING if compiling() else "Updating…")

    def _arrived(self, crop: Crop) -> None:
        self._crop = crop
        self._draw()

    def _failed(self, error: Exception) -> None:
        self.switch.value = False
        self._choose("")
        notify(error)

    def _describe(self) -> None:
        if self.runner.busy or not (self.scene and self._view):
            return
        what = _MODES[self._mode][0] if self._mode else "the result"
        if self._mode == "Removed" and len(self.scene.subject.layers) > 1:
            what += f" from {self._top.name}"
        self.note.say(f"Showing {what}{' in the middle of the view; zoom in' * self._view.cut}.")

    @property
    def _top(self) -> Any:
        """The topmost of the subject's layers that is on show."""
        assert self.scene
        return next(layer for layer in reversed(self._stack) if layer in self.scene.subject.layers)

    def _wipe(self, region: Region) -> Wipe:
        assert self._view
        axis, forward = across(self._viewer, self._top)
        seen, share = self._view.region[axis], self.divider.value / 100
        position = seen.start + round((seen.stop - seen.start) * (share if forward else 1 - share))
        width = math.ceil(2 * (seen.stop - seen.start) / max(self._viewer.canvas.size))
        return Wipe(axis, max(position - region[axis].start, 0), forward, width)

    def _picture(self, scene: Scene, crop: Crop) -> tuple[np.ndarray, dict[str, Any]]:
        """Channels that mix on the screen are mixed here too, so that the preview hides none of them."""
        top, mode = self._top, self._mode
        styled = dict(zip(scene.subject.layers, self._results, strict=False))
        keywords = look(styled.get(top, top))
        if mode == "Removed":
            data, grey = removed(crop.before[top], crop.after[top], top.rgb)
            return data, keywords | grey
        wipe = self._wipe(crop.region) if mode == "Wipe" else None
        parts = []
        for layer in self._stack:
            before, after = crop.before[layer], crop.after.get(layer)
            values = (
                before
                if after is None or mode == "Original"
                else wipe.joined(before, after)
                if wipe
                else after
            )
            parts.append((styled.get(layer, layer), values))
        data = parts[0][1]
        if len(parts) > 1:
            data = composite(parts)
            keywords |= {"rgb": True, "colormap": "gray", "gamma": 1.0, "contrast_limits": (0, 255)}
        if wipe:
            wipe.draw(data, keywords["contrast_limits"][1])
        return data, keywords

    def _draw(self) -> None:
        if not (self.scene and self._crop and set(self._stack) <= set(self._crop.before)):
            return
        subject, self._stale = self.scene.subject, False
        data, keywords = self._picture(self.scene, self._crop)
        keywords |= {"blending": "translucent", "opacity": 1.0, "name": f"{subject.name} preview"}
        keywords |= placement(self._top, [part.start for part in self._crop.region[: self._top.ndim]])
        if self._drawn_for != (subject, keywords["rgb"]):
            self.remove_layer()
        if self.layer is None:
            self._drawn_for = subject, keywords["rgb"]
            self._add(ImageLayer(data, metadata={PREVIEW: True}, **keywords))
        else:
            self.layer.data = data
            for name in _UPDATED:
                if not np.array_equal(getattr(self.layer, name), keywords[name]):
                    setattr(self.layer, name, keywords[name])
        self._describe()

    def _add(self, layer: Any) -> None:
        """Over the images and under the annotations. The layer controls remain those of the user's layer."""
        layers = self._viewer.layers
        top = max(k for k, each in enumerate(layers) if isinstance(each, ImageLayer))
        with selecting(self._viewer, list(layers.selection)):
            layers.insert(top + 1, layer)
        self.layer = layer

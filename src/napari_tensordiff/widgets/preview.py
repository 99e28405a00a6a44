"""A layer that shows the result for the part of the image that is on the screen."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image as ImageLayer
from qtpy.QtCore import QTimer

from ..backend.job import Job
from ..backend.threads import Progress, compute
from ..io.regions import Region, within
from .background import Runner
from .controls import Note, button, group, notify, row, tip
from .layers import PREVIEW, look, placement
from .source import rewire
from .view import contains, visible, with_coupled

#: The longest side of a preview, by the number of axes that diffuse.
LONGEST = {2: 2048, 3: 512}

_DRAWING_EVENTS = ("contrast_limits", "colormap", "gamma", "interpolation2d", "translate")


class Subject(NamedTuple):
    layer: Any
    pixels: Any
    job: Job


class Crop(NamedTuple):
    region: Region
    before: np.ndarray
    after: np.ndarray


def crop(job: Job, pixels: Any, region: Region, progress: Progress | None = None) -> Crop:
    """The image and the full result in a region."""
    wide = with_coupled(region, job.layout)
    after = compute(job, pixels, wide, progress=progress)[within(region, wide)]
    return Crop(region, np.asarray(pixels[region]), after)


def removed(shown: Crop, rgb: bool) -> tuple[np.ndarray, dict[str, Any]]:
    """Before minus after, and the look that makes zero mid-grey."""
    with np.errstate(invalid="ignore"):
        difference = np.nan_to_num(np.subtract(shown.before, shown.after, dtype="f4"), posinf=0, neginf=0)
    limit = 3 * float(difference.std(dtype=float)) or 1.0
    if not rgb:
        return difference, {"colormap": "gray", "gamma": 1.0, "contrast_limits": (-limit, limit)}
    picture = np.clip(128 + difference / limit * 127, 0, 255).astype(np.uint8)
    picture[..., 3:] = 255
    return picture, {"gamma": 1.0, "contrast_limits": (0, 255)}


class Preview:
    """Follows its subject, the camera and the sliders. Only the latest request is finished."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layer: Any = None
        self.runner = Runner(self._failed)
        self._subject: Subject | None = None
        self._crop: Crop | None = None
        self._wanted: Region | None = None
        self._awake = self._cut = self._closed = False
        self.switch = CheckBox(
            text="Preview", value=True, tooltip=tip("Show the result where you are looking.")
        )
        self.original = button(
            "Original", "Switch between before and after.", self._show_original, checkable=True
        )
        self.removed = button(
            "Removed",
            "Show what was taken away. It should look like noise; if you see structure, lower the strength.",
            self._show_removed,
            checkable=True,
        )
        self.note = Note()
        self.box = group(row(self.switch, self.original, self.removed), self.note)
        # It gathers the events of one gesture, and acts outside napari's handlers.
        self._timer = QTimer(self.box.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        self.switch.changed.connect(self._schedule)
        for event in self._events():
            event.connect(self._schedule)

    @property
    def settled(self) -> bool:
        """Whether what is shown is up to date."""
        return not (self._timer.isActive() or self.runner.busy)

    def follow(self, subject: Subject | None) -> None:
        """Preview another job, or nothing."""
        rewire(self._draw, _DRAWING_EVENTS, self._subject and self._subject.layer, subject and subject.layer)
        self._subject = subject
        self._forget()
        self._schedule()

    def wake(self, awake: bool) -> None:
        """A hidden widget shows no preview."""
        self._awake = awake
        self._schedule()

    def close(self) -> None:
        for event in self._events():
            event.disconnect(self._schedule)
        rewire(self._draw, _DRAWING_EVENTS, self._subject and self._subject.layer, None)
        self._subject, self._closed = None, True
        self._forget()

    def remove_layer(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _events(self) -> list[Any]:
        camera, dims = self._viewer.scene.camera.events, self._viewer.dims.events
        others = self._viewer.canvas.events.size, self._viewer.layers.events.removed
        return [camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay, *others]

    def _schedule(self) -> None:
        if not (self._closed or self._timer.isActive()):
            self._timer.start(0)

    def _forget(self) -> None:
        self.runner.cancel()
        self._crop = self._wanted = None

    def _clear(self, reason: str = "") -> None:
        self._forget()
        self.remove_layer()
        self.note.say(reason)

    def _update(self) -> None:
        if self._closed:
            return None
        if self._subject and self.layer is not None and self.layer not in self._viewer.layers:  # deleted
            self.switch.value = False
        self.original.enabled = self.removed.enabled = self.switch.value
        if not (self._subject and self._awake and self.switch.value):
            return self._clear()
        if self._viewer.dims.ndisplay == 3:
            return self._clear("The preview needs the 2-D view.")
        layer, pixels, job = self._subject
        view = visible(self._viewer, layer, job.layout.shape, LONGEST[len(job.layout.spatial)])
        if view is None:
            return self._clear("The image is out of view.")
        self._cut = view.cut
        if not (self._wanted and contains(self._wanted, view.region)):
            self._wanted = view.region
            self.note.say("Updating…")
            self.runner.start(partial(crop, job, pixels, view.region), self._arrived)
        elif not self.runner.busy:
            self._describe()

    def _arrived(self, result: Crop) -> None:
        self._crop = result
        self._draw()

    def _failed(self, error: Exception) -> None:
        self.switch.value = False
        notify(error)

    def _show_original(self) -> None:
        self.removed.native.setChecked(False)
        self._draw()

    def _show_removed(self) -> None:
        self.original.native.setChecked(False)
        self._draw()

    def _describe(self) -> None:
        what = "the original" if self.original.native.isChecked() else "the result"
        what = "what was removed" if self.removed.native.isChecked() else what
        self.note.say(f"Showing {what}{' in the middle of the view; zoom in' * self._cut}.")

    def _draw(self) -> None:
        if not (self._subject and self._crop):
            return
        source, data = self._subject.layer, self._crop.after
        keywords: dict[str, Any] = look(source) | {
            "blending": "translucent",
            "opacity": 1.0,
            "name": f"{source.name} preview",
        }
        if self.original.native.isChecked():
            data = self._crop.before
        elif self.removed.native.isChecked():
            data, grey = removed(self._crop, source.rgb)
            keywords |= grey
        keywords |= placement(source, [part.start for part in self._crop.region[: source.ndim]])
        if self.layer is None:
            self._add(ImageLayer(data, metadata={PREVIEW: True}, **keywords))
        else:
            self.layer.data = data
            for name in _DRAWING_EVENTS:
                if not np.array_equal(getattr(self.layer, name), keywords[name]):
                    setattr(self.layer, name, keywords[name])
        self._describe()

    def _add(self, layer: Any) -> None:
        """The selection stays, so that the layer controls remain those of the user's layer."""
        selection = self._viewer.layers.selection
        selected = set(selection)
        self.layer = self._viewer.add_layer(layer)
        selection.clear()
        selection.update(selected)

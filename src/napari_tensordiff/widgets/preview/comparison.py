"""A window with the visible crop under several methods or strengths. A click adopts one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image as ImageLayer
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QDialog, QGridLayout, QSizePolicy, QToolButton, QVBoxLayout, QWidget

from ...backend.threads import Progress
from ...regions import Region, extent
from ..base.background import Runner
from ..base.controls import Caption, choice, error_line, labelled, row
from ..layers.blending import composite
from ..layers.images import known
from ..layers.properties import PREVIEW, full_resolution
from ..layers.view import across
from ..state.choices import method_title
from ..state.request import Request
from ..state.state import State
from .crops import Crop, Need, fetch, longest_side
from .pictures import topmost
from .preview import Preview

METHODS, STRENGTHS = ("auto", "tensor-tv", "beltrami", "trace"), (0.5, 1.0, 1.5, 2.5)
_BY_METHOD, _BY_STRENGTH, _NO_REFERENCE = "Methods", "Strengths", "None"
_CLICK = "Click a picture to adopt its settings."
#: A panel shows at most this many pixels a side, and follows the view after this pause.
_LONGEST, _DELAY_MS = 384, 250


class _Sample(NamedTuple):
    crop: Crop
    scores: tuple[float, float] | None  #: the PSNR of the original and of the result


def psnr(values: np.ndarray, reference: np.ndarray) -> float:
    """Return the PSNR in dB over pixels that are finite in both, with the reference's range as peak."""
    both = np.isfinite(values) & np.isfinite(reference)
    truth = reference[both].astype(float)
    if not (truth.size and np.ptp(truth)):
        return math.nan
    error = np.mean((values[both] - truth) ** 2)
    return 10 * math.log10(np.ptp(truth) ** 2 / error) if error else math.inf


class _PictureButton(QToolButton):
    """A picture that fills the button, with square pixels, above its caption."""

    def __init__(self) -> None:
        super().__init__()
        self.picture: QImage | None = None
        self.aspect = 1.0  #: the height of a pixel over its width
        self.setCheckable(True)
        self.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setStyleSheet("QToolButton { border: 3px solid transparent } :checked { border-color: #3d8bff }")

    def show_picture(self, rgb: np.ndarray | None, aspect: float = 1.0) -> None:
        self.picture, self.aspect = None, aspect
        if rgb is not None:
            height, width = rgb.shape[:2]
            self.picture = QImage(rgb.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888).copy()
        self.resizeEvent(None)

    def resizeEvent(self, event: Any) -> None:
        if self.picture is None:
            return self.setIcon(QIcon())
        size = QSize(1000 * self.picture.width(), max(round(1000 * self.picture.height() * self.aspect), 1))
        size.scale(self.width() - 12, self.height() - 34, Qt.AspectRatioMode.KeepAspectRatio)
        pixmap: Any = QPixmap.fromImage(self.picture.scaled(size * self.devicePixelRatioF()))
        pixmap.setDevicePixelRatio(self.devicePixelRatioF())
        self.setIconSize(size)
        return self.setIcon(QIcon(pixmap))


class Comparison:
    """The Compare window. While open, it follows the state, the camera and the sliders."""

    def __init__(
        self,
        viewer: Any,
        state: State,
        preview: Preview,
        adopt: Callable[..., None],
        parent: QWidget,
        methods: bool,
    ) -> None:
        """`adopt` takes fields of the choices. Without `methods` it offers strengths alone."""
        self._viewer, self._state, self._preview, self._adopt = viewer, state, preview, adopt
        self.runner = Runner(self._failed)
        self._variants: list[dict[str, Any]] = []
        self._computed_for: object = None
        self._at = 0
        self.kind = choice(
            "Compare", "What differs between the pictures.", [_BY_METHOD] * methods + [_BY_STRENGTH]
        )
        self.reference = choice(
            "Reference", "A clean layer of the same shape. Each picture then gets its PSNR.", self._references
        )
        self.note, self.panels = Caption(), [_PictureButton() for _ in METHODS]
        self._header = row(labelled(self.kind), labelled(self.reference))
        self.window = QDialog(parent)
        self.window.setWindowTitle("Compare")
        self.window.resize(640, 660)
        layout, grid = QVBoxLayout(self.window), QGridLayout()
        layout.addWidget(self._header.native)
        layout.addLayout(grid, 1)
        layout.addWidget(self.note.native)
        for k, panel in enumerate(self.panels):
            grid.addWidget(panel, k // 2, k % 2)
            panel.clicked.connect(partial(self._clicked, k))
        self._timer = QTimer(self.window)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        self.window.finished.connect(self._stop)
        for signal in self.kind.changed, self.reference.changed, state.changed:
            signal.connect(self._schedule, max_args=0)
        for event in self._events():
            event.connect(self._schedule)

    @property
    def settled(self) -> bool:
        return not (self._timer.isActive() or self.runner.busy)

    def open(self) -> None:
        self._state.request()  # it says what is wrong
        self.window.show()
        self.window.raise_()
        self._update()

    def close(self) -> None:
        self._stop()
        self._state.changed.disconnect(self._schedule)
        for event in self._events():
            event.disconnect(self._schedule)

    def _events(self) -> list[Any]:
        camera, dims = self._viewer.scene.camera.events, self._viewer.dims.events
        return [camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay]

    def _stop(self) -> None:
        self.runner.cancel()
        self._computed_for = None

    def _schedule(self) -> None:
        if self.window.isVisible():
            self._timer.start(_DELAY_MS)

    def _references(self, _: object) -> list[tuple[str, Any]]:
        sources = self._state.subject.layers if self._state.subject else ()
        fitting = [
            (layer.name, layer.name)
            for layer in (self._viewer.layers if sources else ())
            if isinstance(layer, ImageLayer)
            and not (layer in sources or PREVIEW in layer.metadata)
            and full_resolution(layer).shape == full_resolution(sources[0]).shape
        ]
        return [(_NO_REFERENCE, ""), *fitting]

    def _clicked(self, index: int) -> None:
        if self._variants:
            self._adopt(**self._variants[index])
        self._mark_adopted()

    def _mark_adopted(self) -> None:
        for k, panel in enumerate(self.panels):
            variant = self._variants[k] if self._variants else {}
            panel.setChecked(
                any(getattr(self._state.choices, name) == value for name, value in variant.items())
            )

    def _update(self) -> None:
        state = self._state
        with self.reference.changed.blocked():
            self.reference.reset_choices()
        by_method = self.kind.value == _BY_METHOD
        self._variants = (
            [{"method": m} for m in METHODS] if by_method else [{"strength": s} for s in STRENGTHS]
        )
        self._mark_adopted()
        own = state.request() if state.subject and not state.finished() else None
        view = None
        if own and own.ready and self._viewer.dims.ndisplay == 2:
            view = self._preview.view(own, min(longest_side(own), _LONGEST))
        if own is None or view is None or not {*(stack := self._preview.stack(own))} & {*own.sources}:
            self._stop()
            self._blank("")
            return self.note.say("Bring an image that is to be denoised into the 2-D view.")
        requests = [state.request(**variant) for variant in self._variants]
        reference = self._viewer.layers[self.reference.value] if self.reference.value else None
        key = (
            [(r.calibration, r.choices, r.edited) for r in requests],
            view.region,
            stack,
            reference and known(reference),
        )
        if key != self._computed_for:
            self._computed_for = key
            self._blank(": working…")
            self.note.say(_CLICK)
            self._start(requests, Need(view.region, stack), reference, 0)
        return None

    def _title(self, index: int) -> str:
        variant = self._variants[index]
        return method_title(variant["method"]) if "method" in variant else f"Strength {variant['strength']:g}"

    def _blank(self, text: str) -> None:
        for k, panel in enumerate(self.panels):
            panel.setText(self._title(k) + text)
            panel.show_picture(None)

    def _start(self, requests: Sequence[Request], need: Need, reference: Any, index: int) -> None:
        def sample(progress: Progress) -> _Sample:
            crop = fetch(requests[index], (), need, progress).part(need.region)
            if reference is None:
                return _Sample(crop, None)
            truth, top = np.asarray(full_resolution(reference)[need.region]), topmost(crop, need.stack)
            return _Sample(crop, (psnr(crop.before[top], truth), psnr(crop.after[top], truth)))

        self._at = index
        self._next = partial(self._start, requests, need, reference, index + 1)
        self.runner.start(sample, partial(self._arrived, need))

    def _arrived(self, need: Need, sample: _Sample) -> None:
        panel, crop = self.panels[self._at], sample.crop
        parts = [(layer, crop.after.get(layer, crop.before[layer])) for layer in need.stack]
        panel.show_picture(*self._as_on_screen(parts, need.region))
        panel.setText(self._title(self._at) + (f": {sample.scores[1]:.2f} dB" if sample.scores else ""))
        if sample.scores:
            self.note.say(
                f"{_CLICK} PSNR is for this crop of “{topmost(crop, need.stack).name}”, "
                f"with the reference's range in it as the peak. The original has {sample.scores[0]:.2f} dB."
            )
        self._go_on()

    def _failed(self, error: Exception) -> None:
        self.panels[self._at].setText(f"{self._title(self._at)}: failed")
        self.note.say(error_line(error))
        self._go_on()

    def _go_on(self) -> None:
        if self._at + 1 < len(self.panels):
            self._next()

    def _as_on_screen(
        self, parts: Sequence[tuple[Any, np.ndarray]], region: Region
    ) -> tuple[np.ndarray, float]:
        """RGB bytes with the screen's rows and columns, and the height of a pixel over its width."""
        layer, values = parts[-1]
        if layer.rgb:
            low, high = layer.contrast_limits
            shades = np.clip((np.nan_to_num(values[..., :3].astype("f4")) - low) / (high - low), 0, 1)
            rgb = (255 * shades**layer.gamma + 0.5).astype(np.uint8)
        else:
            rgb = composite(parts)
        columns, forward = across(self._viewer, layer)
        shown = [axis - (self._viewer.dims.ndim - layer.ndim) for axis in self._viewer.dims.displayed]
        rows, sizes = next(axis for axis in shown if axis != columns), extent(region)
        plane = np.moveaxis(rgb, (rows, columns), (0, 1)).reshape(sizes[rows], sizes[columns], 3)
        plane = plane[:: 1 if layer.scale[rows] > 0 else -1, :: 1 if forward else -1]
        return np.ascontiguousarray(plane), abs(float(layer.scale[rows] / layer.scale[columns]))

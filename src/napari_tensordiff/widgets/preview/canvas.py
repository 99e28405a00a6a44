"""What the preview puts on the canvas: its layer, an outline, the wipe's line and a banner."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from napari.components.overlays import TextOverlay
from napari.layers import Image as ImageLayer
from vispy.scene.visuals import Line

from ..base.selection import selecting
from ..layers.properties import PREVIEW, above_images
from .pictures import Wipe

_UPDATED = ("contrast_limits", "colormap", "gamma", "interpolation2d", "translate", "visible")
_COLOUR, _BANNER = "#ffd23f", "tensordiff"


def playing_axis(viewer: Any) -> int | None:
    """Return the world axis along which napari is playing, or None. napari has no public API for it."""
    with suppress(AttributeError):
        sliders = viewer.window._qt_viewer.dims
        if sliders.is_playing:
            return sliders._animation_thread.axis
    return None


class Canvas:
    def __init__(self, viewer: Any, toggled: Callable[[bool], None]) -> None:
        """`toggled` is told whether the user has hidden the layer."""
        self._viewer, self._toggled = viewer, toggled
        self.layer: Any = None
        self._drawn_for: object = None
        self._line: Any = None
        self.banner = ""

    @property
    def deleted(self) -> bool:
        """Whether the user has deleted the layer."""
        return self.layer is not None and self.layer not in self._viewer.layers

    def draw(self, data: np.ndarray, keywords: dict[str, Any], subject: Any, outlined: bool) -> None:
        """Add or update the preview layer, above images and below annotations, keeping the selection."""
        layers = self._viewer.layers
        keywords = keywords | {"blending": "translucent", "opacity": 1.0, "visible": True}
        covered = self.layer in layers and above_images(layers, [self.layer]) > layers.index(self.layer) + 1
        if self._drawn_for != (subject, keywords["rgb"]) or covered:
            self.remove_layer()
        if self.layer is None:
            self._drawn_for = subject, keywords["rgb"]
            layer = ImageLayer(data, name=f"{subject.name} preview", metadata={PREVIEW: True}, **keywords)
            layer.bounding_box.update({"points": False, "line_color": _COLOUR, "line_thickness": 1.5})
            with selecting(self._viewer, list(layers.selection)):
                layers.insert(above_images(layers, subject.layers), layer)
            layer.events.visible.connect(self._eye_clicked)
            self.layer = layer
        else:
            self.layer.data = data
            with self.layer.events.visible.blocker(self._eye_clicked):
                for name in _UPDATED:
                    if not np.array_equal(getattr(self.layer, name), keywords[name]):
                        setattr(self.layer, name, keywords[name])
        self.layer.bounding_box.visible = outlined

    def draw_wipe(self, wipe: Wipe | None) -> None:
        """Draw the wipe's line between two image pixels, two screen pixels wide at any zoom."""
        if wipe and self._line is None:
            with suppress(AttributeError):  # napari has no public way to draw a line that is not a layer
                node = self._viewer.window._qt_viewer.canvas.layer_to_visual[self.layer].node
                self._line = Line(color=_COLOUR, width=2, method="gl", parent=node)
                self._line.set_gl_state(depth_test=False)
                self._line.order = 1
        if self._line is not None:
            self._line.visible = wipe is not None
        if self._line is not None and wipe:
            shown = [
                axis - (self._viewer.dims.ndim - self.layer.ndim) for axis in self._viewer.dims.displayed
            ]
            ends = [(wipe.position,) * 2 if k == wipe.axis else (0, self.layer.data.shape[k]) for k in shown]
            self._line.set_data(np.array(ends[::-1], np.float32).T)

    def announce(self, text: str) -> None:
        """Show a banner on the canvas, in an overlay of our own. An empty text hides it."""
        if text == self.banner:
            return
        overlays, self.banner = self._viewer.canvas.overlays, text
        if _BANNER not in overlays:
            overlays[_BANNER] = TextOverlay(
                position="top_center", color=_COLOUR, box_color="black", font_size=12
            )
        overlays[_BANNER].update({"text": text, "visible": bool(text)})

    def remove_layer(self) -> None:
        layer, self.layer, self._line = self.layer, None, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _eye_clicked(self) -> None:
        if self.layer is not None:
            self._toggled(not self.layer.visible)

"""The annotation layer in which the user draws lines and areas for plots and regions."""

from typing import Any

import numpy as np
from napari.layers import Labels, Points, Shapes
from psygnal import Signal

from ..layers.drawings import KINDS, Area, Line, figure
from ..layers.view import displayed_axes

_EVENTS = {
    Shapes: ("data", "highlight"),
    Points: ("data", "highlight"),
    Labels: ("paint", "selected_label", "data"),
}
_COLOUR = "#ffd23f"


class Annotation:
    """Follows the Shapes, Points or Labels layer that was selected last."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layer: Any = None
        for event in self._events():
            event.connect(self._follow)
        self._follow()

    def figure(self, image_layer: Any) -> Line | Area | None:
        """What is drawn, in the pixels of an image layer."""
        drawn = self.layer is not None and self._viewer.dims.ndisplay == 2
        return figure(self._viewer, self.layer, image_layer) if drawn else None

    def start(self, image_layer: Any, mode: str) -> None:
        """Put the mouse into one of napari's modes of drawing, such as "add_line"."""
        viewer = self._viewer
        if viewer.dims.ndisplay != 2:
            raise ValueError("Drawing needs the 2-D view.")
        if not isinstance(self.layer, Shapes):
            # With two axes, a shape stays in view in every slice.
            ndim = image_layer.ndim - min(displayed_axes(viewer, image_layer) or (0,))
            longest = max(image_layer.level_shapes[0][: image_layer.ndim][-ndim:])
            self._set(
                viewer.add_shapes(
                    name="drawing",
                    ndim=ndim,
                    scale=np.abs(image_layer.scale[-ndim:]),
                    units=image_layer.units[-ndim:],
                    axis_labels=image_layer.axis_labels[-ndim:],
                    edge_color=_COLOUR,
                    face_color="transparent",
                    edge_width=min(max(longest / 300, 0.3), 4),
                )
            )
        viewer.layers.selection.active = self.layer
        self.layer.visible, self.layer.mode = True, mode

    def close(self) -> None:
        for event in self._events():
            event.disconnect(self._follow)
        self._listen_to(None)

    def _events(self) -> list[Any]:
        return [self._viewer.layers.selection.events.changed, self._viewer.layers.events.removed]

    def _follow(self) -> None:
        layers = self._viewer.layers
        drawings = [layer for layer in layers if isinstance(layer, KINDS)]
        selected = [layer for layer in drawings if layer in layers.selection]
        kept = [self.layer] * (self.layer in drawings)
        self._set(next(iter(selected[::-1] or kept or drawings[::-1]), None))

    def _set(self, layer: Any) -> None:
        if layer is not self.layer:
            self._listen_to(layer)
            self.changed.emit()

    def _listen_to(self, layer: Any) -> None:
        for each, action in (self.layer, "disconnect"), (layer, "connect"):
            for name in next((names for kind, names in _EVENTS.items() if isinstance(each, kind)), ()):
                getattr(getattr(each.events, name), action)(self._drawn)
        self.layer = layer

    def _drawn(self) -> None:
        self.changed.emit()

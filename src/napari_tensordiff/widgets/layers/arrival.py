"""Adjustments of the viewer to the reader's layers: displayed axes, and contrast for each channel."""

from typing import Any
from weakref import WeakKeyDictionary, ref

from .display import RANGE
from .images import KNOWN, Known


class _Adjuster:
    """Adjusts one viewer to the layers that this plugin has made."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = ref(viewer)
        self._turned = False  # whether the displayed axes are this plugin's choice
        self._channels: WeakKeyDictionary[Any, tuple[int, list[float]]] = WeakKeyDictionary()
        viewer.layers.events.inserted.connect(self._inserted, position="last")
        viewer.dims.events.point.connect(self._follow_channels)

    def _inserted(self, event: Any) -> None:
        layer = event.value
        if not isinstance(found := layer.metadata.get(KNOWN), Known):
            return
        if span := layer.metadata.pop(RANGE, None):  # napari ends the slider at the given limits
            low, high = layer.contrast_limits
            layer.contrast_limits_range = min(span[0], low), max(span[1], high)
        if not found.history:
            self._face(layer, found.image.axes[: layer.ndim], found.image.sizes)
        self._follow_channels()

    def _face(self, layer: Any, axes: str, sizes: dict[str, int]) -> None:
        """Show an XZ or YZ scan as a plane, where napari would show one line of it."""
        viewer: Any = self._viewer()
        long = [letter for letter in axes if letter in "ZYX" and sizes[letter] > 1]
        upright, dims = len(long) == 2 and "Z" in long, viewer.dims
        if upright:
            shown = [axes.index(letter) + dims.ndim - layer.ndim for letter in long]
            dims.order = (*(k for k in range(dims.ndim) if k not in shown), *shown)
        elif self._turned:
            dims.order = tuple(range(dims.ndim))
        if upright or self._turned:
            viewer.reset_view()
        self._turned = upright

    def _follow_channels(self) -> None:
        """Give each channel on a slider its own contrast limits, and remember those that the user sets."""
        viewer: Any = self._viewer()
        for layer in viewer.layers:
            found = layer.metadata.get(KNOWN)
            if not (isinstance(found, Known) and found.contrasts and "C" in found.image.axes):
                continue
            axis = found.image.axes.index("C") + viewer.dims.ndim - layer.ndim
            if axis not in viewer.dims.not_displayed or layer.auto_contrast:
                continue
            index, (before, limits) = round(viewer.dims.point[axis]), self._channels.get(layer, (None, None))
            if index == before:
                continue
            if before is not None and limits != list(layer.contrast_limits):
                found.contrasts.keep(before, layer.contrast_limits, layer.contrast_limits_range)
            if contrast := found.contrasts[index]:
                layer.contrast_limits = contrast.limits
                layer.contrast_limits_range = contrast.span
            self._channels[layer] = index, list(layer.contrast_limits)


_ADJUSTERS: dict[int, _Adjuster] = {}


def prepare_viewer(viewer: Any) -> None:
    """Prepare a viewer for the reader's layers. A second call changes nothing."""
    adjuster = _ADJUSTERS.get(id(viewer))
    if adjuster is None or adjuster._viewer() is not viewer:
        _ADJUSTERS[id(viewer)] = _Adjuster(viewer)

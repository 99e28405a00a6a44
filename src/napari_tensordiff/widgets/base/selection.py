"""Which layers to work on: those that are selected in the layer list."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

from napari.layers import Image as ImageLayer
from psygnal import Signal

from ..layers.properties import PREVIEW
from ..layers.results import source_of
from .controls import choice

_rearranging = False


@contextmanager
def selecting(viewer: Any, layers: Sequence[Any]) -> Iterator[None]:
    """Let the body add layers without the widgets following the selection, then select `layers`."""
    global _rearranging
    selection, _rearranging = viewer.layers.selection, True
    try:
        yield
        selection.clear()
        selection.update(layers)
    finally:
        _rearranging = False
    selection.events.changed(added=set(), removed=set())


class LayerChoice:
    """The selected layers of one kind, with a list that shows the first. Other selections change nothing.

    A result of `verb` stands for its source, so that Apply does not move a widget on to its own result,
    unless the result is picked from the list.
    """

    changed = Signal()
    result_clicked = Signal(object)  #: with the result layer that the user has selected

    def __init__(self, viewer: Any, label: str, help: str, kind: type, verb: str = "") -> None:
        self._viewer, self._verb = viewer, verb
        self._kind: type[Any] = kind
        self._picked_results: WeakSet[Any] = WeakSet()
        self.layers: list[Any] = []  #: from the bottom up
        self.box = choice(label, help, lambda _: [layer.name for layer in self.candidates()])
        self.box.changed.connect(self._picked)
        self._follow()
        for event in self._events():
            event.connect(self._follow)

    @property
    def layer(self) -> Any:
        """The topmost chosen layer, or None."""
        return self.layers[-1] if self.layers else None

    def meant(self, layer: Any) -> Any:
        """Return the layer to work on when this one is selected: for a result, its source."""
        source = None if layer in self._picked_results else source_of(layer, self._verb)
        return source if source is not None and source in self._viewer.layers else layer

    def select(self, layers: Sequence[Any]) -> None:
        with selecting(self._viewer, layers):
            self._picked_results = WeakSet(layers)

    def close(self) -> None:
        for event in self._events():
            event.disconnect(self._follow)

    def candidates(self) -> list[Any]:
        layers = self._viewer.layers
        return [each for each in layers if isinstance(each, self._kind) and PREVIEW not in each.metadata]

    def _events(self) -> list[Any]:
        layers = self._viewer.layers
        return [layers.events.removed, layers.events.renamed, layers.selection.events.changed]

    def _follow(self, event: Any = None) -> None:
        if _rearranging:
            return
        candidates, before = self.candidates(), self.layers

        meant = self.meant
        choices = (
            [meant(layer) for layer in self._viewer.layers.selection],
            before,
            map(meant, candidates[-1:]),
        )
        found = ([layer for layer in candidates if layer in wanted] for wanted in map(set, choices))
        self.layers = next(filter(None, found), [])
        with self.box.changed.blocked():
            self.box.reset_choices()
            if self.layers:
                self.box.value = self.layer.name
        if self.layers != before:
            self.changed.emit()
        if len(added := getattr(event, "added", ())) == 1 and meant(*added) not in added:
            self.result_clicked.emit(*added)

    def _picked(self, name: str | None) -> None:
        if name in self._viewer.layers:
            self.select([self._viewer.layers[name]])


def rewire(
    callback: Callable[..., None], events: Sequence[str], before: Sequence[Any], after: Sequence[Any]
) -> None:
    """Move a callback from the events of some layers to those of others."""
    for name in events:
        for layer in before:
            getattr(layer.events, name).disconnect(callback)
        for layer in after:
            getattr(layer.events, name).connect(callback)


class Visibility:
    """Signals when a layer other than a preview is added, removed, moved, renamed, toggled or changed."""

    changed = Signal(object)  #: with napari's event

    def __init__(self, viewer: Any) -> None:
        self._layers = viewer.layers
        self._watched: list[Any] = []
        for event in self._events():
            event.connect(self._happened, position="last")
        self._watch(list(self._layers))

    def close(self) -> None:
        for event in self._events():
            event.disconnect(self._happened)
        self._watch([])

    def _events(self) -> list[Any]:
        events = self._layers.events
        return [events.inserted, events.removed, events.reordered, events.renamed]

    def _watch(self, layers: list[Any]) -> None:
        layers = [each for each in layers if isinstance(each, ImageLayer) and PREVIEW not in each.metadata]
        if layers != self._watched:
            rewire(self._happened, ["visible", "data"], self._watched, layers)
            self._watched = layers

    def _happened(self, event: Any) -> None:
        self._watch(list(self._layers))
        if not (_rearranging or PREVIEW in getattr(getattr(event, "value", None), "metadata", ())):
            self.changed.emit(event)

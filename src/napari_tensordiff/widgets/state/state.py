"""The one owner of a Denoise widget's state.

Controls change it and are then filled from it; they hold nothing themselves. `State.shown` says which result
is on the screen. The preview draws that one, and Save as, the scripts, the check and the plot all take it.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from psygnal import Signal

from ...calibration.recipe import FORMAT, Recipe
from ...calibration.setting import Setting
from ..base.source import Source
from ..layers.images import known
from ..layers.results import provenance_of, results_of, shown_results, source_of
from ..layers.subjects import Subject
from .calibration import Calibration
from .choices import Choices, spans_of
from .request import Request

#: So many measurements of each image are kept, so that going back loses neither time nor edits.
_KEPT = 8


class Shown(NamedTuple):
    """The result that is on the screen for one subject. With no request and no layers there is none."""

    request: Request | None = None  #: None also where no recipe gives the layers
    layers: tuple[Any, ...] = ()  #: that hold the result, if it is computed
    previewed: bool = False  #: whether the preview has to draw it, because no layer on top shows it


class State:
    """Keeps each image's choices and calibrations, and emits `changed` when the dock must be refilled."""

    changed = Signal()

    def __init__(self, viewer: Any, source: Source, verb: str, method: str) -> None:
        """Each new image begins with `method`, at strength 1."""
        self._viewer, self._source, self._verb = viewer, source, verb
        self._defaults = Choices(method)
        self._choices: WeakKeyDictionary[Any, Choices] = WeakKeyDictionary()  # by layer
        self._calibrations: dict[tuple[Any, ...], list[Calibration]] = {}  # by the layers of a subject
        self._requests: dict[tuple[Any, ...], Request] = {}
        self.subjects: list[Subject] = []  #: the first is previewed, and the controls are for it
        self.loaded: Recipe | None = None
        self.preview_on = True
        self.preview_hidden = False  #: by the eye of its layer
        self._layers_first = False  # whether the user's last word was to show or hide a result

    @property
    def subject(self) -> Subject | None:
        return self.subjects[0] if self.subjects else None

    @property
    def choices(self) -> Choices:
        """The choices of the topmost selected layer, which apply to all selected layers."""
        layer = self._source.layer
        return self._defaults if layer is None else self._choices.get(layer, self._defaults)

    def read_selection(self) -> None:
        """Make the subjects anew from the selected layers and their current pixels, axes and spacing."""
        self.subjects = []
        with suppress(ValueError):  # the source says what is wrong
            self.subjects = self._source.subjects()
        self._requests.clear()
        self.preview_hidden = False
        self.changed.emit()

    def change(self, **changes: Any) -> None:
        """Set fields of the choices, and show the outcome."""
        self._store(replace(self.choices, **changes))
        if isinstance(changes.get("method"), str) and isinstance(self._defaults.method, Recipe):
            self._defaults = Choices(changes["method"])
        self._announce()

    def edit(self, settings: tuple[Setting, ...] | None) -> None:
        """Replace the measured values, or with None go back to them."""
        self.request().calibration.edited = settings
        self._announce()

    def load(self, recipe: Recipe) -> None:
        """Use a loaded recipe. Unlike other choices, it also applies to images that are opened later."""
        self.loaded = recipe
        self._defaults = Choices(recipe, recipe.strength, recipe.temporal)
        self.change(method=recipe, strength=recipe.strength, temporal=recipe.temporal)

    def go_back_to(self, result: Any, methods: Any) -> None:
        """Restore the settings that gave a result layer, if its method is one of `methods`."""
        provenance = provenance_of(result)
        if not (
            self.subject and provenance and provenance.settings and provenance.source() in self.subject.layers
        ):
            return
        choices, edited, count = provenance.settings
        if choices.method in methods:
            self._store(choices)
            if provenance.current and count == len(self.subject.layers):
                self.request().calibration.edited = edited
            self._announce()

    def switch_preview(self, on: bool) -> None:
        self.preview_on = on
        self._announce()

    def hide_preview(self, hidden: bool) -> None:
        self.preview_hidden = hidden
        self.changed.emit()

    def layers_changed(self, event: Any = None) -> None:
        """Update after layers were added, removed, moved, shown or hidden."""
        present = set(self._viewer.layers)
        for kept in self._calibrations, self._requests:
            for key in [key for key in kept if not present >= set(key)]:
                del kept[key]
        if event is not None and event.type == "visible" and source_of(event.source, self._verb):
            self._layers_first = True
        self.changed.emit()

    def request(self, subject: Subject | None = None, **changes: Any) -> Request:
        """Return the request of the current choices, by default for the first subject.

        `changes` replace fields of the choices in the returned request alone.
        """
        if not (subject := subject or self.subject):
            self._source.image()  # it says what is wrong
            subject = self._source.subjects()[0]
        request = self._request_for(subject, replace(self.choices, **changes))
        if changes:
            return request
        last = self._requests.get(subject.layers)  # the same object, so that no one computes it again
        if not (last and _parts(last) == _parts(request)):
            self._requests[subject.layers] = last = request
        return last

    def finished(self, subject: Subject | None = None) -> bool:
        """Whether a subject is itself a denoised result, which the user has not asked to denoise again."""
        subject = subject or self.subject
        return bool(subject and is_denoised(subject) and not self.choices.again)

    def held_by(self, request: Request) -> tuple[Any, ...]:
        """The layers that hold a request's result, visible or not."""
        found = []
        for source in request.sources:
            results = results_of(source, self._verb, self._viewer.layers)[::-1]
            results.sort(key=lambda layer: not layer.visible)
            found.append(next(filter(request.gave, results), None))
        return () if None in found else tuple(found)

    def shown(self, subject: Subject | None = None) -> Shown:
        """Return the result that is on the screen for a subject, by default the first."""
        if not (subject := subject or self.subject):
            return Shown()
        if self.finished(subject):
            return Shown(None, subject.layers)
        request, top = self.request(subject), shown_results(subject.layers, self._verb, self._viewer.layers)
        if request.given_by(top):
            return Shown(request, tuple(top))
        held = self.held_by(request)
        can_preview = self.preview_on and not self.preview_hidden and self._viewer.dims.ndisplay == 2
        if can_preview and not (held and self._layers_first):
            return Shown(request, held, previewed=True)
        return Shown(self._request_behind(subject, top), tuple(top)) if top else Shown()

    def _request_behind(self, subject: Subject, layers: list[Any]) -> Request | None:
        """Rebuild the request of result layers from their recipe. Return None if it no longer gives them."""
        provenance, image = provenance_of(layers[0]), Subject.of(*layers).image
        if not (provenance and image.recipe):
            return None
        recipe = Recipe.from_dict(image.recipe)
        choices = Choices(
            recipe,
            recipe.strength,
            recipe.temporal,
            keep_type=image.dtype != "float32",
            spans=spans_of(provenance.region, subject.image) if _fits(provenance.region, subject) else (),
        )
        last = self._requests.get(key := (*subject.layers, *layers))
        request = last if last and last.choices == choices else self._request_for(subject, choices)
        with suppress(ValueError):  # the source has other axes by now
            request.calibration.recipe()  # with a recipe nothing is read
        self._requests[key] = request
        return request if request.given_by(layers) else None

    def _request_for(self, subject: Subject, choices: Choices) -> Request:
        new = Calibration(subject.image, choices, tuple(map(known, subject.layers)))
        kept = self._calibrations.setdefault(subject.layers, [])
        calibration = next((each for each in kept if each.key == new.key), new)
        kept[:] = [calibration, *(each for each in kept if each is not calibration)][:_KEPT]
        return Request(subject, choices, calibration, calibration.edited)

    def _store(self, choices: Choices) -> None:
        """Keep the choices for the selected layers and for the other channels of their image."""
        if self._source.layers:
            with suppress(ValueError):
                self._choices.update(dict.fromkeys(self._source.channels(), choices))
            self._choices.update(dict.fromkeys(self._source.layers, choices))
        else:
            self._defaults = choices

    def _announce(self) -> None:
        self.preview_hidden = self._layers_first = False
        self.changed.emit()


def is_denoised(subject: Subject) -> bool:
    """Whether every layer of the subject carries a denoising recipe with a strength above 0."""
    recipes = [known(layer).image.recipe for layer in subject.layers]
    return all(isinstance(r, dict) and r.get("format") == FORMAT and r.get("strength") for r in recipes)


def _fits(region: Any, subject: Subject) -> bool:
    return region is not None and len(region) == len(subject.image.shape)


def _parts(request: Request) -> tuple[Any, ...]:
    return request.subject, request.choices, request.calibration, request.edited

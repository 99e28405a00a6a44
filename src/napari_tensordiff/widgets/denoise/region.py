"""The dock's Region tab: the part to which to apply, and the shape in which to measure the noise."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import Label, SpinBox

from ...io.image import Image
from ...regions import region_of
from ..base.annotation import Annotation
from ..base.controls import Note, button, group, row, show_value, tip
from ..layers.drawings import LEAST_PIXELS, Area
from ..layers.view import step_into
from ..state.choices import Span, spans_of
from ..state.state import State

_TITLES = {"T": "Frames", "C": "Channels", "Z": "Z", "Y": "Y", "X": "X"}


class RegionControls:
    def __init__(
        self, viewer: Any, state: State, annotation: Annotation, change: Callable[..., None]
    ) -> None:
        """`change` takes fields of the choices."""
        self._state, self._annotation, self._change = state, annotation, change
        self._viewer = viewer
        self.draw_button = button(
            "Draw a box", "Any shape, or the selected label, will do as well.", self._draw
        )
        self.crop_button = button(
            "Crop to it", "Apply only to the box around the shape or label.", self._crop
        )
        self.whole_button = button(
            "Whole image", "Apply to all of the image again.", partial(change, spans=())
        )
        self.noise_button = button(
            "Measure the noise in it",
            "Take the noise from the shape or label, and not from the whole image. Choose an area with "
            "little detail, and with the brightness that matters.",
            self._measure,
            checkable=True,
        )
        self.ranges = {letter: self._range(letter) for letter in _TITLES}
        self.note = Note()
        self.box = group(
            row(self.draw_button, self.crop_button, self.whole_button),
            self.noise_button,
            Note("Apply and Save as give these steps:"),
            *self.ranges.values(),
            self.note,
        )

    def fill(self) -> None:
        subject, choices = self._state.subject, self._state.choices
        self.box.enabled = subject is not None and not self._state.finished()
        image = subject.image if subject else None
        region = (
            dict(zip(image.axes, choices.region(image) or region_of(image.shape), strict=True))
            if image
            else {}
        )
        for letter, (_, first, _, last) in self.ranges.items():
            size = image.sizes.get(letter, 1) if image else 1
            self.ranges[letter].visible = size > 1
            for box, value in (
                ((first, region[letter].start), (last, region[letter].stop - 1)) if size > 1 else ()
            ):
                with box.changed.blocked():
                    box.max = size - 1
                show_value(box, value)
        area = choices.noise_area
        self.noise_button.native.setChecked(area is not None)
        self.noise_button.enabled = isinstance(choices.method, str)
        self.whole_button.enabled = bool(image and choices.region(image))
        self.note.say(f"The noise is measured in a shape of {area.mask.sum():,} pixels." if area else "")

    def _range(self, letter: str) -> Any:
        help = tip(
            "The first and the last step that Apply and Save as give, counted from 0 as on the sliders."
        )
        first, last = SpinBox(tooltip=help), SpinBox(tooltip=help)
        for box in first, last:
            box.native.setKeyboardTracking(False)
            box.changed.connect(partial(self._typed, letter, box is first), max_args=0)
        title = Label(value=_TITLES[letter])
        title.native.setFixedWidth(70)
        parts = row(title, first, Label(value="to"), last)
        for k in 1, 3:
            parts.native.layout().setStretch(k, 1)
        return parts

    @property
    def _image(self) -> Image:
        return self._state.request().subject.image

    def _set(self, *spans: Span) -> None:
        image, letters = self._image, [span.letter for span in spans]
        kept = (
            span for span in spans_of(self._state.choices.region(image), image) if span.letter not in letters
        )
        self._change(spans=(*kept, *spans))
        request = self._state.request()
        step_into(self._viewer, request.subject.layers[0], request.bounds)

    def _typed(self, letter: str, first_changed: bool) -> None:
        """Store a typed range. If its ends have crossed, move the end that was not typed."""
        _, first, _, last = (box.value for box in self.ranges[letter])
        first, last = (first, max(first, last)) if first_changed else (min(first, last), last)
        self._set(Span(letter, first, last + 1))

    def _draw(self) -> None:
        self._annotation.start(self._state.request().subject.layers[0], "add_rectangle")

    def _area(self) -> Area:
        area = self._annotation.figure(self._state.request().subject.layers[0])
        if not isinstance(area, Area):
            raise ValueError(
                "There is no shape on the image; press Draw a box, or select a shape or a label."
            )
        return area

    def _crop(self) -> None:
        self._set(*(Span(letter, part.start, part.stop) for letter, part in self._area().box.items()))

    def _measure(self) -> None:
        wanted = self.noise_button.native.isChecked()
        self.noise_button.native.setChecked(False)
        area = self._area() if wanted else None
        if area and (count := area.mask.sum()) < LEAST_PIXELS:
            raise ValueError(
                f"The shape has {count} pixels, and noise needs {LEAST_PIXELS}; draw a larger one."
            )
        self._change(noise_area=area)

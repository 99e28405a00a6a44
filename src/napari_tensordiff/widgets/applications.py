"""The Inpaint, Magnify and Flow picture widgets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image as ImageLayer, Labels

from ..backend.threads import Progress
from ..io.image import Image, spatial
from ..tasks.flow import visualize_flow
from ..tasks.inpaint import inpaint
from ..tasks.magnify import magnification_factors, magnify
from .base.background import Task
from .base.controls import Note, button, labelled, row, tip
from .base.numbers import Numbers
from .base.panel import Panel, fits_in_memory
from .base.script import Call, layer_expression
from .base.selection import LayerChoice
from .layers.images import correct
from .layers.properties import aligned, full_resolution, placement
from .layers.results import derived, record, result_layers
from .layers.subjects import Subject


def _require_memory(pixels: int, verb: str) -> None:
    if not fits_in_memory(4 * pixels):
        raise ValueError(
            f"The result would take {4 * pixels / 1e9:,.1f} GB, too much for a layer; "
            f"crop the image, or pass a Dask array to td.{verb} in a script."
        )


def _dtype(subject: Subject) -> str | None:
    return "same" if subject.layers[0].rgb else None


def _in_memory(image: Image) -> Image:
    return replace(image, pixels=np.asarray(image.pixels))


class Inpaint(Panel):
    """Fills what is painted in a Labels layer."""

    verb = "inpainted"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(
            napari_viewer, "Fill", "Fill the painted pixels from their surroundings, in a new layer."
        )
        self.mask = LayerChoice(
            self.viewer, "Mask", "A Labels layer, painted where data are missing.", Labels
        )
        self.mask_button = button(
            "New mask", "Add an empty mask on the image, ready to paint.", self._new_mask
        )
        advice = Note(
            "Paint over scratches, text or dead pixels, with a margin. All other pixels stay as they are."
        )
        self.arrange(
            labelled(self.mask.box),
            self.mask_button,
            advice,
            self.python_button,
        )

    def _new_mask(self) -> None:
        shape, source = self.source.image().shape, self.source.layer
        _require_memory(math.prod(shape), "inpaint")
        empty = np.zeros(shape[: source.ndim], np.uint8)
        mask = self.viewer.add_labels(empty, name=f"{source.name} mask", **placement(source))
        mask.mode = "paint"
        self.mask.select([mask])

    def _mask(self, subject: Subject) -> Any:
        source, layer = subject.layers[0], self.mask.layer
        if layer is None:
            raise ValueError("There is no mask; press New mask, and paint over what is missing.")
        if layer.ndim == source.ndim and not aligned(source, layer):
            raise ValueError("The mask does not lie on the image's pixels; press New mask for one that does.")
        return layer

    def task(self, subject: Subject) -> Task:
        image, dtype = subject.image, _dtype(subject)
        _require_memory(math.prod(image.shape), "inpaint")
        labels = full_resolution(self._mask(subject))

        def fill(progress: Progress) -> Image:
            mask = np.asarray(labels) != 0
            if not mask.any():
                raise ValueError("The mask is empty; paint over what is missing.")
            return derived(image, inpaint(_in_memory(image), mask, dtype=dtype, progress=progress))

        return fill

    def show_result(self, subject: Subject, result: Any) -> None:
        super().show_result(subject, result)
        if self.mask.layer is not None:  # it would cover just what was filled
            self.mask.layer.visible = False

    def call(self, subject: Subject) -> Call:
        mask = f"mask = {layer_expression(self._mask(subject))} != 0"
        return Call("inpaint", {"dtype": _dtype(subject)}, ["mask"], [mask])

    def shut_down(self) -> None:
        super().shut_down()
        self.mask.close()


class Magnify(Panel):
    """Puts new pixels between the given ones."""

    verb = "magnified"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Magnify", "Add a layer with finer pixels, in the same place.")
        self.factor = Numbers(
            "Factor", "A whole number, or one for each of Z, Y and X. Larger is finer.", [2], whole=True
        )
        self.isotropic_button = button("Isotropic", "Set the factors that make the spacing even.", self._even)
        self.arrange(
            row(labelled(self.factor), self.isotropic_button),
            self.python_button,
        )

    def _even(self) -> None:
        self.factor.numbers = magnification_factors("isotropic", self.source.spacing.numbers)

    def _factor(self) -> Any:
        given = [int(number) if float(number).is_integer() else number for number in self.factor.numbers]
        return given[0] if len(given) == 1 else tuple(given)

    def task(self, subject: Subject) -> Task:
        image, factor, dtype = subject.image, self._factor(), _dtype(subject)
        factors = magnification_factors(factor, [1.0] * len(spatial(image.axes)))
        _require_memory(math.prod(image.shape) * math.prod(factors), "magnify")
        spacing = np.divide(image.spacing or 1, factors).tolist()

        def enlarge(progress: Progress) -> Image:
            pixels = magnify(_in_memory(image), factor, dtype=dtype, progress=progress)
            return derived(image, pixels, header={}).override(spacing=spacing)

        return enlarge

    def call(self, subject: Subject) -> Call:
        return Call("magnify", {"dtype": _dtype(subject)}, [repr(self._factor())])

    def layers(self, result: Any, subject: Subject) -> list[Any]:
        factors = np.divide(result.shape, subject.image.shape)[: subject.layers[0].ndim]
        traits = {"factor": "×".join(f"{factor:g}" for factor in factors if factor > 1)}
        return result_layers(result, subject, self.verb, factors=factors, traits=traits)


class FlowPicture(Panel):
    """Draws a vector field as streaks."""

    verb = "flow"
    replaces = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Draw", "Add a picture of streaks that follow the field.")
        self.time = Numbers("Time", "Larger gives longer streaks: about 3 √time pixels at most.", [40])
        self.normalize = CheckBox(
            text="Direction only", tooltip=tip("Make the streaks as long in slow regions as in fast ones.")
        )
        advice = Note("The image holds the components along its first axis: (2, Y, X) or (3, Z, Y, X).")
        self.arrange(
            advice,
            labelled(self.time),
            self.normalize,
            self.python_button,
        )

    def _options(self, image: Image) -> dict[str, Any]:
        spacing = image.spacing and image.spacing[1 - len(image.shape) :]
        return {"time": self.time.number, "normalize": self.normalize.value, "spacing": spacing}

    def task(self, subject: Subject) -> Task:
        image, options = subject.image, self._options(subject.image)
        _require_memory(math.prod(image.shape), "visualize_flow")
        return lambda progress: visualize_flow(np.asarray(image.pixels), progress=progress, **options)

    def call(self, subject: Subject) -> Call:
        return Call("visualize_flow", self._options(subject.image), takes_image=False)

    def layers(self, result: Any, subject: Subject) -> list[Any]:
        source, place = subject.layers[0], _without_first_axis(placement(subject.layers[0]))
        layer = ImageLayer(
            result, name=f"{source.name} {self.verb}", rgb=False, contrast_limits=(0, 1), **place
        )
        correct(layer, axes="ZYX"[-result.ndim :], spacing=self._options(subject.image)["spacing"])
        record(layer, source, self.verb)
        return [layer]


def _without_first_axis(place: dict[str, Any]) -> dict[str, Any]:
    shear, count = place["shear"], len(place["scale"])
    rest = {
        name: values[1:, 1:] if getattr(values, "ndim", 1) == 2 else values[1:]
        for name, values in place.items()
    }
    # Shear is usually the upper triangle, row by row.
    return rest | ({"shear": shear[count - 1 :]} if shear.ndim == 1 else {})

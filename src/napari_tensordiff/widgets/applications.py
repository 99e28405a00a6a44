"""The Inpaint, Magnify and Flow picture widgets."""

import math
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Labels

from ..backend.threads import Progress
from ..io.image import spatial
from ..tasks.flow import visualize_flow
from ..tasks.inpaint import inpaint
from ..tasks.magnify import magnification_factors, magnify
from .background import Task
from .controls import Note, Numbers, button, labelled, row, tip
from .layers import LayerData, full_resolution, placement, result_layer
from .panel import Panel, fits_in_memory
from .source import LayerChoice


def _require_memory(pixels: int, verb: str) -> None:
    if not fits_in_memory(4 * pixels):
        raise ValueError(
            f"The result would take {4 * pixels / 1e9:,.1f} GB, too much for a layer; "
            f"crop the image, or pass a Dask array to td.{verb}."
        )


class Inpaint(Panel):
    """Fills what is painted in a Labels layer."""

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
        self.arrange(labelled(self.mask.box), self.mask_button, advice, self.run_box)

    def _new_mask(self) -> None:
        shape, source = self.source.image().shape, self.source.layer
        _require_memory(math.prod(shape), "inpaint")
        empty = np.zeros(shape[: source.ndim], np.uint8)
        mask = self.viewer.add_labels(empty, name=f"{source.name} mask", **placement(source))
        mask.mode = "paint"
        self.mask.select(mask)

    def task(self) -> Task:
        image, source, layer = self.source.image(), self.source.layer, self.mask.layer
        _require_memory(math.prod(image.shape), "inpaint")
        if layer is None:
            raise ValueError("There is no mask; press New mask, and paint over what is missing.")
        points = np.vstack([np.zeros(layer.ndim), np.eye(layer.ndim)])
        if layer.ndim == source.ndim and not all(
            np.allclose(source.world_to_data(layer.data_to_world(point)), point, atol=0.01)
            for point in points
        ):
            raise ValueError("The mask does not lie on the image's pixels; press New mask for one that does.")
        labels, dtype = full_resolution(layer), "same" if source.rgb else None

        def fill(progress: Progress) -> np.ndarray:
            mask = np.asarray(labels) != 0
            if not mask.any():
                raise ValueError("The mask is empty; paint over what is missing.")
            pixels = np.asarray(image.pixels)
            return inpaint(
                pixels, mask, axes=image.axes, spacing=image.spacing, dtype=dtype, progress=progress
            )

        return fill

    def layers(self, result: Any, source: Any) -> list[LayerData]:
        return [result_layer(result, source, "inpainted")]

    def shut_down(self) -> None:
        super().shut_down()
        self.mask.close()


class Magnify(Panel):
    """Puts new pixels between the given ones."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Magnify", "Add a layer with finer pixels, in the same place.")
        self.factor = Numbers(
            "Factor", "A whole number, or one for each of Z, Y and X. Larger is finer.", [2]
        )
        self.isotropic_button = button("Isotropic", "Set the factors that make the spacing even.", self._even)
        self.arrange(row(labelled(self.factor), self.isotropic_button), self.run_box)

    def _even(self) -> None:
        self.factor.numbers = magnification_factors("isotropic", self.source.image().spacing or ())

    def task(self) -> Task:
        image, given = self.source.image(), self.factor.numbers
        factor: Any = given[0] if len(given) == 1 else given
        factors = magnification_factors(factor, [1.0] * len(spatial(image.axes)))
        _require_memory(math.prod(image.shape) * math.prod(factors), "magnify")
        dtype = "same" if self.source.layer.rgb else None
        return lambda progress: magnify(
            np.asarray(image.pixels),
            factor,
            axes=image.axes,
            spacing=image.spacing,
            dtype=dtype,
            progress=progress,
        )

    def layers(self, result: Any, source: Any) -> list[LayerData]:
        factors = np.divide(result.shape, full_resolution(source).shape)[: source.ndim]
        return [result_layer(result, source, "magnified", scale=source.scale / factors)]


class FlowPicture(Panel):
    """Draws a vector field as streaks."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Draw", "Add a picture of streaks that follow the field.")
        self.time = Numbers("Time", "Larger gives longer streaks: about 3 √time pixels at most.", [40])
        self.normalize = CheckBox(
            text="Direction only", tooltip=tip("Make the streaks as long in slow regions as in fast ones.")
        )
        advice = Note("The image holds the components along its first axis: (2, Y, X) or (3, Z, Y, X).")
        self.arrange(advice, labelled(self.time), self.normalize, self.run_box)

    def task(self) -> Task:
        image, time, normalize = self.source.image(), self.time.number, self.normalize.value
        _require_memory(math.prod(image.shape), "visualize_flow")
        spacing = (image.spacing or ())[1 - len(image.shape) :]
        return lambda progress: visualize_flow(
            np.asarray(image.pixels), time=time, normalize=normalize, spacing=spacing, progress=progress
        )

    def layers(self, result: Any, source: Any) -> list[LayerData]:
        keywords = {"name": f"{source.name} flow", "rgb": False, "contrast_limits": (0, 1)}
        return [(result, keywords | _without_first_axis(placement(source)), "image")]


def _without_first_axis(place: dict[str, Any]) -> dict[str, Any]:
    shear, count = place["shear"], len(place["scale"])
    rest = {
        name: values[1:, 1:] if getattr(values, "ndim", 1) == 2 else values[1:]
        for name, values in place.items()
    }
    # Shear is usually the upper triangle, row by row.
    return rest | ({"shear": shear[count - 1 :]} if shear.ndim == 1 else {})

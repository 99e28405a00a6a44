"""The Structure tensor widget."""

import math
from typing import Any

from magicgui.widgets import CheckBox
from napari.layers import Layer

from ..backend.threads import Progress
from ..io.image import Image
from ..models.base import MAX_RHO, checked_number
from ..regions import Region, region_of
from .base.background import Task
from .base.controls import Note, choice, labelled, row, tip
from .base.numbers import Numbers
from .base.panel import Panel, fits_in_memory
from .base.script import Call
from .layers.properties import placement
from .layers.subjects import Subject
from .layers.view import visible
from .orientation import orientation, picture, strokes

_BYTES_A_PIXEL = 48
_LONGEST_VIEW = 2048
_MOST_STROKES = 200_000


class StructureTensor(Panel):
    """Shows which way the structures of an image run, and how clearly."""

    verb = "structure"
    replaces = saves = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(
            napari_viewer, "Compute", "Add the ticked layers. Of a large image, the view is used."
        )
        self.rho = Numbers(
            "Rho", "The neighbourhood, in pixels. Larger is calmer and ignores fine detail.", [2]
        )
        self.direction = choice(
            "Direction",
            "Along suits fibres and vessels. Across gives the normals of edges and membranes.",
            ["Along lines", "Across edges"],
        )
        self.step = Numbers("Vector step", "Pixels from one vector to the next. Smaller is denser.", [8])
        self.outputs = {
            name: CheckBox(text=name.capitalize(), value=name != "coherence", tooltip=tip(help))
            for name, help in {
                "orientation": "The direction as colour, bright where it is clear.",
                "coherence": "1 where one direction prevails, and 0 where none does.",
                "vectors": "Strokes in the direction, longer where it is clear.",
            }.items()
        }
        legend = Note("In 2-D, red is horizontal and cyan vertical. In 3-D, X is red, Y green and Z blue.")
        controls = map(labelled, (self.rho, self.direction, self.step))
        self.arrange(*controls, row(*self.outputs.values()), legend, self.python_button)

    def task(self, subject: Subject) -> Task:
        image, across = subject.image, self.direction.value == "Across edges"
        region, rho = (
            self._region(image, subject.layers[0]),
            checked_number("Rho", self.rho.number, 0, MAX_RHO),
        )
        step = round(checked_number("Vector step", self.step.number, 1, 1e6))
        wanted = [name for name, box in self.outputs.items() if box.value]
        if not wanted:
            raise ValueError("Tick at least one of Orientation, Coherence and Vectors.")

        def measure(progress: Progress) -> tuple[Region, dict[str, Any]]:
            found = orientation(image, region, rho, across, progress)
            gap = max(step, math.ceil(math.sqrt(found.weight.size / _MOST_STROKES)))
            arrays = {
                "orientation": picture(found),
                "coherence": found.coherence,
                "vectors": strokes(found, gap),
            }
            return region, {name: arrays[name] for name in wanted}

        return measure

    def _region(self, image: Image, layer: Any) -> Region:
        if fits_in_memory(math.prod(image.shape) * _BYTES_A_PIXEL):
            return region_of(image.shape)
        view = self.viewer.dims.ndisplay == 2 and visible(
            self.viewer, layer, region_of(image.shape), _LONGEST_VIEW
        )
        if not view:
            raise ValueError("The image is too large to measure whole; bring a part of it into the 2-D view.")
        return view.region

    def call(self, subject: Subject) -> Call:
        return Call("structure_tensor", {"rho": self.rho.number, "couple_channels": False})

    def layers(self, result: Any, subject: Subject) -> list[Any]:
        (region, arrays), source = result, subject.layers[0]
        place = placement(source, [part.start for part in region[: source.ndim]])
        layers = []
        for name, data in arrays.items():
            keywords = {"name": f"{source.name} {name}", **place}
            if name == "vectors":
                style = {"vector_style": "line", "edge_color": "white", "edge_width": 0.6}
                layers.append((data[..., : source.ndim], keywords | style, "vectors"))
            elif name == "coherence":
                style = {"rgb": False, "colormap": "magma", "contrast_limits": (0, 1)}
                layers.append((data.reshape(data.shape[: source.ndim]), keywords | style, "image"))
            else:
                layers.append(
                    (data.reshape(*data.shape[: source.ndim], 3), keywords | {"rgb": True}, "image")
                )
        return [Layer.create(*data) for data in layers]

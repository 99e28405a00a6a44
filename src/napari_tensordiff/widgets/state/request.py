"""A request: the image, the choices and the calibration that together determine one result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backend.dtypes import result_dtype
from ...backend.job import Job
from ...backend.layout import Layout
from ...backend.threads import Progress
from ...calibration.recipe import Recipe
from ...calibration.setting import Setting
from ...io.image import Image
from ...regions import Region, region_of
from ...tasks.citing import setting_values
from ...tasks.denoise import recipe_job
from ..layers.channels import channel_names, recipe_of_channel, same_effect
from ..layers.images import known
from ..layers.placing import Placing
from ..layers.results import provenance_of
from ..layers.subjects import Subject
from .calibration import Calibration
from .choices import Choices, spans_of


@dataclass(frozen=True, eq=False)
class Request:
    """Describes one result. It never changes, so background threads can work from it.

    The preview, the check, the plot, Apply, Save as and the scripts all use the same request.
    """

    subject: Subject
    choices: Choices
    calibration: Calibration
    edited: tuple[Setting, ...] | None = None  #: in place of the measured settings

    @property
    def ready(self) -> bool:
        """Whether the image is measured, so that `recipe` returns at once."""
        return self.calibration.measured is not None

    @property
    def automatic(self) -> bool:
        """Whether the method's name is enough to repeat the result."""
        return self.edited is None and isinstance(self.choices.method, str) and not self.calibration.area

    @property
    def dtype(self) -> str | None:
        return "same" if self.choices.keep_type or self.subject.layers[0].rgb else None

    @property
    def result_type(self) -> np.dtype:
        return result_dtype(self.dtype, self.subject.image.dtype)

    @cached_property
    def region(self) -> Region | None:
        """The part of the subject's image that is wanted, unless that is all."""
        return self.choices.region(self.subject.image)

    @property
    def bounds(self) -> Region:
        """The part of each of the subject's layers that is wanted."""
        return self.subject.in_layers(self.region or region_of(self.subject.image.shape))

    @property
    def region_text(self) -> str:
        return ", ".join(map(str, spans_of(self.region, self.subject.image)))

    @property
    def sources(self) -> tuple[Any, ...]:
        """The subject's layers that get a result."""
        axis, layers = self.subject.channel_axis, self.subject.layers
        return layers if axis is None or self.region is None else layers[self.region[axis]]

    @property
    def channel_names(self) -> list[str]:
        return recipe_channels(self.recipe(), self.subject.image, self.subject.channel_names)

    @property
    def layout(self) -> Layout:
        return self.recipe().layout(self.subject.image.shape)

    def recipe(self, progress: Progress | None = None) -> Recipe:
        """Return the recipe with the chosen strength and the edits, measuring the image if needed."""
        measured = self.calibration.measured or self.calibration.recipe(progress)
        return replace(measured, strength=self.choices.strength, settings=self.edited or measured.settings)

    def job(self, progress: Progress | None = None) -> Job:
        if "_job" not in vars(self):  # `cached_property` would make all threads wait for one
            vars(self)["_job"] = recipe_job(self.recipe(progress), self.subject.image.shape, self.result_type)
        return vars(self)["_job"]

    def prepare(self, progress: Progress) -> None:
        """Measure the image and plan the job. Raise ValueError if the recipe does not suit the image."""
        self.job(progress)
        self.calibration.try_neighbouring_frames()

    @cached_property
    def _stored_recipe(self) -> dict[str, Any]:
        return self.recipe().to_dict()

    def gave(self, layer: Any) -> bool:
        """Whether a layer is this result for one of the sources: the same pixels in the same place."""
        provenance, found = provenance_of(layer), known(layer)
        if not (self.ready and provenance and provenance.current and provenance.source() in self.sources):
            return False
        recipe = self._stored_recipe
        if self.subject.channel_axis is not None:
            recipe = recipe_of_channel(recipe, self.subject.layers.index(provenance.source()))
        return (
            (provenance.region, found.image.dtype) == (self.region, self.result_type)
            and same_effect(found.image.recipe, recipe)
            and found.placing == Placing.of(layer)
        )

    def given_by(self, layers: Sequence[Any]) -> bool:
        """Whether these layers hold the whole result, with one layer for each source."""
        return len(layers) == len(self.sources) and all(map(self.gave, layers))

    def edits(self) -> dict[str, list[Any]]:
        """Return the values that the user has edited, by name, with an entry for each edited channel."""
        changed: dict[str, list[Any]] = {}
        for edited, measured in zip(self.edited or (), self.calibration.recipe().settings, strict=False):
            for name, values in setting_values(edited).items():
                if values != setting_values(measured)[name]:
                    changed.setdefault(name, []).extend(values)
        return changed

    def traits(self) -> dict[str, str]:
        """Describe each setting in a few words, from which result layers are named."""
        traits = self.choices.traits() | {"type": self.result_type.name, "region": self.region_text}
        for name, values in self.edits().items():
            numbers = "/".join(value if isinstance(value, str) else f"{value:.4g}" for value in values)
            traits[name] = f"{name.replace('_', ' ')} {numbers}"
        return traits

    def settings(self) -> tuple[Choices, tuple[Setting, ...] | None, int]:
        """Return the choices, the edits and the number of layers, for `State.go_back_to`."""
        return self.choices, self.edited, len(self.subject.layers)


def recipe_channels(recipe: Recipe, image: Image, names: Sequence[str] = ()) -> list[str]:
    """The names of what a recipe treats as channels: the steps of C or of T, or the colours of RGB."""
    if recipe.channel_letter == "S":
        return ["Red", "Green", "Blue", "Alpha"][: image.sizes["S"]]
    if recipe.channel_letter == "T":
        return [f"Volume {k}" for k in range(image.sizes["T"])]
    return list(names) or channel_names(image)

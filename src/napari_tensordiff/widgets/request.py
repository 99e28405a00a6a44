"""What the user asked of the Denoise widget, in a form that other threads can work on."""

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..backend.dtypes import result_dtype
from ..backend.job import Job
from ..calibration.recipe import Recipe, Setting
from ..io.image import Image
from ..tasks.advice import would_gain_from_time
from ..tasks.denoise import calibrate, recipe_job


def applicable(image: Image) -> tuple[bool, bool]:
    """Whether the image can be smoothed along time, and whether it has channels."""
    return image.sizes.get("T", 1) > 1, image.sizes.get("C", 1) > 1


@dataclass(eq=False)
class Calibration:
    """The measurement of one image, made once by the thread that needs it first."""

    image: Image
    method: str | Recipe
    temporal: bool = False
    couple_channels: bool = False
    remove_hot_pixels: bool = False
    edited: tuple[Setting, ...] | None = None  #: the user's values, kept while another layer is selected
    version: object = None  #: differs when the pixels do
    _recipe: Recipe | None = field(default=None, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)

    @property
    def key(self) -> tuple[object, ...]:
        """All on which the measurement depends."""
        return (
            self.version,
            self.image.axes,
            self.image.spacing,
            self.method,
            self.temporal,
            self.couple_channels,
            self.remove_hot_pixels,
        )

    def recipe(self) -> Recipe:
        """At strength 1."""
        with self._lock:
            if self._recipe is None:
                method = self.method
                if isinstance(method, Recipe):
                    method = replace(method, strength=1.0, temporal=False)
                self._recipe = calibrate(
                    self.image,
                    method,
                    temporal=self.temporal,
                    couple_channels=self.couple_channels,
                    remove_hot_pixels=self.remove_hot_pixels,
                )
            return self._recipe

    @cached_property
    def would_gain_from_time(self) -> bool:
        """It waits for the calibration."""
        return would_gain_from_time(self.image.pixels, self.recipe())


@dataclass(frozen=True)
class Request:
    calibration: Calibration
    strength: float = 1.0
    edited: tuple[Setting, ...] | None = None  #: in place of the measured settings
    dtype: str | None = None

    @property
    def automatic(self) -> bool:
        """Whether the method's name is enough to repeat the result."""
        return self.edited is None and isinstance(self.calibration.method, str)

    @property
    def result_type(self) -> np.dtype:
        return result_dtype(self.dtype, self.calibration.image.dtype)

    def recipe(self) -> Recipe:
        """It waits for the calibration."""
        measured = self.calibration.recipe()
        return replace(measured, strength=self.strength, settings=self.edited or measured.settings)

    def gave(self, image: Image) -> bool:
        """Whether a result has this request's recipe and type. It waits for the calibration."""
        return image.recipe == self.recipe().to_dict() and image.dtype == self.result_type

    def job(self) -> Job:
        return recipe_job(self.recipe(), self.calibration.image.shape, self.result_type)

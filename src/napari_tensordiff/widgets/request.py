"""What the user asked of the Denoise widget, in a form that other threads can work on."""

import threading
from dataclasses import dataclass, field, replace

import numpy as np

from ..backend.dtypes import result_dtype
from ..backend.job import Job
from ..calibration.recipe import Recipe, Setting
from ..io.image import Image
from ..tasks.denoise import calibrate, recipe_job


@dataclass(eq=False)
class Calibration:
    """The measurement of one image, made once by the thread that needs it first."""

    image: Image
    method: str | Recipe
    temporal: bool = False
    couple_channels: bool = False
    _recipe: Recipe | None = field(default=None, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)

    def recipe(self) -> Recipe:
        """At strength 1."""
        with self._lock:
            if self._recipe is None:
                method = self.method
                if isinstance(method, Recipe):
                    method = replace(method, strength=1.0, temporal=False)
                self._recipe = calibrate(
                    self.image, method, temporal=self.temporal, couple_channels=self.couple_channels
                )
            return self._recipe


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

    def job(self) -> Job:
        return recipe_job(self.recipe(), self.calibration.image.shape, self.result_type)

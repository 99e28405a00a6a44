"""The noise measurement of one image under one set of choices, made once and shared between threads."""

import threading
from dataclasses import replace
from typing import Any

from ...backend.threads import Progress
from ...calibration.recipe import Recipe
from ...calibration.setting import Setting
from ...io.image import Image
from ...tasks.advice import would_gain_from_time
from ...tasks.denoise import calibrate
from .choices import Choices


def applicable(image: Image) -> tuple[bool, bool]:
    """Whether the image can be smoothed along time, and whether it has channels."""
    return image.sizes.get("T", 1) > 1, image.sizes.get("C", 1) > 1 or bool(image.same_scene_axis)


class Calibration:
    """Runs `calibrate` on first use and keeps its recipe, together with the user's edits of it."""

    def __init__(self, image: Image, choices: Choices, version: object = None) -> None:
        """`version` identifies the pixels: pass another value when they have changed."""
        sequence, channels = applicable(image)
        named = isinstance(choices.method, str)  # a recipe brings its own choices
        self.image, self.method = image, choices.method
        self.area = choices.noise_area if named else None
        #: The keywords of `calibrate`.
        self.options: dict[str, Any] = {
            "temporal": sequence and choices.temporal,
            "couple_channels": choices.couple_channels if channels and named else None,
            "remove_hot_pixels": named and choices.remove_hot_pixels,
        }
        #: All on which the measurement depends.
        self.key = version, image.axes, image.spacing, self.method, self.area, self.options
        self.edited: tuple[Setting, ...] | None = None  #: the user's values, kept with what they replace
        self.measured: Recipe | None = None  #: at strength 1
        self.would_gain_from_time = self.complete = False
        self._lock = threading.Lock()

    def recipe(self, progress: Progress | None = None) -> Recipe:
        """Return the recipe at strength 1, measuring it if needed. `progress` may raise to cancel."""
        poll = progress and (lambda done, total: progress(0, 1))
        while not self._lock.acquire(timeout=0.1):
            if poll:
                poll(0, 1)
        try:
            self.measured = self.measured or self._measure(poll)
            return self.measured
        finally:
            self._lock.release()

    def try_neighbouring_frames(self) -> None:
        """Test whether neighbouring frames would help, and mark the measurement as complete."""
        self.would_gain_from_time = would_gain_from_time(self.image.pixels, self.recipe())
        self.complete = True

    def _measure(self, progress: Progress | None) -> Recipe:
        """Calibrate the image, with the noise of the drawn area if there is one."""
        method = self.method
        options: dict[str, Any] = {**self.options, "progress": progress}
        if isinstance(method, Recipe):
            return calibrate(self.image, replace(method, strength=1.0, temporal=False), **options)
        if self.area is None:
            return calibrate(self.image, method, **options)
        sample = self.area.sample(self.image)
        if "S" in sample.axes:  # the noise of opponent colours cannot be given as that of red, green and blue
            local, whole = (calibrate(image, method, **options) for image in (sample, self.image))
            if local.channel_letter != whole.channel_letter:  # only one of them was taken for dyes
                return local
            pairs = zip(local.settings, whole.settings, strict=True)
            return replace(whole, settings=tuple(replace(a, defects=b.defects) for a, b in pairs))
        local = calibrate(sample, couple_channels=False, progress=progress)
        noise = [each for setting in local.settings for each in setting.noise]
        return calibrate(self.image, method, noise=noise, **options)

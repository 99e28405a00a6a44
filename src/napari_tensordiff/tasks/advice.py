"""Whether a sequence that is denoised frame by frame would do better with `temporal=True`."""

import dataclasses
from typing import Any

import numpy as np

from ..calibration.fitted.profile import noisy_channels
from ..calibration.recipe import Recipe
from ..calibration.sample import sample_clip
from ..solver.operation import never_stop

#: Joining a frame with its two neighbours leaves a third of the variance at best. This much is a clear gain.
_CLEAR_GAIN = 0.45


def would_gain_from_time(pixels: Any, recipe: Recipe) -> bool:
    """It tries three frames from the middle. `recipe` has the geometry of the pixels."""
    if recipe.temporal or recipe.basis or recipe.complex_pixels or recipe.layout(pixels.shape).size("T") < 3:
        return False
    layout = dataclasses.replace(recipe, temporal=True).layout(pixels.shape)
    for group, setting in enumerate(recipe.settings):
        if noisy_channels(setting.noise, setting.colour):
            clip = sample_clip(pixels, layout, group, 3, never_stop)
            averager = setting.along_motion(layout.by_frame().spacing).averager(clip)
            if np.mean(averager.frame(1, 1).share / averager.frame(0, 1).share) < _CLEAR_GAIN:
                return True
    return False

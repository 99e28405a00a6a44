"""Whether a sequence that is denoised frame by frame would do better with `temporal=True`."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..calibration.fitted.profile import noisy_channels
from ..calibration.recipe import Recipe
from ..calibration.sample import sample_clip
from ..calibration.setting import Setting
from ..solver.motion.along_motion import AlongMotion
from ..solver.operation import Place, never_stop
from .removal import measure_removal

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
            operation = setting.along_motion(layout.by_frame().spacing)
            averager = operation.averager(clip)
            if np.mean(averager.frame(1, 1).share / averager.frame(0, 1).share) < _CLEAR_GAIN:
                return _removes_only_noise(operation, clip, setting)
    return False


def _removes_only_noise(operation: AlongMotion, clip: np.ndarray, setting: Setting) -> bool:
    """Whether the clip's middle frame would pass `assess`, as far as its first channel with noise tells."""
    place = Place.alone(clip.shape[1:])
    result = operation.apply(
        clip, dataclasses.replace(place, core=(slice(1, 2), *place.core[1:])), never_stop
    )
    channel = operation.frames.fitted.tunings[0].channel
    before, after = (
        np.reshape(
            frame[:3].sum(axis=0) / math.sqrt(3) if setting.colour else frame[channel], (-1, *clip.shape[-2:])
        )
        for frame in (clip[:, 1].astype(float), result[:, 0])
    )
    removal = measure_removal(before, after, setting.noise[channel])
    return not (removal.holds_structure or removal.beyond_noise)

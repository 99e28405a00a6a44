"""From an image to the setting for one group of its channels."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..models import Model
from ..models.annealed import CHROMA
from ..solver.colour import OPPONENT, mix
from .estimate import estimate_noise
from .noise import Noise
from .recipe import Setting
from .risk import Risk
from .sample import sample_patches
from .search import first_guess, search

#: What `noise=` takes: a standard deviation or a model, for all channels or one for each.
NoiseLike = float | Noise | Sequence[float | Noise] | None

#: The search runs on this many of the sampled pixels, by dimensions.
_SEARCH_PIXELS = {2: 140_000, 3: 200_000}


def given_noise(noise: NoiseLike, layout: Layout) -> list[list[float | Noise] | None]:
    """A `noise=` argument as a list for each group of channels."""
    if noise is None:
        return [None] * layout.groups
    count = layout.groups * layout.channels
    values = np.array(noise, object).ravel().tolist() if np.iterable(noise) else [noise] * count
    if len(values) != count:
        raise ValueError(f"noise needs one value, or one for each of the {count} channels, not {len(values)}")
    for value in values:
        correlation = (value if isinstance(value, Noise) else Noise(value)).correlation
        if correlation and len(correlation) != len(layout.spatial):
            raise ValueError(
                f"noise correlation needs {len(layout.spatial)} values, one for each axis that diffuses"
            )
    return [values[k : k + layout.channels] for k in range(0, count, layout.channels)]


def calibrate_group(
    source: Any,
    layout: Layout,
    group: int,
    models: Sequence[Model],
    free_rho: bool,
    given: list[float | Noise] | None,
    workers: int,
    poll: Callable[[], object],
) -> Setting:
    """The setting for a group of channels. `poll` is called often, and may raise to stop the search."""
    patches = sample_patches(source, layout, group, poll)
    colour = layout.colour
    if colour:
        mix(OPPONENT, patches)
        given = given and _in_opponent_colours(given)
    # The colour differences are as noisy as the intensity makes them.
    levels = patches[[0 if colour else k for k in range(len(patches))]]
    measured = [estimate_noise(*pair) for pair in zip(patches, levels, strict=True)]
    noise = [estimate.noise for estimate in measured]
    if given:
        noise = [_overridden(*pair) for pair in zip(noise, given, strict=True)]
    if layout.size("S") == 4:  # alpha is not a measurement
        noise[3::4] = [Noise(0)] * len(noise[3::4])
    trusted = np.stack([estimate.trusted for estimate in measured])
    if colour:
        trusted[:] = trusted[0]

    variances = [_typical_variance(*each) for each in zip(noise, levels, trusted, strict=True)]
    reference = math.sqrt(next((variance for variance in variances if variance), 0))
    blank = Setting(models[0], 0, tuple(noise), reference, time_weight=1.0 if layout.temporal else None)
    if colour:
        speed, gain = (1, 1) if models[0].prescribed else CHROMA
        blank = dataclasses.replace(blank, chroma_speed=speed, chroma_gain=gain)
    if not reference:
        logging.getLogger("napari_tensordiff").warning(
            "Found no noise%s, so it stays as it is. If it has some, give its level as noise.",
            f" in channel {group}" if layout.groups > 1 else " in the image",
        )
        return blank
    if not patches.size:
        return first_guess(models[0], blank, len(layout.spatial))

    # Colours are scored in the image's units; measured channels each against their own noise.
    weights = [1 / sum(variances) if colour else v and 1 / (v * len(variances)) for v in variances]
    part = np.s_[:, : math.ceil(_SEARCH_PIXELS[len(layout.spatial)] / patches[0, 0].size)]
    risk = Risk(patches[part], levels[part], trusted[part], blank.noise, weights, colour, workers)

    def score(setting: Setting) -> float:
        poll()
        return risk(setting.diffusion(layout.spacing))

    return search(score, blank, models, len(layout.spatial), free_rho)


def _typical_variance(noise: Noise, levels: np.ndarray, trusted: np.ndarray) -> float:
    levels = levels[trusted & np.isfinite(levels)]
    return float(noise.variance(levels).mean()) if noise.gain and levels.size else noise.sigma**2


def _overridden(measured: Noise, given: float | Noise) -> Noise:
    """A bare deviation keeps the measured correlation, if the measurement agrees with it."""
    if isinstance(given, Noise):
        return given
    agrees = not measured.gain and given / 1.5 < measured.sigma < given * 1.5
    return Noise(given, 0, measured.offset, measured.correlation if agrees else ())


def _in_opponent_colours(given: list[float | Noise]) -> list[float | Noise]:
    rgb = [value if isinstance(value, Noise) else Noise(value) for value in given[:3]]
    sigmas = np.sqrt((OPPONENT**2 * [noise.sigma**2 for noise in rgb]).sum(axis=1)).tolist()
    if not any(isinstance(value, Noise) for value in given):
        return [*sigmas, *given[3:]]
    # Intensity is √3 times the mean of red, green and blue.
    gain, offset = np.mean([(noise.gain / 3**0.5, noise.offset * 3**0.5) for noise in rgb], axis=0).tolist()
    return [*(Noise(sigma, gain, offset, rgb[0].correlation) for sigma in sigmas), *given[3:]]

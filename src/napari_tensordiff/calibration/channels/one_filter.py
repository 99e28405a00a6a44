"""Measure the noise of channels that all get the same filter, so that their ratios hold."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..estimate import Estimate, estimate
from ..noise import Noise


def estimate_for_one_filter(
    patches: np.ndarray,
    spacing: Sequence[float],
    given: Sequence[float | Noise | None],
    name: str,
    complex_pixels: bool,
) -> Estimate:
    """Estimate the noise of each channel alone. A complex one comes as its real and imaginary part."""
    found = []
    for k in range(0, len(patches), 1 + complex_pixels):
        if complex_pixels:
            found += _of_parts(patches[k] + 1j * patches[k + 1], spacing, given[k], name)
        else:
            found.append(estimate(patches[k : k + 1], spacing, False, [given[k]], name))
    return Estimate(
        tuple(each.noise[0] for each in found),
        tuple(each.profiles[0] for each in found),
        tuple(each.typical[0] for each in found),
        any(each.understated for each in found),
    )


def _of_parts(
    pixels: np.ndarray, spacing: Sequence[float], given: float | Noise | None, name: str
) -> list[Estimate]:
    """Estimate one signal-independent noise for both the real and the imaginary part.

    The pixels are first turned to their main phase, so that the result does not depend on a global phase.
    """
    pixels = pixels * np.exp(-0.5j * np.angle(np.nansum(pixels**2)))
    pixels *= math.copysign(1, np.nansum(pixels.real))
    parts = [part[None] for part in (pixels.real, pixels.imag)]
    if given is None:
        first = [estimate(part, spacing, False, [None], name) for part in parts]
        noisier = max(first, key=lambda each: each.typical[0]).noise[0]
        given = Noise(
            math.sqrt(np.mean([each.typical[0] for each in first])), correlation=noisier.correlation
        )
    found = [estimate(part, spacing, False, [given], name) for part in parts]
    common = max((each.noise[0] for each in found), key=lambda noise: noise.correlation)
    even = Noise(math.sqrt(np.mean([each.typical[0] for each in found])), correlation=common.correlation)
    return [each._replace(noise=(dataclasses.replace(even, offset=each.noise[0].offset),)) for each in found]

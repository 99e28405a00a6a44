"""Measure the noise of a group of channels. Every method starts from this."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..solver.colour import OPPONENT
from ..solver.fitted.diffusion import Geometry
from .fitted import meter
from .fitted.curve import LEAST_CORRELATION, straightened
from .fitted.profile import Profile, floored, noisy_channels, role, told_code
from .fitted.statistics import is_mirrored, measure
from .noise import Noise

#: A given noise within this factor of the measured deviation is taken as a correction of it.
_AGREEMENT = 1.3

#: From this edginess on, the noise is reported as no stronger than in the flattest blocks.
_EDGY = 0.18

#: The most doubt that is left about the noise of sparse counts.
_COUNTED_DOUBT = 0.3


class Estimate(NamedTuple):
    """One entry for each channel; for RGB, of the opponent colours."""

    noise: tuple[Noise, ...]
    profiles: tuple[Profile | None, ...]
    typical: tuple[float, ...]  #: the variance at the usual intensities
    #: Whether a given noise is clearly weaker than the measured one.
    understated: bool = False
    readings: tuple[meter.Reading | None, ...] = ()  #: the meter's, unless the channels get one filter

    @property
    def cautious(self) -> bool:
        """Whether the first channel's noise can hardly be told from detail, so that less is removed."""
        return bool(self.profiles[0] and self.profiles[0].cautious)


def estimate(
    patches: np.ndarray,
    spacing: Sequence[float],
    colour: bool,
    given: Sequence[float | Noise | None],
    name: str,
) -> Estimate:
    """The noise in `(channel, patch, *spatial)`, unless it is given, as the coefficients `name` read it."""
    geometry = Geometry.of(spacing)
    arranged = [geometry.arranged(channel) for channel in patches]
    patches = arranged[0][None] if len(arranged) == 1 else np.array(arranged)
    if colour:
        given = _in_opponent_colours(given)
        patches = np.concatenate([_opponent(patches[:3]), patches[3:]])
    # The colour differences are as noisy as the intensity makes them.
    statistics = [measure(each, patches[0] if colour and k else None) for k, each in enumerate(patches)]
    part = geometry.part(sum(each is not None for each in statistics))
    readings = [each and _as_counted(meter.read(each, name, part)) for each in statistics]
    measured = [_noise(reading, geometry) for reading in readings]
    noise = tuple(map(_overridden, measured, readings, given, strict=True))

    channels, profiles = noisy_channels(noise, colour), dict[int, Profile]()
    kind, part = geometry.kind(len(channels)), geometry.part(len(channels))
    for k in channels:
        reading, part_played = readings[k], role(k, len(channels), colour)
        if reading and _agrees(noise[k], measured[k], reading):
            levels = reading.statistics.levels
            factors = np.clip(reading.variances / floored(measured[k], levels), 1e-12, 1e12)
            if is_mirrored(patches.shape[2:]):  # its spectra would tell the stages of a coarse noise
                code = told_code(noise[k], part_played, geometry, name, part)
            else:
                code = meter.code(reading, part_played, geometry.thickness, name, part)
            profiles[k] = Profile(kind, code)
            if given[k] is None:
                curve = tuple(levels.tolist()), tuple(factors.tolist())
                profiles[k] = Profile(kind, code, *curve, round(reading.doubt, 3))
        else:
            profiles[k] = Profile(kind, told_code(noise[k], part_played, geometry, name, part))
    typical = tuple(map(_typical, noise, readings, strict=True))
    understated = any(typical[k] * _AGREEMENT**2 < _typical(measured[k], readings[k]) for k in channels)
    return Estimate(noise, tuple(map(profiles.get, range(len(noise)))), typical, understated, tuple(readings))


def _opponent(rgb: np.ndarray) -> np.ndarray:
    """From differences, so that those of a grey picture are exactly 0."""
    red, green, blue = rgb
    a, b = red - green, green - blue
    return np.stack([OPPONENT[0, 0] * (red + green + blue), OPPONENT[1, 0] * (a + b / 2), OPPONENT[2, 1] * b])


def _shows_counts(reading: meter.Reading) -> bool:
    """Whether most pixels are empty, and the noise is about that of the counts in the others."""
    statistics = reading.statistics
    if reading.silent or statistics.clipped.max() <= 0.5:
        return False
    return bool(abs(np.median(np.log(reading.variances / statistics.counted))) < 0.6 + reading.doubt)


def _as_counted(reading: meter.Reading) -> meter.Reading:
    """Sparse counts tell their own noise, so a doubtful reading of them need not stay low."""
    if not (reading.doubt and _shows_counts(reading)):
        return reading
    counted = np.log(reading.statistics.counted / reading.statistics.unit)
    return reading._replace(logs=np.maximum(reading.logs, counted), doubt=min(reading.doubt, _COUNTED_DOUBT))


def _noise(reading: meter.Reading | None, geometry: Geometry) -> Noise:
    """What is reported. The meter hedges where it is unsure, which the stages expect and readers do not."""
    if reading is None:
        return Noise(0)
    statistics, variances, correlation = reading.statistics, reading.variances, reading.correlation
    if reading.silent:
        return Noise(0, 0, float(np.median(statistics.levels)))
    clipped = statistics.clipped
    if _shows_counts(reading):
        variances, clipped = statistics.counted, 0 * clipped
    elif statistics.edginess > _EDGY and correlation.max() < LEAST_CORRELATION:
        variances = np.minimum(variances, np.maximum(statistics.finest, statistics.flattest / 1.5))
    elif statistics.edginess > _EDGY:
        flat = statistics.flat_correlation(geometry.ndim)
        clear = correlation > max(LEAST_CORRELATION, correlation.max() / 3)
        correlation = np.where(clear, np.maximum(correlation, flat), correlation)
        variances = np.minimum(variances, statistics.flattest * (1 + correlation.max() / 2))
    correlation = np.r_[0, correlation][-len(geometry.order) :][np.argsort(geometry.order)]
    return straightened(statistics.levels, variances, clipped, correlation, reading.doubt)


def _typical(noise: Noise, reading: meter.Reading | None) -> float:
    if not (reading and noise.gain):
        return noise.sigma**2 or noise.gain**2
    return float(np.average(noise.variance(reading.statistics.levels), weights=reading.statistics.weights))


def _agrees(noise: Noise, measured: Noise, reading: meter.Reading | None) -> bool:
    found = _typical(measured, reading)
    return found / _AGREEMENT**2 < _typical(noise, reading) < found * _AGREEMENT**2


def _overridden(measured: Noise, reading: meter.Reading | None, given: float | Noise | None) -> Noise:
    """A bare deviation keeps the measured correlation, if the measurement agrees with it."""
    if given is None or isinstance(given, Noise):
        return given or measured
    plain = Noise(given, 0, float(np.median(reading.statistics.levels)) if reading else 0)
    return (
        dataclasses.replace(plain, correlation=measured.correlation)
        if _agrees(plain, measured, reading)
        else plain
    )


def _in_opponent_colours(given: Sequence[float | Noise | None]) -> Sequence[float | Noise | None]:
    rgb = [value if isinstance(value, Noise) else Noise(value) for value in given[:3] if value is not None]
    if not rgb:
        return given
    sigmas = np.sqrt((OPPONENT**2 * [noise.sigma**2 for noise in rgb]).sum(axis=1)).tolist()
    if not any(isinstance(value, Noise) for value in given):
        return [*sigmas, *given[3:]]
    # Intensity is √3 times the mean of red, green and blue.
    gain, offset = np.mean([(noise.gain / 3**0.5, noise.offset * 3**0.5) for noise in rgb], axis=0).tolist()
    return [*(Noise(sigma, gain, offset, rgb[0].correlation) for sigma in sigmas), *given[3:]]

"""From the analysis of a sample to a `Basis`, with the parameters of each component."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backend.layout import Layout
from ...kernels.channels.residual import LEAST_VARIANCE
from ...kernels.simd import Floats
from ...solver.channels.in_basis import evening
from ...solver.channels.projection import Spectra
from ...solver.channels.sheet import Scales, Sheet
from ..calibrator import Calibrator, Request
from ..fitted.curve import LEAST_CORRELATION
from ..noise import Noise
from ..setting import Setting
from .analysis import Analysis
from .basis import Basis, packed

#: The spatial correlation of the noise is measured on at most this many channels.
_LOOKED_AT = 24


class _Spatial(NamedTuple):
    correlation: tuple[float, ...]  #: of the noise of neighbours, along each axis
    box: float  #: the variance of its sum over a box, over that of white noise


def built(
    found: Analysis, layout: Layout, request: Request, poll: Callable[[], object]
) -> tuple[Basis, list[Noise]]:
    """The basis for an image with this layout, and the noise of each of its channels."""
    sample, vectors, frame = found.sample, found.vectors, layout.by_frame()
    scales = Scales.of(frame.spacing)
    sheet = Sheet(
        sample.known.shape, (0,) * sample.known.ndim, Scales((0, *scales.radii), (1,) * sample.known.ndim)
    )
    components, known = sheet.zeros(len(vectors)), np.zeros((1, sheet.size), bool)
    sheet.pixels(components)[...] = (vectors @ sample.rows).reshape(-1, *sample.known.shape)
    sheet.pixels(known)[0], known = sample.known, known[0]
    levels, spatial = found.spectrum.along(vectors), _spatial(found, scales)
    powers = np.maximum(np.einsum("kp,kp->k", components, components) / known.sum() - levels, 0.01)
    gains = found.gains.astype(np.float32)
    spectra = Spectra(sample.channels, sample.means, sample.units, gains, vectors, powers, sample.padding)

    origins, settings = [], []
    deviations = evening(spectra, sheet, components, known)
    for k, (row, deviation, level) in enumerate(zip(components, deviations, levels.tolist(), strict=True)):
        origins.append(float(np.average(row[known], weights=deviation[known] ** -4)) if k else 0.0)
        [patches] = sheet.pixels(np.where(known, (row - origins[k]) / deviation, np.nan)[None])
        slope = 0.0 if k else level * float(spectra.slopes()[0, 0])
        noise = _noise(0.0, level, slope, spatial.correlation)
        settings.append(_setting(patches, noise, layout, request, poll))
    basis = Basis(
        channels=tuple(sample.channels.tolist()),
        means=tuple(sample.means.tolist()),
        deviations=tuple(sample.units.tolist()),
        gains=tuple(found.gains.tolist()),
        vectors=packed(vectors),
        powers=tuple(powers.tolist()),
        origins=tuple(origins),
        settings=tuple(settings),
        texture=(spatial.box, float(np.mean(found.spectrum.powers**2))),
        padding=sample.padding,
    )
    described = zip(basis.means, basis.deviations, basis.gains, strict=True)
    return basis, [_noise(mean, unit**2, gain * unit, spatial.correlation) for mean, unit, gain in described]


def _noise(mean: float, variance: float, gain: float, correlation: tuple[float, ...]) -> Noise:
    """The noise with a variance at a mean, which falls with this gain as far as a basis lets it."""
    if abs(gain) < 1e-4 * math.sqrt(variance):
        return Noise(math.sqrt(variance), 0, mean, correlation)
    least = LEAST_VARIANCE * variance
    return Noise(math.sqrt(least), gain, mean - (variance - least) / gain, correlation)


def _setting(
    patches: Floats, noise: Noise, layout: Layout, request: Request, poll: Callable[[], object]
) -> Setting:
    """For a component with a known noise. Measured on it alone, its detail would count as noise."""
    frame = layout.by_frame()
    own = Layout.of(patches.shape, "T" + "ZYX"[-len(frame.spatial) :], frame.spacing)
    setting = Calibrator(patches, own, 0, request._replace(remove_hot_pixels=False), [noise], poll).setting()
    setting = dataclasses.replace(setting, defects=())
    return setting.following_motion(frame.spacing, request.coefficients) if layout.temporal else setting


def _spatial(found: Analysis, scales: Scales) -> _Spatial:
    """From what the components leave of some channels."""
    sample, vectors = found.sample, found.signal
    free = np.flatnonzero(np.sum(vectors**2, axis=0) < 0.9)
    chosen = free[:: math.ceil(len(free) / _LOOKED_AT) or 1]
    rest = np.clip(sample.rows[chosen] - vectors[:, chosen].T @ (vectors @ sample.rows), -6, 6)
    rest = rest.reshape(-1, *sample.known.shape)
    energy, correlation, box = np.sum(rest**2, dtype=float) + 1e-9, [], 1.0
    for axis, radius in enumerate(scales.radii, start=2):
        lines, side = np.moveaxis(rest, axis, 0), 2 * radius + 1
        along = [np.sum(lines[lag:] * lines[:-lag], dtype=float) / energy for lag in range(1, max(side, 2))]
        correlation.append(float(min(along[0], 0.9)) if along[0] > LEAST_CORRELATION else 0.0)
        box *= max(1 + 2 * sum(value * (1 - lag / side) for lag, value in enumerate(along, start=1)), 1)
    return _Spatial(tuple(correlation), float(box))

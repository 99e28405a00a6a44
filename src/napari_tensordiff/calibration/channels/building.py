"""Build a `Basis` from the analysis of a sample, and calibrate each of its components."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...backend.layout import Layout
from ...kernels.channels.residual import LEAST_VARIANCE
from ...kernels.simd import Floats
from ...solver.channels.components import Components
from ...solver.channels.projection import Spectra
from ...solver.channels.sheet import Scales, Sheet
from ...solver.operation import Operation, Place, never_stop
from ...solver.parallel import in_parallel
from ..calibrator import Calibrator, Request
from ..counts import dim_level
from ..fitted.curve import LEAST_CORRELATION
from ..fitted.profile import fitted_diffusion
from ..noise import Noise
from ..pde.risk import side_by_side
from ..setting import Setting
from .analysis import Analysis
from .basis import Basis, packed
from .ordering import detail_first

#: The spatial correlation of the noise is measured on at most this many channels.
_LOOKED_AT = 24

#: A component's vector is fitted again if its signal has less than this many times the noise's variance.
_NOISY = 9.0

#: This many columns of NaN keep two patches apart on every level of the fitted diffusion's pyramid.
_GAP = 8

#: The components that are left out hold about this many times the signal of the weakest that is kept.
_LOST = 3.0


class Member(NamedTuple):
    """What a recipe records of one channel of a basis."""

    noise: Noise
    dim_level: float | None  #: the intensity below which an integer result is dithered


class _Spatial(NamedTuple):
    """How the noise is correlated in space."""

    correlation: tuple[float, ...]  #: of the noise of neighbours, along each axis
    box: float  #: the variance of its sum over a box, over that of white noise


def built(
    found: Analysis, layout: Layout, request: Request, poll: Callable[[], object], workers: int = 1
) -> tuple[Basis, dict[int, Member]]:
    """Build the basis for an image with this layout. Also returns its members, by channel number."""
    sample, spacing = found.sample, layout.by_frame().spacing
    spatial = _spatial(found, Scales.of(spacing))
    vectors = _sharpened(found, spatial.correlation, spacing, request.coefficients, workers)
    vectors[: found.clear] = detail_first(sample, vectors[: found.clear])
    components, levels = _components(found, vectors, spacing), found.spectrum.along(vectors).tolist()
    origins, slope = _origins(components), levels[0] * float(components.spectra.slopes()[0, 0])
    noises = [_noise(0, level, 0 if k else slope, spatial.correlation) for k, level in enumerate(levels)]
    settings = in_parallel(
        lambda pair, stop: _setting(pair[0][0], pair[1], layout, request, stop),
        zip(components.evened(origins), noises, strict=True),
        workers,
        lambda done: poll(),
    )
    powers = components.spectra.powers
    # Each vector and the means carry the noise of the sample, and weaker components than the last are lost.
    lacking = (len(vectors) + 1) / sample.known.sum() + _LOST * powers.min() / len(sample.channels)
    basis = Basis(
        channels=tuple(sample.channels.tolist()),
        means=tuple(sample.means.tolist()),
        deviations=tuple(sample.units.tolist()),
        gains=tuple(found.gains.tolist()),
        vectors=packed(vectors),
        powers=tuple(powers.tolist()),
        origins=origins,
        settings=tuple(settings),
        texture=(spatial.box, float(np.mean(found.spectrum.powers**2))),
        padding=sample.padding,
        lacking=float(lacking * (len(vectors) < len(sample.channels))),
    )
    described = zip(basis.channels, sample.values, basis.means, basis.deviations, basis.gains, strict=True)
    members = {}
    for k, values, mean, unit, gain in described:
        level = dim_level(np.where(sample.known, values * np.float64(unit) + mean, np.nan))
        members[k] = Member(_noise(mean, unit**2, gain * unit, spatial.correlation), level)
    return basis, members


def _components(found: Analysis, vectors: Floats, spacing: Sequence[float]) -> Components:
    """Project the sample on the vectors. Its patches lie along a first axis, and are never mixed."""
    sample, ndim = found.sample, found.sample.known.ndim
    sheet = Sheet(sample.known.shape, (0,) * ndim, Scales((0, *Scales.of(spacing).radii), (1,) * ndim))
    rows, known = sheet.zeros(len(vectors)), np.zeros((1, sheet.size), bool)
    sheet.pixels(rows)[...] = (vectors @ sample.rows).reshape(-1, *sample.known.shape)
    sheet.pixels(known)[0] = sample.known
    powers = np.maximum(np.einsum("kp,kp->k", rows, rows) / known.sum() - found.spectrum.along(vectors), 0.01)
    gains = found.gains.astype(np.float32)
    spectra = Spectra(sample.channels, sample.means, sample.units, gains, vectors, powers, sample.padding)
    return Components(spectra, sheet, rows, known[0])


def _origins(components: Components) -> tuple[float, ...]:
    """Return each component's mean where the noise is weakest, and 0 for the first component.

    It is taken off before a component is divided by the local noise, which would magnify it.
    """
    pairs = zip(components.rows[1:], components.deviations[1:], strict=True)
    return 0.0, *(float(np.average(row, weights=components.known / deviation**4)) for row, deviation in pairs)


def _sharpened(
    found: Analysis, correlation: tuple[float, ...], spacing: Sequence[float], name: str, workers: int
) -> Floats:
    """Fit the vectors again, to the denoised components. A weak one then follows the sample's noise less."""
    components = _components(found, found.vectors, spacing)
    operation = fitted_diffusion(name, [Noise(1, correlation=correlation)], (), spacing, False, 1)
    evened, powers = components.evened(_origins(components)), components.spectra.powers
    weak = {k: each for k, each in enumerate(evened) if powers[k] < _NOISY}
    results = in_parallel(lambda patches, stop: _all_at_once(operation, patches), weak.values(), workers)
    for (k, patches), result in zip(weak.items(), results, strict=True):
        components.update(k, patches, result)
    components.restore_lines(float(np.mean(found.spectrum.powers**2)) * (1 + 2 * max(correlation)))
    maps = components.sheet.pixels(components.rows).reshape(len(found.vectors), -1)
    step = max((1 << 19) // len(found.sample.rows), 1)  # in float64, as the strengths differ by many orders
    parts = (slice(start, start + step) for start in range(0, maps.shape[1], step))
    fit = reduce(np.add, (found.sample.rows[:, part] @ maps[:, part].T.astype(float) for part in parts))
    vectors, signs = np.linalg.qr(fit)
    return np.ascontiguousarray((vectors * np.where(np.diag(signs) < 0, -1, 1)).T, np.float32)


def _all_at_once(operation: Operation, patches: Floats) -> Floats:
    """Filter the patches `(1, patch, *space)` in one call, side by side with NaN between them."""
    width = patches.shape[-1]
    row = side_by_side(patches, np.nan, _GAP + -width % _GAP)
    result = operation.apply(row, Place.alone(row.shape[1:]), never_stop)
    return np.stack(np.split(result, patches.shape[1], axis=-1), axis=1)[..., :width]


def _noise(mean: float, variance: float, gain: float, correlation: tuple[float, ...]) -> Noise:
    """Make the `Noise` with this variance at this mean. It falls by `gain`, to `LEAST_VARIANCE` of that."""
    if abs(gain) < 1e-4 * math.sqrt(variance):
        return Noise(math.sqrt(variance), 0, mean, correlation)
    least = LEAST_VARIANCE * variance
    return Noise(math.sqrt(least), gain, mean - (variance - least) / gain, correlation)


def _setting(
    patches: Floats, noise: Noise, layout: Layout, request: Request, poll: Callable[[], object]
) -> Setting:
    """Calibrate one component. Its noise is given, since measuring it would take detail for noise."""
    frame = layout.by_frame()
    own = Layout.of(patches.shape, "T" + "ZYX"[-len(frame.spatial) :], frame.spacing)
    setting = Calibrator(patches, own, 0, request._replace(remove_hot_pixels=False), [noise], poll).setting()
    setting = dataclasses.replace(setting, defects=(), dim_levels=())
    return setting.following_motion(frame.spacing, request.coefficients) if layout.temporal else setting


def _spatial(found: Analysis, scales: Scales) -> _Spatial:
    """Measure the spatial correlation of the noise, on the residuals of some channels."""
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

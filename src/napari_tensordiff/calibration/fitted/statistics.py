"""The statistics that noise is read from: cosine spectra of a sample's blocks, by intensity and flatness.

These numbers are all that the fitted calibration sees. They do not depend on the image's units or sign, and
they are continuous in its pixels: a block is shared between two bins, never put into one. Frequencies are
grouped into bands, and bands into three rings: high, middle and low.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from ...kernels.fitted.sample import HIGHEST, LOWEST, REPEATED, halve_planes, scale_and_mark
from .boxes import Boxes, chosen, cosines, hats, interpolated, positions_among, quantiles_of
from .windows import window_statistics

#: By dimensions: for each frequency along an axis of a block, its band.
BANDS = {2: (0, 1, 1, 2, 2, 2, 3, 3), 3: (0, 1, 2, 2)}

#: The quantiles of intensity at which the noise is read. Bright objects are rare, so they get more.
_LEVELS = (0.01, 0.08, 0.22, 0.4, 0.58, 0.74, 0.86, 0.94, 0.98, 0.997)

#: For each halving of the patches, the quantiles of flatness at which the spectrum is read.
_FLATNESS = ((0.02, 0.15, 0.45, 0.8, 0.97), (0.05, 0.4, 0.9), (0.1, 0.7))

#: The first columns of `Statistics.local` are logarithms of variances, over `Statistics.unit`.
READINGS = 16


class Statistics(NamedTuple):
    """The features of a sample that the fitted meter reads. A level is one of ten intensities."""

    levels: np.ndarray  #: the intensities at which the noise is read
    unit: float  #: a rough variance
    local: np.ndarray  #: features of each level
    overall: np.ndarray  #: features of the whole sample
    clipped: np.ndarray  #: for each level, the share of its pixels that have an extreme value
    weights: np.ndarray  #: for each level, how many blocks lie near it
    shares: np.ndarray  #: (level, block): how much each block counts at each level
    window_local: np.ndarray  #: (level, view, feature) of small windows, in three views of the sample
    window_overall: np.ndarray  #: their features of the whole sample

    @property
    def flattest(self) -> np.ndarray:
        """For each level, the variance within its flattest blocks."""
        return self.unit * np.exp(self.local[:, 9].astype(np.float64))

    @property
    def finest(self) -> np.ndarray:
        """For each level, the variance at the highest frequencies of its flattest blocks."""
        return self.unit * np.exp(self.local[:, 6].astype(np.float64))

    @property
    def counted(self) -> np.ndarray:
        """For each level, the variance if each step above the least value is a photon."""
        return self.unit * np.exp(self.local[:, 14].astype(np.float64))

    def flat_correlation(self, ndim: int) -> np.ndarray:
        """Estimate the correlation of neighbours along each axis in the flatter blocks.

        It is too low, since a block's mean is missing.
        """
        means = _band_means(ndim)
        power = (means > 0) @ np.exp(self.overall[means.shape[1] : 2 * means.shape[1]] / 0.4)
        side = len(BANDS[ndim])
        return np.cos(np.pi / side * np.indices([side] * ndim)).reshape(ndim, -1) @ power / power.sum()

    @property
    def edginess(self) -> float:
        """How much further the typical blocks' log spectrum leans to the low end than the flatter ones'."""
        flatter, typical = (self.local[:, k + 2] - self.local[:, k] for k in (0, 3))
        return float(np.average(typical - flatter, weights=self.weights))


def neighbour_correlation(noise: np.ndarray) -> np.ndarray:
    """Return the correlation of neighbours along each axis of `(patch, *spatial)`, whose mean is 0."""
    along = (np.moveaxis(noise, axis, 0) for axis in range(1, noise.ndim))
    products = [np.mean(each[1:] * each[:-1]) if len(each) > 1 else 0 for each in along]
    return np.array(products, noise.dtype) / (np.mean(noise * noise) + 1e-30)


def is_mirrored(shape: tuple[int, ...]) -> bool:
    """Whether patches of a shape are narrower than a block, so that `measure` must mirror them."""
    return min(shape) < len(BANDS[len(shape)])


def blocks(patches: np.ndarray) -> np.ndarray:
    """Cut `(patch, *spatial)` into `(patch, block, pixel)`. Axes shorter than a block are mirrored."""
    ndim = patches.ndim - 1
    side = len(BANDS[ndim])
    if is_mirrored(patches.shape[1:]):
        patches = np.pad(patches, [(0, 0), *((0, max(side - n, 0)) for n in patches.shape[1:])], "symmetric")
    counts = [n // side for n in patches.shape[1:]]
    whole = patches[(slice(None), *(slice(count * side) for count in counts))]
    split = whole.reshape(len(patches), *(n for count in counts for n in (count, side)))
    order = [0, *range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2)]
    return split.transpose(order).reshape(len(patches), -1, side**ndim)


def measure(patches: np.ndarray, intensities: np.ndarray | None = None) -> Statistics | None:
    """The statistics of `(patch, *spatial)`, in which NaN is a hole; None if they clearly have no noise.

    The noise is read as a function of `intensities`, by default the patches themselves.
    """
    if (own := _Scaled.of(patches)) is None:
        return None
    scaled_guide = own if intensities is None else _Scaled.of(intensities)
    if scaled_guide is None:
        return None
    values, guide = own.values, scaled_guide.values
    finest = _Blocks(values, guide)
    if not finest.used.any():
        return None
    repeated, *extreme = finest.marked_shares(own.marks)
    repeats = repeated.mean()
    if repeats > 0.2 and _is_drawn(patches):
        return None
    deviations = finest.level - finest.level.mean()
    sign = -1.0 if np.mean(deviations * deviations * deviations) < 0 else 1.0
    level = sign * finest.level
    shares, weights = _around_quantiles(level, _LEVELS)
    levels = np.maximum.accumulate(shares @ level)

    step = _step(values)
    counted = step * np.maximum(levels - (sign * own.ends).min(), 0) if intensities is None else 0 * levels
    # The last two are the variances of counting photons and of rounding.
    readings = np.column_stack(
        [
            _readings(finest, level, shares),
            np.log(counted + 1e-20),
            np.full_like(levels, math.log(step**2 / 12)),
        ]
    )
    rough = _smoothed(np.logaddexp(readings[:, 0], readings[:, 1]) - math.log(2))
    unit = float(rough.mean())
    sigma = math.exp(unit / 2)
    skew, tails = finest.skew_and_tails()
    shapes = shares @ np.array([*extreme[:: int(sign)], sign * skew, tails]).T
    clipped = shapes[:, :2]
    local = [
        np.clip(readings - unit, -7, 9),
        np.arcsinh((levels - levels[3]) / sigma) / 2,
        np.log(np.clip(weights, 0.5, 60)) / 2,
        2 * np.sqrt(clipped),
        shapes[:, 2:],
    ]

    spectra, views = [], []
    for halvings, quantiles in enumerate(_FLATNESS):
        if halvings:
            values = _halved(values)
            guide = values if intensities is None else _halved(guide)
        views.append((values, guide))
        cut = _Blocks(values, guide) if halvings else finest
        log_variance = interpolated(sign * cut.level, levels, rough) - halvings * math.log(4)
        spectra.append(_spectra(cut.energies, log_variance, quantiles))
    general = [
        math.log(min(len(level), 1000) / 1000) / 2,
        2 * math.sqrt(finest.constant),
        3 * repeats,
        np.mean(sign * skew),
        np.mean(tails),
    ]
    if patches.ndim == 4:  # what differs between planes says more than the coarsest view
        values, guide = views[0]
        views[-1] = np.diff(values, axis=1) / np.float32(math.sqrt(2)), (guide[:, 1:] + guide[:, :-1]) / 2
    window_local, window_overall = zip(
        *(
            window_statistics(_planes(view), None if guide is view else _planes(guide), sign, levels, unit)
            for view, guide in views
        ),
        strict=True,
    )
    placed = shares
    if not finest.used.all():
        placed = np.zeros((len(levels), finest.used.size))
        placed[:, finest.used] = shares
    return Statistics(
        scaled_guide.centre + sign * levels * scaled_guide.span,
        math.exp(unit) * own.span**2,
        np.column_stack(local).astype(np.float32),
        np.concatenate([*spectra, general]).astype(np.float32),
        clipped.sum(axis=1),
        weights,
        placed,
        np.stack(window_local, axis=1).astype(np.float32),
        np.concatenate(window_overall).astype(np.float32),
    )


def band_energies(patches: np.ndarray) -> np.ndarray:
    """The mean square of each band of frequencies in the blocks of `(patch, *spatial)`, as (block, band)."""
    ndim = patches.ndim - 1
    energies = (blocks(patches) @ cosines(ndim, len(BANDS[ndim]))) ** 2 @ _band_means(ndim)
    return energies.reshape(-1, energies.shape[-1])


def band_sizes(ndim: int) -> np.ndarray:
    """How many frequencies each band has."""
    return np.count_nonzero(_band_means(ndim), axis=0)


def _planes(patches: np.ndarray) -> np.ndarray:
    return patches.reshape(-1, *patches.shape[-2:])


class _Scaled(NamedTuple):
    """Patches in float32, with a range of 1 around 0."""

    values: np.ndarray
    centre: float  #: the original pixels are this plus
    span: float  #: this times the values
    ends: np.ndarray  #: the least and the greatest value
    marks: np.ndarray  #: for each pixel, whether it is `REPEATED`, `LOWEST` or `HIGHEST`

    @classmethod
    def of(cls, patches: np.ndarray) -> _Scaled | None:
        """Scale some patches, unless they are all holes."""
        lines = np.ascontiguousarray(patches, np.float64).reshape(-1, patches.shape[-1] or 1)
        low, high = (float(end.reduce(lines, None, initial=np.nan)) for end in (np.fmin, np.fmax))
        if math.isnan(low):
            return None
        centre, span = (low + high) / 2, high - low or 1.0
        ends = np.array([(end - centre) * (1 / span) for end in (low, high)], np.float32)
        values, marks = np.empty(lines.shape, np.float32), np.empty(lines.shape, np.int32)
        scale_and_mark(lines, centre, 1 / span, ends, values, marks)
        return cls(values.reshape(patches.shape), centre, span, ends, marks)


class _Blocks:
    """The blocks of some patches that vary and are at least half known. Their level is that of a guide."""

    def __init__(self, values: np.ndarray, guide: np.ndarray) -> None:
        self.ndim = values.ndim - 1
        side, bands = len(BANDS[self.ndim]), _band_means(self.ndim)
        self._boxes, self._size = Boxes.of(values.shape, side, side), side**self.ndim
        moments, _, energies = self._boxes.measured(values, bands)
        level = moments[1] if guide is values else self._boxes.measured(guide, bands[:, :1]).moments[1]
        present, varying = moments[0] >= 0.5, energies.max(axis=0) > 1e-13
        self.used = present & varying
        self.constant = float(np.sum(present & ~varying) / max(present.sum(), 1))
        self.level = chosen(level, self.used)
        self.energies = chosen(energies, self.used)  #: (band, block)
        self._moments = moments

    @property
    def variances(self) -> np.ndarray:
        return chosen(self._moments[2], self.used) / self._size

    def marked_shares(self, marks: np.ndarray) -> list[np.ndarray]:
        """For each block, the shares of its pixels that are repeated, the lowest and the highest."""
        sums = self._boxes.summed(marks)[self.used]
        return [(sums // mark & 255) / self._size for mark in (REPEATED, LOWEST, HIGHEST)]

    def skew_and_tails(self) -> tuple[np.ndarray, np.ndarray]:
        """For each block, its skew and the logarithm of its kurtosis over a Gaussian's."""
        third, fourth = self._moments[3:].compress(self.used, axis=1)
        return np.arcsinh(2 * math.sqrt(self._size) * third), 2 * np.log(fourth * (self._size / 3))


def _halved(values: np.ndarray) -> np.ndarray:
    """Means of 2×2 pixels within planes. One known pixel is enough."""
    out = np.empty((*values.shape[:-2], *(max(n // 2, 1) for n in values.shape[-2:])), np.float32)
    halve_planes(_planes(values), _planes(out))
    return out


@cache
def _band_means(ndim: int) -> np.ndarray:
    """Averages frequencies into bands, as (frequency, band), without the mean's band."""
    line = np.equal.outer(BANDS[ndim], np.unique(BANDS[ndim]))
    return reduce(np.kron, [line / line.sum(axis=0)] * ndim)[:, 1:].astype(np.float32)


@cache
def _rings(ndim: int) -> np.ndarray:
    """Averages bands into the high, the middle and the low frequencies, as (band, ring)."""
    sizes = np.bincount(BANDS[ndim])
    rank = reduce(np.add.outer, [np.arange(len(sizes))] * ndim).ravel()[1:]
    counts = reduce(np.multiply.outer, [sizes] * ndim).ravel()[1:]
    rings = np.stack([rank >= 5, (rank >= 3) & (rank < 5), rank < 3], axis=1) * counts[:, None]
    return rings / rings.sum(axis=0)


def _readings(cut: _Blocks, level: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Estimate the log variance of the noise at each level in 14 ways.

    They are: each ring in its flatter blocks and in its typical ones, each ring and all frequencies in its
    flattest blocks, and the same in the flattest blocks of all levels.
    """
    rings = _rings(cut.ndim).T @ cut.energies
    total = rings.sum(axis=0) / 3
    rings += 1e-6 * total
    sums = shares @ np.array([*(rings / total), 1 / total, level, *np.log(rings)]).T
    flatter, centres, typical = np.log(sums[:, :3] / sums[:, 3:4]), sums[:, 4].copy(), sums[:, 5:]
    usual = np.exp(interpolated(level, centres, _smoothed(flatter.mean(axis=1))))
    # A ring is measured where the other two are low, so that choosing does not bias it. The weight peaks
    # below half of their usual value, and ignores the nearly constant blocks of a clipped region.
    roughness = np.array([*((3 * total - rings) / 2), total]) / usual
    damping = np.square(1 / (1 + roughness * roughness))
    weights = np.square(roughness * damping) * damping + 1e-30
    terms = np.concatenate([weights * np.array([*rings, cut.variances]), weights])
    sums = np.vstack([shares @ terms.T, terms.sum(axis=1)])
    flattest = np.log(sums[:, :4] / sums[:, 4:])
    return np.hstack([flatter, typical, flattest[:-1], flattest[-1:].repeat(len(shares), axis=0)])


def _step(values: np.ndarray) -> float:
    """The distance between grey levels; negligible unless the values are quantised."""
    gaps = np.diff(np.sort(values.ravel()[:: max(values.size // 8000, 1) | 1]))
    gaps = gaps[gaps > 0]
    step = float(np.sort(gaps)[(len(gaps) - 1) // 4]) if len(gaps) else 0.0
    return step if step > 1e-4 and np.mean(np.abs(gaps / step - np.rint(gaps / step)) < 0.1) > 0.8 else 1e-6


def _is_drawn(patches: np.ndarray) -> bool:
    """Whether flat regions meet in lines. Even the faintest noise has single pixels that stand out."""
    middle = patches[..., 1:-1, 1:-1]
    around = patches[..., :-2, 1:-1], patches[..., 2:, 1:-1], patches[..., 1:-1, :-2], patches[..., 1:-1, 2:]
    low, high = reduce(np.minimum, around), reduce(np.maximum, around)
    flat, edges, peaks = np.sum(low == high), np.sum(low < high), np.sum((middle > high) | (middle < low))
    return bool(flat > edges and peaks < 0.005 * edges)


def _spectra(energies: np.ndarray, log_variance: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
    """The log spectrum of the blocks around each quantile of flatness, relative to each block's noise.

    `energies` is `(band, block)`.
    """
    if not energies.size:
        return np.zeros(len(quantiles) * len(energies))
    total = energies.sum(axis=0) / len(energies)
    roughness = np.log(total) - log_variance
    shares = _around_quantiles(roughness, quantiles)[0]
    shape = (shares / total) @ energies.T
    return 0.4 * (np.log(shape + 1e-7) + (shares @ roughness)[:, None]).clip(-9, 9).ravel()


def _around_quantiles(values: np.ndarray, quantiles: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Share each value between the two quantiles around it.

    Returns the shares as (quantile, value), of which each row sums to 1, and each row's sum before that.
    """
    knots = quantiles_of(values, quantiles)
    # They are moved apart a little, so that no two are equal.
    even = knots[0] - 1e-3 + (knots[-1] - knots[0] + 2e-3) / (len(knots) - 1) * np.arange(len(knots))
    shares = hats(positions_among(values, 0.98 * knots + 0.02 * even), len(knots), 1e-3, 1e-7)
    sums = shares.sum(axis=1)
    shares *= 1 / sums[:, None]
    return shares, sums


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(np.concatenate([values[:1], values, values[-1:]]), [0.25, 0.5, 0.25], "valid")

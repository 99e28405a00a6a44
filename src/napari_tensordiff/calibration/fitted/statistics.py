"""One pass over a sample: the cosine spectra of its blocks, by intensity and by flatness.

These numbers are all that the fitted calibration sees. They do not depend on the image's units or sign,
and they are continuous in its pixels: a block is shared between two bins, never put into one.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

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
        """The same at the highest frequencies, where the picture is weakest."""
        return self.unit * np.exp(self.local[:, 6].astype(np.float64))

    @property
    def counted(self) -> np.ndarray:
        """For each level, the variance if each step above the least value is a photon."""
        return self.unit * np.exp(self.local[:, 14].astype(np.float64))

    def flat_correlation(self, ndim: int) -> np.ndarray:
        """Of neighbours along each axis, in the flatter blocks. A block's mean is missing, so it is low."""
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
    """Along each axis of `(patch, *spatial)`, which has no mean."""
    along = (np.moveaxis(noise, axis, 0) for axis in range(1, noise.ndim))
    products = [np.mean(each[1:] * each[:-1]) if len(each) > 1 else 0 for each in along]
    return np.array(products, noise.dtype) / (np.mean(noise * noise) + 1e-30)


def blocks(patches: np.ndarray) -> np.ndarray:
    """`(patch, *spatial)` as `(patch, block, pixel)`. Axes shorter than a block are mirrored."""
    ndim = patches.ndim - 1
    side = len(BANDS[ndim])
    if min(patches.shape[1:]) < side:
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
    if not np.isfinite(patches).any():
        return None
    values, centre, span = _normalised(patches)
    guide = values
    if intensities is not None:
        guide, centre, guide_span = _normalised(intensities)
    finest = _Blocks(values, guide)
    repeats = finest.share(_repeats(patches)).mean() if finest.used.any() else 1.0
    if not finest.used.any() or (repeats > 0.2 and _is_drawn(patches)):
        return None
    deviations = finest.level - finest.level.mean()
    sign = -1.0 if np.mean(deviations * deviations * deviations) < 0 else 1.0
    level = sign * finest.level
    knots = _knots(level, _LEVELS)
    hats = _hats(level, knots)
    shares = _normalised_rows(hats)
    levels = np.maximum.accumulate(shares @ level)

    step = _step(values)
    counted = step * np.maximum(levels - np.nanmin(sign * guide), 0) if intensities is None else 0 * levels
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
    extreme = np.stack([finest.share(values == end) for end in (np.nanmin(values), np.nanmax(values))], 1)
    clipped = shares @ extreme[:, :: int(sign)]
    skew, tails = finest.moments()
    local = [
        np.clip(readings - unit, -7, 9),
        np.arcsinh((levels - levels[3]) / sigma) / 2,
        np.log(np.clip(hats.sum(axis=1), 0.5, 60)) / 2,
        2 * np.sqrt(clipped),
        shares @ np.stack([sign * skew, tails], axis=1),
    ]

    spectra, views = [], []
    for halvings, quantiles in enumerate(_FLATNESS):
        if halvings:
            values, guide = _halved(values), _halved(guide)
        views.append((values, guide))
        cut = _Blocks(values, guide) if halvings else finest
        variance = np.exp(np.interp(sign * cut.level, levels, rough)) / 4**halvings
        spectra.append(_spectra(cut.energies / variance[:, None], quantiles))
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
        *(window_statistics(_planes(view), _planes(sign * guide), levels, unit) for view, guide in views),
        strict=True,
    )
    placed = np.zeros((len(levels), finest.used.size))
    placed[:, finest.used] = shares
    return Statistics(
        centre + sign * levels * (span if intensities is None else guide_span),
        math.exp(unit) * span**2,
        np.column_stack(local).astype(np.float32),
        np.concatenate([*spectra, general]).astype(np.float32),
        clipped.sum(axis=1),
        hats.sum(axis=1),
        placed,
        np.stack(window_local, axis=1).astype(np.float32),
        np.concatenate(window_overall).astype(np.float32),
    )


def band_energies(patches: np.ndarray) -> np.ndarray:
    """The mean square of each band of frequencies in the blocks of `(patch, *spatial)`, as (block, band)."""
    ndim = patches.ndim - 1
    energies = (blocks(patches) @ _cosines(ndim)) ** 2 @ _band_means(ndim)
    return energies.reshape(-1, energies.shape[-1])


def band_sizes(ndim: int) -> np.ndarray:
    """How many frequencies each band has."""
    return np.count_nonzero(_band_means(ndim), axis=0)


def _planes(patches: np.ndarray) -> np.ndarray:
    return patches.reshape(-1, *patches.shape[-2:])


class _Blocks:
    """The blocks of some patches that vary and are at least half known."""

    def __init__(self, values: np.ndarray, guide: np.ndarray) -> None:
        self.ndim = values.ndim - 1
        pixels = blocks(values)
        level, known = _means(pixels)
        detail = pixels - level[..., None]
        if known.min() < 1:
            detail = np.nan_to_num(detail / np.sqrt(np.maximum(known, 0.5))[..., None])
        # A product for each patch is too small for BLAS to start threads.
        coefficients = detail @ _cosines(self.ndim)
        energies = ((coefficients * coefficients) @ _band_means(self.ndim)).reshape(level.size, -1)
        if guide is not values:
            level = _means(blocks(guide))[0]
        present, varying = known.ravel() >= 0.5, energies.max(axis=1) > 1e-13
        self.used = present & varying
        self.constant = float(np.sum(present & ~varying) / max(present.sum(), 1))
        self.level = level.ravel()[self.used].astype(np.float64)
        self.energies = energies[self.used].astype(np.float64)
        self._detail = detail.reshape(level.size, -1)[self.used]
        self.variances = np.einsum("bi,bi->b", self._detail, self._detail) / np.float32(pixels.shape[-1])

    def share(self, flags: np.ndarray) -> np.ndarray:
        """For each block, the share of its pixels that are flagged."""
        cut = blocks(flags)
        return np.einsum("pbi->pb", cut.view(np.uint8)).ravel()[self.used] / cut.shape[-1]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """For each block, its skew and the logarithm of its kurtosis over a Gaussian's."""
        detail = self._detail
        scaled = detail / np.sqrt(self.variances * detail.shape[1])[:, None]
        squares, count = scaled * scaled, detail.shape[1]
        skew = np.einsum("bi,bi->b", squares, scaled) * math.sqrt(count)
        return np.arcsinh(2 * skew), 2 * np.log(np.einsum("bi,bi->b", squares, squares) * (count / 3))


def _normalised(patches: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The patches in float32 with a range of 1, and the centre and span that undo it."""
    low, high = float(np.nanmin(patches)), float(np.nanmax(patches))
    centre, span = (low + high) / 2, high - low or 1.0
    return ((patches - centre) / span).astype(np.float32), centre, span


def _means(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each block's known pixels, and their share."""
    count = pixels.shape[-1]
    means = np.einsum("pbi->pb", pixels) / count
    known = np.ones_like(means)
    if (holed := np.isnan(means)).any():
        known[holed] = np.isfinite(pixels[holed]).mean(axis=-1)
        means[holed] = np.nansum(pixels[holed], axis=-1) / np.maximum(count * known[holed], 1)
    return means, known


def _halved(values: np.ndarray) -> np.ndarray:
    """Means of 2×2 pixels within planes. One known pixel is enough."""
    for axis in -2, -1:
        if (size := values.shape[axis]) > 1:
            rows = np.moveaxis(values, axis, 0)
            even, odd = rows[: size - 1 : 2], rows[1::2]
            mean = (even + odd) / 2
            if np.isnan(mean.sum()):
                mean = np.where(np.isnan(mean), np.fmax(even, odd), mean)
            values = np.moveaxis(mean, 0, axis)
    return values


def _repeats(patches: np.ndarray) -> np.ndarray:
    """Where a pixel equals the one before it."""
    flags = np.zeros(patches.shape, bool)
    np.equal(patches[..., 1:], patches[..., :-1], out=flags[..., 1:])
    return flags


@cache
def _cosines(ndim: int) -> np.ndarray:
    """The orthonormal cosine transform of a block, as (pixel, frequency)."""
    side = len(BANDS[ndim])
    line = np.cos(np.pi / side * np.outer(np.arange(side) + 0.5, np.arange(side)))
    return reduce(np.kron, [line / np.linalg.norm(line, axis=0)] * ndim).astype(np.float32)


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
    """For each level, log variances: of each ring in its flatter and its typical blocks, of each ring and
    of all in its flattest blocks, and the same in the flattest of all levels."""
    rings = cut.energies @ _rings(cut.ndim)
    total = rings.mean(axis=1)
    rings += 1e-6 * total[:, None]
    flatter = np.log(_normalised_rows(shares / total) @ rings)
    usual = np.exp(np.interp(level, shares @ level, _smoothed(flatter.mean(axis=1))))
    # A ring is measured where the other two are low, so that choosing does not bias it. The weight peaks
    # below half of their usual value, and ignores the nearly constant blocks of a clipped region.
    roughness = np.column_stack([(3 * total[:, None] - rings) / 2, total]) / usual[:, None]
    damping = 1 / (1 + roughness * roughness)
    weights = (roughness * damping * damping) ** 2 * damping * damping + 1e-30
    both = np.vstack([shares, np.ones(len(total))])
    flattest = np.log(both @ (weights * np.column_stack([rings, cut.variances])) / (both @ weights))
    return np.column_stack(
        [flatter, shares @ np.log(rings), flattest[:-1], np.tile(flattest[-1], (len(shares), 1))]
    )


def _step(values: np.ndarray) -> float:
    """The distance between grey levels; negligible unless the values are quantised."""
    some = values.ravel()[:: max(values.size // 8000, 1) | 1]
    gaps = np.diff(np.unique(some[np.isfinite(some)]))
    step = float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 0.0
    return step if step > 1e-4 and np.mean(np.abs(gaps / step - np.rint(gaps / step)) < 0.1) > 0.8 else 1e-6


def _is_drawn(patches: np.ndarray) -> bool:
    """Whether flat regions meet in lines. Even the faintest noise has single pixels that stand out."""
    middle = patches[..., 1:-1, 1:-1]
    around = patches[..., :-2, 1:-1], patches[..., 2:, 1:-1], patches[..., 1:-1, :-2], patches[..., 1:-1, 2:]
    low, high = reduce(np.minimum, around), reduce(np.maximum, around)
    flat, edges, peaks = np.sum(low == high), np.sum(low < high), np.sum((middle > high) | (middle < low))
    return bool(flat > edges and peaks < 0.005 * edges)


def _spectra(energies: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
    """The log spectrum of the blocks around each quantile of flatness."""
    if not len(energies):
        return np.zeros(len(quantiles) * energies.shape[1])
    total = energies.mean(axis=1)
    roughness = np.log(total)
    shares = _normalised_rows(_hats(roughness, _knots(roughness, quantiles)))
    shape = shares @ (energies / total[:, None])
    return 0.4 * np.clip(np.log(shape + 1e-7) + (shares @ roughness)[:, None], -9, 9).ravel()


def _knots(values: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
    """Quantiles, moved apart a little so that no two are equal."""
    ordered = np.sort(values)
    knots = np.interp(quantiles, np.linspace(0, 1, len(ordered)), ordered)
    return 0.98 * knots + 0.02 * np.linspace(knots[0] - 1e-3, knots[-1] + 1e-3, len(knots))


def _hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Each value shared between the two knots around it, as (knot, value). No knot is left with nothing."""
    indices = np.arange(len(knots))
    distance = np.abs(np.interp(values, knots, indices) - indices[:, None])
    return np.maximum(1 - distance, 0) + 1e-3 * np.maximum(2 - distance, 1e-4)


def _normalised_rows(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(np.pad(values, 1, "edge"), [0.25, 0.5, 0.25], "valid")

"""Measure the noise in patches of one channel.

The patches are cut into 8×8 blocks, and each block into cosine frequencies. Blocks are ranked by one
half of their frequencies and measured by the other, so choosing the flattest does not bias the result.
The highest frequencies give the variance at each intensity; the whole spectrum gives the correlation.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dctn
from scipy.ndimage import uniform_filter

from .noise import Noise
from .spectrum import SIDE, Spectrum, bands_of, fit_spectrum, flattest, is_band_limited

_MOST_BLOCKS = 6000


class Estimate(NamedTuple):
    noise: Noise
    #: The pixels at which the model holds: not clipped, masked or constant.
    trusted: np.ndarray


def estimate_noise(patches: np.ndarray, levels: np.ndarray) -> Estimate:
    """The noise in `(patch, *spatial)`, as a function of `levels`, which are usually the same pixels."""
    # Blocks lie along the last two axes, unless an image is too thin there.
    plane = sorted(sorted(range(1, patches.ndim), key=lambda k: (min(patches.shape[k], SIDE), k))[-2:])
    order = [k for k in range(patches.ndim) if k not in plane] + plane
    noise, trusted = _estimate(patches.transpose(order), levels.transpose(order))
    back = np.argsort(order)
    correlation = tuple(noise.correlation[k - 1] for k in back[1:]) if noise.correlation else ()
    return Estimate(Noise(noise.sigma, noise.gain, noise.offset, correlation), trusted.transpose(back))


def _estimate(patches: np.ndarray, levels: np.ndarray) -> Estimate:
    side = (min(patches.shape[-2], SIDE), min(patches.shape[-1], SIDE))
    stride = min(max(round(math.sqrt(patches.size / _MOST_BLOCKS)), 2), SIDE)

    def blocks(array: np.ndarray) -> np.ndarray:
        return sliding_window_view(array, side, axis=(-2, -1))[..., ::stride, ::stride, :, :]

    finite = np.isfinite(patches)
    if not finite.any() or math.prod(side) < 4:
        return Estimate(Noise(0), finite)
    centre, unit = float(np.mean(patches[finite])), float(np.ptp(patches[finite])) or 1.0
    values = ((patches - centre) / unit).astype(np.float32)
    step = _step(values[finite])
    trusted = _trusted(values, counts=step > 1 / 48)
    pixels = _patched(blocks(values))
    coefficients = dctn(pixels, axes=(-2, -1), norm="ortho")
    varying = (np.abs(coefficients).sum(axis=(-2, -1)) - np.abs(coefficients[..., 0, 0])) > 1e-5
    usable = varying & blocks(trusted)[..., side[0] // 2, side[1] // 2]
    # Photon counts and noise below one grey level look clipped or constant everywhere.
    # A clean drawing looks so too, but what varies in it is edges, and they are far from white.
    coarse = usable.sum() < 0.2 * varying.sum()
    if coarse:
        white = varying & _is_white(coefficients)
        coarse = white.sum() > 0.35 * varying.sum()
        usable, trusted = (white, finite) if coarse else (usable & (usable.sum() >= 16), trusted)
    if not usable.any():
        return Estimate(Noise(0, 0, centre), finite)

    power = coefficients[usable] ** 2
    level = np.nanmean(blocks(levels)[usable], axis=(-2, -1))
    compressed = not coarse and is_band_limited(power, step**2 / 12) and _is_blocky(values)
    # A variance that follows the intensity, if there is one that the noise's skew bears out.
    for curve in _variance_curve(power, level, coarse), Noise(1.0):
        relative = curve.variance(level)
        total = float(np.var(values[finite]) / relative.mean())
        spectrum = fit_spectrum(power / relative[:, None, None].astype(np.float32), total, coarse, compressed)
        if _is_skewed(pixels[usable], curve.gain * unit * np.sqrt(spectrum.variance / relative)):
            break
    correlation = spectrum.correlation
    if patches.ndim == 4:
        correlation = (_across_planes(coefficients, usable, spectrum), *correlation)
    factor = spectrum.variance * unit**2
    offset = curve.offset if curve.gain else float(np.median(level))
    return Estimate(Noise(curve.sigma * math.sqrt(factor), curve.gain * factor, offset, correlation), trusted)


def _is_white(coefficients: np.ndarray) -> np.ndarray:
    power, bands = coefficients**2, bands_of(coefficients)
    low = bands.low if bands.low.any() else bands.high
    return power[..., low].mean(axis=-1) < 3.5 * power[..., bands.high].mean(axis=-1)


def _is_skewed(blocks: np.ndarray, expected: np.ndarray) -> bool:
    """Whether blocks have a fair part of the skewness of photon counts, where that is large enough to tell."""
    if abs(expected.mean()) < 0.3:
        return True
    deviations = blocks - blocks.mean(axis=(1, 2), keepdims=True)
    squares = deviations * deviations
    skewness = (squares * deviations).mean(axis=(1, 2)) / squares.mean(axis=(1, 2)) ** 1.5
    return bool(skewness.mean() / np.clip(expected, -2, 2).mean() > 0.3)


def _patched(blocks: np.ndarray) -> np.ndarray:
    """Blocks with up to a quarter of holes made usable: holes take the mean, and the rest is scaled up."""
    holes = np.isnan(blocks)
    if not holes.any():
        return blocks
    known = 1 - holes.mean(axis=(-2, -1), keepdims=True)
    share = np.where(known >= 0.75, known, np.nan)
    mean = np.nansum(blocks, axis=(-2, -1), keepdims=True) / (share * math.prod(blocks.shape[-2:]))
    return (np.where(holes, 0, blocks - mean) / np.sqrt(share)).astype(np.float32)


def _is_blocky(values: np.ndarray) -> bool:
    """Whether every eighth column has a jump, as JPEG leaves. Each patch has its own phase."""
    jumps = np.nan_to_num(np.diff(values, 3, axis=-1)).reshape(len(values), -1, values.shape[-1] - 3) ** 2
    if jumps.shape[-1] < 3 * SIDE:
        return False
    periods = jumps.mean(axis=1)[:, : jumps.shape[-1] // SIDE * SIDE].reshape(len(values), -1, SIDE)
    phases = np.median(periods, axis=1)
    return bool(np.mean(phases.max(axis=1) > 2 * np.median(phases, axis=1)) > 0.5)


def _trusted(values: np.ndarray, counts: bool) -> np.ndarray:
    """Where a block holds neither clipped pixels nor a stretch of constant ones.

    Among small `counts`, the least value is common without being clipped.
    """

    def share(flags: np.ndarray, size: tuple[int, int] = (SIDE, SIDE)) -> np.ndarray:
        return uniform_filter(flags.astype(np.float32), size, axes=(-2, -1))

    trusted = np.isfinite(values)
    if not counts:
        trusted &= share((values == np.nanmin(values)) | (values == np.nanmax(values))) < 0.06
    for axis, line in (-2, (SIDE - 1, 1)), (-1, (1, SIDE - 1)):
        repeated = np.diff(values, axis=axis, prepend=np.float32(np.nan)) == 0
        if repeated.any():
            trusted &= (share(repeated) < 0.7) & (share(share(repeated, line) > 0.99) < 0.04)
    return trusted


def _step(values: np.ndarray) -> float:
    """The distance between grey levels; negligible unless the values are quantised."""
    gaps = np.diff(np.unique(values[:: max(len(values) // 20_000, 1)]))
    return float(np.quantile(gaps, 0.25)) if len(gaps) else 0.0


def _variance_curve(power: np.ndarray, level: np.ndarray, coarse: bool) -> Noise:
    """How the variance depends on intensity, up to a factor. It is constant unless the evidence is clear."""
    bins = min(len(level) // 100, 16)
    if bins < 3 or np.ptp(level) == 0 or min(power.shape[1:]) < 4:
        return Noise(1.0)
    # Measure where noise stands out most from texture: at the top, unless correlation leaves none there.
    bands, flat = bands_of(power), flattest(power, 0, 0.2)
    tilt = flat[bands.middle].mean() / max(flat[bands.high].mean(), 1e-30)
    band = bands.middle if tilt > 6 else bands.high
    # Half the bins hold equal numbers of blocks and half are equally wide: bright objects can be rare.
    edges = np.sort(
        np.r_[np.quantile(level, np.arange(1, bins) / bins), np.linspace(level.min(), level.max(), 9)[1:-1]]
    )
    members = [np.flatnonzero(np.searchsorted(edges, level) == k) for k in range(len(edges) + 1)]
    members = [m for m in members if len(m) >= 12]
    x = np.array([level[m].mean() for m in members])
    y = np.array(
        [flattest(power[m], 0, 1 if coarse else max(0.2, 12 / len(m)))[band].mean() for m in members]
    )
    weights = np.sqrt([len(m) for m in members])
    if len(x) < 3 or np.ptp(x) == 0 or y.min() <= 0:
        return Noise(1.0)
    # Candidates rise or fall by some ratio over the range. Texture only ever adds to a bin, so the
    # fit follows a low quantile of the bins.
    position = (x - x[0]) / (x[-1] - x[0])
    ratios = np.exp(np.linspace(-7, 7, 281))[:, None]
    residuals = np.log(y) - np.log(1 + (ratios - 1) * position)
    excess = residuals[:, None, :] - residuals[:, :, None]
    costs = (np.where(excess > 0, 0.3 * excess, -0.7 * excess) * weights).sum(axis=2).min(
        axis=1
    ) / weights.sum()
    ratio = float(ratios[costs.argmin(), 0])
    # Where even the flattest blocks are far from white, texture may be all that differs between bins.
    if abs(math.log(ratio)) < 0.4 or costs.min() > (0.55 if tilt < 2.2 else 0.35) * costs[len(costs) // 2]:
        return Noise(1.0)
    slope = (ratio - 1) / (x[-1] - x[0])
    # The line goes on into the clipped end, down to a tenth of its lowest measured value.
    lowest, end = (1.0, x[0]) if ratio > 1 else (ratio, x[-1])
    return Noise(math.sqrt(lowest / 10), slope, end - 0.9 * lowest / slope)


def _across_planes(coefficients: np.ndarray, usable: np.ndarray, spectrum: Spectrum) -> float:
    """The correlation of neighbouring planes, in the blocks and frequencies that noise dominates."""
    flat = np.zeros_like(usable)
    flat[usable] = spectrum.flat
    pairs = flat[:, :-1] & usable[:, 1:]
    first, second = (
        coefficients[:, :-1][pairs][:, spectrum.band],
        coefficients[:, 1:][pairs][:, spectrum.band],
    )
    norms = np.sqrt((first**2).sum(axis=1) * (second**2).sum(axis=1))
    if (norms > 0).sum() < 20:
        return 0.0
    correlation = float(np.mean((first * second).sum(axis=1)[norms > 0] / norms[norms > 0]))
    return min(correlation, 0.95) if correlation > 0.1 else 0.0

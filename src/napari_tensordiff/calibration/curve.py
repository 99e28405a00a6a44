"""How the variance of the noise depends on intensity."""

import math

import numpy as np

from .noise import Noise
from .ranking import Ranking, bands_of
from .screening import Blocks

#: The ratios between the variances at the two ends of the range that are tried.
_RATIOS = np.exp(np.linspace(-7, 7, 281))


def variance_curve(ranking: Ranking, level: np.ndarray, coarse: bool) -> Noise:
    """The variance at the blocks' levels, up to a factor. It is constant unless the evidence is clear."""
    if len(level) < 300 or min(ranking.power.shape[1:]) < 4:
        return Noise(1.0)
    # Measure where noise stands out most from texture: at the top, unless correlation leaves none there.
    tilt = ranking.tilt(ranking.between(0, 0.2))
    band = ranking.bands.middle if tilt > 6 else ranking.bands.high
    bins = _bins(level)
    spectra = [Ranking(ranking.power[m]).between(0, 1 if coarse else max(0.2, 12 / len(m))) for m in bins]
    x, y = np.array([level[m].mean() for m in bins]), np.array([each[band].mean() for each in spectra])
    if len(x) < 3 or y.min() <= 0:
        return Noise(1.0)
    costs = _costs((x - x[0]) / (x[-1] - x[0]), y, np.sqrt([len(m) for m in bins]))
    ratio = float(_RATIOS[costs.argmin()])
    # Where even the flattest blocks are far from white, texture may be all that differs between bins.
    if abs(math.log(ratio)) < 0.4 or costs.min() > (0.55 if tilt < 2.2 else 0.35) * costs[len(costs) // 2]:
        return Noise(1.0)
    slope = (ratio - 1) / (x[-1] - x[0])
    # The line goes on into the clipped end, down to a tenth of its lowest measured value.
    lowest, end = (1.0, x[0]) if ratio > 1 else (ratio, x[-1])
    return Noise(math.sqrt(lowest / 10), slope, end - 0.9 * lowest / slope)


def _bins(level: np.ndarray) -> list[np.ndarray]:
    """Blocks by level: in equal numbers, and cut again at equal distances, as bright objects can be rare."""
    count = min(len(level) // 100, 16)
    edges = np.r_[
        np.quantile(level, np.arange(1, count) / count), np.linspace(level.min(), level.max(), 9)[1:-1]
    ]
    index = np.searchsorted(np.sort(edges), level)
    return [members for k in range(len(edges) + 1) if len(members := np.flatnonzero(index == k)) >= 12]


def _costs(position: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The misfit of a line for each ratio. Texture only adds to a bin, so lines follow a low quantile."""
    residuals = np.log(variance) - np.log(1 + (_RATIOS[:, None] - 1) * position)
    excess = residuals[:, None, :] - residuals[:, :, None]
    return (np.where(excess > 0, 0.3 * excess, -0.7 * excess) * weights).sum(axis=2).min(axis=1)


def photon_gain(values: np.ndarray, blocks: Blocks) -> float:
    """The step between levels if they count photons in spots on an empty background, and otherwise 0.

    No block is flat there. But the variance of a count is the count, in block after block.
    """
    for sign, empty in (1, np.nanmin(values)), (-1, np.nanmax(values)):
        if blocks.step > 1e-4 and np.mean(values == empty) > 0.5:
            level = np.abs(blocks.pixels - empty).mean(axis=(-2, -1))
            lit = level > 0.1 * blocks.step
            power = (blocks.coefficients[lit][:, bands_of(blocks.coefficients).high] ** 2).mean(axis=1)
            if lit.sum() >= 8:
                low, middle, high = np.quantile(power / (level[lit] * blocks.step), [0.25, 0.5, 0.75])
                if 0.6 < middle < 1.4 and high < 2.5 * low:
                    return sign * blocks.step
    return 0.0


def is_skewed(blocks: np.ndarray, expected: np.ndarray) -> bool:
    """Whether blocks have a fair part of the skewness of photon counts, if that is enough to tell."""
    if abs(expected.mean()) < 0.3:
        return True
    deviations = blocks - blocks.mean(axis=(1, 2), keepdims=True)
    squares = deviations * deviations
    skewness = (squares * deviations).mean(axis=(1, 2)) / squares.mean(axis=(1, 2)) ** 1.5
    return bool(skewness.mean() / np.clip(expected, -2, 2).mean() > 0.3)

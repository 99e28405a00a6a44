"""Measure the noise in patches of one channel.

The highest frequencies of the flattest blocks give the variance at each intensity. With that divided
out, their whole spectrum gives the correlation.
"""

import math
from typing import NamedTuple

import numpy as np

from .curve import is_skewed, photon_gain, variance_curve
from .noise import Noise
from .ranking import SIDE, Ranking
from .screening import Blocks, cut, is_blocky, screen
from .spectrum import Spectrum, fit_spectrum, is_band_limited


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
    finite = np.isfinite(patches)
    known = patches[finite]
    if not known.size or math.prod(patches.shape[-2:]) < 4:
        return Estimate(Noise(0), finite)
    centre, unit = float(known.mean()), float(np.ptp(known)) or 1.0
    values = ((patches - centre) / unit).astype(np.float32)
    blocks = screen(values)
    silent = Estimate(Noise(0, 0, centre), finite)
    if gain := photon_gain(values, blocks):
        return Estimate(Noise(0, gain * unit, known.min() if gain > 0 else known.max()), finite)
    if not blocks.usable.any():
        return silent

    ranking = Ranking(blocks.coefficients[blocks.usable] ** 2)
    level = np.nanmean(cut(levels)[blocks.usable], axis=(-2, -1))
    compressed = not blocks.coarse and is_band_limited(ranking, blocks.step**2 / 12) and is_blocky(values)
    # A variance that follows the intensity, if there is one that the noise's skew bears out.
    for curve in variance_curve(ranking, level, blocks.coarse), Noise(1.0):
        relative = curve.variance(level).astype(np.float32)
        stabilised = Ranking(ranking.power / relative[:, None, None]) if curve.gain else ranking
        spectrum = fit_spectrum(
            stabilised, known.var() / unit**2 / relative.mean(), blocks.coarse, compressed
        )
        if is_skewed(blocks.pixels[blocks.usable], curve.gain * unit * np.sqrt(spectrum.variance / relative)):
            break
    if _is_drawn(blocks, ranking, spectrum, relative):
        return silent
    correlation = (_across_planes(blocks, spectrum),) if patches.ndim == 4 else ()
    factor, offset = spectrum.variance * unit**2, curve.offset if curve.gain else float(np.median(level))
    noise = Noise(
        curve.sigma * math.sqrt(factor), curve.gain * factor, offset, correlation + spectrum.correlation
    )
    return Estimate(noise, blocks.trusted)


def _is_drawn(blocks: Blocks, ranking: Ranking, spectrum: Spectrum, relative: np.ndarray) -> bool:
    """Whether the supposed noise is the soft edges of a clean drawing: not white, and too often constant."""
    flat = blocks.pixels[blocks.usable][spectrum.flat]
    if min(flat.shape[1:]) < 4 or ranking.tilt(ranking.power[spectrum.flat].mean(axis=0)) < 1.3:
        return False
    equal = np.mean([np.mean(np.diff(flat, axis=axis) == 0) for axis in (1, 2)])
    differences = 2 * spectrum.variance * relative[spectrum.flat] * (1 - max(spectrum.correlation))
    chance = np.minimum(blocks.step / np.sqrt(2 * np.pi * differences + 1e-30), 1).mean()
    return bool(equal > 0.25 + 2 * chance)


def _across_planes(blocks: Blocks, spectrum: Spectrum) -> float:
    """The correlation of neighbouring planes, in the blocks and frequencies that noise dominates."""
    flat = np.zeros_like(blocks.usable)
    flat[blocks.usable] = spectrum.flat
    pairs = flat[:, :-1] & blocks.usable[:, 1:]
    first = blocks.coefficients[:, :-1][pairs][:, spectrum.band]
    second = blocks.coefficients[:, 1:][pairs][:, spectrum.band]
    norms = np.sqrt((first**2).sum(axis=1) * (second**2).sum(axis=1))
    if (norms > 0).sum() < 20:
        return 0.0
    correlation = float(np.mean((first * second).sum(axis=1)[norms > 0] / norms[norms > 0]))
    return min(correlation, 0.95) if correlation > 0.1 else 0.0

"""Stein's unbiased risk estimate (SURE): the error of a denoiser, without the clean image.

The error is the size of what was removed, plus twice how far the result still follows the noise. A
second run, on the sample plus a little noise of the same kind, measures the latter (Ramani, Blu and
Unser's Monte-Carlo method).
"""

import numpy as np
from scipy.fft import irfft, rfft

from ..backend.threads import in_parallel
from ..solver.colour import OPPONENT, mix
from ..solver.diffusion import Diffusion
from ..solver.evolve import evolve
from .noise import Noise, autocorrelation

#: The added noise, as a share of the image's own.
_PROBE = 0.03

#: Pixels this close to a patch's edge are not scored; they have fewer neighbours than in the image.
_RIM = 2


class Risk:
    """Scores runs on patches `(channel, patch, *spatial)`. Lower is better; differences are in variances."""

    def __init__(
        self,
        patches: np.ndarray,
        levels: np.ndarray,
        trusted: np.ndarray,
        noise: tuple[Noise, ...],
        weights: list[float],
        colour: bool,
        workers: int,
    ) -> None:
        random, probes, rim = np.random.default_rng(0), [], np.zeros(patches.shape[2:], bool)
        rim[tuple(slice(_RIM, -_RIM) if size > 6 * _RIM else slice(None) for size in patches.shape[2:])] = (
            True
        )
        for channel, level in zip(noise, levels, strict=True):
            probe = _coloured(random, level.shape, channel.correlation)
            # Taken at the noisy value itself, the variance makes the estimate right for photon counts.
            probes.append(probe * np.sqrt(channel.variance(np.nan_to_num(level) if channel.gain else 0.0)))
        # With the sign of the image's skew, a negated image gets the same scores.
        probe = np.stack(probes) * (-1 if np.nansum((patches[0] - np.nanmean(patches[0])) ** 3) < 0 else 1)
        if colour:  # noise is modelled in opponent colours, and diffusions take RGB
            patches = patches.copy()
            mix(OPPONENT.T, patches)
            mix(OPPONENT.T, probe)
        scored = trusted & rim & np.isfinite(patches)
        self._inputs = [_side_by_side(x, np.nan) for x in (patches, patches + _PROBE * probe)]
        self._scored = _side_by_side(scored, False)
        self._probe = _side_by_side(probe, 0)
        self._weights = np.array(weights) / max(scored[0].sum(), 1)
        self._workers = min(workers, 2)

    def __call__(self, diffusion: Diffusion) -> float:
        plain, probed = in_parallel(
            lambda image, poll: evolve(image, diffusion, poll), self._inputs, self._workers
        )
        removed, followed = plain - self._inputs[0], np.subtract(probed, plain, dtype=np.float64)
        terms = removed * removed + 2 / _PROBE * self._probe * followed
        return float(np.sum(self._weights * terms.sum(axis=tuple(range(1, terms.ndim)), where=self._scored)))


def _side_by_side(patches: np.ndarray, gap: float) -> np.ndarray:
    """One image, with a column of `gap` after each patch. Nothing diffuses across a column of holes."""
    padded = np.pad(patches, [(0, 0)] * (patches.ndim - 1) + [(0, 1)], constant_values=gap)
    return np.moveaxis(padded, 1, -2).reshape(len(patches), *patches.shape[2:-1], -1)


def _coloured(
    random: np.random.Generator, shape: tuple[int, ...], correlation: tuple[float, ...]
) -> np.ndarray:
    """Noise of variance 1 in patches, with these correlations between neighbours."""
    noise = random.integers(0, 2, shape) * 2.0 - 1
    for axis, neighbours in enumerate(correlation, start=1):
        if neighbours:
            lags = np.minimum(np.arange(shape[axis]), shape[axis] - np.arange(shape[axis]))
            gain = np.sqrt(np.maximum(rfft(autocorrelation(neighbours, lags)).real, 0))
            noise = np.moveaxis(irfft(rfft(np.moveaxis(noise, axis, -1)) * gain, shape[axis]), -1, axis)
    return noise

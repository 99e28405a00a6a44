"""The cosine spectrum of blocks, from the flattest to the roughest.

Blocks are ranked by one half of their frequencies and measured by the other, so that choosing the
flattest does not bias the result.
"""

import math
from typing import NamedTuple

import numpy as np

SIDE = 8


class Bands(NamedTuple):
    """Masks of a block's frequencies."""

    low: np.ndarray
    middle: np.ndarray
    high: np.ndarray
    rim: np.ndarray  #: high along one axis at least
    corner: np.ndarray  #: high along both


def bands_of(power: np.ndarray) -> Bands:
    fy, fx = np.meshgrid(*(np.arange(size) / size for size in power.shape[-2:]), indexing="ij")
    radius = np.hypot(fy, fx) / np.hypot(fy, fx).max()
    low, middle = (radius > 0) & (radius < 0.24), (radius >= 0.24) & (radius < 0.57)
    return Bands(low, middle, radius >= 0.6, np.maximum(fy, fx) > 0.7, np.minimum(fy, fx) > 0.7)


class Ranking:
    """Blocks of squared coefficients, as (block, y, x)."""

    def __init__(self, power: np.ndarray) -> None:
        self.power, self.bands = power, bands_of(power)
        index = np.indices(power.shape[1:]).sum(axis=0)
        self._halves = (index % 2 == 0) & (index > 0), index % 2 == 1
        self._energies = [power[:, half].sum(axis=1) for half in self._halves]
        self._orders = [np.argsort(energy, kind="stable") for energy in self._energies[::-1]]

    def __len__(self) -> int:
        return len(self.power)

    def between(self, start: float, stop: float) -> np.ndarray:
        """The mean spectrum of the blocks between two quantiles of flatness."""
        result = np.zeros(self.power.shape[1:])
        for half, energy, order in zip(self._halves, self._energies, self._orders, strict=True):
            chosen = order[int(start * len(order)) : math.ceil(stop * len(order))]
            if stop < 1:  # a centred edge can hide from the other half altogether
                chosen = chosen[energy[chosen] <= 4 * np.median(energy[chosen])]
            result[half] = self.power[chosen].mean(axis=0)[half]
        return result

    def flattest(self, share: float) -> np.ndarray:
        """Which blocks are among this share of the flattest."""
        energy = self._energies[0] + self._energies[1]
        return energy <= np.quantile(energy, share)

    def tilt(self, spectrum: np.ndarray) -> float:
        """Power at middle over that at high frequencies: 1 for white noise, and 4 or more for texture."""
        return float(spectrum[self.bands.middle].mean() / max(spectrum[self.bands.high].mean(), 1e-30))

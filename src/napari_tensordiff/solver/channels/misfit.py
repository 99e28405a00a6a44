"""Tell the noise from the signal in what the denoised components leave of the channels.

A basis from a sample lacks rare spectra, and smoothing flattens a few peaks. Both leave a misfit that is too
strong to be noise, and that part is not removed. It is sought in four ways:

- over all channels of a box, where a pixel keeps the part of its misfit that follows its neighbours';
- over all channels of one pixel;
- in one channel of a box, and in one channel of one pixel, where the measured value is kept.

Every verdict changes gradually with the evidence, so that rounding errors cannot make seams.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.channels.linear import add_product
from ...kernels.channels.residual import add_products, keep_noise, standardise
from ...kernels.simd import Floats
from .projection import Whitened

#: Noise exceeds the bound on a sum of squares with a chance of exp(−these). Below the first a misfit is
#: noise, and above the second it is signal.
_EVIDENCE = 7.0, 13.0


class Texture(NamedTuple):
    """How the noise differs from white, as factors that are 1 for white noise."""

    box: float  #: on the variance of its sum over a box
    spectral: float  #: on the variance of its sum of squares over the channels


class Misfit:
    """What `components`, flat and denoised, leave of some channels. `strength` scales their variance."""

    def __init__(self, channels: Whitened, components: Floats, texture: Texture, strength: float) -> None:
        self.channels, self.components, self.texture, self.strength = channels, components, texture, strength
        self.sheet = channels.sheet

    def _batches(self, moments: Floats) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Some channels, their standardised misfit, its sums over boxes, and the deviation of the noise."""
        spectra = self.channels.spectra
        for part, rows in self.channels.batches():
            fit = np.zeros_like(rows)
            add_product(np.ascontiguousarray(spectra.vectors[:, part].T), self.components, fit)
            standardise(rows, fit, spectra.gains[part], self.strength, moments)
            yield part, rows, self.sheet.box_sums(rows), fit

    def noise(self) -> Iterator[tuple[slice, Floats]]:
        """Some of the basis's channels, and what is to be removed from them, in whitened units.

        That has no wide trend, so each channel keeps its mean. It is 0 in holes.
        """
        verdicts, sheet = self._verdicts(), self.sheet
        for part, rows, boxes, deviations in self._batches(sheet.zeros(2)):
            keep_noise(rows, boxes, deviations, verdicts)
            known = np.sign(deviations, out=deviations)
            means = sheet.at_knots(rows)
            means /= np.maximum(sheet.at_knots(known), 1e-9)
            trend = sheet.interpolated(means)
            rows -= np.multiply(trend, known, out=trend)
            yield part, rows

    def _verdicts(self) -> Floats:
        """As `keep_noise` takes them."""
        moments, sums, texture = self.sheet.zeros(2), self.sheet.zeros(3), self.texture
        for _, rows, boxes, _ in self._batches(moments):
            add_products(rows, boxes, sums)
        own, around, common = sums
        known = np.sign(moments[:1])
        pixels = np.maximum(self.sheet.box_sums(known)[0], 1)

        # The sum over the neighbours has this variance in all channels together, and this one in each.
        expected, squared = np.maximum(self.sheet.box_sums(moments) - moments, 1e-6)
        each = texture.box * pixels * squared / expected + 0.5
        expected *= texture.box
        excess = np.maximum(around - expected, 1e-6)
        along = _significance(excess, expected, texture.spectral * each) * common / excess

        rest = np.maximum(own - 2 * along * common + along**2 * around - moments[0] - along**2 * expected, 0)
        signal = _significance(rest, moments[0], texture.spectral) * rest / (rest + moments[0] + 1e-6)
        return np.array([along, 1 - signal, 1 / np.sqrt(texture.box * pixels)], np.float32)


def _significance(excess: Floats, expected: Floats, each: Floats | float) -> Floats:
    """From 0 to 1, for a sum of squares that exceeds its `expected` value, if `each` term has that variance.

    The bound is that of Laurent and Massart (2000) on the tail of χ².
    """
    low, high = (2 * np.sqrt(expected * each * level) + 2 * each * level for level in _EVIDENCE)
    return np.clip((excess - low) / (high - low), 0, 1)

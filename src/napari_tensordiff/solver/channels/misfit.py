"""Tell the noise from the signal in what the denoised components leave of the channels.

A basis from a sample lacks rare spectra, and smoothing flattens a few peaks. Both leave a misfit that is too
strong to be noise, and that part is not removed. It is sought at two sizes:

- In a box of pixels: over all channels, over the components, and in each channel alone. The misfit of such
  boxes gives a spectrum, and each of their pixels keeps as much of that spectrum as it has.
- In one pixel: over all channels, and in each channel alone.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.channels.linear import add_product
from ...kernels.channels.residual import PIXEL_LIMITS, add_products, add_squares, keep_noise, standardise
from ...kernels.simd import Floats
from .evidence import ramp, significance
from .projection import Whitened

#: Between these many deviations the sum over a box in a single channel goes from noise to signal.
_BOX_LIMITS = 4.8, 5.8


class Texture(NamedTuple):
    """How the noise differs from white, as factors that are 1 for white noise."""

    box: float  #: on the variance of its sum over a box
    spectral: float  #: on the variance of its sum of squares over the channels


class Denoised(NamedTuple):
    """The components of a window, flat."""

    rows: Floats
    rarity: Floats  #: as `Components.rarity` gives it


class Verdict(NamedTuple):
    """For each pixel."""

    found: Floats  #: from 0 to 1, how clearly its box holds more than noise
    along: Floats  #: the factor on the spectrum of such boxes around it that is signal
    share: Floats  #: of the rest of its misfit, what is noise


class Misfit:
    """What denoised `components` leave of some channels. `strength` scales the variance of the noise."""

    def __init__(self, channels: Whitened, components: Denoised, texture: Texture, strength: float) -> None:
        self.channels, self.components, self.texture, self.strength = channels, components, texture, strength
        self.sheet = channels.sheet
        self.verdict = self._judged()

    def _batches(self, moments: Floats | None = None) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some channels, their misfit in deviations of the noise, and those deviations."""
        spectra, moments = self.channels.spectra, self.sheet.zeros(2) if moments is None else moments
        for part, rows in self.channels.batches():
            fit = np.zeros_like(rows)
            add_product(np.ascontiguousarray(spectra.vectors[:, part].T), self.components.rows, fit)
            standardise(rows, fit, spectra.gains[part], self.strength, moments)
            yield part, rows, fit

    def _judged(self) -> Verdict:
        sheet, texture = self.sheet, self.texture
        moments, (own, boxes, largest) = sheet.zeros(2), sheet.zeros(3)
        for _, rows, _ in self._batches(moments):
            add_products(rows, rows, own)
            add_squares(sheet.box_sums(rows), boxes, largest)
        known = np.sign(moments[:1])
        usual = texture.box * np.maximum(sheet.box_sums(known)[0], 1)  # the variance of a box's sum
        expected, squared = np.maximum(sheet.box_sums(moments), 1e-6)
        # Where photons are sparse, each term varies less, but a single photon counts.
        each = texture.spectral * (usual * squared / expected + 0.5)
        (rows, rarity), spread = self.components, self.strength * texture.box * texture.spectral
        found = significance(boxes, texture.box * expected, each)
        np.maximum(found, significance(rarity, len(rows) * spread, spread), out=found)
        np.maximum(found, ramp(np.sqrt(largest / usual), *_BOX_LIMITS), out=found)
        found *= known[0]

        along = np.zeros_like(own)
        if found.any():
            common, length = sheet.zeros(2)
            for _, rows, _ in self._batches():
                rare = self._rare(rows, found)
                add_products(rows, rare, common)
                add_products(rare, rare, length)
            along = np.minimum(sheet.box_sums(found[None])[0], 1) * common / (length + 1e-12)
            own -= along * (2 * common - along * length)
        signal = significance(own, moments[0], texture.spectral) * (1 - moments[0] / np.maximum(own, 1e-6))
        return Verdict(found, along, 1 - signal)

    def _rare(self, rows: Floats, found: Floats) -> Floats:
        """For each pixel, the spectrum of the boxes around it in which something was found, at any scale."""
        boxes = self.sheet.box_sums(rows)
        boxes *= found
        return self.sheet.box_sums(boxes)

    def noise(self) -> Iterator[tuple[slice, Floats]]:
        """Some of the basis's channels, and what is to be removed from them, in whitened units.

        That has no wide trend, so each channel keeps its mean. It is 0 in holes.
        """
        sheet, verdict, anywhere = self.sheet, self.verdict, self.verdict.found.any()
        for part, rows, deviations in self._batches():
            rare = self._rare(rows, verdict.found) if anywhere else deviations
            keep_noise(rows, rare, deviations, verdict.along, verdict.share)
            known = np.sign(deviations, out=deviations)
            means = sheet.at_knots(rows)
            means /= np.maximum(sheet.at_knots(known), 1e-9)
            trend = sheet.interpolated(means)
            rows -= np.multiply(trend, known, out=trend)
            yield part, rows

    def kept_noise(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some channels, the share of their noise's variance that `noise` leaves them, and that variance."""
        sheet, verdict = self.sheet, self.verdict
        # A rare spectrum brings along the noise of about one box, and that of a pixel along its direction.
        pixels = math.prod(2 * radius + 1 for radius in sheet.scales.radii)
        rare = np.minimum(sheet.box_sums(verdict.found[None]), 1) * (
            1 / pixels + 1 / len(self.channels.spectra.channels)
        )
        for part, rows, deviations in self._batches():
            usual = 1 - ramp(np.abs(rows), *PIXEL_LIMITS)
            variances = (
                np.maximum(deviations**2 - self.channels.spectra.gains[part, None] ** 2, 0) / self.strength
            )
            yield part, np.minimum((1 - verdict.share * usual) ** 2 + rare, 1), variances

"""Tell noise from signal in the misfit: the channels less what the denoised components explain.

A basis from a sample lacks rare spectra, and smoothing flattens a few peaks. Both leave a misfit that is too
strong to be noise, and that part is not removed. It is sought at two sizes:

- In a box of pixels: over all channels, over the components, and in each channel alone. The misfit of such
  boxes gives a spectrum, and each of their pixels keeps its projection on that spectrum.
- In one pixel: over all channels, and in each channel alone.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.channels.linear import add_product, spread_boxes
from ...kernels.channels.residual import PIXEL_LIMITS, add_products, add_squares, keep_noise, standardise
from ...kernels.simd import Floats
from .evidence import LENIENT, bounds, ramp, significance
from .projection import Whitened

#: Between these many deviations the sum over a box in a single channel goes from noise to signal.
_BOX_LIMITS = 4.4, 5.2


class Texture(NamedTuple):
    """How the noise differs from white, as factors that are 1 for white noise."""

    box: float  #: on the variance of its sum over a box
    spectral: float  #: on the variance of its sum of squares over the channels


class Denoised(NamedTuple):
    """The denoised components of a window, as `(component, pixel)`."""

    rows: Floats
    rarity: Floats  #: for each box, a χ² statistic of how unusual its components are


class Misfit:
    """The residual of some channels after denoised `components`. `strength` scales the noise's variance."""

    def __init__(self, channels: Whitened, components: Denoised, texture: Texture, strength: float) -> None:
        self.channels, self.components, self.texture, self.strength = channels, components, texture, strength
        self.sheet = sheet = channels.sheet
        moments, (own, boxes, largest) = sheet.zeros(2), sheet.zeros(3)
        for _, rows, _ in self._batches(moments):
            add_products(rows, rows, own)
            add_squares(sheet.box_sums(rows), boxes, largest)
        found = self._found(moments, boxes, largest)
        self._centres = np.flatnonzero(found)  # of the boxes that hold more than noise
        self._weights = found[self._centres]
        #: For each pixel, from 0 to 1, how clearly it lies in such a box.
        self._cover = np.minimum(sheet.box_sums(found[None])[0], 1) * np.sign(moments[0])
        self._rare = np.flatnonzero(self._cover)
        common, length = self._projections()
        #: For those pixels, the factor on the spectrum of the boxes around them that is signal.
        self._along = self._cover[self._rare] * common / (length + 1e-12)
        own[self._rare] -= self._along * (2 * common - self._along * length)
        signal = significance(own, moments[0], texture.spectral) * (1 - moments[0] / np.maximum(own, 1e-6))
        self._share = 1 - signal  # of the rest of a pixel's misfit, what is noise

    def _batches(
        self, moments: Floats | None = None, pixels: np.ndarray | None = None
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a slice of channels, their misfit in deviations of the noise, and those deviations.

        With `pixels`, only at those flat positions. The noise's expected moments are added to `moments`.
        """
        spectra, components = self.channels.spectra, self.components.rows
        batches = self.channels.batches() if pixels is None else self.channels.batches_at(pixels)
        components = components if pixels is None else components.take(pixels, axis=1)
        moments = np.zeros((2, components.shape[1]), np.float32) if moments is None else moments
        for part, rows in batches:
            fit = np.zeros_like(rows)
            add_product(np.ascontiguousarray(spectra.vectors[:, part].T), components, fit)
            standardise(rows, fit, spectra.gains[part], self.strength, moments)
            yield part, rows, fit

    def _found(self, moments: Floats, boxes: Floats, largest: Floats) -> Floats:
        """Rate from 0 to 1 how clearly each pixel's box holds more than noise.

        Over the channels, `boxes` is the sum of the squares of the boxes' sums, and `largest` their maximum.
        """
        sheet, texture, known = self.sheet, self.texture, np.sign(moments[:1])
        usual = texture.box * np.maximum(sheet.box_sums(known)[0], 1)  # the variance of a box's sum
        expected, squared = np.maximum(sheet.box_sums(moments), 1e-6)
        # Where photons are sparse, each term varies less, but a single photon counts.
        each = texture.spectral * (usual * squared / expected + 0.5)
        (rows, rarity), spread = self.components, self.strength * texture.box * texture.spectral
        found = ramp(boxes, *bounds(texture.box * expected, each, LENIENT))
        np.maximum(found, significance(rarity, len(rows) * spread, spread), out=found)
        np.maximum(found, ramp(np.sqrt(largest / usual), *_BOX_LIMITS), out=found)
        found *= known[0]
        return found

    def _projections(self) -> Floats:
        """Return the dot products misfit · spectrum and spectrum · spectrum, at the pixels in such boxes."""
        sums = np.zeros((2, len(self._rare)), np.float32)
        for _, rows, _ in self._batches(pixels=self._rare) if len(self._rare) else ():
            spectra = self._spectra(rows)
            add_products(rows, spectra, sums[0])
            add_products(spectra, spectra, sums[1])
        return sums

    def _spectra(self, rows: Floats) -> Floats:
        """Sum the misfit over the significant boxes around each pixel: their spectrum, unscaled."""
        out = np.empty_like(rows)
        spread_boxes(
            rows, self._rare, self._centres, self._weights, self.sheet.box_offsets(), self._flat, out
        )
        return out

    @cached_property
    def _flat(self) -> Floats:
        return self.sheet.zeros(2)

    def noise(self) -> Iterator[tuple[slice, Floats]]:
        """Yield a slice of the basis's channels, and the noise to remove from them, in whitened units.

        That has no wide trend, so each channel keeps its mean. It is 0 in holes.
        """
        sheet = self.sheet
        for part, rows, deviations in self._batches():
            rare = rows.take(self._rare, axis=1)
            rows[:, self._rare] = rare - self._along * self._spectra(rare)
            keep_noise(rows, deviations, self._share)
            known = np.sign(deviations, out=deviations)
            means = sheet.at_knots(rows)
            means /= np.maximum(sheet.at_knots(known), 1e-9)
            trend = sheet.interpolated(means)
            rows -= np.multiply(trend, known, out=trend)
            yield part, rows

    def kept_noise(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a slice of channels, the share of the noise's variance that stays, and that variance."""
        spectra = self.channels.spectra
        # A rare spectrum brings along the noise of about one box, and that of a pixel along its direction.
        rare = self._cover * (1 / len(self.sheet.box_offsets()) + 1 / len(spectra.channels))
        for part, rows, deviations in self._batches():
            usual = 1 - ramp(np.abs(rows), *PIXEL_LIMITS)
            variances = np.maximum(deviations**2 - spectra.gains[part, None] ** 2, 0) / self.strength
            yield part, np.minimum((1 - self._share * usual) ** 2 + rare, 1), variances

"""Denoise the principal components of a window, and note where they show something rare."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...kernels.simd import Floats
from .projection import LEADING, Spectra
from .sheet import Sheet

#: A component whose signal has less variance than this, in that of the noise, is mostly empty.
WEAK = 1.0

#: In such a component, what stands out from its box by these many deviations goes from smoothed to untouched.
_STANDING_OUT = 2.0, 4.0


class Components:
    """Flat components, which are denoised in place. They are 0 where no pixel is `known`."""

    def __init__(self, spectra: Spectra, sheet: Sheet, rows: Floats, known: np.ndarray) -> None:
        self.spectra, self.sheet, self.rows, self.known = spectra, sheet, rows, known
        self._counts = np.maximum(sheet.box_sums(known[None].astype(np.float32)), 1, dtype=np.float32)
        leading = sheet.box_sums(rows[:LEADING])
        leading /= self._counts
        #: For each component and pixel, the factor on the deviation of the noise.
        self.deviations = np.sqrt(spectra.variances(leading))
        self._lost, self._unusual = sheet.zeros(2)

    def divisor(self, k: int) -> Floats:
        """What a component is divided by before it is denoised, so that its noise is even.

        The first is much like the intensity, so its noise follows from its own value, and it stays as it is.
        """
        return self.deviations[k : k + 1] if k else np.ones_like(self.deviations[:1])

    def evened(self, origins: Sequence[float]) -> Iterator[Floats]:
        """Each component as it is denoised: `(1, *shape)`, less its origin, and with NaN for holes."""
        for k, origin in enumerate(origins):
            yield self.sheet.pixels(np.where(self.known, (self.rows[k] - origin) / self.divisor(k), np.nan))

    def update(self, k: int, evened: Floats, result: np.ndarray) -> None:
        """Replace a component, given what `evened` gave of it and the same without its noise."""
        sheet, change, deviation = self.sheet, self.sheet.zeros(1), self.deviations[k]
        sheet.pixels(change)[...] = result - evened
        np.nan_to_num(change, copy=False)
        change *= self.divisor(k)
        row, power = self.rows[k : k + 1], np.float32(self.spectra.powers[k])
        usual = self._counts[0] * (deviation**2 + self._counts[0] * power * np.maximum(deviation**2, 1))
        self._unusual += sheet.box_sums(row)[0] ** 2 / usual
        if power < WEAK:  # smoothing takes a tenth off a thin line, even if that is far above the noise
            (low, high), halfway = _STANDING_OUT, np.add(row, change / 2, dtype=np.float32)
            photon = np.max(np.abs(self.spectra.vectors[k] * self.spectra.gains))
            distance = np.abs(halfway - sheet.box_sums(halfway) / self._counts) / np.hypot(deviation, photon)
            change *= np.clip((high - distance) / (high - low), 0, 1)
        row += change
        self._lost += sheet.box_sums(change / deviation)[0] ** 2 / self._counts[0]

    def rarity(self) -> Floats:
        """For each box, a sum of squares with a term for each component, which white noise gives variance 1.

        It is large where smoothing took too much, and where the components lie far from their usual values.
        """
        return np.maximum(self._lost, self._unusual)

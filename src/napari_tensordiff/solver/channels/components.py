"""Prepare the principal components of a window for denoising, and note where they show something rare."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...kernels.simd import Floats
from .evidence import ramp
from .guide import Guide
from .lines import lines_in
from .projection import LEADING, Spectra
from .sheet import Sheet

#: A component is mostly empty if its signal has less than this many times the noise's variance.
_WEAK = 1.0

#: In such a component, a pixel is smoothed if it is within the first number of deviations of its box's mean,
#: and left alone beyond the second.
_STANDING_OUT = 2.0, 4.0


class Components:
    """A window's principal components `rows`, denoised in place. They are 0 where no pixel is `known`."""

    def __init__(self, spectra: Spectra, sheet: Sheet, rows: Floats, known: np.ndarray) -> None:
        self.spectra, self.sheet, self.rows, self.known = spectra, sheet, rows, known
        self._counts = np.maximum(sheet.box_sums(known[None].astype(np.float32)), 1, dtype=np.float32)
        leading = sheet.box_sums(rows[:LEADING])
        leading /= self._counts
        #: For each component and pixel, the factor on the deviation of the noise.
        self.deviations = np.sqrt(spectra.variances(leading))
        #: The most that one photon adds to each component. It counts as noise where photons are sparse.
        self._photons = np.max(np.abs(spectra.vectors * spectra.gains), axis=1)
        self._taken, [self._unusual] = np.zeros_like(rows), sheet.zeros(1)

    def divisor(self, k: int) -> Floats:
        """Return the map by which component `k` is divided to give its noise one variance everywhere.

        The first is much like the intensity, so its noise follows from its own value, and it stays as it is.
        """
        return self.deviations[k : k + 1] if k else np.ones_like(self.deviations[:1])

    def evened(self, origins: Sequence[float]) -> Iterator[Floats]:
        """Yield each component for denoising: `(1, *shape)`, less its origin, over its divisor, NaN in holes.

        The detail that they share with the denoised first component is taken out of the others. So `update`
        must be called for the first before the second is drawn.
        """
        yield self.sheet.pixels(np.where(self.known, self.rows[:1] - origins[0], np.nan))
        guide = Guide(self.rows[:1], self.deviations[:1], self.sheet, self.known / self._counts)
        for k, origin in enumerate(origins[1:], start=1):
            own = guide.unexplained(self.rows[k : k + 1], self.divisor(k), origin)
            yield self.sheet.pixels(np.where(self.known, own, np.nan))

    def update(self, k: int, evened: Floats, result: np.ndarray) -> None:
        """Replace component `k`, given the array that `evened` yielded for it and its denoised `result`."""
        sheet, taken, deviation = self.sheet, self._taken[k : k + 1], self.deviations[k]
        sheet.pixels(taken)[...] = evened - result
        np.nan_to_num(taken, copy=False)
        taken *= self.divisor(k)
        row, power = self.rows[k : k + 1], np.float32(self.spectra.powers[k])
        usual = self._counts[0] * (deviation**2 + self._counts[0] * power * np.maximum(deviation**2, 1))
        self._unusual += sheet.box_sums(row)[0] ** 2 / usual
        scale = np.hypot(deviation, self._photons[k])
        if power < _WEAK:  # smoothing takes a tenth off a thin line, even if that is far above the noise
            halfway = np.subtract(row, taken / 2, dtype=np.float32)
            taken *= 1 - ramp(
                np.abs(halfway - sheet.box_sums(halfway) / self._counts) / scale, *_STANDING_OUT
            )
        row -= taken
        taken /= scale

    def restore_lines(self, variance: float) -> None:
        """Give back the thin lines that denoising removed. Each pixel adds `variance` to a line's noise."""
        pixels, lines = lines_in(self._taken, self.sheet, variance)
        self._taken[:, pixels] -= lines
        self.rows[:, pixels] += lines * np.hypot(self.deviations[:, pixels], self._photons[:, None])

    def rarity(self) -> Floats:
        """Return for each box a χ² statistic, with one term for each component, of how unusual it is.

        It is large where smoothing took too much, and where the components lie far from their usual values.
        """
        lost = sum(self.sheet.box_sums(row[None])[0] ** 2 for row in self._taken)
        return np.maximum(lost / self._counts[0], self._unusual)

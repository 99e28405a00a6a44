"""Project the channels of a window on their principal components, a few channels at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...kernels.channels.linear import add_product
from ...kernels.channels.residual import LEAST_VARIANCE, mark_holes
from ...kernels.fitted.pointwise import LARGEST
from ...kernels.simd import Floats
from ..defects import find_padding
from .sheet import Sheet

#: About this many values are converted at a time, though never fewer than four channels.
_BATCH_VALUES = 1 << 20

#: This many leading components decide how strong the noise is at a pixel.
LEADING = 4


@dataclass(frozen=True, eq=False)
class Spectra:
    """The principal components of some channels. A channel is whitened as (value − mean) / deviation."""

    channels: np.ndarray  #: their numbers in the image
    means: np.ndarray
    deviations: np.ndarray  #: of the noise at the mean
    gains: Floats  #: the noise of a whitened channel has the variance 1 + gain × its value
    vectors: Floats  #: `(component, channel)`, orthonormal
    powers: np.ndarray  #: the variance of each component's signal
    padding: float | None  #: the value that all channels have where there is no data

    def slopes(self) -> Floats:
        """Return `(k, j)`: how the variance of component k's noise grows with the leading component j."""
        return np.einsum("kc,jc->kj", self.vectors**2 * self.gains, self.vectors[:LEADING])

    def variances(self, leading: Floats) -> Floats:
        """Return the factor on each component's noise variance at each pixel, from the leading components."""
        factors = np.ones((len(self.vectors), leading.shape[1]), np.float32)
        add_product(np.ascontiguousarray(self.slopes()), leading, factors)
        return np.maximum(factors, LEAST_VARIANCE, out=factors)


def batch_length(pixels: int) -> int:
    """How many channels are converted at a time."""
    return max(_BATCH_VALUES // pixels // 4, 1) * 4


class Whitened:
    """The channels of a window `(channel, *shape)` in deviations of their noise, a few at a time."""

    def __init__(self, image: np.ndarray, spectra: Spectra, sheet: Sheet) -> None:
        self.image, self.spectra, self.sheet = image, spectra, sheet
        outside = np.ones((1, sheet.size), bool)
        sheet.pixels(outside)[0] = self._padding()
        self._outside = np.flatnonzero(outside)

    def _padding(self) -> np.ndarray | bool:
        if self.spectra.padding is None:
            return False
        equal = np.ones(self.image.shape[1:], bool)
        for channel in self.spectra.channels:
            equal &= self.image[channel] == self.spectra.padding
        return find_padding(equal, range(equal.ndim))

    def batches(
        self, hole: float = math.nan, missing: Floats | None = None
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield a slice of the basis's channels and their whitened rows, with `hole` for holes and padding.

        For each pixel, the number of such channels is added to `missing`.
        """
        spectra, length = self.spectra, batch_length(self.sheet.size)
        rows = self.sheet.zeros(min(length, len(spectra.channels)))
        missing = self.sheet.zeros(1)[0] if missing is None else missing
        for start in range(0, len(spectra.channels), length):
            part = slice(start, start + length)
            own = rows[: len(spectra.channels[part])]
            factors = [self._centre(k, (), out) for k, out in enumerate(self.sheet.pixels(own), start)]
            own[:, self._outside] = np.nan
            mark_holes(own, np.array(factors, np.float32), LARGEST, missing, hole)
            yield part, own

    def batches_at(self, pixels: np.ndarray) -> Iterator[tuple[slice, Floats]]:
        """As `batches`, at these flat positions alone. They lie in the window, and are not padding."""
        length, where = batch_length(self.sheet.size), self.sheet.indices(pixels)
        for start in range(0, count := len(self.spectra.channels), length):
            rows = np.empty((min(length, count - start), len(pixels)), np.float32)
            factors = np.array([self._centre(k, where, out) for k, out in enumerate(rows, start)], np.float32)
            mark_holes(rows, factors, LARGEST, np.zeros(len(pixels), np.float32), math.nan)
            yield slice(start, start + length), rows

    def _centre(self, index: int, where: tuple[np.ndarray, ...], out: Floats) -> float:
        """Write a channel less its mean. Returns the factor that is still to be applied."""
        pixels = self.image[self.spectra.channels[index]][where]
        mean, deviation = float(self.spectra.means[index]), float(self.spectra.deviations[index])
        with np.errstate(over="ignore", invalid="ignore"):
            if 1e-25 < deviation < 1e25 and abs(mean) < 1e3 * deviation:  # float32 has room
                np.subtract(pixels, mean, out=out, dtype=np.float32, casting="unsafe")
                return 1 / deviation
            out[...] = (pixels - np.float64(mean)) / deviation
            return 1.0

    def components(self) -> tuple[Floats, np.ndarray]:
        """Return the components `(component, pixel)`, and the mask of the pixels that any channel has."""
        vectors, missing = self.spectra.vectors, self.sheet.zeros(1)[0]
        found = self.sheet.zeros(len(vectors))
        for part, rows in self.batches(0.0, missing):
            add_product(np.ascontiguousarray(vectors[:, part]), rows, found)
        known = missing < vectors.shape[1]
        patchy = np.flatnonzero(known & (missing > 0))
        step = max(_BATCH_VALUES // max(vectors.shape[1], len(vectors) ** 2), 1)
        for start in range(0, len(patchy), step):
            self._complete(found, patchy[start : start + step])
        return found, known

    def _complete(self, found: Floats, pixels: np.ndarray) -> None:
        """Add what the missing channels of some pixels would most likely have added, given the others."""
        spectra, count = self.spectra, len(found)
        values = self.image[spectra.channels[:, None], *self.sheet.indices(pixels)]
        with np.errstate(over="ignore", invalid="ignore"):
            missing = ~(np.abs(values - spectra.means[:, None]) < LARGEST * spectra.deviations[:, None])
        lost = np.zeros((len(pixels), count, count))
        for k in np.flatnonzero(missing.any(axis=1)):
            lost[missing[k]] += np.outer(spectra.vectors[:, k], spectra.vectors[:, k])
        likeliest = np.linalg.solve(np.diag(1 + 1e-6 + 1 / spectra.powers) - lost, found.T[pixels, :, None])
        found[:, pixels] += np.einsum("pkj,pj->kp", lost, likeliest[..., 0])

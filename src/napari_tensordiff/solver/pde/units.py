"""Bring an image of any units into the range in which the kernels are exact."""

from typing import NamedTuple, Self

import numpy as np

#: The kernels see values up to this size, in the middle of float32's range.
_RANGE = 2.0**24


class Units(NamedTuple):
    """An offset for each channel and a scale, which normalise an image whatever its units of intensity."""

    centre: np.ndarray
    unit: float

    @classmethod
    def of(cls, image: np.ndarray, known: np.ndarray) -> Self:
        values = [channel[where].astype(np.float64) for channel, where in zip(image, known, strict=True)]
        centres = [np.median(each[:: each.size // 1000 + 1]) if each.size else 0.0 for each in values]
        span = max(np.abs(each - centre).max(initial=0) for each, centre in zip(values, centres, strict=True))
        return cls(np.reshape(centres, (-1, *[1] * (image.ndim - 1))), span / _RANGE or 1.0)

    def remove(self, image: np.ndarray, known: np.ndarray, elsewhere: float) -> np.ndarray:
        """Normalise an image to float32, with the value `elsewhere` where it is not `known`."""
        out = np.full(image.shape, elsewhere, np.float32)
        np.copyto(out, (np.where(known, image, self.centre) - self.centre) / self.unit, where=known)
        return out

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Convert normalised values back to the image's units."""
        return values * np.float64(self.unit) + self.centre

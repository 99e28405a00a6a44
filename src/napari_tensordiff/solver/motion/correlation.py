"""The shift of a whole frame, from the peak of its correlation with the next."""

from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from ...kernels.simd import Floats
from ..plans import empty, planned
from .patches import Patches
from .shifts import Guide, search_reach

#: How many patches the whole frame may move from one frame to the next.
_SEARCH = 6

#: A peak counts from this many deviations of the correlation.
_CLEAR = 4.5


@planned
def _limited(guide: Guide) -> tuple[Floats, list[int]]:
    """Return a frame's patch means with limited contrast, padded for a shift, and how far that may reach."""
    own = guide.coarse()
    reach = search_reach(guide.patches, own.shape, _SEARCH)
    out = empty([fft.next_fast_len(n + r, real=True) for n, r in zip(own.shape, reach, strict=True)])
    out[...] = 0
    np.tanh(own / (4 * abs(own).mean() + 1e-9), out=out[*map(slice, own.shape)])
    return out, reach


class Spectrum(NamedTuple):
    """The Fourier transform of a frame's patches."""

    values: np.ndarray
    size: tuple[int, ...]
    reach: list[int]  #: for each axis, how many patches are searched
    patches: Patches

    @classmethod
    def of(cls, guide: Guide) -> Self:
        limited, reach = _limited(guide)
        return cls(fft.rfftn(limited), limited.shape, reach, guide.patches)

    def shift(self, other: Spectrum) -> Floats:
        """Return the shift to another frame, in pixels. It is 0 if the correlation has no clear peak."""
        correlation, (z, y, x) = fft.irfftn(self.values.conj() * other.values, self.size), self.reach
        scores = correlation[
            np.arange(-z, z + 1)[:, None, None], np.arange(-y, y + 1)[:, None], np.arange(-x, x + 1)
        ]
        rest, column = divmod(int(scores.argmax()), 2 * x + 1)
        peak = *divmod(rest, 2 * y + 1), column
        shift = [float(index - most) for index, most in zip(peak, self.reach, strict=True)]
        if not any(shift) or scores[peak] < _CLEAR * correlation.std():
            return np.zeros(3, np.float32)
        for k, (index, most) in enumerate(zip(peak, self.reach, strict=True)):
            if 0 < index < 2 * most:
                before, at, after = scores[*peak[:k], index - 1 : index + 2, *peak[k + 1 :]]
                shift[k] += float((after - before) / (2 * (2 * at - before - after) + 1e-9))
        return np.array(
            [each * side for each, side in zip(shift, self.patches.sides, strict=True)], np.float32
        )

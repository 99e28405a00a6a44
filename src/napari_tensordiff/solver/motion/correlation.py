"""The shift of a whole frame, from the peak of its correlation with the next."""

from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from ...kernels.motion.boxes import Sides
from ...kernels.motion.peaks import locate_peak
from ...kernels.simd import Floats
from ..plans import empty, planned
from .patches import Patches
from .shifts import Guide, search_reach

#: How many patches the whole frame may move from one frame to the next.
_SEARCH = 6

#: A peak counts from this many deviations of the correlation.
_CLEAR = 4.5


@planned
def _limited(guide: Guide) -> tuple[Floats, Sides]:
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
    reach: Sides  #: for each axis, how many patches are searched
    patches: Patches

    @classmethod
    def of(cls, guide: Guide) -> Self:
        limited, reach = _limited(guide)
        return cls(fft.rfftn(limited), limited.shape, reach, guide.patches)

    def shift(self, other: Spectrum) -> Floats:
        """Return the shift to another frame, in pixels. It is 0 if the correlation has no clear peak."""
        correlation, out = fft.irfftn(self.values.conj() * other.values, self.size), np.empty(3, np.float32)
        locate_peak(correlation, self.reach, self.patches.sides, _CLEAR, out)
        return out

"""Protect the detail that a component shares with the first one, which is much like the brightness.

Where a spectrum stays the same and only the brightness varies, every component shows the same filaments. A
weak one would lose them to smoothing while the first keeps them, and every ratio would then show filaments.
So that detail is taken out before a component is smoothed, and stays.
"""

import numpy as np

from ...kernels.simd import Floats
from .sheet import Sheet

#: Detail is what `_DETAIL` passes of a box mean remove. The regression's window is `_WINDOW` passes.
_DETAIL, _WINDOW = 2, 4

#: How far the shared detail at a pixel depends on others, in radii of a box.
REACH = _DETAIL + 1 + _WINDOW

#: The regression's window averages the noise as well as about this many pixels would.
_PIXELS = 100

#: Detail with less than this many times the noise's variance explains nothing.
_FAINT = 0.05

#: Above this many times the noise's variance a component has an edge of its own, which counts less in the
#: regression.
_BUSY = 1.5


class Guide:
    """Predicts a component's detail from that of the `first`, whose noise has this `deviation`.

    `shares` is 1 over the number of known pixels in each pixel's box, and 0 where that pixel is not known.
    """

    def __init__(self, first: Floats, deviation: Floats, sheet: Sheet, shares: Floats) -> None:
        self._sheet, self._shares = sheet, shares
        self._detail = (first - self._mean(first, _DETAIL)) / deviation

    def _mean(self, rows: Floats, times: int) -> Floats:
        for _ in range(times):
            rows = self._sheet.box_sums(rows)
            rows *= self._shares
        return rows

    def unexplained(self, row: Floats, deviation: Floats, origin: float) -> Floats:
        """Return a component less its `origin` and the predicted detail, in deviations of its noise."""
        wide = self._mean(row, _DETAIL)
        detail = (row - wide) / deviation
        # The deviation has some of the brightness's detail, which dividing a level by it would print.
        level = (wide - origin) / np.maximum(self._mean(deviation * (self._shares > 0), _WINDOW), 1e-3)
        return level + detail - self._slope(detail) * self._detail

    def _slope(self, detail: Floats) -> Floats:
        """Regress a component's detail on the first's around each pixel, and return the shrunken slope."""
        weighted = self._detail / np.maximum(self._mean(detail * detail, 1) / _BUSY, 1, dtype=np.float32)
        covariance = self._mean(weighted * detail, _WINDOW)
        variance = self._mean(weighted * self._detail, _WINDOW) + _FAINT
        chance = variance / (_PIXELS * covariance * covariance + 1e-20)  # its share of the slope's square
        return covariance / variance * np.maximum(1 - chance, 0)

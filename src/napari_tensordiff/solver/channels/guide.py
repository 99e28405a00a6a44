"""The detail that a component shares with the first one, which is much like the brightness.

Where a spectrum stays the same and only the brightness varies, every component shows the same filaments. A
weak one would lose them to smoothing while the first keeps them, and every ratio would then show filaments.
So that detail is taken out before a component is smoothed, and stays.
"""

import numpy as np

from ...kernels.simd import Floats
from .sheet import Sheet

#: Detail is what this many means over a box take away, and a slope is fitted within this many.
_DETAIL, _WINDOW = 2, 4

#: How far the shared detail at a pixel depends on others, in radii of a box.
REACH = _DETAIL + 1 + _WINDOW

#: That window averages the noise as well as about this many pixels would.
_PIXELS = 100

#: Detail with less variance than this, in that of the noise, explains nothing.
_FAINT = 0.05

#: Above this variance a component has an edge of its own, and counts less in the slope.
_BUSY = 1.5


class Guide:
    """The first component of a window, flat, with the `deviation` of its noise and its `known` pixels."""

    def __init__(self, first: Floats, deviation: Floats, sheet: Sheet, known: np.ndarray) -> None:
        self._sheet = sheet
        self._shares = known / np.maximum(sheet.box_sums(known[None].astype(np.float32)), 1, dtype=np.float32)
        self._detail = self._detail_of(first) / deviation

    def _mean(self, rows: Floats, times: int) -> Floats:
        for _ in range(times):
            rows = self._sheet.box_sums(rows)
            rows *= self._shares
        return rows

    def _detail_of(self, row: Floats) -> Floats:
        return np.subtract(row, self._mean(row, _DETAIL))

    def shared(self, row: Floats, deviation: Floats) -> Floats:
        """What a local straight line through the first component's detail explains of another's."""
        own = self._detail_of(row) / deviation
        weighted = self._detail * (_BUSY / np.maximum(self._mean(own * own, 1), _BUSY))
        covariance = self._mean(weighted * own, _WINDOW)
        variance = self._mean(weighted * self._detail, _WINDOW) + _FAINT
        # A slope shrinks by the share of its square that chance gives.
        chance = variance / (_PIXELS * covariance * covariance + 1e-20)
        return covariance / variance * np.maximum(1 - chance, 0) * self._detail * deviation

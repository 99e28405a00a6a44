"""Give an averaged and smoothed frame back its events, such as flashes, and its own lighting.

Pixels are the noisy channels in deviations of the noise, as `(channel, z, y, x)`.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import islice

import numpy as np

from ...kernels.simd import Floats
from ..plans import planned, stacked
from .events import events, hints
from .frames import as_floats, changed
from .merging import Frame, Merger
from .patches import Patches, interpolated, smoothed, totals

#: Changes of brightness that are wider than this, in patches, are always a frame's own.
_LIGHTING_WIDTH = 8.0

#: For each channel, the conditioning code of the stages that find its events.
Codes = tuple[tuple[float, ...], ...]


def raw_deviations(last: Frame, patches: Patches) -> Floats:
    """Return the deviation of the raw frame's noise at each pixel, from the intensities of its average."""
    return stacked([patches.spread(np.sqrt(each * last.factor)) for each in last.variance])


def starts(
    smooth: Floats, deviations: Floats, first: Frame, last: Frame, patches: Patches
) -> Iterator[Floats]:
    """Yield for each channel the hidden state with which the search for events starts.

    `first` and `last` are the averages after one stage and after all, and `smooth` is the last, smoothed.
    """
    (depth, height, width), deep = patches.shape, patches.sides[0]
    cells = depth, math.ceil(height / 2), math.ceil(width / 2)
    left = [interpolated(each.share / last.factor, (deep, 2, 2), cells) for each in (last, first)]
    for k, deviation in enumerate(deviations):
        yield hints(smooth[k], first.pixels[k], deviation, *left)


def given_back(
    merger: Merger,
    codes: Codes,
    raw: Floats,
    smooth: Floats,
    first: Frame,
    last: Frame,
) -> Floats:
    """Return the part of `raw` minus `smooth` that is not noise."""
    # Volumes are searched in slabs too, and have no need of a plan.
    function = _planned if merger.patches.sides[0] == 1 else _given_back
    return function(merger, codes, raw, smooth, first, last)


def _given_back(
    merger: Merger,
    codes: Codes,
    raw: Floats,
    smooth: Floats,
    first: Frame,
    last: Frame,
) -> Floats:
    patches, fitted = merger.patches, merger.fitted
    back, each = raw_deviations(last, patches), len(raw) // fitted.filters
    states = starts(smooth, back, first, last, patches)
    for k in range(0, len(raw), each):  # channels under one filter share their events
        own, start = slice(k, k + each), reduce(np.add, islice(states, each))
        if each > 1:
            start /= each
        removed = raw[own] - smooth[own]
        removed /= back[own]
        back[own] *= events(removed, start, fitted.coefficients, codes[k], patches.sides[0])
    for k, channel in enumerate(back):
        channel += _lighting(raw[k] - smooth[k] - channel, patches)
    return back


_planned = planned(_given_back)


def finished(merger: Merger, codes: Codes, image: np.ndarray, first: Frame, last: Frame) -> np.ndarray:
    """Smooth an averaged plane with the fitted diffusion, and give it back its events and lighting.

    As one recorded plan, this holds Python's lock far less than the same steps one by one.
    """
    image = as_floats(image)
    if image.dtype == np.float32:
        return _finished(merger, codes, image, first, last)
    return changed(merger.fitted, image, _whole_change(merger, codes, merger.normalised(image), first, last))


@planned
def _finished(merger: Merger, codes: Codes, image: Floats, first: Frame, last: Frame) -> Floats:
    return changed(merger.fitted, image, _whole_change(merger, codes, merger.normalised(image), first, last))


@planned
def _whole_change(merger: Merger, codes: Codes, raw: Floats, first: Frame, last: Frame) -> Floats:
    smooth = merger.fitted.smoothed(last.pixels, merger.patches.spread(last.share))
    change = _given_back(merger, codes, raw, smooth, first, last)
    smooth -= raw
    change += smooth
    return change


def _lighting(pixels: Floats, patches: Patches) -> Floats:
    """Return the wide trend of a frame, with the same mean."""
    sums = totals(pixels, patches.sides)
    wide = smoothed(sums, _LIGHTING_WIDTH)
    trend = patches.spread(wide[1] / np.maximum(wide[0], 1e-3))
    trend += totals(pixels - trend, patches.sides)[1].sum() / np.maximum(sums[0].sum(), 1)
    return trend

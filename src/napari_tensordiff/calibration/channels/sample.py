"""Read a sample of all channels of an image, of bounded size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np
from scipy.ndimage import uniform_filter

from ...backend.layout import Layout
from ...kernels.fitted.pointwise import LARGEST
from ...kernels.simd import Floats
from ..sample import patch_regions, read_regions
from ..screening import screen

#: A sample has about this many values, but its pixels stay within the two limits.
_VALUES, _PIXELS = 5_000_000, (4096, 262_144)

#: The shape of a patch in 2-D and 3-D. It is halved until the sample has at least `_FEWEST_PATCHES`.
_PATCH, _FEWEST_PATCHES = {2: (64, 64), 3: (16, 32, 32)}, 12

#: Constant patches are skipped, up to this many for each one that is wanted.
_TRIES = 12

#: A channel with more than this share of holes is left out, unless most are like it.
_MOST_HOLES = 0.3


@dataclass(frozen=True)
class ChannelSample:
    """Patches of an image's non-constant channels, normalised: an intensity is `mean + unit × value`."""

    channels: np.ndarray  #: their numbers in the image
    values: Floats  #: `(channel, patch, *space)`; 0 where a pixel is not known
    known: np.ndarray  #: `(patch, *space)`: False at holes and padding
    means: np.ndarray
    units: np.ndarray
    padding: float | None  #: the value that all channels have where there is no data

    def of(self, chosen: np.ndarray) -> Self:
        """The sample of the channels that a mask chooses. It takes over the memory of this one."""
        for target, source in enumerate(np.flatnonzero(chosen)):
            if target != source:
                self.values[target] = self.values[source]
        values, means, units = self.values[: chosen.sum()], self.means[chosen], self.units[chosen]
        return type(self)(self.channels[chosen], values, self.known, means, units, self.padding)

    @property
    def rows(self) -> Floats:
        """A view of the values as `(channel, pixel)`."""
        return self.values.reshape(len(self.values), self.known.size)

    def rescale(self, factors: np.ndarray) -> None:
        """Multiply each channel's unit by a factor, and change its values to match."""
        self.units[...] *= factors
        self.rows[...] /= factors[:, None].astype(np.float32)


def sample_pixels(channels: int) -> int:
    """How many pixels the sample of this many channels has at most."""
    return min(max(_VALUES // channels, _PIXELS[0]), _PIXELS[1])


def sample_channels(
    source: Any, layout: Layout, poll: Callable[[], object], patchy: bool = False
) -> ChannelSample:
    """Read and normalise a sample. It depends on the pixels alone, never on their chunks.

    The layout's channels must be coupled. Those with far more holes than others are left out, unless
    `patchy`.
    """
    shape, count = _patch_shape([layout.shape[k] for k in layout.spatial], sample_pixels(layout.channels))
    regions = patch_regions(layout, 0, shape, count * _TRIES)
    patches: list[np.ndarray] = []
    constants = []
    while len(patches) < count and (batch := list(islice(regions, count - len(patches)))):
        for part in read_regions(source, batch):
            poll()
            patch = layout.stacked(np.asarray(part))
            low, high = (each.reduce(patch.reshape(len(patch), -1), axis=1) for each in (np.fmin, np.fmax))
            if (high > low).any():
                patches.append(patch)
            elif (low == low[0]).all():
                constants.append(float(low[0]))
    if not patches:
        nothing = np.zeros(0)
        return ChannelSample(
            nothing.astype(int),
            np.zeros((0, 0, *shape), "f4"),
            np.zeros((0, *shape), bool),
            nothing,
            nothing,
            None,
        )
    return _normalised(patches, *_without_padding(patches, np.array(constants)), patchy)


def _patch_shape(sizes: Sequence[int], pixels: int) -> tuple[list[int], int]:
    """Choose the shape and the number of patches. They do not overlap, as no noise may count twice."""
    if math.prod(sizes) <= pixels:
        return list(sizes), pixels // math.prod(sizes)
    nominal = list(_PATCH[len(sizes)])
    while True:
        shape = [size // max(round(size / side), 1) for size, side in zip(sizes, nominal, strict=True)]
        if math.prod(shape) * _FEWEST_PATCHES <= pixels or nominal[-1] <= 16:
            return shape, max(pixels // math.prod(shape), 1)
        nominal = [side // 2 for side in nominal]


def _without_padding(patches: list[np.ndarray], constants: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Return the mask of the pixels that are not padding, and the padding's value if there is any."""
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = (np.array([each.reduce(p) for p in patches], float) for each in (np.fmin, np.fmax))
        # One image that has a pixel's value where all channels agree, and otherwise one that none has.
        summary = np.where(
            low == high, low, low + (high - low) * (1 + np.arange(low.size).reshape(low.shape) % 7) / 8.1
        )
    summary[~np.isfinite(summary)] = np.nan
    padding = screen(cleaned := summary.copy(), constants)[0].padding
    return ~np.isnan(low) & ~(np.isnan(cleaned) & (summary == padding)), padding


def _normalised(
    patches: list[np.ndarray], known: np.ndarray, padding: float | None, patchy: bool
) -> ChannelSample:
    """Scale each channel to mean 0 and variance 1, and drop those that are constant or full of holes."""
    count = len(patches[0])
    values, means, units = np.zeros((count, *known.shape), np.float32), np.zeros(count), np.zeros(count)
    holes, some = np.zeros(count), np.flatnonzero(known)[:: max(known.sum() // 500, 1) | 1]
    length = max((1 << 19) // known.size, 1)
    for start in range(0, count, length):
        part = slice(start, start + length)
        rows = np.stack([patch[part] for patch in patches], axis=1, dtype=np.float64).reshape(-1, known.size)
        rows[~(np.abs(rows) < 1e100) | ~known.ravel()] = np.nan
        # Detectors mark bad pixels with values such as 2³² − 1.
        low, high = np.quantile(np.nan_to_num(rows[:, some]), [0.02, 0.98], axis=1, keepdims=True)
        rows[(np.abs(rows - low) > LARGEST / 100 * (high - low)) & (high > low)] = np.nan
        varying = np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)
        present = np.sum(~np.isnan(rows), axis=1)
        means[part], holes[part] = np.nansum(rows, axis=1) / np.maximum(present, 1), 1 - present / known.sum()
        rows -= means[part, None]
        units[part] = np.sqrt(np.nansum(rows**2, axis=1) / np.maximum(present, 1)) * varying
        values[part] = (rows / np.where(varying, units[part], 1)[:, None]).reshape(-1, *known.shape)
    sample = ChannelSample(np.arange(count), values, known, means, units, padding)
    usable = (units > 0) & (holes <= max(_MOST_HOLES, 1.5 * np.median(holes), patchy))
    sample = sample.of(usable)
    _close_holes(sample, bool(holes[usable].any()))
    return sample


def _close_holes(sample: ChannelSample, patchy: bool) -> None:
    """Drop the pixels that any channel lacks. If few would be left, fill them from their neighbours."""
    whole = sample.known.copy()
    for channel in sample.values if patchy else ():
        whole &= ~np.isnan(channel)
    filled = whole.sum() < 0.25 * sample.known.sum()
    if not filled:
        sample.known[...] = whole
    for channel in sample.values if not whole.all() else ():
        if filled:
            holes, box = np.isnan(channel), (1,) + (3,) * (channel.ndim - 1)
            sums, counts = uniform_filter(np.nan_to_num(channel), box), uniform_filter(1.0 - holes, box)
            channel[holes] = sums[holes] / np.maximum(counts[holes], 1e-3)
        channel[~sample.known] = 0

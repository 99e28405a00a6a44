"""From an image and its result to the expected error of each pixel, by a small fitted network."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...kernels.motion.perceptron import network
from ...kernels.simd import Floats, aligned_zeros
from ...kernels.uncertainty.cells import FEATURES, spread_cells
from ...kernels.unrolled import WIDTH
from ...models.fitted import coefficients
from ...regions import Region, extent, grown, within
from ..colour import OPPONENT
from ..motion.frames import FrameByFrame, variances
from .features import PLANE_REACH, REACH, Cells, cell_means

#: The widths of the network's layers. Its kernel computes four outputs, of which the first is used.
LAYERS = FEATURES, 24, 16, 4

#: The boxes that are worked on at a time, within a plane and within a volume. They fit the cache.
_BOXES = {False: (1, 320, 640), True: (20, 160, 320)}

#: The bytes that a pixel of a box takes, besides those of its channels.
_BOX_BYTES = 70


class Context(NamedTuple):
    """What is known of a whole channel. The network takes these numbers besides the features of a cell."""

    correlation: float  #: of the noise of neighbours, along the axis of a plane where it is larger,
    least_correlation: float  #: along the other,
    plane_correlation: float  #: and across planes
    doubt: float  #: the meter's, as a root
    given: float  #: whether the noise was given
    unapplied: float  #: the share of the change that a strength below 1 leaves out
    stronger: float  #: the logarithm of a strength above 1
    chroma: float  #: whether it is a colour difference
    coupled: float  #: whether it diffuses with others
    thickness: float  #: the logarithm of the distance of planes
    temporal: float


@dataclass(frozen=True)
class Predictor:
    frames: FrameByFrame  #: knows the noise of each channel
    contexts: tuple[Context, ...]  #: one for each channel that has noise

    @property
    def volume(self) -> bool:
        return self.frames.fitted.geometry.ndim == 3

    def reach(self) -> tuple[int, ...]:
        order = self.frames.fitted.geometry.order
        return tuple(REACH if k in order[-2:] else PLANE_REACH * self.volume for k in sorted(order))

    def scratch_bytes(self, shape: tuple[int, ...]) -> int:
        box = math.prod(n + 2 * m for n, m in zip(_BOXES[self.volume], self._margins, strict=True))
        channels, pixels = self.frames.fitted.channels, math.prod(shape)
        return (_BOX_BYTES + 40 * channels) * min(box, 2 * pixels) + 4 * channels * pixels

    @property
    def _margins(self) -> tuple[int, int, int]:
        return PLANE_REACH * self.volume, REACH, REACH

    def as_planes(self, image: np.ndarray) -> np.ndarray:
        """A view of `(channel, *space)` as `(channel, plane, row, column)`, with thick planes first."""
        order = self.frames.fitted.geometry.order
        return image[:, None] if len(order) == 2 else image.transpose(0, *(1 + k for k in order))

    def errors(
        self,
        before: np.ndarray,
        after: np.ndarray,
        core: Region,
        level: float = 1,
        left: Floats | None = None,
    ) -> Floats:
        """The root mean square error in the `core` of `(channel, *space)`. Holes get NaN.

        The images start at an even position. `level` is a factor on the variance of the noise, and `left` the
        share of that which averaging over time has left in each pixel.
        """
        fitted, out = self.frames.fitted, np.zeros((len(before), *extent(core)), np.float32)
        target, finite = self.as_planes(out), np.isfinite(before[:, *core])
        before, after = self.as_planes(before), self.as_planes(after)
        core = (slice(0, 1), *core) if len(core) == 2 else tuple(core[k] for k in fitted.geometry.order)
        for box in _boxes(core, _BOXES[self.volume]):
            window = grown(box, self._margins, before.shape[1:])
            window = (window[0], *(slice(part.start // 2 * 2, part.stop) for part in window[1:]))
            share = None if left is None else self.as_planes(left[None])[0][window]
            found = self.cells(before[:, *window], after[:, *window], level, share)
            deviations = [
                self._deviations(cells, context, within(box, window))
                for cells, context in zip(found, self.contexts, strict=True)
            ]
            self._store(deviations, target[:, *within(box, core)])
        out[~finite] = np.nan
        return out

    def cells(
        self, before: np.ndarray, after: np.ndarray, level: float, left: Floats | None
    ) -> Iterator[Cells]:
        """For each channel that has noise, from `(channel, plane, row, column)`."""
        first, second = (_even(self.frames.normalised(each)) for each in (before, after))
        means = [cell_means(each) for each in second]
        found = variances(self.frames.fitted, np.array([levels for levels, _ in means]))
        found = np.maximum(found * np.float32(level), np.float32(1e-12))
        share = (
            np.ones_like(found[0]) if left is None else np.ascontiguousarray(left[:, ::2, ::2], np.float32)
        )
        for channel in zip(first, second, means, found, strict=True):
            yield Cells(*channel, share)

    def _deviations(self, cells: Cells, context: Context, box: Region) -> Floats:
        """The errors of the pixels in a box, in normalised units. Only the cells around it are judged."""
        halved = tuple(slice(part.start // 2, (part.stop + 1) // 2) for part in box[1:])
        near = grown(halved, (1, 1), cells.variance.shape[1:])
        top, start = (part.start - 2 * first.start for part, first in zip(box[1:], near, strict=True))
        shape, out = extent(near), np.empty(extent(box), np.float32)
        lines = np.empty((2, 2 * shape[1] + 2), np.float32)
        for plane, target in enumerate(out, box[0].start):
            logs = _judged(cells.features(plane, near), context, "volume" if self.volume else "plane")
            squares = np.exp(2 * logs[: math.prod(shape)].clip(-8, 8)).reshape(shape)
            squares += np.float32(context.unapplied**2)  # that share of the raw noise is left for certain
            squares *= cells.variance[plane][near]
            spread_cells(np.sqrt(squares, out=squares), top, start, lines, target)
        return out

    def _store(self, deviations: list[Floats], out: Floats) -> None:
        """The errors of opponent colours are independent, so in red, green and blue their squares add."""
        fitted = self.frames.fitted
        if not fitted.opponent:
            for tuning, each in zip(fitted.tunings, deviations, strict=True):
                with np.errstate(over="ignore"):
                    np.multiply(each, tuning.unit, out=out[tuning.channel])
            return
        unit = fitted.tunings[0].unit
        for colour, target in enumerate(out[:3]):
            weights = (
                float(OPPONENT[tuning.channel, colour]) * tuning.unit / unit for tuning in fitted.tunings
            )
            squares = sum(np.square(w * each) for w, each in zip(weights, deviations, strict=True))
            np.multiply(np.sqrt(squares), unit, out=target)


def _boxes(region: Region, largest: tuple[int, ...]) -> Iterator[Region]:
    edges = [
        np.linspace(part.start, part.stop, math.ceil((part.stop - part.start) / side) + 1)
        .astype(int)
        .tolist()
        for part, side in zip(region, largest, strict=True)
    ]
    return itertools.product(*(itertools.starmap(slice, itertools.pairwise(each)) for each in edges))


def _even(image: Floats) -> Floats:
    """With the last row and column repeated, where their number is odd."""
    odd = [(0, size % 2 * (axis > 1)) for axis, size in enumerate(image.shape)]
    return np.pad(image, odd, "edge") if np.any(odd) else image


@lru_cache(64)
def _weights(kind: str, context: Context) -> tuple[Floats, ...]:
    """Each layer's flat matrix and bias. The context is the same in all cells, so it joins the biases."""
    stored, arrays = coefficients("error-bars", kind), []
    for layer, size in enumerate(LAYERS[1:]):
        matrix, bias = stored[f"{layer}.weight"], stored[f"{layer}.bias"]
        matrix, bias = matrix[:, : LAYERS[layer]], bias + matrix[:, LAYERS[layer] :] @ context
        arrays += [np.pad(matrix, [(0, size - len(bias)), (0, 0)]), np.pad(bias, (0, size - len(bias)))]
    return tuple(each.astype(np.float32).ravel() for each in arrays)


def _judged(features: Floats, context: Context, kind: str) -> Floats:
    """For each cell, the logarithm of its error over the deviation of its noise."""
    out = np.empty((LAYERS[-1], features.shape[1]), np.float32)
    network(*LAYERS)(_weights(kind, context), features, aligned_zeros(3, max(LAYERS) * WIDTH), out)
    return out[0]

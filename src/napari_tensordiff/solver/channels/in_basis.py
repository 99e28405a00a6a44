"""The operation that denoises many channels through their principal components."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.simd import Floats
from ...regions import extent
from ..operation import Operation, Place, Poll, SingleStage, TileLimits
from .misfit import Misfit, Texture
from .projection import LEADING, Spectra, Whitened, batch_length
from .sheet import Scales, Sheet

#: The most floats for the components of a tile and the rows that are worked on.
_TILE_FLOATS = 45_000_000

#: The rows of floats that a tile needs besides those of its components and of a batch of channels.
_OTHER_ROWS = 22

#: In the progress of a tile, a channel's way into and out of the basis counts as this much of a component.
_CHANNEL_WORK = 0.15


@dataclass(frozen=True)
class InBasis(SingleStage):
    """An `Operation`. It denoises each component, and removes the noise that is left in the channels."""

    spectra: Spectra
    #: For each component. The first gets it as it is. The others get it less its origin, and divided by the
    #: root of the factor on its variance, so that their noise is even.
    components: tuple[Operation, ...]
    origins: tuple[float, ...]
    texture: Texture
    scales: Scales
    apart: tuple[tuple[slice, Operation], ...]  #: the channels outside the basis
    strength: float = 1.0

    @cached_property
    def _operations(self) -> list[Operation]:
        return [*self.components, *(operation for _, operation in self.apart)]

    def halo(self) -> tuple[int, ...]:
        """A trend reaches two knots far, where it weighs the components very little."""
        inner = np.max([each.halo() for each in self._operations], axis=0).tolist()
        return tuple(
            max(depth + 2 * radius, 2 * (step - 1) + depth // 4)
            for depth, radius, step in zip(inner, *self.scales, strict=True)
        )

    def reach(self) -> tuple[int, ...]:
        inner = np.max([each.reach() for each in self._operations], axis=0).tolist()
        padding = 8 * (self.spectra.padding is not None)
        return tuple(
            depth + 2 * radius + 2 * (step - 1) + padding
            for depth, radius, step in zip(inner, *self.scales, strict=True)
        )

    def tile_limits(self) -> TileLimits:
        limits = TileLimits(*map(min, zip(*(each.tile_limits() for each in self._operations), strict=True)))
        rows = 2 * len(self.components) + _OTHER_ROWS + 20
        return limits._replace(pixels=min(limits.pixels, _TILE_FLOATS / rows))

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        pixels, count = math.prod(self.scales.padded(shape)), len(self.components)
        result = (len(self.spectra.channels) + sum(extent(tuple(own for own, _ in self.apart)))) * math.prod(
            core
        )
        smoothing = (
            max(each.scratch_bytes(shape, shape) for each in self._operations) + 4 * (count + 8) * pixels
        )
        mixing = 4 * (6 * min(batch_length(pixels), len(self.spectra.channels)) + _OTHER_ROWS) * pixels
        return 4 * (result + count * pixels) + max(smoothing, mixing) + (32 << 20)

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        spectra, sheet = self.spectra, Sheet(image.shape[1:], place.start, self.scales)
        total = len(self._operations) + _CHANNEL_WORK * len(spectra.channels)

        def after(done: float) -> Callable[..., object]:
            return lambda share=0.0: poll((done + share) / total)

        channels = Whitened(image, spectra, sheet)
        components = self._denoised(channels, place, after)
        result = np.empty((len(image), *extent(place.core)), np.result_type(image.dtype, np.float32))
        for done, (own, operation) in enumerate(self.apart, len(components)):
            result[own] = operation.apply(image[own], place, after(done))
        factors = min(self.strength, 1) * spectra.deviations
        for part, noise in Misfit(channels, components, self.texture, max(self.strength, 1)).noise():
            after(len(self._operations) + _CHANNEL_WORK * part.start)()
            for k, factor, removed in zip(
                spectra.channels[part], factors[part], sheet.pixels(noise), strict=True
            ):
                np.multiply(removed[place.core], -factor, out=result[k], dtype=result.dtype)
                result[k] += image[k][place.core]
        return result

    def _denoised(self, channels: Whitened, place: Place, after: Callable[[float], Poll]) -> Floats:
        """The flat components without their noise. They are 0 where nothing is known."""
        sheet = channels.sheet
        components, known = channels.components()
        deviations = evening(self.spectra, sheet, components, known)
        whole = Place(
            place.start, place.whole, place.index, Place.alone(channels.image.shape[1:]).core, place.threads
        )
        for k, (operation, origin) in enumerate(zip(self.components, self.origins, strict=True)):
            row = components[k : k + 1]
            even = np.where(known, (row - origin) / deviations[k], np.nan)
            change = operation.apply(sheet.pixels(even), whole, after(k)) - sheet.pixels(even)
            sheet.pixels(row)[...] += np.nan_to_num(change, copy=False) * sheet.pixels(deviations[k : k + 1])
        return components


def evening(spectra: Spectra, sheet: Sheet, components: Floats, known: np.ndarray) -> Floats:
    """What each flat component is divided by before it is denoised, so that its noise is even.

    The first is left as it is: it is much like the intensity, so its noise follows from its own value.
    """
    counts = np.maximum(sheet.box_sums(known[None].astype(np.float32)), 1)
    factors = spectra.variances(np.divide(sheet.box_sums(components[:LEADING]), counts, dtype=np.float32))
    factors[0] = 1
    return np.sqrt(factors, out=factors)

"""The operation that denoises many channels through their principal components."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...kernels.simd import Floats
from ...regions import extent, region_of
from ..operation import Operation, Place, Poll, SingleStage, TileLimits
from . import guide
from .components import Components
from .misfit import Denoised, Misfit, Texture
from .projection import Spectra, Whitened, batch_length
from .sheet import Scales, Sheet

#: The most floats for the components of a tile and the rows that are worked on.
_TILE_FLOATS = 45_000_000

#: A tile needs this many floats for each pixel, besides those of its components and of a batch of channels.
_OTHER_ROWS = 22

#: In the progress of a tile, a channel's way into and out of the basis counts as this much of a component.
_CHANNEL_WORK = 0.15

#: A callback for each component: its number, its pixels before and after denoising, and the map of noise that
#: it was divided by.
Watch = Callable[[int, Floats, np.ndarray, Floats], object]


@dataclass(frozen=True)
class InBasis(SingleStage):
    """An `Operation` that denoises the principal components, and removes the noise in their residual."""

    spectra: Spectra
    components: tuple[Operation, ...]  #: the filter for each component
    #: Each component's value where the image is dark.
    origins: tuple[float, ...]
    texture: Texture
    scales: Scales
    apart: tuple[tuple[slice, Operation], ...]  #: the channels outside the basis
    strength: float = 1.0

    @property
    def operations(self) -> list[Operation]:
        return [*self.components, *(operation for _, operation in self.apart)]

    def halo(self) -> tuple[int, ...]:
        """Cover the components' halo and the boxes around it, or two knots of the residual's trend.

        That far out the trend depends very little on the components, so a quarter of their halo is enough.
        """
        inner = np.max([each.halo() for each in self.operations], axis=0).tolist()
        return tuple(
            max(depth + 7 * radius, 2 * (step - 1) + depth // 4)
            for depth, radius, step in zip(inner, *self.scales, strict=True)
        )

    def reach(self) -> tuple[int, ...]:
        inner = np.max([each.reach() for each in self.operations], axis=0).tolist()
        padding = 8 * (self.spectra.padding is not None)
        return tuple(
            2 * depth + (6 + guide.REACH) * radius + 2 * (step - 1) + padding
            for depth, radius, step in zip(inner, *self.scales, strict=True)
        )

    def tile_limits(self) -> TileLimits:
        limits = TileLimits.strictest(each.tile_limits() for each in self.operations)
        rows = 3 * len(self.components) + _OTHER_ROWS + 20
        return limits._replace(pixels=min(limits.pixels, _TILE_FLOATS / rows))

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        pixels, count = math.prod(self.scales.padded(shape)), len(self.components)
        result = (len(self.spectra.channels) + sum(extent(tuple(own for own, _ in self.apart)))) * math.prod(
            core
        )
        smoothing = (
            max(each.scratch_bytes(shape, shape) for each in self.operations) + 4 * (2 * count + 12) * pixels
        )
        mixing = 4 * (6 * min(batch_length(pixels), len(self.spectra.channels)) + _OTHER_ROWS) * pixels
        return 4 * (result + count * pixels) + max(smoothing, mixing) + (32 << 20)

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        spectra, sheet = self.spectra, Sheet(image.shape[1:], place.start, self.scales)
        channels = Whitened(image, spectra, sheet)
        misfit = Misfit(channels, self.denoised(channels, place, poll), self.texture, max(self.strength, 1))
        result = np.empty((len(image), *extent(place.core)), np.result_type(image.dtype, np.float32))
        for done, (own, operation) in enumerate(self.apart, len(self.components)):
            result[own] = operation.apply(image[own], place, self.after(poll, done))
        factors = min(self.strength, 1) * spectra.deviations
        for part, noise in misfit.noise():
            self.after(poll, len(self.operations), part.start)()
            for k, factor, removed in zip(
                spectra.channels[part], factors[part], sheet.pixels(noise), strict=True
            ):
                np.multiply(removed[place.core], -factor, out=result[k], dtype=result.dtype)
                result[k] += image[k][place.core]
        return result

    def after(self, poll: Poll, operations: int, channels: int = 0) -> Poll:
        """Return the poll for the next step, when this many operations and channels are done."""
        total = len(self.operations) + _CHANNEL_WORK * len(self.spectra.channels)
        return lambda share=0.0: poll((operations + _CHANNEL_WORK * channels + share) / total)

    def denoised(self, channels: Whitened, place: Place, poll: Poll, watch: Watch | None = None) -> Denoised:
        """Project the whole window on the basis, and denoise each component."""
        components = Components(self.spectra, channels.sheet, *channels.components())
        whole = dataclasses.replace(place, core=region_of(channels.image.shape[1:]))
        for k, evened in enumerate(components.evened(self.origins)):
            result = self.components[k].apply(evened, whole, self.after(poll, k))
            components.update(k, evened, result)
            if watch:
                watch(k, evened, result, components.divisor(k))
        # The noise of a line is about as correlated as that of one side of a box.
        along = self.texture.box ** (1 / np.count_nonzero(self.scales.radii))
        components.restore_lines(max(self.strength, 1) * along * self.texture.spectral)
        return Denoised(components.rows, components.rarity())

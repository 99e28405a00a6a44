"""The part of a recipe for channels that are denoised together, through their principal components."""

import base64
import binascii
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...models.base import checked_number
from ...solver.channels.in_basis import InBasis
from ...solver.channels.misfit import Texture
from ...solver.channels.projection import Spectra
from ...solver.channels.sheet import Scales
from ...solver.operation import Operation
from ..setting import Setting


@dataclass(frozen=True, repr=False)
class Basis:
    """Channels that show one scene, and how they are denoised together.

    A channel is whitened as (value − mean) / deviation. The components are sums of whitened channels.

    Attributes
    ----------
    channels
        Their numbers in the image, rising.
    means, deviations, gains
        For each of them: its mean, the deviation of its noise there, and the slope with which the variance of
        the whitened noise grows with the whitened value.
    vectors
        The weight of each channel in each component: orthonormal rows of little-endian float32, in base64.
    powers, origins, settings
        For each component: the variance of its signal, its value where the image is dark, and its parameters.
    texture
        How correlated the noise is, as two factors that are 1 for white noise: on the variance of its sum
        over a box of pixels, and on that of its sum of squares over the channels.
    padding
        The value that all channels have where there is no data, if there are such regions.
    lacking
        The variance of the signal that the components are expected to miss, over that of the noise.
    """

    channels: tuple[int, ...]
    means: tuple[float, ...]
    deviations: tuple[float, ...]
    gains: tuple[float, ...]
    vectors: str
    powers: tuple[float, ...]
    origins: tuple[float, ...]
    settings: tuple[Setting, ...]
    texture: tuple[float, ...] = (1.0, 1.0)
    padding: float | None = None
    lacking: float = 0.0

    def __post_init__(self) -> None:
        channels, settings = tuple(self.channels), tuple(self.settings)
        if any(type(k) is not int or k < 0 for k in channels) or list(channels) != sorted(set(channels)):
            raise ValueError("the channels of a basis must be whole numbers from 0 on, in rising order")
        if not 0 < len(settings) <= len(channels) or any(len(each.noise) != 1 for each in settings):
            raise ValueError("a basis needs settings with one noise each, and no more of them than channels")
        object.__setattr__(self, "channels", channels)
        object.__setattr__(self, "settings", settings)
        for name, count, least in (
            ("means", len(channels), -math.inf),
            ("deviations", len(channels), 1e-300),
            ("gains", len(channels), -math.inf),
            ("powers", len(settings), 1e-9),
            ("origins", len(settings), -math.inf),
            ("texture", 2, 0.1),
        ):
            values = tuple(checked_number(name, value, least) for value in getattr(self, name))
            if len(values) != count:
                raise ValueError(f"the {name} of the basis must be {count} numbers, not {len(values)}")
            object.__setattr__(self, name, values)
        object.__setattr__(self, "lacking", checked_number("lacking", self.lacking, 0))
        if self.padding is not None:
            object.__setattr__(self, "padding", checked_number("padding", self.padding, -math.inf))
        if not np.allclose(np.sum(self.spectra.vectors.astype(float) ** 2, axis=1), 1, atol=1e-3):
            raise ValueError("the vectors of the basis must each have the length 1")

    @cached_property
    def spectra(self) -> Spectra:
        """The basis as arrays, in the form that the solver takes."""
        try:
            values = np.frombuffer(base64.b64decode(self.vectors, validate=True), "<f4")
            vectors = values.reshape(len(self.settings), len(self.channels)).astype(np.float32)
        except binascii.Error, ValueError, TypeError:
            raise ValueError("the vectors of the basis are damaged, or do not fit its channels") from None
        channels, means, deviations = map(np.array, (self.channels, self.means, self.deviations))
        gains = np.array(self.gains, np.float32)
        return Spectra(channels, means, deviations, gains, vectors, np.array(self.powers), self.padding)

    def operation(
        self,
        apart: tuple[tuple[slice, Operation], ...],
        spacing: tuple[float, ...],
        strength: float,
        temporal: bool,
    ) -> InBasis:
        """Return the filter for an image with this spacing.

        `apart` pairs the channels outside the basis with their own filters.
        """
        components = tuple(
            each.operation(spacing, max(strength, 1), False, temporal) for each in self.settings
        )
        scales = Scales.of(spacing, temporal)
        return InBasis(
            self.spectra, components, self.origins, Texture(*self.texture), scales, apart, strength
        )

    def __repr__(self) -> str:
        return f"Basis({len(self.settings)} components of {len(self.channels)} channels)"


def packed(vectors: Any) -> str:
    """Encode vectors as the base64 text of `Basis.vectors`."""
    return base64.b64encode(np.asarray(vectors, "<f4").tobytes()).decode("ascii")

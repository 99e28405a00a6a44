"""The expected errors of channels that are denoised in a basis, and of complex pixels."""

import math
from dataclasses import dataclass

import numpy as np

from ...kernels.channels.linear import add_product
from ...kernels.simd import Floats
from ...regions import extent
from ..channels.complex_parts import ComplexParts
from ..channels.in_basis import InBasis
from ..channels.misfit import Misfit
from ..channels.projection import Whitened
from ..channels.sheet import Sheet
from ..motion.along_motion import AlongMotion
from ..operation import Operation, Place, Poll, Unchanged
from .error_bars import ErrorBars

#: The share of the noise's variance that comes back with the trend, which keeps each channel's mean.
_TREND = 3e-4


@dataclass(frozen=True)
class _Known(Unchanged):
    """Stands in for an operation whose result in the whole window is at hand."""

    result: np.ndarray

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        return self.result[:, *place.core]


@dataclass(frozen=True, kw_only=True)
class ErrorsInBasis(InBasis):
    """An `Operation`. The components' errors are independent, so in each channel their squares add.

    To them come what the basis lacks, and the noise that is left where a misfit was kept.
    The operations of the channels `apart` give their errors.
    """

    errors: tuple[ErrorBars, ...]  #: of each component
    lacking: float  #: the variance of the signal outside the basis, in that of the noise

    @property
    def operations(self) -> list[Operation]:
        return [*self.errors, *(operation for _, operation in self.apart)]

    def scratch_bytes(self, shape: tuple[int, ...], core: tuple[int, ...]) -> int:
        return super().scratch_bytes(shape, core) + 4 * (len(self.errors) + 4) * math.prod(
            self.scales.padded(shape)
        )

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        spectra, sheet = self.spectra, Sheet(image.shape[1:], place.start, self.scales)
        channels, squares = Whitened(image, spectra, sheet), sheet.zeros(len(self.errors))

        def judge(k: int, evened: Floats, result: np.ndarray, divisor: Floats) -> None:
            bars = self.errors[k]
            if not isinstance(bars.operation, AlongMotion):  # which must be watched at work
                bars = ErrorBars(_Known(evened.ndim - 1, result), bars.predictor)
            errors = np.nan_to_num(bars.apply(evened, place, self.after(poll, k + 1)))
            sheet.pixels(squares)[k][place.core] = (errors * sheet.pixels(divisor)[:, *place.core])[0] ** 2

        misfit = Misfit(
            channels, self.denoised(channels, place, poll, judge), self.texture, max(self.strength, 1)
        )
        out, share = np.empty((len(image), *extent(place.core)), np.float32), min(self.strength, 1)
        for done, (own, operation) in enumerate(self.apart, len(self.errors)):
            out[own] = operation.apply(image[own], place, self.after(poll, done))
        for part, kept, variances in misfit.kept_noise():
            self.after(poll, len(self.operations), part.start)()
            smoothed = np.multiply(variances, self.lacking + _TREND, dtype=np.float32)
            add_product(np.ascontiguousarray(spectra.vectors[:, part].T ** 2), squares, smoothed)
            left = 1 - share * (1 - np.sqrt(kept))  # of the raw noise
            total = sheet.pixels(
                np.sqrt((left**2 * variances + (1 - left) ** 2 * smoothed) * (variances > 0))
            )
            for k, deviation, errors in zip(
                spectra.channels[part], spectra.deviations[part], total, strict=True
            ):
                out[k] = np.where(np.isfinite(image[k][place.core]), errors[place.core] * deviation, np.nan)
        return out


@dataclass(frozen=True)
class ComplexErrors(ComplexParts):
    """The distance in the complex plane, from the errors of the real and the imaginary part."""

    def apply(self, image: np.ndarray, place: Place, poll: Poll) -> np.ndarray:
        errors = np.abs(super().apply(image, place, poll))
        return np.where(np.isfinite(errors), errors, np.nan)

"""The established diffusions that the tensor models are compared with."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.pde.formula import ONE, TINY, decay, total, volume
from .base import Model, Phase, contrast_parameter, parameter, rho_parameter


@dataclass(frozen=True)
class TotalVariation(Model):
    """The TV flow, ψ = √(Σλ + ε²). With coupled channels it is vectorial TV.

    Parameters
    ----------
    rho
        0 gives the classic flow.
    epsilon
        Gradients below it are smoothed linearly. Time has the unit of intensity.
    """

    name = "tv"
    title = "Total variation"
    intensity = "epsilon"
    degree = 1

    rho: float = rho_parameter(0.0)
    epsilon: float | None = contrast_parameter()

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        return ONE / np.sqrt(total(spectrum) + ONE)

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        return np.sqrt(total(spectrum) + 1)


@dataclass(frozen=True)
class PeronaMalik(Model):
    """Perona and Malik's flow, regularised so that it has an energy (Roussos and Maragos, eq. 9).

    The diffusivity is the scalar K * g(K * |∇u|²), with g(s²) = 1 / (1 + s²/contrast²).

    Parameters
    ----------
    rho
        Deviation of the Gaussian K, in pixels of the finest axis.
    contrast
        Gradients above it count as edges.
    """

    name = "perona-malik"
    title = "Perona-Malik"
    intensity = "contrast"

    rho: float = rho_parameter(0.7)
    contrast: float | None = contrast_parameter()

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        return ONE / (ONE + total(spectrum))

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        return np.log1p(total(spectrum)) / 2


@dataclass(frozen=True)
class ClassicBeltrami(Model):
    """The Beltrami flow of Sochen, Kimmel and Malladi: the generalized one, slowed by α²/ψ at edges.

    Because of that factor it keeps the mean only approximately.

    Parameters
    ----------
    rho
        0 gives the classic flow.
    alpha
        Gradients above it count as edges.
    """

    name = "classic-beltrami"
    title = "Classic Beltrami"
    intensity = "alpha"
    form = "laplace-beltrami"

    rho: float = rho_parameter(0.0)
    alpha: float | None = contrast_parameter()

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        return volume(spectrum) / (ONE + value)

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        return volume(spectrum)


def _sigma_parameter(default: float) -> Any:
    return parameter(
        default, "Blur before the gradient is taken, in pixels. Larger ignores finer detail.", high=10
    )


@dataclass(frozen=True)
class EdgeEnhancing(Model):
    """Weickert's edge-enhancing diffusion: w_j = 1 − exp(−3.315 / (λ_j/contrast²)⁴).

    Parameters
    ----------
    rho
        Deviation of the Gaussian window; Weickert uses none.
    contrast
        Edges steeper than this are sharpened, and flatter ones blurred.
    sigma
        Deviation of the blur before the gradient is taken.
    """

    name = "edge-enhancing"
    title = "Edge-enhancing"
    intensity = "contrast"
    outer_rho = 0.0

    rho: float = rho_parameter(0.0)
    contrast: float | None = contrast_parameter()
    sigma: float = _sigma_parameter(1.0)

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        square = np.minimum(value * value, np.float32(1e8))
        return ONE - decay(np.float32(3.31488) / (square * square + TINY))

    def phases(self) -> tuple[Phase, ...]:
        return (Phase(blur=self.sigma**2),)


@dataclass(frozen=True)
class CoherenceEnhancing(Model):
    """Weickert's coherence-enhancing diffusion: w_j = α + (1 − α) exp(−contrast⁴ / (λ₁ − λ_j)²).

    It closes gaps in lines and fibres, and leaves regions without a direction nearly alone.

    Parameters
    ----------
    rho
        Deviation of the Gaussian window; it should span the gaps.
    contrast
        Structures with a steeper gradient are smoothed along their length.
    sigma
        Deviation of the blur before the gradient is taken.
    alpha
        The diffusivity in all other directions.
    """

    name = "coherence-enhancing"
    title = "Coherence-enhancing"
    intensity = "contrast"
    outer_rho = 0.0

    rho: float = rho_parameter(4.0)
    contrast: float | None = contrast_parameter()
    sigma: float = _sigma_parameter(0.7)
    alpha: float = parameter(0.001, "Smoothing across the lines. Larger also blurs flat regions.", high=1)

    @staticmethod
    def weight(value: Any, spectrum: Any, alpha: Any) -> Any:
        gap = spectrum[0] - value
        return alpha + (ONE - alpha) * decay(ONE / (gap * gap + TINY))

    def constants(self) -> tuple[float, ...]:
        return (self.alpha,)

    def phases(self) -> tuple[Phase, ...]:
        return (Phase(blur=self.sigma**2),)

"""Gradient descents of ∫ ψ(λ₁, ..., λ_d), after Roussos and Maragos (2010)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.pde.formula import ONE, volume
from .base import Model, contrast_parameter, parameter, rho_parameter


@dataclass(frozen=True)
class TensorTV(Model):
    """Tensor total variation: ψ = Σ √(λ_j + ε²), so w_j = 1 / √(λ_j + ε²).

    It is convex, so it is forgiving when the noise is uncertain. Time has the unit of intensity.

    Parameters
    ----------
    rho
        Deviation of the Gaussian window, in pixels of the finest axis.
    epsilon
        Gradients below it are smoothed linearly. Smaller gives flatter regions and takes more steps.
    """

    name = "tensor-tv"
    title = "Tensor TV"
    intensity = "epsilon"
    degree = 1

    rho: float = rho_parameter(0.5)
    epsilon: float | None = contrast_parameter()

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        return ONE / np.sqrt(value + ONE)

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        return np.sqrt(spectrum + 1).sum(axis=0)


@dataclass(frozen=True)
class GeneralizedBeltrami(Model):
    """The area of the image's patch manifold: ψ = α² √Π (1 + λ_k/α²), so w_j = ψ / (α² + λ_j).

    Parameters
    ----------
    rho
        Deviation of the Gaussian window, in pixels of the finest axis.
    alpha
        Gradients above it count as edges.
    max_diffusivity
        The weights along an edge have no bound of their own. Where this one acts, the flow departs
        from the energy's gradient. The number of steps is proportional to it.
    """

    name = "beltrami"
    title = "Generalized Beltrami"
    intensity = "alpha"

    rho: float = rho_parameter(0.5)
    alpha: float | None = contrast_parameter()
    max_diffusivity: float = parameter(
        4.0, "Limits the smoothing along strong edges. Larger is slower.", low=1
    )

    @staticmethod
    def weight(value: Any, spectrum: Any, limit: Any) -> Any:
        return np.minimum(volume(spectrum) / (ONE + value), limit)

    def constants(self) -> tuple[float, ...]:
        return (self.max_diffusivity,)

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        return volume(spectrum)

    @property
    def bound(self) -> float:  # type: ignore[override]
        return self.max_diffusivity


@dataclass(frozen=True)
class TensorLog(Model):
    """The log model: ψ = ε²/2 Σ log(1 + λ_j/ε²), so w_j = 1 / (1 + λ_j/ε²).

    It keeps edges sharper than Tensor TV, but freezes noise far above `epsilon` into specks.

    Parameters
    ----------
    rho
        Deviation of the Gaussian window, in pixels of the finest axis.
    epsilon
        Gradients above it count as edges.
    """

    name = "log"
    title = "Tensor log"
    intensity = "epsilon"

    epsilon: float | None = contrast_parameter()

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        return ONE / (ONE + value)

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        return np.log1p(spectrum).sum(axis=0) / 2

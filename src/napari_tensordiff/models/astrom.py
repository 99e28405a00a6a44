"""The colour denoiser of Åström, Baravdish and Felsberg (2012)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.pde.formula import decay, total
from .base import Model, Phase, parameter


@dataclass(frozen=True)
class Astrom(Model):
    """∂u/∂t = div(E(N) ∇u) + 2 div(D(T) ∇u), for each opponent colour (their eqs. 59 to 63).

    D = exp(−T/k) for the structure tensor T, and E = exp(−N/k) for N = |∇u|² I + ∇u ∇uᵀ, with
    k = σ² (e − 1)/(e − 2). The paper prints exp(−k s), but only s/k is free of units.

    Parameters
    ----------
    rho
        Deviation of the Gaussian window of T, in pixels of the finest axis.
    sigma
        Deviation of the noise. `denoise` measures it.
    luminance, chroma
        Factors on k for the intensity, which is all there is in a grey image, and the colour differences.
    """

    name = "astrom"
    title = "Åström colour"
    intensity = "sigma"
    form = "astrom"
    outer_rho = 0.0
    bound = 3.0
    prescribed = True

    sigma: float | None = parameter(None, "The noise level. Larger blurs more of the faint edges.")
    luminance: float = parameter(0.1, "Larger blurs more edges of brightness.", low=1e-4, high=1e4)
    chroma: float = parameter(10.0, "Larger blurs more edges of colour.", low=1e-4, high=1e4)

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        return np.float32(2) * decay(value)

    @staticmethod
    def pointwise_weight(value: Any, spectrum: Any) -> Any:
        """The weight of E, from the tensor without a window."""
        return decay(value + total(spectrum))

    def phases(self) -> tuple[Phase, ...]:
        """The paper's derivative filters are wider than one cell, and its k is made for their noise."""
        return (Phase(blur=0.5),)

    def threshold(self, chroma: bool) -> float:
        """k / σ²."""
        return (math.e - 1) / (math.e - 2) * (self.chroma if chroma else self.luminance)

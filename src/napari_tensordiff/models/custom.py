"""The general functional, with the user's own ψ."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..kernels.pde.formula import Formula, formula_part
from .base import PROBES, Model, contrast_parameter, largest_weight, parameter, spectra


@dataclass(frozen=True, init=False)
class Functional(Model):
    """The gradient descent of ∫ ψ(λ₁, ..., λ_d) for any ψ (Roussos and Maragos, Theorem 1).

    Parameters
    ----------
    derivative
        ``derivative(value, spectrum)`` gives ∂ψ/∂λ at the eigenvalue `value`, where `spectrum` is the
        tuple of all eigenvalues, largest first. Numba compiles it, so it may use arithmetic, `math` and
        NumPy's functions of numbers.
    rho
        Deviation of the Gaussian window, in pixels of the finest axis.
    contrast
        The functions see the eigenvalues divided by its square.
    max_diffusivity
        The limit of 2 ∂ψ/∂λ. By default it is the largest value found on a grid of spectra.
    psi
        ``psi(spectrum)`` on arrays, with the eigenvalues along the first axis. Only `energy` needs it.

    Examples
    --------
    >>> charbonnier = Functional(lambda value, spectrum: 0.5 / (value + 1) ** 0.5, rho=0.5)
    >>> charbonnier.bound
    1.0
    """

    title = "Functional"
    intensity = "contrast"

    derivative: Formula = None  # type: ignore[assignment]
    contrast: float | None = contrast_parameter()
    max_diffusivity: float | None = parameter(None, "Limits the smoothing. Larger is slower.", low=1e-12)
    psi: Formula | None = None

    def __init__(
        self,
        derivative: Formula,
        rho: float = 0.5,
        contrast: float | None = None,
        max_diffusivity: float | None = None,
        psi: Formula | None = None,
    ) -> None:
        if not callable(derivative):
            raise TypeError(f"derivative must be a function of (value, spectrum), not {derivative!r}")
        if max_diffusivity is None:
            max_diffusivity = 2 * largest_weight(
                "derivative", derivative, [(v, s) for s in spectra(PROBES) for v in s]
            )
        vars(self).update(
            derivative=derivative, rho=rho, contrast=contrast, max_diffusivity=max_diffusivity, psi=psi
        )
        self.__post_init__()

    @property
    def formula(self) -> Formula:
        return _formula(self.derivative)

    def constants(self) -> tuple[float, ...]:
        return (self.bound,)

    @property
    def bound(self) -> float:  # type: ignore[override]
        return self.max_diffusivity or 1.0

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        if self.psi is None:
            raise ValueError("the energy of a Functional needs ψ itself; pass psi=")
        return np.asarray(self.psi(spectrum))


@cache
def _formula(derivative: Formula) -> Formula:
    formula_part(derivative)

    def weight(value: Any, spectrum: Any, limit: Any) -> Any:
        result = np.float32(2 * derivative(value, spectrum))
        return max(result, np.float32(0)) if result < limit else limit

    return weight

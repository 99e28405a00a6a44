"""The trace PDE of Tschumperlé and Deriche (2002)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.weights import ONE, formula_part, total
from .base import Model, contrast_parameter, parameter, rho_parameter


@formula_part
def between(value: Any, spectrum: Any, across: Any, along: Any) -> Any:
    """`across` for the largest eigenvalue, `along` for the smallest, and linear in between."""
    return along + (across - along) * (value - spectrum[-1]) / (
        spectrum[0] - spectrum[-1] + np.float32(1e-20)
    )


@dataclass(frozen=True)
class TracePDE(Model):
    """∂u/∂t = trace(T H), with w = 1/(1 + s²) across an edge and 1/√(1 + s²) along it.

    Here s² = Σλ / contrast². The flow smooths exactly along the tensor's axes, but keeps the mean
    only approximately.

    Parameters
    ----------
    rho
        Deviation of the Gaussian window, in pixels of the finest axis.
    contrast
        Gradients above it count as edges.
    scheme
        "differences", or "gaussian" for averages under oriented Gaussian masks, which are slower and
        never overshoot.
    """

    name = "trace"
    title = "Trace PDE"
    intensity = "contrast"
    start = (0.125, 6.0)

    rho: float = rho_parameter(1.5)
    contrast: float | None = contrast_parameter()
    scheme: str = parameter(
        "differences",
        "The Gaussian scheme is slower, and never overshoots at an edge.",
        choices=("differences", "gaussian"),
    )

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        across = ONE / (ONE + total(spectrum))
        return between(value, spectrum, across, np.sqrt(across))

    @property
    def form(self) -> str:
        return self.scheme

    @property
    def outer_rho(self) -> float:
        return 0.0

"""The trace PDE of Tschumperlé and Deriche (2002)."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..kernels.pde.formula import ONE, TINY, Formula, formula_part, total
from .base import PROBES, Model, contrast_parameter, largest_weight, parameter, rho_parameter


@formula_part
def between(value: Any, spectrum: Any, across: Any, along: Any) -> Any:
    """`across` for the largest eigenvalue, `along` for the smallest, and linear in between."""
    return along + (across - along) * (value - spectrum[-1]) / (spectrum[0] - spectrum[-1] + TINY)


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
    across, along
        Functions of s that replace the two weights: the paper's f₊ and f₋. Numba compiles them.
    """

    name = "trace"
    title = "Trace PDE"
    intensity = "contrast"
    outer_rho = 0.0

    rho: float = rho_parameter(1.5)
    contrast: float | None = contrast_parameter()
    scheme: str = parameter(
        "differences",
        "The Gaussian scheme is slower, and never overshoots at an edge.",
        choices=("differences", "gaussian"),
    )
    across: Formula | None = field(default=None, repr=False)
    along: Formula | None = field(default=None, repr=False)

    @staticmethod
    def weight(value: Any, spectrum: Any) -> Any:
        across = ONE / (ONE + total(spectrum))
        return between(value, spectrum, across, np.sqrt(across))

    @property
    def form(self) -> str:  # type: ignore[override]
        return self.scheme

    @property
    def formula(self) -> Formula:
        return (
            _formula(self.across or _across, self.along or _along)
            if self.across or self.along
            else self.weight
        )

    def constants(self) -> tuple[float, ...]:
        return (self.bound,) if self.across or self.along else ()

    @cached_property
    def bound(self) -> float:  # type: ignore[override]
        across, along = self.across or _across, self.along or _along
        return largest_weight(
            "across and along", lambda f, s: f(s), [(f, s) for f in (across, along) for s in PROBES]
        )


def _across(s: Any) -> Any:
    return ONE / (ONE + s * s)


def _along(s: Any) -> Any:
    return ONE / np.sqrt(ONE + s * s)


@cache
def _formula(across: Formula, along: Formula) -> Formula:
    formula_part(across)
    formula_part(along)

    def weight(value: Any, spectrum: Any, limit: Any) -> Any:
        s = np.sqrt(total(spectrum))
        return min(between(value, spectrum, across(s), along(s)), limit)

    return weight

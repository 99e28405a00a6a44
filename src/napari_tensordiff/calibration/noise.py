"""The Poisson-Gaussian noise model, with an optional correlation between neighbouring pixels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models.base import checked_number


@dataclass(frozen=True)
class Noise:
    """Noise whose variance at intensity I is sigma² + max(gain × (I − offset), 0).

    Parameters
    ----------
    sigma
        Standard deviation of the part that does not depend on the signal, in the image's units.
    gain
        Grey levels per photon; 0 for Gaussian noise. It is negative where dark is noisier.
    offset
        The intensity of no light.
    correlation
        For each axis that diffuses, the correlation of neighbouring pixels. Empty for white noise.

    Examples
    --------
    >>> camera = Noise(sigma=3.0, gain=2.0, offset=100.0)
    >>> float(camera.variance(108.0))
    25.0
    """

    sigma: float
    gain: float = 0.0
    offset: float = 0.0
    correlation: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name, low in ("sigma", 0), ("gain", -math.inf), ("offset", -math.inf):
            object.__setattr__(self, name, checked_number(f"noise {name}", getattr(self, name), low))
        values = tuple(checked_number("noise correlation", value, 0, 0.99) for value in self.correlation)
        object.__setattr__(self, "correlation", values if any(values) else ())

    def variance(self, intensity: Any) -> Any:
        """The variance at an intensity, or at each of an array of them."""
        return self.sigma**2 + np.maximum(self.gain * (intensity - self.offset), 0)

    def __str__(self) -> str:
        text = f"σ = {self.sigma:.4g}"
        if self.gain:
            text += f" at {self.offset:.4g}, gain {self.gain:.4g}"
        if self.correlation:
            text += ", correlation " + "/".join(f"{value:.2f}" for value in self.correlation)
        return text

"""The data term weight/p × ∫ |u − f|ᵖ, which ties the result to the input f."""

from typing import NamedTuple

import numpy as np


class Fidelity(NamedTuple):
    """The weight and the exponent p of the data term. A weight of 0 switches it off."""

    weight: float = 0.0
    exponent: float = 2.0

    def energy(self, difference: np.ndarray) -> float:
        return self.weight / self.exponent * float(np.nansum(np.abs(difference) ** self.exponent))

    def shrunk(self, difference: np.ndarray, time: float, unit: float) -> np.ndarray:
        """Take an implicit step of the data term on u − f, given in `unit`. It is stable for any weight."""
        power = self.exponent - 1
        rate = time * self.weight * unit ** (power - 1)
        if power == 1:
            return difference / np.float32(1 + rate)
        # Solve x + rate × x**power = size. Newton's method from above cannot overshoot once the
        # equation is convex, which for power < 1 it is in the unknown x**power.
        size = np.abs(difference, dtype=np.float64)
        linear, curved, degree = (1, rate, power) if power > 1 else (rate, 1, 1 / power)
        unknown = np.minimum(size / linear, (size / curved) ** (1 / degree))
        for _ in range(6):
            slope = curved * unknown ** (degree - 1)
            unknown -= (unknown * (linear + slope) - size) / (linear + degree * slope)
        return np.copysign(unknown if power > 1 else unknown**degree, difference)


NO_FIDELITY = Fidelity()

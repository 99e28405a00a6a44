"""Constants and functions for the models' weight formulas. Numba is not imported, so models load quickly.

A formula is `weight(value, spectrum, *constants)`: the diffusivity along the eigenvector of the
eigenvalue `value`, where `spectrum` is the tuple of all two or three, largest first.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Formula = Callable[..., Any]

#: Numba takes the literal 1 for a 64-bit number, which would halve the speed of a formula.
ONE = np.float32(1)
TINY = np.float32(1e-20)
DECAY_LIMIT = 30

#: The functions that formulas may call, and that have not yet been registered with Numba.
PARTS: list[Formula] = []


def formula_part[Part: Formula](function: Part) -> Part:
    """Let formulas call a function. It stays an ordinary function for Python."""
    PARTS.append(function)
    return function


@formula_part
def bounded_decay(x: Any) -> Any:
    """`decay` for x up to DECAY_LIMIT, on numbers or on vectors."""
    x = x * np.float32(1 / 16)
    y = ONE + x * (ONE + x * (np.float32(1 / 2) + x * (np.float32(1 / 6) + x * np.float32(1 / 23))))
    y = y * y
    y = y * y
    y = y * y
    return ONE / (y * y)


@formula_part
def decay(x: Any) -> Any:
    """exp(−x) for x ≥ 0, within 1e-5. A call to the maths library would not be vectorised."""
    return bounded_decay(np.minimum(x, np.float32(DECAY_LIMIT)))


@formula_part
def total(spectrum: Any) -> Any:
    """The sum of the eigenvalues."""
    result = spectrum[0]
    for value in spectrum[1:]:
        result = result + value
    return result


@formula_part
def volume(spectrum: Any) -> Any:
    """√Π (1 + λ): the area element of the image's graph."""
    result = ONE
    for value in spectrum:
        result = result * np.sqrt(ONE + value)
    return result

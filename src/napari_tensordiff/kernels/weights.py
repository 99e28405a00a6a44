"""Compile a model's weight formula into the row function that the sweep calls.

A formula is `weight(value, spectrum, *parameters)`: the diffusivity along the eigenvector of the
eigenvalue `value`, where `spectrum` is the tuple of all two or three, largest first. The sweep is
compiled once for all models and reaches the formula through a pointer.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from .compile import OPTIONS, cached
from .simd import ROW_FUNCTION, Row, leading

#: Numba takes the literal 1 for a 64-bit number, which would halve the speed of a formula.
ONE = np.float32(1)
DECAY_LIMIT = 30

#: Lets a formula call the decorated function, which stays an ordinary function for NumPy.
formula_part = register_jitable(**OPTIONS, forceinline=True)


@formula_part
def decay(x: Any) -> Any:
    """exp(−x) for x ≥ 0, within 2e-6. A call to the maths library would not be vectorised."""
    return bounded_decay(np.minimum(x, np.float32(DECAY_LIMIT)))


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
def total(spectrum: Any) -> Any:
    """The sum of the eigenvalues."""
    result = spectrum[0]
    for value in spectrum[1:]:
        result = result + value
    return result


@cache  # never evicted: a sweep may be running the code
def compile_weights(weight: Callable[..., Any], ndim: int) -> Any:
    """The compiled row function; its `address` goes to the sweep."""
    count = len(inspect.signature(weight).parameters) - 2
    formula_part(weight)

    def weigh2(rows: Row, n: int, parameters: Row) -> None:
        p = leading(parameters, count)
        for x in range(n):
            s = rows[x], rows[x + n]
            rows[x], rows[x + n] = weight(s[0], s, *p), weight(s[1], s, *p)

    def weigh3(rows: Row, n: int, parameters: Row) -> None:
        p = leading(parameters, count)
        for x in range(n):
            s = rows[x], rows[x + n], rows[x + 2 * n]
            rows[x], rows[x + n], rows[x + 2 * n] = (
                weight(s[0], s, *p),
                weight(s[1], s, *p),
                weight(s[2], s, *p),
            )

    def compiler(on_disk: bool) -> Any:
        return numba.cfunc(ROW_FUNCTION, **OPTIONS, cache=on_disk)

    weigh = weigh2 if ndim == 2 else weigh3
    # A user's formula can depend on globals that no cache key would see.
    if weight.__closure__ or weight.__module__.split(".")[0] != __name__.split(".")[0]:
        return compiler(False)(weigh)
    return cached(compiler, weigh, inspect.getsource(weight))

"""Compile a weight formula into the row function that the sweep calls.

The sweep is compiled once for all models, and reaches the formula through a pointer.
"""

import inspect
import threading
from functools import cache
from typing import Any

import numba
from numba.core.errors import NumbaError
from numba.extending import is_jitted, register_jitable

from ..compile import OPTIONS, cached
from ..simd import ROW_FUNCTION, Row, leading
from .formula import PARTS, Formula

_lock = threading.Lock()


def register_parts() -> None:
    """Tell Numba of the functions that formulas may call."""
    while PARTS:
        if not is_jitted(part := PARTS.pop()):
            register_jitable(**OPTIONS, forceinline=True)(part)


def compile_weights(weight: Formula, ndim: int) -> Any:
    """The compiled row function; its `address` goes to the sweep."""
    with _lock:
        try:
            return _compiled(weight, ndim)
        except NumbaError as error:
            raise TypeError(
                f"the model's function cannot be compiled for {ndim}-D images; write it with arithmetic, "
                "`math` and NumPy's functions of numbers only"
            ) from error


@cache  # never evicted: a sweep may be running the code
def _compiled(weight: Formula, ndim: int) -> Any:
    count = len(inspect.signature(weight).parameters) - 2
    PARTS.append(weight)
    register_parts()

    def weigh2(rows: Row, n: int, constants: Row) -> None:
        c = leading(constants, count)
        for x in range(n):
            s = rows[x], rows[x + n]
            rows[x], rows[x + n] = weight(s[0], s, *c), weight(s[1], s, *c)

    def weigh3(rows: Row, n: int, constants: Row) -> None:
        c = leading(constants, count)
        for x in range(n):
            s = rows[x], rows[x + n], rows[x + 2 * n]
            rows[x], rows[x + n] = weight(s[0], s, *c), weight(s[1], s, *c)
            rows[x + 2 * n] = weight(s[2], s, *c)

    def compiler(on_disk: bool) -> Any:
        return numba.cfunc(ROW_FUNCTION, **OPTIONS, cache=on_disk)

    weigh = weigh2 if ndim == 2 else weigh3
    # A user's formula can depend on values that no cache key would see.
    if weight.__closure__ or weight.__module__.split(".")[0] != __name__.split(".")[0]:
        return compiler(False)(weigh)
    return cached(
        compiler, weigh, weight.__qualname__ + inspect.getsource(inspect.getmodule(weight) or weight)
    )

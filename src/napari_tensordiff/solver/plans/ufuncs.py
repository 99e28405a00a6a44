"""The addresses of NumPy's inner loops, which need no interpreter."""

import ctypes
from functools import cache

import numpy as np


class _Ufunc(ctypes.Structure):
    """The start of `PyUFuncObject`, which is part of NumPy's C interface."""

    _fields_ = (
        ("head", ctypes.c_byte * object.__basicsize__),
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        ("functions", ctypes.POINTER(ctypes.c_size_t)),
        ("data", ctypes.POINTER(ctypes.c_size_t)),
        ("ntypes", ctypes.c_int),
    )


class NoLoopError(Exception):
    """This NumPy does not show the loop, so the work cannot be planned."""


@cache
def inner_loop(ufunc: np.ufunc, inputs: str) -> tuple[int, int, np.dtype]:
    """The function, its data and the type of its result, for inputs with these type codes."""
    fields = _Ufunc.from_address(id(ufunc))
    if (fields.nin, fields.nout, fields.ntypes) == (ufunc.nin, 1, ufunc.ntypes):
        for k, signature in enumerate(ufunc.types):
            if signature.startswith(inputs + "->") and fields.functions[k]:
                return fields.functions[k], fields.data[k] if fields.data else 0, np.dtype(signature[-1])
    raise NoLoopError(f"{ufunc.__name__} for {inputs}")

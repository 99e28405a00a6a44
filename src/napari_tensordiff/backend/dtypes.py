"""The type of a result, and the conversion to it."""

from typing import Any

import numpy as np


def store_converted(values: np.ndarray, out: np.ndarray) -> None:
    """Store values in another type: rounded and clipped, never wrapped. An integer hole is 0."""
    if out.dtype.kind in "fc" or values.dtype == out.dtype:
        with np.errstate(over="ignore"):
            out[...] = values
        return
    low, high = (0, 1) if out.dtype.kind == "b" else (np.iinfo(out.dtype).min, np.iinfo(out.dtype).max)
    work: Any = np.float32 if out.dtype.itemsize <= 2 else np.float64
    top = high if int(work(high)) <= high else np.nextafter(work(high), 0)
    for index in np.ndindex(values.shape[: max(values.ndim - 2, 0)]):  # by plane, to need little memory
        plane = np.rint(values[index], dtype=work, casting="unsafe")
        np.clip(plane, low, top, out=plane)
        plane[np.isnan(plane)] = 0
        out[index] = plane


def converted(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy in another type, rounded and clipped."""
    out = np.empty(values.shape, dtype)
    store_converted(values.astype(values.dtype.newbyteorder("="), copy=False), out)
    return out


def result_dtype(dtype: Any, source: np.dtype) -> np.dtype:
    """The type that a `dtype=` argument asks for. A complex source stays complex."""
    is_complex = np.dtype(source).kind == "c"
    usual = "c8" if is_complex else "f4"
    try:
        chosen = np.dtype(
            source if isinstance(dtype, str) and dtype == "same" else usual if dtype is None else dtype
        )
    except TypeError:
        chosen = np.dtype(object)
    if is_complex and chosen.kind != "c":
        raise ValueError(
            f"the image is complex, so dtype must be 'same', 'complex64' or 'complex128', not {dtype!r}; "
            "take the magnitude or the phase of the result afterwards"
        )
    if not is_complex and chosen.kind not in "fiub":
        raise ValueError(
            f"dtype must be 'same' or a real number type such as 'float32' or 'uint16', not {dtype!r}"
        )
    return chosen.newbyteorder("=")


def exact_dtype(dtype: Any, source: np.dtype) -> np.dtype:
    """As asked, or by default float32, widened to float64 where it would change a given pixel."""
    return result_dtype(np.promote_types(source, np.float32) if dtype is None else dtype, source)

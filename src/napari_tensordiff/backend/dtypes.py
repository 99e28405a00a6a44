"""The type of a result, and the conversion to it."""

from typing import Any

import numpy as np

from ..regions import Region

#: By axis, how the threshold of the dither moves from one pixel to the next. These irrational steps spread it
#: evenly along each axis, and those of X and Y, from the plastic number, also over a plane.
_STEPS = {
    "X": 0.7548776662,
    "Y": 0.5698402910,
    "Z": 0.4142135624,
    "T": 0.7320508076,
    "C": 0.6180339887,
    "S": 0.3027756377,
}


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


def dithered(values: np.ndarray, level: float, region: Region, axes: str) -> np.ndarray:
    """Round the values below `level` up or down so that their local mean holds. The others stay.

    They lie in a region of an array with these axes, and the choice follows from their place in that array.
    """
    phases = np.zeros((1,) * len(region), np.float32)
    for k, (part, letter) in enumerate(zip(region, axes, strict=True)):
        along = np.arange(part.start, part.stop) * _STEPS[letter] % 1
        phases = phases + along.astype(np.float32).reshape(-1, *[1] * (len(region) - k - 1))
    phases -= np.floor(phases)
    whole = np.floor(values)
    with np.errstate(invalid="ignore"):
        whole += values - whole > phases
    return np.where(values < level, whole, values)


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
    """Return the type that is asked for: by default float32, or float64 if the source's values need it."""
    return result_dtype(np.promote_types(source, np.float32) if dtype is None else dtype, source)

"""Arrays and conditions for functions that are recorded as plans. Outside a recording they act at once."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...kernels.compile import calls
from ...kernels.simd import Floats, aligned_zeros
from .recording import Number
from .scratch import block


def empty(shape: int | Sequence[int], dtype: Any = np.float32) -> np.ndarray:
    if calls.recorder is None:
        return np.empty(shape, dtype)
    array: np.ndarray = calls.recorder.allocated(shape, dtype)
    return array


def zeros(size: int) -> Floats:
    """Flat zeros that start on a cache line, with room before and after for a load that is one lane off."""
    if calls.recorder is None:
        return aligned_zeros(size)
    memory = empty(size + 48)
    memory[...] = 0
    return memory[16 : 16 + size]


def borrowed(size: int) -> Floats:
    """Return flat floats that start on a cache line, with arbitrary values and zeros just before and after.

    A worker thread reuses their memory once no view of them is left.
    """
    count = size + 48
    memory = empty(count) if calls.recorder else block(4 * count)[: 4 * count].view(np.float32)
    memory[:16] = memory[16 + size :] = 0
    return memory[16 : 16 + size]


def contiguous(values: np.ndarray) -> Floats:
    """Convert to float32 in C order, without a copy if the array is that already."""
    if values.dtype == np.float32 and values.flags.c_contiguous:
        return values
    out = empty(values.shape)
    out[...] = values
    return out


def stacked(arrays: Sequence[Floats]) -> Floats:
    """Stack arrays of one shape along a new first axis."""
    out = empty((len(arrays), *arrays[0].shape))
    for k, each in enumerate(arrays):
        out[k] = each
    return out


def padded(values: Floats, widths: Sequence[tuple[int, int]]) -> Floats:
    """Pad an array by repeating the ends of each axis, so many times before and after."""
    out = empty([before + n + after for n, (before, after) in zip(values.shape, widths, strict=True)])
    inner = [slice(before, before + n) for n, (before, _) in zip(values.shape, widths, strict=True)]
    out[*inner] = values
    for axis in reversed(range(values.ndim)):
        outer, start, stop = inner[:axis], inner[axis].start, inner[axis].stop
        if start:
            out[*outer, :start] = out[*outer, start : start + 1]
        if stop < out.shape[axis]:
            out[*outer, stop:] = out[*outer, stop - 1 : stop]
    return out


def only_if(condition: Any) -> Iterator[None]:
    """A loop that is taken once if a single boolean is true. Its body must leave its results in place."""
    if isinstance(condition, np.ndarray) and calls.recorder is not None:
        with calls.recorder.only_if(condition):
            yield
    elif condition:
        yield


def number(value: Any) -> float:
    """Return the only value of a float32 array, as an argument for a kernel."""
    if isinstance(value, np.ndarray) and calls.recorder is not None:
        return Number(value)
    return float(value.item() if isinstance(value, np.ndarray) else value)

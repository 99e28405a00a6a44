"""Stand-ins for arrays, and the record of what is done with them, in the words of `kernels/replay.py`."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numba import typeof
from numpy.lib.array_utils import byte_bounds

from ...kernels.compile import calls
from ...kernels.replay import AXES, KERNEL, LOOP, OPERANDS, SKIP, addresses, own_loop
from .ufuncs import inner_loop

#: By a kernel and the kinds of its arguments, how to call it. Numba is slow to tell their types.
_kernels: dict[tuple[Any, ...], tuple[int, int]] = {}


@dataclass(eq=False)
class Buffer:
    """The memory behind some stand-ins."""

    address: int  #: of the first value
    size: int  #: in bytes, from
    lowest: int  #: this address
    uses: list[tuple[int, int]] = field(default_factory=list)  #: the words that point to it, with their steps


def address_of(array: np.ndarray) -> int:
    return int(array.ctypes.data)


class StandIn(np.ndarray):
    """An array without values. Views of it are real, and all else is recorded."""

    buffer: Buffer

    def __array_finalize__(self, source: Any) -> None:
        self.buffer = getattr(source, "buffer", None)  # type: ignore[assignment]

    @property
    def offset(self) -> int:
        address = address_of(self)
        if self.size and not 0 <= address - self.buffer.lowest < self.buffer.size:
            raise TypeError("an array was copied in a way that a plan cannot record")
        return address - self.buffer.address

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        if isinstance(found, np.ndarray):
            return found
        return super().__getitem__((*index, ...) if isinstance(index, tuple) else (index, ...))

    def __setitem__(self, index: Any, values: Any) -> None:
        calls.recorder.copy(values, self[index])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "reduce":
            return calls.recorder.reduced(ufunc, *inputs, options.get("axis"), options.get("keepdims"))
        if (
            method != "__call__"
            or options.keys() - {"out", "dtype", "casting"}
            or options.get("dtype", self.dtype) != self.dtype
        ):
            return NotImplemented
        return calls.recorder.applied(ufunc, inputs, *options.get("out", ()))

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
        return calls.recorder.where(*arguments) if function is np.where else NotImplemented

    def copy(self) -> Any:  # type: ignore[override]
        return calls.recorder.copy(self, calls.recorder.allocated(self.shape, self.dtype))

    def astype(self, dtype: Any, copy: bool = True) -> Any:  # type: ignore[override]
        return (
            calls.recorder.copy(self, calls.recorder.allocated(self.shape, dtype))
            if copy or dtype != self.dtype
            else self
        )

    def mean(self, axis: Any = None, keepdims: Any = False) -> Any:  # type: ignore[override]
        total = self.sum(axis=axis, keepdims=keepdims)
        return total / (self.size // total.size)

    def _unknown(self, *_: Any) -> Any:
        raise TypeError("a plan does not know its arrays' values; use only_if or number")

    __bool__ = __float__ = __int__ = item = tolist = _unknown


class Number(float):
    """A kernel's argument that is read from an array when the plan runs."""

    array: np.ndarray

    def __new__(cls, array: np.ndarray) -> Self:
        number = super().__new__(cls, math.nan)
        number.array = array
        return number


class Recorder:
    def __init__(self) -> None:
        self.words: list[int] = []
        self.buffers: list[Buffer] = []
        self.constants: list[np.ndarray] = []
        self.own: list[int] = []  #: the words that point to other words

    def stand_in(self, array: np.ndarray) -> StandIn:
        view, (low, high) = array.view(StandIn), byte_bounds(array)
        view.buffer = Buffer(address_of(array), high - low, low)
        self.buffers.append(view.buffer)
        return view

    def allocated(self, shape: int | Sequence[int], dtype: Any) -> StandIn:
        return self.stand_in(np.empty(shape, dtype))  # its pages are never touched

    @contextmanager
    def _step(self, kind: int, *words: int) -> Iterator[None]:
        self._start = start = len(self.words)
        self.words += kind, 0, *words
        yield
        self.words[start + 1] = len(self.words) - start

    def _point_to(self, array: np.ndarray) -> None:
        if isinstance(array, StandIn):
            array.buffer.uses.append((len(self.words), self._start))
            self.words.append(array.offset)
        else:
            self.constants.append(array)
            self.words.append(address_of(array))

    def kernel(self, dispatcher: Any, arguments: tuple[Any, ...]) -> None:
        leaves = list(_leaves(arguments))
        late = {k: each.array for k, each in enumerate(leaves) if isinstance(each, Number)}
        pointers = {}
        for k, array in late.items():
            self._loop(own_loop("widen").address, 0, [array, array])
            pointers[k] = self._start + 4 + AXES + 1
        key = (
            dispatcher,
            *((a.dtype, a.ndim, a.flags.num) if isinstance(a, np.ndarray) else type(a) for a in leaves),
        )
        if key not in _kernels:
            _kernels[key] = addresses(dispatcher, tuple(map(typeof, arguments)))
        with self._step(KERNEL, *_kernels[key]):
            for k, each in enumerate(leaves):
                if k in late:  # the step before writes this word
                    uses = getattr(late[k], "buffer", Buffer(0, 0, 0)).uses
                    uses[:] = [use for use in uses if use[0] != pointers[k]]
                    self.words[pointers[k]] = 8 * len(self.words)
                    self.own.append(pointers[k])
                if isinstance(each, np.ndarray):
                    self._point_to(each)
                    self.words += *each.shape, *each.strides
                elif isinstance(each, float | np.floating):
                    self.words += struct.unpack("q", struct.pack("d", each))
                else:
                    self.words.append(int(each))

    def _loop(self, function: int, data: int, operands: Sequence[np.ndarray]) -> None:
        """Record a call of a NumPy inner loop over operands that are broadcast together."""
        shape = np.broadcast(*operands).shape
        if 0 in shape:
            return
        axes: list[tuple[int, list[int]]] = []
        for axis in range(-len(shape), 0):
            along = [a.strides[axis] if a.ndim >= -axis and a.shape[axis] > 1 else 0 for a in operands]
            if axes and axes[-1][1] == [shape[axis] * stride for stride in along]:
                axes[-1] = axes[-1][0] * shape[axis], along
            elif shape[axis] > 1:
                axes.append((shape[axis], along))
        if len(axes) > AXES:
            raise TypeError(f"a plan's arrays can have {AXES} axes")
        axes[:0] = [(1, [0] * len(operands))] * (AXES - len(axes))
        spare = [0] * (OPERANDS - len(operands))
        with self._step(LOOP, function, data, *(count for count, _ in axes)):
            for operand in operands:
                self._point_to(operand)
            self.words += spare + [0] * OPERANDS
            for _, strides in axes:
                self.words += strides + spare

    def copy(self, values: Any, target: np.ndarray) -> np.ndarray:
        values = _operand(values)
        if (values.dtype, target.dtype) != (np.float32, np.float32):
            raise TypeError("a plan copies only float32")
        if values.__array_interface__ != target.__array_interface__:  # as after `a[index] += b`
            self._loop(own_loop("copy").address, 0, [values, target])
        return target

    def applied(self, ufunc: np.ufunc, inputs: Sequence[Any], out: np.ndarray | None = None) -> np.ndarray:
        inputs = list(map(_operand, inputs))
        function, data, dtype = inner_loop(ufunc, "".join(each.dtype.char for each in inputs))
        out = self.allocated(np.broadcast(*inputs).shape, dtype) if out is None else out
        if not isinstance(out, StandIn) or out.dtype != dtype:
            raise TypeError("a plan writes only to its own arrays, in the type of the result")
        self._loop(function, data, [*inputs, out])
        return out

    def reduced(self, ufunc: np.ufunc, values: StandIn, axis: Any, keepdims: bool | None) -> np.ndarray:
        axes = range(values.ndim) if axis is None else (np.atleast_1d(axis) % values.ndim).tolist()
        out = self.allocated([1 if k in axes else n for k, n in enumerate(values.shape)], values.dtype)
        out[...] = {"add": 0, "minimum": np.inf, "maximum": -np.inf}[ufunc.__name__]
        self.applied(ufunc, [out, values], out)
        return out if keepdims else out.reshape([n for k, n in enumerate(values.shape) if k not in axes])

    def where(self, condition: np.ndarray, *choices: Any) -> np.ndarray:
        operands = [condition, *map(_operand, choices)]
        if [each.dtype.char for each in operands] != ["?", "f", "f"]:
            raise TypeError("a plan chooses only between float32, by booleans")
        out = self.allocated(np.broadcast(*operands).shape, np.float32)
        self._loop(own_loop("where").address, 0, [*operands, out])
        return out

    @contextmanager
    def only_if(self, condition: np.ndarray) -> Iterator[None]:
        if (condition.dtype, condition.size) != (bool, 1):
            raise TypeError("a condition is a single boolean")
        with self._step(SKIP):
            self._point_to(condition)
            self.words.append(0)
        first = len(self.words)
        yield
        self.words[first - 1] = len(self.words) - first


def _operand(value: Any) -> np.ndarray:
    """Convert to an array. Python's numbers become float32, like the arrays that they meet."""
    return np.array(value, np.float32) if type(value) in (int, float) else np.asanyarray(value)


def _leaves(arguments: tuple[Any, ...]) -> Iterator[Any]:
    for each in arguments:
        yield from _leaves(each) if isinstance(each, tuple) else (each,)

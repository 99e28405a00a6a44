"""Take the recorded steps of a plan (`solver/plans/`) in one call, without the interpreter.

Every step calls a C function `(operands, count, strides, data)`, as NumPy's inner loops are. The steps lie
one after another in a row of 64-bit words:

| Kind | Words after the kind and the step's length |
|---|---|
| `KERNEL` | A caller, the kernel, and the kernel's arguments |
| `LOOP` | An inner loop, its data, `AXES` counts, `OPERANDS` addresses twice, and each axis's strides |
| `SKIP` | The address of a boolean, and how many words to leave out if it is false |
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .compile import OPTIONS, cached, kernel, piece
from .simd import Indices, intrinsic

KERNEL, LOOP, SKIP = range(3)
AXES = OPERANDS = 4

_WORD = ir.IntType(64)
_FUNCTION = types.void(types.intp, types.intp, types.intp, types.intp)

#: Where a NumPy array holds the address of its data, in words from its own start.
_DATA = object.__basicsize__ // 8

#: By their names, the types of the arguments of the kernels that have a caller.
_signatures: dict[str, tuple[Any, ...]] = {}


def _pointer_to(kind: Any) -> Any:
    def typed(context: Any, address: Any) -> Any:
        return types.CPointer(kind)(types.intp), lambda context, builder, signature, args: builder.inttoptr(
            args[0], context.get_value_type(signature.return_type)
        )

    return intrinsic(typed)


_words, _floats, _doubles, _bytes = map(_pointer_to, (types.intp, types.float32, types.float64, types.uint8))


@intrinsic
def _call(context: Any, function: Any, operands: Any, count: Any, strides: Any, data: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * 4)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(types.intp, *_FUNCTION.args), generate


@piece
def _loop(at: int) -> None:
    step, strides = _words(at), 4 + AXES + 2 * OPERANDS
    for i in range(step[4]):
        for j in range(step[5]):
            for k in range(step[6]):
                for n in range(OPERANDS):
                    own = _words(at + 8 * (strides + n))
                    moved = i * own[0] + j * own[OPERANDS] + k * own[2 * OPERANDS]
                    step[strides - OPERANDS + n] = step[4 + AXES + n] + moved
                inner = at + 8 * (strides + 3 * OPERANDS)
                _call(step[2], at + 8 * (strides - OPERANDS), at + 8 * (3 + AXES), inner, step[3])


@kernel
def replay(words: Indices, owners: Indices, arrays: Indices) -> None:
    """Take the steps in `words`. A word with an owner of 0 or more is an offset into one of some arrays.

    `arrays` has their `id`. The first is the scratch, which starts with room for a copy of the words.
    """
    start = _words(arrays[0])[_DATA]
    copy, at = _words(start), 0
    for k in range(len(words)):
        copy[k] = words[k] + (_words(arrays[owners[k]])[_DATA] if owners[k] >= 0 else 0)
    while at < len(words):
        if copy[at] == KERNEL:
            _call(copy[at + 2], start + 8 * (at + 4), 0, 0, copy[at + 3])
        elif copy[at] == LOOP:
            _loop(start + 8 * at)
        skipped = copy[at + 3] if copy[at] == SKIP and not _bytes(copy[at + 2])[0] else 0
        at += copy[at + 1] + skipped


def _unpacked(context: Any, builder: Any, kind: Any, take: Callable[[], Any]) -> Any:
    """The next argument. An array is its address, its shape and its strides, and a float has 64 bits."""
    if hasattr(kind, "types"):
        return context.make_tuple(builder, kind, [_unpacked(context, builder, each, take) for each in kind])
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(take(), array.data.type)
        shape, strides = ([take() for _ in range(kind.ndim)] for _ in range(2))
        size = kind.dtype.bitwidth // 8
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()
    if isinstance(kind, types.Float):
        return context.cast(builder, builder.bitcast(take(), ir.DoubleType()), types.float64, kind)
    return context.cast(builder, take(), types.int64, kind)


@intrinsic(prefer_literal=True)
def _call_kernel(context: Any, name: Any, function: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kinds, first = _signatures[name.literal_value], builder.inttoptr(args[2], _WORD.as_pointer())
        places = iter(range(1 << 30))

        def take() -> Any:
            return builder.load(cgutils.gep(builder, first, next(places)))

        values = [_unpacked(context, builder, kind, take) for kind in kinds]
        callee = builder.inttoptr(
            args[1], context.call_conv.get_function_type(types.none, kinds).as_pointer()
        )
        context.call_conv.call_function(builder, callee, types.none, kinds, values)

    return types.void(name, types.intp, types.intp), generate


def _compiled(function: Callable[..., None], tag: str = "") -> Any:
    return cached(lambda on_disk: numba.cfunc(_FUNCTION, cache=on_disk, **OPTIONS), function, tag)


@cache
def _caller(kinds: tuple[Any, ...]) -> Any:
    _signatures[name := str(kinds)] = kinds

    def caller(words: int, count: int, strides: int, function: int) -> None:
        _call_kernel(name, function, words)

    return _compiled(caller, name)


@cache
def addresses(dispatcher: Any, kinds: tuple[Any, ...]) -> tuple[int, int]:
    """The first two words of a `KERNEL` step, for a kernel with arguments of these types."""
    dispatcher.compile(kinds)
    result = dispatcher.overloads[kinds]
    if result.signature.return_type != types.none:
        raise TypeError(f"a plan cannot use the value that {dispatcher.__name__} returns")
    return _caller(kinds).address, result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def _copy(operands: int, count: int, strides: int, data: int) -> None:
    source, target, size = _floats(_words(operands)[0]), _floats(_words(operands)[1]), _words(count)[0]
    step, stride = _words(strides)[0] // 4, _words(strides)[1] // 4
    if step == stride == 1:
        for k in range(size):
            target[k] = source[k]
    elif step == 0 and stride == 1:
        value = source[0]
        for k in range(size):
            target[k] = value
    else:
        for k in range(size):
            target[k * stride] = source[k * step]


def _where(operands: int, count: int, strides: int, data: int) -> None:
    at, steps = _words(operands), _words(strides)
    for k in range(_words(count)[0]):
        chosen = 1 if _bytes(at[0])[k * steps[0]] else 2
        _floats(at[3] + k * steps[3])[0] = _floats(at[chosen] + k * steps[chosen])[0]


def _widen(operands: int, count: int, strides: int, data: int) -> None:
    _doubles(_words(operands)[1])[0] = np.float64(_floats(_words(operands)[0])[0])


@cache
def own_loop(name: str) -> Any:
    """An inner loop on float32 that NumPy does not offer: "copy", "where", or "widen" for one number."""
    return _compiled({"copy": _copy, "where": _where, "widen": _widen}[name])

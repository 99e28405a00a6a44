"""A vector of float32 lanes as a Numba type, so that the kernels are vectorised by construction.

LLVM's loop vectoriser gives up on loops that touch a dozen rows. Explicit vectors also need no remainder
loop, as rows are padded. The IR is portable: LLVM splits it into whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils, config
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Indices = NDArray[np.intp]
Vector = Any  #: LANES float32 values; supports + - * / with vectors and numbers
Row = Any  #: a pointer to float32

_FEATURES = vars(config)["CPU_FEATURES"] or binding.get_host_cpu_features().flatten()
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_POINTER = types.CPointer(types.float32)

# An intrinsic is called without its first argument, which its static type does not say.
intrinsic: Any = extending.intrinsic


def whole_vectors(count: int) -> int:
    """Round up to a multiple of the vector length."""
    return -(-count // LANES) * LANES


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, with room before and after for a load that is one lane off."""
    size = math.prod(shape)
    memory = np.zeros(size + 48, np.float32)
    start = 16 + -memory.__array_interface__["data"][0] % 64 // 4
    return memory[start : start + size].reshape(shape)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_vector = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))


def _broadcast(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors. Numbers become float32, so a literal never promotes a formula."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _vector:
            number = context.cast(builder, value, kind, types.float32)
            value = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
            value = _shuffle(builder, value, value, [0] * LANES)
        vectors.append(value)
    return vectors


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, sig, args: emit(builder, *_broadcast(context, builder, sig, args))


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    def result(a: Any, b: Any) -> Any:
        return _vector if _vector in (a, b) else None

    generate = _generator(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for op in operators:
        type_callable(op)(lambda context: result)
        for operands in (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType):
            lower_builtin(op, *operands)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), [value]
        )

    return emit


@intrinsic
def splat(context: Any, number: Any) -> Any:
    """A vector with `number` in every lane."""
    return _vector(number), _generator(lambda builder, value: value)


@intrinsic
def sqrt(context: Any, value: Any) -> Any:
    return _vector(value), _generator(_llvm("sqrt"))


@intrinsic
def absolute(context: Any, value: Any) -> Any:
    return _vector(value), _generator(_llvm("fabs"))


@intrinsic
def if_less(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, `otherwise` in the rest and where either is NaN."""
    return _vector(a, b, then, otherwise), _generator(
        lambda builder, a, b, then, otherwise: builder.select(
            builder.fcmp_ordered("<", a, b), then, otherwise
        )
    )


@intrinsic
def unless_nan(context: Any, test: Any, value: Any) -> Any:
    """`value`, or 0 in the lanes where `test` is NaN."""
    return _vector(test, value), _generator(
        lambda builder, test, value: builder.select(
            builder.fcmp_ordered("ord", test, test), value, _VECTOR(None)
        )
    )


@intrinsic
def shift_in(context: Any, previous: Any, current: Any) -> Any:
    """`current` moved up by one lane, with the last lane of `previous` in front."""
    lanes = list(range(LANES - 1, 2 * LANES - 1))
    return _vector(previous, current), _generator(lambda builder, a, b: _shuffle(builder, a, b, lanes))


@intrinsic
def shift_out(context: Any, current: Any, following: Any) -> Any:
    """`current` moved down by one lane, with the first lane of `following` behind."""
    lanes = list(range(1, LANES + 1))
    return _vector(current, following), _generator(lambda builder, a, b: _shuffle(builder, a, b, lanes))


@intrinsic
def row(context: Any, array: Any, index: Any) -> Any:
    """A pointer to `array[index]`, where `index` is a tuple with one entry for each axis."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        record = context.make_array(array)(context, builder, args[0])
        return cgutils.get_item_pointer(
            context, builder, array, record, cgutils.unpack_tuple(builder, args[1])
        )

    return types.CPointer(array.dtype)(array, types.UniTuple(types.intp, array.ndim)), generate


def _vector_at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


@intrinsic
def load(context: Any, pointer: Any, offset: Any) -> Any:
    """The vector that starts at `pointer[offset]`."""
    return _vector(pointer, types.intp), lambda context, builder, sig, args: builder.load(
        _vector_at(builder, *args), align=4
    )


@intrinsic
def store(context: Any, pointer: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_at(builder, args[0], args[1]), align=4)

    return types.void(pointer, types.intp, _vector), generate


def emit_prefetch(builder: Any, pointer: Any, first_level: bool = False) -> None:
    address, flag = builder.bitcast(pointer, cgutils.voidptr_t), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, flag(0), flag(3 if first_level else 2), flag(1)])


@intrinsic
def prefetch(context: Any, pointer: Any, offset: Any) -> Any:
    """Start to bring `pointer[offset]` into the cache. Any address will do."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, builder.gep(args[0], [args[1]]))

    return types.void(pointer, types.intp), generate


ROW_FUNCTION = types.void(_POINTER, types.intp, _POINTER)


@intrinsic
def call(context: Any, address: Any, rows: Any, length: Any, parameters: Any) -> Any:
    """Call the compiled ROW_FUNCTION at `address`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in args[1:]])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(types.intp, *ROW_FUNCTION.args), generate


@intrinsic(prefer_literal=True)
def leading(context: Any, pointer: Any, count: Any) -> Any:
    """The first `count` numbers as a tuple; `count` is a constant."""
    result = types.Tuple([types.float32] * count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.load(cgutils.gep(builder, args[0], k)) for k in range(len(result))]
        return context.make_tuple(builder, result, values)

    return result(pointer, count), generate

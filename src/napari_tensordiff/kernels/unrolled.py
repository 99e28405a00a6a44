"""Vector code that Python writes out once, at compile time.

A function under `unrolled` is called from a kernel like any other. But it runs while the kernel is being
compiled, on stand-ins for its arguments, and each operation on them adds an instruction. So its Python
loops and lists cost nothing: a matrix product becomes a straight run of multiply-adds on registers, which
Numba cannot make of a loop, and it compiles several times faster. Only `steps` and `branches` act at run
time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .simd import LANES, emit_prefetch

#: The lanes of a vector on every processor. Where that is two registers, they share each weight's load.
WIDTH = 16

_FLOAT, _INT, _INDEX = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_MANTISSA, _ONE = 2.0**23, 127 << 23


def _method(instruction: str, reflected: bool = False, **options: Any) -> Callable[..., Any]:
    def method(self: Any, other: Any) -> Any:
        operands = self.value, self.like(other).value
        result = getattr(self.builder, instruction)(*operands[:: -1 if reflected else 1], **options)
        return type(self)(self.builder, result)

    return method


@dataclass(frozen=True)
class Index:
    """An integer that is known only at run time."""

    builder: Any
    value: Any

    def like(self, other: Index | int) -> Index:
        return other if isinstance(other, Index) else Index(self.builder, _INDEX(other))

    __add__ = __radd__ = _method("add")
    __mul__ = __rmul__ = _method("mul")
    __sub__, __rsub__, __mod__, __rshift__ = (
        _method("sub"),
        _method("sub", True),
        _method("urem"),
        _method("ashr"),
    )

    def between(self, start: Index, stop: Index) -> Any:
        """A condition for `branches`. As in a range, `stop` is not included."""
        compare = self.builder.icmp_signed
        both = self.builder.and_(compare(">=", self.value, start.value), compare("<", self.value, stop.value))
        return Index(self.builder, both)

    def is_true(self) -> Index:
        """A condition for `branches`: whether the number is not 0."""
        return Index(self.builder, self.builder.icmp_signed("!=", self.value, _INDEX(0)))

    def clamped(self, count: Index) -> Index:
        """The nearest number from 0 to count − 1."""
        builder, last = self.builder, (count - 1).value
        value = builder.select(builder.icmp_signed("<", self.value, _INDEX(0)), _INDEX(0), self.value)
        return Index(builder, builder.select(builder.icmp_signed(">", value, last), last, value))


@dataclass(frozen=True)
class Vector:
    """A vector of float32 values in the code that is being generated."""

    builder: Any
    value: Any

    @property
    def lanes(self) -> int:
        return int(self.value.type.count)

    def _integers(self, values: Sequence[int]) -> Any:
        return ir.VectorType(_INT, self.lanes)(list(values))

    def like(self, other: Vector | float) -> Vector:
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, self.value.type([_FLOAT(other)] * self.lanes))

    __add__ = __radd__ = _method("fadd", flags=["contract"])
    __mul__ = __rmul__ = _method("fmul", flags=["contract"])
    __sub__, __rsub__ = _method("fsub", flags=["contract"]), _method("fsub", True, flags=["contract"])
    __truediv__, __rtruediv__ = _method("fdiv"), _method("fdiv", True)

    def if_less(self, limit: Vector | float, then: Vector | float, otherwise: Vector | float) -> Vector:
        """`then` in the lanes that are below the limit, `otherwise` in the rest and where either is NaN."""
        less = self.builder.fcmp_ordered("<", self.value, self.like(limit).value)
        return Vector(
            self.builder, self.builder.select(less, self.like(then).value, self.like(otherwise).value)
        )

    def at_most(self, limit: Vector | float) -> Vector:
        return self.if_less(limit, self, limit)

    def at_least(self, limit: Vector | float) -> Vector:
        return self.like(limit).if_less(self, self, limit)

    def sqrt(self) -> Vector:
        kind = ir.FunctionType(self.value.type, [self.value.type])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.sqrt.v{self.lanes}f32")
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def log2(self) -> Vector:
        """Approximate log₂: exact at powers of two, and a straight line between them."""
        one = self._integers([_ONE] * self.lanes)
        bits = self.builder.sub(self.builder.bitcast(self.value, one.type), one)
        return Vector(self.builder, self.builder.sitofp(bits, self.value.type)) * (1 / _MANTISSA)

    def exp2(self) -> Vector:
        """The inverse of `log2`, for arguments within ±126."""
        one = self._integers([_ONE] * self.lanes)
        bits = self.builder.add(self.builder.fptosi((self * _MANTISSA).value, one.type), one)
        return Vector(self.builder, self.builder.bitcast(bits, self.value.type))

    def _shuffled(self, other: Vector, lanes: Sequence[int]) -> Vector:
        return Vector(
            self.builder, self.builder.shuffle_vector(self.value, other.value, self._integers(lanes))
        )

    def unzipped(self, following: Vector) -> tuple[Vector, Vector]:
        """The even and the odd lanes of two vectors in a row."""
        even, odd = (self._shuffled(following, range(k, 2 * self.lanes, 2)) for k in (0, 1))
        return even, odd

    def zipped(self, odd: Vector) -> tuple[Vector, Vector]:
        """The inverse of `unzipped`."""
        order = [k // 2 + k % 2 * self.lanes for k in range(2 * self.lanes)]
        return self._shuffled(odd, order[: self.lanes]), self._shuffled(odd, order[self.lanes :])


def _broadcast(builder: Any, number: Any, lanes: int) -> Vector:
    first = Vector(
        builder, builder.insert_element(ir.VectorType(_FLOAT, lanes)(ir.Undefined), number, _INT(0))
    )
    return first._shuffled(first, [0] * lanes)


@dataclass(frozen=True)
class Row:
    """A pointer to floats. `row[x]` is the vector that starts at x, and `row + x` points there."""

    builder: Any
    value: Any
    lanes: int

    def __add__(self, offset: Index | int) -> Row:
        step = Index(self.builder, None).like(offset).value
        return Row(self.builder, self.builder.gep(self.value, [step]), self.lanes)

    def _vector(self, offset: Index | int) -> Any:
        return self.builder.bitcast((self + offset).value, ir.VectorType(_FLOAT, self.lanes).as_pointer())

    def __getitem__(self, offset: Index | int) -> Vector:
        return Vector(self.builder, self.builder.load(self._vector(offset), align=4))

    def __setitem__(self, offset: Index | int, vector: Vector) -> None:
        self.builder.store(vector.value, self._vector(offset), align=4)

    def vector(self, index: int) -> Vector:
        """Of the vectors that follow each other here, one by its number."""
        return self[index * self.lanes]

    def number(self, offset: Index | int) -> Vector:
        """The float at an offset, in every lane."""
        return _broadcast(self.builder, self.builder.load((self + offset).value), self.lanes)

    def index(self, offset: Index | int) -> Index:
        """The integer at an offset, in a row of them."""
        return Index(self.builder, self.builder.load((self + offset).value))

    def unless(self, condition: Index, other: Row) -> Row:
        """This row where the condition is 0, and otherwise the other."""
        zero = self.builder.icmp_signed("==", condition.value, _INDEX(0))
        return Row(self.builder, self.builder.select(zero, self.value, other.value), self.lanes)

    def prefetch(self, offset: Index | int, soon: bool = False) -> None:
        """Start to bring a float into the cache: into the first level if it is needed `soon`.

        Any address will do.
        """
        emit_prefetch(self.builder, (self + offset).value, soon)

    def repeat_ends(self, count: Index) -> None:
        """Copy the first and the last of `count` numbers to the places just outside."""
        for inside, outside in (0, -1), (count - 1, count):
            self.builder.store(self.builder.load((self + inside).value), (self + outside).value)


@dataclass(frozen=True)
class Array:
    """An array whose last axis is contiguous. Indexing some of the axes before it gives a `Row`."""

    start: Row
    shape: list[Index]
    strides: list[Index]

    def __getitem__(self, index: Any) -> Row:
        builder, parts = self.start.builder, index if isinstance(index, tuple) else (index,)
        offset = sum((stride * k for k, stride in zip(parts, self.strides, strict=False)), 0 * self.shape[0])
        address = builder.gep(builder.bitcast(self.start.value, cgutils.voidptr_t), [offset.value])
        return Row(builder, builder.bitcast(address, self.start.value.type), self.start.lanes)


def steps(stop: Index, step: int = WIDTH, start: Index | int = 0) -> Iterator[Index]:
    """A loop at run time. A value made in it is not known outside, nor in its next round."""
    with cgutils.for_range_slice(stop.builder, stop.like(start).value, stop.value, _INDEX(step)) as (
        index,
        _,
    ):
        yield Index(stop.builder, index)


def branches(condition: Index) -> Iterator[bool]:
    """A choice at run time. What is written for True runs if the condition holds, and otherwise the other."""
    with condition.builder.if_else(condition.value) as blocks:
        for holds, block in zip((True, False), blocks, strict=True):
            with block:
                yield holds


def total(terms: Any) -> Vector:
    first, *rest = terms
    return sum(rest, first)


def product(
    matrix: Array, inputs: Callable[[int], Vector], shape: tuple[Index | int, int], used: int | None = None
) -> Iterator[tuple[Index, Vector]]:
    """Yield each row's number, and its Σ matrix[row, i] × inputs(i). The matrix is flat.

    With `used`, only so many of the first inputs count, as if the others were 0.

    The rows go in a loop at run time, as many at once as fill twelve registers, so the inputs should be
    loads. Left to itself, LLVM would keep them all at hand and spill the sums.
    """
    rows, columns = shape
    size = 6 if isinstance(rows, int) and rows % 6 == 0 else 4
    for first in steps(matrix.shape[0].like(rows), size):
        sums = _sums(matrix.start + first * columns, inputs, size, columns, used or columns)
        yield from ((first + row, value) for row, value in enumerate(sums))


def product_of_values(
    matrix: Array, values: Iterable[Vector], rows: int, spare: Row
) -> Iterator[tuple[Index | int, Vector]]:
    """Like `product`, for up to 18 inputs that are computed on the spot.

    AVX-512 has registers for all of them. Elsewhere they go through `spare`, which has room for each.
    """
    if LANES < WIDTH:
        count = 0
        for count, value in enumerate(values, 1):
            spare[(count - 1) * WIDTH] = value
        yield from product(matrix, spare.vector, (rows, count))
        return
    inputs, size = list(values), 8 if rows % 8 == 0 else 6
    for first in range(0, rows, size):
        weights = matrix.start + first * len(inputs)
        yield from enumerate(_sums(weights, inputs.__getitem__, size, len(inputs), len(inputs)), first)


def _sums(weights: Row, inputs: Callable[[int], Vector], rows: int, columns: int, used: int) -> list[Vector]:
    """Multiply some rows of a flat matrix with the first `used` inputs, taking each input once."""
    sums = list[Vector]()
    for i in range(used):
        value = inputs(i)
        terms = (weights.number(row * columns + i) * value for row in range(rows))
        sums = [term + partial for term, partial in zip(terms, sums, strict=True)] if i else list(terms)
    return sums


def _stand_in(context: Any, builder: Any, kind: Any, value: Any, lanes: int) -> Any:
    if hasattr(kind, "types"):  # a tuple, perhaps a named one
        parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        members = [_stand_in(context, builder, *part, lanes) for part in parts]
        return kind.instance_class(*members) if hasattr(kind, "fields") else members
    if isinstance(kind, types.Array):
        record = context.make_array(kind)(context, builder, value)
        shape, strides = (
            [Index(builder, n) for n in cgutils.unpack_tuple(builder, each)]
            for each in (record.shape, record.strides)
        )
        return Array(Row(builder, record.data, lanes), shape, strides)
    if isinstance(kind, types.Float):
        return _broadcast(builder, context.cast(builder, value, kind, types.float32), lanes)
    return Index(builder, context.cast(builder, value, kind, types.int64))


def unrolled(function: Callable[..., None], lanes: int = WIDTH) -> Any:
    """Make a function emit vector code while a kernel that calls it is compiled.

    Arrays, integers and floats arrive as `Array`, `Index` and `Vector`, also in tuples. Leading parameters
    that are annotated `int` take constants, and arrive as they are.
    """
    constants = len(list(takewhile(lambda kind: kind is int, function.__annotations__.values())))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        known = [kind.literal_value for kind in signature.args[0][:constants]]
        function(*known, *_stand_in(context, builder, signature.args[0], values[0], lanes)[constants:])

    def typed(context: Any, *kinds: Any) -> Any:
        if not all(isinstance(kind, types.IntegerLiteral) for kind in kinds[:constants]):
            return None
        kinds = (*kinds[:constants], *map(types.unliteral, kinds[constants:]))
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    typed.__name__ = function.__name__
    return extending.intrinsic(prefer_literal=True)(typed)

"""LANES numbers as one value in a kernel, which + − × ÷, `exp` and `log` treat lane by lane.

A flat array counts as a list of such values: its value i is the numbers from i × LANES on. A *square* is
LANES of them, which stay in registers while a loop multiplies by them. No bounds are checked.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mmnl_cli.compiled.vectors import LANES

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    def result(_context: Any) -> Any:
        return lambda a, b: a if isinstance(a, _Lanes) and a == b else None

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    type_callable(function)(result)
    lower_builtin(function, _Lanes, _Lanes)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _square_of(dtype: Any) -> Any:
    return types.UniTuple(_Lanes(dtype), LANES)


class _Code:
    """Emits the code of one call. Arguments are named by their positions."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> None:
        self._context = context
        self._signature = signature
        self.builder = builder
        self.arguments = arguments

    def array(self, position: int) -> Any:
        make = self._context.make_array(self._signature.args[position])
        return make(self._context, self.builder, self.arguments[position])

    def start(self, array: int, index: int) -> Any:
        """The address of a value in a flat array."""
        return self.builder.gep(self.array(array).data, [self._first_lane(index)])

    def row_starts(self, matrix: int, rows: int, index: int) -> list[Any]:
        """The address of a value in each of LANES rows. The last of `rows` stands in for any they lack."""
        builder = self.builder
        table = self.array(matrix)
        numbers = self.array(rows)
        last = builder.sub(numbers.nitems, _INT64(1))
        starts = []
        for lane in map(_INT64, range(LANES)):
            place = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            row = builder.zext(builder.load(builder.gep(numbers.data, [place])), _INT64)
            row_start = builder.mul(row, builder.extract_value(table.shape, 1))
            starts.append(builder.gep(table.data, [builder.add(row_start, self._first_lane(index))]))
        return starts

    def load(self, start: Any) -> Any:
        return self.builder.load(self._as_lanes(start), align=4)

    def store(self, lanes: Any, start: Any) -> None:
        self.builder.store(lanes, self._as_lanes(start), align=4)

    def shuffle(self, a: Any, b: Any, lanes: Sequence[int]) -> Any:
        """Emit the given lanes. Those of `b` are numbered after those of `a`."""
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INT32, LANES)(list(lanes)))

    def splat(self, number: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _INT32(0))
        return self.shuffle(first, first, [0] * LANES)

    def each_splat(self, start: Any) -> list[Any]:
        """Each of the LANES numbers at an address, in all lanes."""
        return [self.splat(self.builder.load(self.builder.gep(start, [_INT64(k)]))) for k in range(LANES)]

    def unpack(self, square: int) -> list[Any]:
        return list(cgutils.unpack_tuple(self.builder, self.arguments[square]))

    def pack(self, rows: Sequence[Any]) -> Any:
        return cgutils.pack_array(self.builder, rows)

    def _first_lane(self, index: int) -> Any:
        return self.builder.mul(self.arguments[index], _INT64(LANES))

    def _as_lanes(self, start: Any) -> Any:
        return self.builder.bitcast(start, ir.VectorType(start.type.pointee, LANES).as_pointer())


def _emitted(signature: Any, emit: Callable[[_Code], Any]) -> Any:
    """What an intrinsic returns: its signature, and the function that generates its code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = emit(_Code(context, builder, signature, arguments))
        return context.get_dummy_value() if result is None else result

    return signature, generate


def _operation(typer: Callable[..., Any]) -> Callable[..., Any]:
    operation: Callable[..., Any] = intrinsic(typer)
    return operation


@_operation
def splat(_typing: Any, number: Any) -> Any:
    """The number in every lane."""
    return _emitted(_Lanes(number)(number), lambda code: code.splat(code.arguments[0]))


@_operation
def load(_typing: Any, array: Any, index: Any) -> Any:
    """A value of a flat array."""
    return _emitted(_Lanes(array.dtype)(array, types.int64), lambda code: code.load(code.start(0, 1)))


@_operation
def store(_typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set a value of a flat array."""
    signature = types.void(array, types.int64, _Lanes(array.dtype))
    return _emitted(signature, lambda code: code.store(code.arguments[2], code.start(0, 1)))


@_operation
def maximum(_typing: Any, a: Any, b: Any) -> Any:
    """The larger in each lane."""

    def emit(code: _Code) -> Any:
        return code.builder.select(code.builder.fcmp_ordered(">", *code.arguments), *code.arguments)

    return _emitted(a(a, a), emit)


@_operation
def at_least(_typing: Any, a: Any, b: Any) -> Any:
    """An integer whose bit k says whether a ≥ b in lane k."""

    def emit(code: _Code) -> Any:
        flags = code.builder.fcmp_ordered(">=", *code.arguments)
        return code.builder.zext(code.builder.bitcast(flags, ir.IntType(LANES)), _INT64)

    return _emitted(types.int64(a, a), emit)


@_operation
def square_of(_typing: Any, lanes: Any) -> Any:
    """The square that has this value in every row."""
    return _emitted(_square_of(lanes.dtype)(lanes), lambda code: code.pack([code.arguments[0]] * LANES))


@_operation
def load_square(_typing: Any, matrix: Any, rows: Any, index: Any) -> Any:
    """The square whose row k is value `index` of matrix[rows[k]]; see `_Code.row_starts`."""
    signature = _square_of(matrix.dtype)(matrix, rows, types.int64)
    return _emitted(signature, lambda code: code.pack([code.load(at) for at in code.row_starts(0, 1, 2)]))


@_operation
def store_square(_typing: Any, matrix: Any, rows: Any, index: Any, square: Any) -> Any:
    """Set the part of the matrix that `load_square` reads."""

    def emit(code: _Code) -> None:
        for start, row in zip(code.row_starts(0, 1, 2), code.unpack(3), strict=True):
            code.store(row, start)

    return _emitted(types.void(matrix, rows, types.int64, _square_of(matrix.dtype)), emit)


@_operation
def add_square(_typing: Any, matrix: Any, rows: Any, index: Any, square: Any) -> Any:
    """Add a square to the part of the matrix that `load_square` reads. A row may be named twice."""

    def emit(code: _Code) -> None:
        for start, row in zip(code.row_starts(0, 1, 2), code.unpack(3), strict=True):
            code.store(code.builder.fadd(code.load(start), row), start)

    return _emitted(types.void(matrix, rows, types.int64, _square_of(matrix.dtype)), emit)


@_operation
def transposed(_typing: Any, square: Any) -> Any:
    """The square's transpose."""

    def emit(code: _Code) -> Any:
        rows = code.unpack(0)
        for size in 1, 2, 4:  # in blocks of twice this size, exchange the two quarters off the diagonal
            upper = [lane + LANES - size if lane & size else lane for lane in range(LANES)]
            lower = [lane + size for lane in upper]
            rows = [
                code.shuffle(rows[k & ~size], rows[k | size], lower if k & size else upper)
                for k in range(LANES)
            ]
        return code.pack(rows)

    return _emitted(square(square), emit)


@_operation
def plus_product(_typing: Any, lanes: Any, array: Any, index: Any, square: Any) -> Any:
    """`lanes` plus the product of a flat array's value, as a row, and a square."""

    def emit(code: _Code) -> Any:
        numbers = code.each_splat(code.start(1, 2))
        terms = [code.builder.fmul(*pair) for pair in zip(numbers, code.unpack(3), strict=True)]
        # Two chains of sums overlap. With this flag alone, LLVM may not join them into one that is slower.
        add = partial(code.builder.fadd, flags=["contract"])
        return add(reduce(add, terms[::2], code.arguments[0]), reduce(add, terms[1::2]))

    return _emitted(lanes(lanes, array, types.int64, _square_of(array.dtype)), emit)


@_operation
def plus_outer(_typing: Any, square: Any, array: Any, index: Any, lanes: Any) -> Any:
    """A square plus the product of a flat array's value, as a column, and `lanes`, as a row."""

    def emit(code: _Code) -> Any:
        terms = [code.builder.fmul(number, code.arguments[3]) for number in code.each_splat(code.start(1, 2))]
        return code.pack([code.builder.fadd(*pair) for pair in zip(code.unpack(0), terms, strict=True)])

    return _emitted(square(square, array, types.int64, _Lanes(array.dtype)), emit)

"""SIMD operations for kernels. Numba has no vector type, so this module adds two and emits their LLVM code.

A *vector* is LANES numbers, which + − × ÷, `exp` and `log` treat lane by lane. A flat array counts as a list
of vectors: its vector i is the numbers from i × LANES on. A *square* is LANES vectors, its rows, which stay
in registers. The same operators work on two squares, or on a square and a vector, which stands for each row.

LLVM lowers the vectors to whatever the processor has, be that AVX, SSE2 or NEON. No bounds are checked.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

LANES = 8

_CACHE_LINE = 64
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)

_MANTISSA_BITS = 23  # of a float32
_EXPONENT_BIAS = 127
_LEAST_EXPONENT = -60  # of `exp`
_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # float32 numbers near this one are whole
_IN_ORDER = ["contract"]  # as the only flag, it allows fused multiply-adds and forbids reordering


def padded(length: int) -> int:
    """Return the least positive multiple of LANES that holds `length` numbers."""
    return max(math.ceil(length / LANES), 1) * LANES


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned(matrix: NDArray[Any]) -> NDArray[Any]:
    """Return a copy that starts on a cache line."""
    copy = aligned_zeros(matrix.shape, matrix.dtype)
    copy[:] = matrix
    return copy


class _Simd(types.Type):  # type: ignore[misc]
    """Numba's type for a vector or a square."""

    def __init__(self, dtype: Any, *, is_square: bool = False) -> None:
        self.dtype = dtype
        self.is_square = is_square
        super().__init__(f"{'Square' if is_square else 'Vector'}({dtype})")


@register_model(_Simd)
class _SimdModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Simd) -> None:
        vector = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES)
        super().__init__(manager, kind, ir.ArrayType(vector, LANES) if kind.is_square else vector)


def _square(dtype: Any) -> _Simd:
    return _Simd(dtype, is_square=True)


class _Call:
    """Emits the code of one call. Arguments are named by their positions."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> None:
        self._context = context
        self._signature = signature
        self.builder = builder
        self.arguments = arguments

    def array(self, position: int) -> Any:
        make = self._context.make_array(self._signature.args[position])
        return make(self._context, self.builder, self.arguments[position])

    def rows(self, position: int) -> list[Any]:
        """Return the rows of a square, the LANES addresses of a tuple, or a vector LANES times."""
        value = self.arguments[position]
        if isinstance(value.type, ir.VectorType):
            return [value] * LANES
        return list(cgutils.unpack_tuple(self.builder, value))

    def pack(self, rows: Sequence[Any]) -> Any:
        return cgutils.pack_array(self.builder, rows)

    def address(self, start: Any, index: int) -> Any:
        """Return the address of a vector, in the numbers from `start` on."""
        first = self.builder.gep(start, [self.builder.mul(self.arguments[index], _INT64(LANES))])
        return self.builder.bitcast(first, ir.VectorType(start.type.pointee, LANES).as_pointer())

    def load(self, start: Any, index: int) -> Any:
        return self.builder.load(self.address(start, index), align=4)

    def store(self, start: Any, index: int, vector: Any) -> None:
        self.builder.store(vector, self.address(start, index), align=4)

    def shuffle(self, a: Any, b: Any, lanes: Sequence[int]) -> Any:
        """Return a vector of the given lanes. Those of `b` are numbered after those of `a`."""
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INT32, LANES)(list(lanes)))

    def splat(self, number: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _INT32(0))
        return self.shuffle(first, first, [0] * LANES)


def _emitted(signature: Any, emit: Callable[[_Call], Any]) -> Any:
    """Return what Numba expects of an intrinsic: its signature, and the function that generates its code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = emit(_Call(context, builder, signature, arguments))
        return context.get_dummy_value() if result is None else result

    return signature, generate


def _operation(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function callable from kernels. It gets the types of their arguments, and returns `_emitted`."""
    operation: Callable[..., Any] = intrinsic(typer)
    return operation


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    def result_type(a: Any, b: Any) -> Any:
        return a if isinstance(a, _Simd) and b in (a, _Simd(a.dtype)) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit = getattr(builder, instruction)
        if not signature.return_type.is_square:
            return emit(*arguments)
        call = _Call(context, builder, signature, arguments)
        return call.pack(list(map(emit, call.rows(0), call.rows(1))))

    type_callable(function)(lambda _context: result_type)
    lower_builtin(function, _Simd, _Simd)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@_operation
def splat(_typing: Any, number: Any) -> Any:
    """Return the vector with this number in every lane."""
    return _emitted(_Simd(number)(number), lambda call: call.splat(call.arguments[0]))


@_operation
def load(_typing: Any, array: Any, index: Any) -> Any:
    """Return a vector of a flat array."""
    return _emitted(_Simd(array.dtype)(array, types.int64), lambda call: call.load(call.array(0).data, 1))


@_operation
def store(_typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set a vector of a flat array."""
    signature = types.void(array, types.int64, _Simd(array.dtype))
    return _emitted(signature, lambda call: call.store(call.array(0).data, 1, call.arguments[2]))


@_operation
def maximum(_typing: Any, a: Any, b: Any) -> Any:
    """Return the larger of two vectors in each lane."""

    def emit(call: _Call) -> Any:
        return call.builder.select(call.builder.fcmp_ordered(">", *call.arguments), *call.arguments)

    return _emitted(a(a, a), emit)


@_operation
def lane_sum(_typing: Any, vector: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def emit(call: _Call) -> Any:
        (sums,) = call.arguments
        for gap in 4, 2, 1:
            sums = call.builder.fadd(sums, call.shuffle(sums, sums, [lane ^ gap for lane in range(LANES)]))
        return call.builder.extract_element(sums, _INT32(0))

    return _emitted(vector.dtype(vector), emit)


@_operation
def at_least(_typing: Any, a: Any, b: Any) -> Any:
    """Return an integer whose bit k says whether a ≥ b in lane k."""

    def emit(call: _Call) -> Any:
        flags = call.builder.fcmp_ordered(">=", *call.arguments)
        return call.builder.zext(call.builder.bitcast(flags, ir.IntType(LANES)), _INT64)

    return _emitted(types.int64(a, a), emit)


@_operation
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the processor's cache. The index may be out of bounds."""

    def emit(call: _Call) -> None:
        builder = call.builder
        address = builder.bitcast(builder.gep(call.array(0).data, [call.arguments[1]]), cgutils.voidptr_t)
        for_reading, in_every_cache, of_data = map(_INT32, (0, 3, 1))
        hint = [address, for_reading, in_every_cache, of_data]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in hint])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), hint)

    return _emitted(types.void(array, types.int64), emit)


@_operation
def square_of(_typing: Any, vector: Any) -> Any:
    """Return the square with this vector in every row."""
    return _emitted(_square(vector.dtype)(vector), lambda call: call.pack(call.rows(0)))


@_operation
def load_column(_typing: Any, array: Any, index: Any) -> Any:
    """Return the square with a vector of a flat array in every column."""

    def emit(call: _Call) -> Any:
        builder = call.builder
        start = builder.gep(call.array(0).data, [builder.mul(call.arguments[1], _INT64(LANES))])
        return call.pack([call.splat(builder.load(builder.gep(start, [_INT64(k)]))) for k in range(LANES)])

    return _emitted(_square(array.dtype)(array, types.int64), emit)


@_operation
def pick_rows(_typing: Any, matrix: Any, numbers: Any, first: Any, count: Any) -> Any:
    """Return the addresses of LANES rows of a matrix, for `load_square` and the like.

    `count` rows are named, from `numbers[first]` on. The last of them stands in for any that are lacking.
    """

    def emit(call: _Call) -> Any:
        builder = call.builder
        table = call.array(0)
        named = builder.gep(call.array(1).data, [call.arguments[2]])
        last = builder.sub(call.arguments[3], _INT64(1))
        starts = []
        for lane in map(_INT64, range(LANES)):
            place = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            row = builder.zext(builder.load(builder.gep(named, [place])), _INT64)
            starts.append(builder.gep(table.data, [builder.mul(row, builder.extract_value(table.shape, 1))]))
        return call.pack(starts)

    addresses = types.UniTuple(types.CPointer(matrix.dtype), LANES)
    return _emitted(addresses(matrix, numbers, types.int64, types.int64), emit)


@_operation
def load_square(_typing: Any, rows: Any, index: Any) -> Any:
    """Return the square made of one vector from each of the rows that `pick_rows` gave."""
    signature = _square(rows.dtype.dtype)(rows, types.int64)
    return _emitted(signature, lambda call: call.pack([call.load(start, 1) for start in call.rows(0)]))


@_operation
def store_square(_typing: Any, rows: Any, index: Any, square: Any) -> Any:
    """Set the vectors that `load_square` reads."""

    def emit(call: _Call) -> None:
        for start, row in zip(call.rows(0), call.rows(2), strict=True):
            call.store(start, 1, row)

    return _emitted(types.void(rows, types.int64, _square(rows.dtype.dtype)), emit)


@_operation
def add_square(_typing: Any, rows: Any, index: Any, square: Any) -> Any:
    """Add to the vectors that `load_square` reads. A row may have been picked twice."""

    def emit(call: _Call) -> None:
        for start, row in zip(call.rows(0), call.rows(2), strict=True):
            call.store(start, 1, call.builder.fadd(call.load(start, 1), row))

    return _emitted(types.void(rows, types.int64, _square(rows.dtype.dtype)), emit)


@_operation
def plus_rows(_typing: Any, vector: Any, square: Any) -> Any:
    """Return a vector plus all the rows of a square."""

    def emit(call: _Call) -> Any:
        rows = call.rows(1)
        add = partial(call.builder.fadd, flags=_IN_ORDER)  # two chains of sums overlap, where one would wait
        return add(reduce(add, rows[::2], call.arguments[0]), reduce(add, rows[1::2]))

    return _emitted(vector(vector, _square(vector.dtype)), emit)


@_operation
def column_sums(_typing: Any, square: Any) -> Any:
    """Return the sum of a square's rows, in one chain of additions."""
    return _emitted(_Simd(square.dtype)(square), lambda call: reduce(call.builder.fadd, call.rows(0)))


@_operation
def row_sums(_typing: Any, square: Any) -> Any:
    """Return the vector with the sum of row k in lane k, by a transpose that adds as it goes."""

    def emit(call: _Call) -> Any:
        rows = call.rows(0)
        for low, gap in (
            ([0, 8, 1, 9, 4, 12, 5, 13], 2),
            ([0, 1, 8, 9, 4, 5, 12, 13], 2),
            ([0, 1, 2, 3, 8, 9, 10, 11], 4),
        ):
            high = [lane + gap for lane in low]
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [call.builder.fadd(call.shuffle(*pair, low), call.shuffle(*pair, high)) for pair in pairs]
        return rows[0]

    return _emitted(_Simd(square.dtype)(square), emit)


@_operation
def transposed(_typing: Any, square: Any) -> Any:
    """Return a square's transpose."""

    def emit(call: _Call) -> Any:
        rows = call.rows(0)
        for size in 1, 2, 4:  # in blocks of twice this size, exchange the two quarters off the diagonal
            upper = [lane + LANES - size if lane & size else lane for lane in range(LANES)]
            lower = [lane + size for lane in upper]
            rows = [
                call.shuffle(rows[k & ~size], rows[k | size], lower if k & size else upper)
                for k in range(LANES)
            ]
        return call.pack(rows)

    return _emitted(square(square), emit)


@_operation
def exp(_typing: Any, x: Any) -> Any:
    """Return e^x, of a number or a vector.

    In float32, x must be below 88. It counts as −60 if it is less, so that no later product is subnormal.
    """
    return _elementary(x, "llvm.exp", _exp_float32)


@_operation
def log(_typing: Any, x: Any) -> Any:
    """Return log x, of a number or a vector. In float32, x must be positive and not subnormal."""
    return _elementary(x, "llvm.log", _log_float32)


def _elementary(x: Any, name: str, emit_float32: Callable[[Any, Any], Any]) -> Any:
    """Emit LLVM's function for float64, and a polynomial for float32, so that a loop over it vectorises."""

    def emit(call: _Call) -> Any:
        if getattr(x, "dtype", x) == types.float32:
            return emit_float32(call.builder, call.arguments[0])
        real = call.arguments[0].type
        suffix = f"v{LANES}f64" if isinstance(x, _Simd) else "f64"
        signature = ir.FunctionType(real, [real])
        function = cgutils.get_or_insert_function(call.builder.module, signature, f"{name}.{suffix}")
        return call.builder.call(function, call.arguments)

    return _emitted(x(x), emit)


def _exp_float32(builder: Any, x: Any) -> Any:
    """Emit 2^k e^r, where k is the integer nearest to x / log 2, and e^r is a Taylor series."""
    real = x.type
    integer = _integers_like(real)
    least = real(_LEAST_EXPONENT)
    x = builder.select(builder.fcmp_ordered(">", x, least), x, least)
    # Adding _ROUNDER leaves k + the bias in the low bits. The flags keep LLVM from cancelling it out again.
    rounder = real(_ROUNDER + _EXPONENT_BIAS)
    rounded = builder.fadd(builder.fmul(x, real(1 / math.log(2)), flags=_IN_ORDER), rounder, flags=_IN_ORDER)
    k = builder.fsub(rounded, rounder, flags=_IN_ORDER)
    r = builder.fsub(x, builder.fmul(k, real(math.log(2)), flags=_IN_ORDER), flags=_IN_ORDER)
    series = _polynomial(builder, r, [1 / math.factorial(n) for n in range(8)])
    power_of_two = builder.shl(builder.bitcast(rounded, integer), integer(_MANTISSA_BITS))
    return builder.fmul(series, builder.bitcast(power_of_two, real))


def _log_float32(builder: Any, x: Any) -> Any:
    """Emit k log 2 + 2 artanh(s), where x = 2^k m with m between √½ and √2, and s = (m − 1) / (m + 1)."""
    real = x.type
    integer = _integers_like(real)
    bits = builder.bitcast(x, integer)
    root_half = int(np.float32(math.sqrt(0.5)).view(np.int32))
    k = builder.ashr(builder.sub(bits, integer(root_half)), integer(_MANTISSA_BITS))
    m = builder.bitcast(builder.sub(bits, builder.shl(k, integer(_MANTISSA_BITS))), real)
    s = builder.fdiv(builder.fsub(m, real(1)), builder.fadd(m, real(1)))
    series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / n for n in (1, 3, 5, 7, 9)]))
    return builder.fadd(builder.fmul(builder.sitofp(k, real), real(math.log(2))), series)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Emit Σ coefficients[n] × x^n by Estrin's scheme, whose steps overlap where Horner's would wait."""
    terms = [x.type(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        sums = [
            builder.fadd(low, builder.fmul(high, x, flags=_IN_ORDER), flags=_IN_ORDER) for low, high in pairs
        ]
        terms = sums + terms[2 * len(sums) :]
        x = builder.fmul(x, x, flags=_IN_ORDER)
    return terms[0]


def _integers_like(real: Any) -> Any:
    """Return the type of as many int32 as `real` has float32."""
    return ir.VectorType(_INT32, LANES) if isinstance(real, ir.VectorType) else _INT32

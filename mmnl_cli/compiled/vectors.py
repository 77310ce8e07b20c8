"""Vector operations for kernels, behind ordinary names.

Rows of a factor matrix are padded to a multiple of LANES, and are handled LANES rows at a time, so that the
loop over a row has no remainder and its loads overlap. The vectors are LLVM's portable ones: it lowers them
to whatever the processor has, be that AVX, SSE2 or NEON.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

LANES = 8
_CACHE_LINE = 64
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


def padded(length: int) -> int:
    """The least positive multiple of LANES that holds `length` numbers."""
    vectors = (length + LANES - 1) // LANES
    return max(vectors, 1) * LANES


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    address = memory.__array_interface__["data"][0]
    start = -address % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned(matrix: NDArray[Any]) -> NDArray[Any]:
    """A copy that starts on a cache line."""
    copy = aligned_zeros(matrix.shape, matrix.dtype)
    copy[:] = matrix
    return copy


class _Block:
    """Emits code for LANES rows of a matrix: those that `rows[at:at + LANES]` name."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def array(position: int) -> Any:
            return context.make_array(signature.args[position])(context, builder, arguments[position])

        matrix = array(0)
        rows = array(1)
        at = arguments[2]
        self.builder = builder
        self.scalar = context.get_data_type(signature.args[0].dtype)
        self.vector_type = ir.VectorType(self.scalar, LANES)
        self.width = builder.extract_value(matrix.shape, 1)
        self.vector = array(3).data
        self.numbers = builder.gep(array(4).data, [at])
        indices = [builder.load(builder.gep(rows.data, [builder.add(at, _INT64(k))])) for k in range(LANES)]
        starts = [builder.mul(builder.zext(index, _INT64), self.width) for index in indices]
        self.rows = [builder.gep(matrix.data, [start]) for start in starts]

    @contextmanager
    def columns(self) -> Iterator[Any]:
        """Emit a loop along the rows, LANES columns at a time. Yields the first of those columns."""
        with cgutils.for_range_slice(self.builder, _INT64(0), self.width, _INT64(LANES)) as (column, _):
            yield column

    def load(self, pointer: Any, column: Any) -> Any:
        return self.builder.load(self._address(pointer, column), align=4)

    def store(self, value: Any, pointer: Any, column: Any) -> None:
        self.builder.store(value, self._address(pointer, column), align=4)

    def _address(self, pointer: Any, column: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [column]), self.vector_type.as_pointer())

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        """Emit a × b + c."""
        return self.builder.fadd(self.builder.fmul(a, b), c)

    def shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        """Emit a vector of the given lanes. Those of `b` are numbered after those of `a`."""
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INT32, LANES)(lanes))

    def broadcast_numbers(self) -> list[Any]:
        """Each row's number, in every lane of a vector."""
        scalars = [self.builder.load(self.builder.gep(self.numbers, [_INT64(k)])) for k in range(LANES)]
        firsts = [self.builder.insert_element(self.vector_type(None), x, _INT32(0)) for x in scalars]
        return [self.shuffle(first, first, [0] * LANES) for first in firsts]

    def lane_sums(self, vectors: list[Any]) -> Any:
        """One vector of the sums of LANES vectors: a transpose that adds as it goes."""
        for low, gap in (
            ([0, 8, 1, 9, 4, 12, 5, 13], 2),
            ([0, 1, 8, 9, 4, 5, 12, 13], 2),
            ([0, 1, 2, 3, 8, 9, 10, 11], 4),
        ):
            high = [lane + gap for lane in low]
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [
                self.builder.fadd(self.shuffle(*pair, low), self.shuffle(*pair, high)) for pair in pairs
            ]
        return vectors[0]


def _block_operation(emit: Any) -> Any:
    """Make `emit(block)` callable from kernels, as `operation(matrix, rows, at, vector, numbers)`.

    `matrix` is (any, width) and `vector` is (width,), where the width is a multiple of LANES. `rows` and
    `numbers` are flat, and k runs from `at` to `at + LANES - 1` in both. No bounds are checked.
    """

    def operation(_typing: Any, matrix: Any, rows: Any, at: Any, vector: Any, numbers: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            emit(_Block(context, builder, signature, arguments))
            return context.get_dummy_value()

        return types.void(matrix, rows, types.int64, vector, numbers), generate

    return intrinsic(operation)


@_block_operation
def dot_rows(block: _Block) -> None:
    """Set numbers[k] = matrix[rows[k]] · vector. `_block_operation` gives the arguments."""
    sums = [cgutils.alloca_once_value(block.builder, block.vector_type(None)) for _ in block.rows]
    with block.columns() as column:
        vector = block.load(block.vector, column)
        for row, total in zip(block.rows, sums, strict=True):
            updated = block.fma(block.load(row, column), vector, block.builder.load(total))
            block.builder.store(updated, total)
    products = block.lane_sums([block.builder.load(total) for total in sums])
    block.store(products, block.numbers, _INT64(0))


@_block_operation
def gather_rows(block: _Block) -> None:
    """Add Σ numbers[k] × matrix[rows[k]] to vector. `_block_operation` gives the arguments."""
    numbers = block.broadcast_numbers()
    with block.columns() as column:
        total = block.vector_type(None)
        for row, number in zip(block.rows, numbers, strict=True):
            total = block.fma(block.load(row, column), number, total)
        block.store(block.builder.fadd(block.load(block.vector, column), total), block.vector, column)


@_block_operation
def scatter_rows(block: _Block) -> None:
    """Add numbers[k] × vector to matrix[rows[k]]. `_block_operation` gives the arguments."""
    numbers = block.broadcast_numbers()
    with block.columns() as column:
        vector = block.load(block.vector, column)
        for row, number in zip(block.rows, numbers, strict=True):
            block.store(block.fma(vector, number, block.load(row, column)), row, column)

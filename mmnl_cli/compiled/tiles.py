"""Matrix products for a *tile*: LANES rows of one factor matrix, against all rows of another.

Both matrices come in *panels*. A panel is LANES rows, stored column by column, so that each column is one
value of `lanes`. The products then work at any width, without padding, and keep a square in registers.
"""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mmnl_cli.arrays import Reals
from mmnl_cli.compiled.jit import step
from mmnl_cli.compiled.lanes import (
    load,
    load_square,
    plus_outer,
    plus_product,
    splat,
    square_of,
    store,
    store_square,
    transposed,
)
from mmnl_cli.compiled.vectors import LANES, aligned_zeros

Rows = NDArray[np.uint32]


def zero_panels(rows: int, width: int, dtype: DTypeLike) -> Reals:
    """(panels, width × LANES) zeros that stand for a (rows, width) matrix."""
    return aligned_zeros((math.ceil(rows / LANES), width * LANES), dtype)


def to_panels(matrix: Reals) -> Reals:
    """The matrix in panels, the last of which is filled up with zeros."""
    rows, width = matrix.shape
    panels = zero_panels(rows, width, matrix.dtype)
    by_row = panels.reshape(len(panels), width, LANES).swapaxes(1, 2)
    whole, rest = divmod(rows, LANES)
    by_row[:whole] = matrix[: whole * LANES].reshape(whole, LANES, width)
    by_row[whole:, :rest] = matrix[whole * LANES :]
    return panels


def from_panels(panels: Reals, rows: int) -> Reals:
    """The first `rows` rows of the matrix that is in these panels."""
    width = panels.shape[1] // LANES
    by_row = panels.reshape(len(panels), width, LANES).swapaxes(1, 2)
    return by_row.reshape(len(panels) * LANES, width)[:rows]


@step
def multiply_tile(tile: Reals, panels: Reals, table: Reals, rows: Rows) -> None:
    """Set the LANES `rows` of the table to tile × panelsᵀ. `tile` is one panel."""
    zeros = square_of(splat(table.dtype.type(0)))
    for index in range(len(panels)):
        panel = panels[index]
        square = zeros
        for column in range(len(panel) // LANES):
            square = plus_outer(square, tile, column, load(panel, column))
        store_square(table, rows, index, square)


@step
def add_table_products(
    table: Reals, rows: Rows, tile: Reals, panels: Reals, tile_sums: Reals, panel_sums: Reals
) -> None:
    """With T the LANES `rows` of the table, add T × panels to `tile_sums`, and Tᵀ × tile to `panel_sums`."""
    for index in range(len(panels)):
        square = load_square(table, rows, index)
        sums = panel_sums[index]
        for column in range(len(sums) // LANES):
            store(sums, column, plus_product(load(sums, column), tile, column, square))
        square = transposed(square)
        panel = panels[index]
        for column in range(len(panel) // LANES):
            store(tile_sums, column, plus_product(load(tile_sums, column), panel, column, square))

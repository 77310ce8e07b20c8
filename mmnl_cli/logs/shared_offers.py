"""Finding the rows of a batch that have the same offers, so that those are parsed and held only once."""

import numpy as np
import polars as pl

from mmnl_cli.arrays import Hashes, Integers
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.logs.log_columns import OFFSET_COLUMN, ReaderOptions
from mmnl_cli.tables.table import Table

_PROBED_ROWS = 1024
_MIN_REPEATS = 0.1  # the share of the probed rows that must repeat, for all rows to be hashed
_MAX_DISTINCT = 0.5  # the share of all rows that may be distinct, for sharing to pay


def distinct_offers(table: Table, columns: ReaderOptions) -> tuple[Table, Integers]:
    """Return the first row with each list of offers, and the place among those of every row's.

    Where offers seldom repeat, every row is kept.
    """
    names = columns.assortment_col, *columns.feature_cols.values(), columns.offset_col or OFFSET_COLUMN
    cells = [table.column(name) for name in names if name and table.has(name)]
    probed = _hashes([column.head(_PROBED_ROWS) for column in cells])
    if len(np.unique(probed)) <= (1 - _MIN_REPEATS) * len(probed):
        _, firsts, groups = np.unique(_hashes(cells), return_index=True, return_inverse=True)
        if len(firsts) <= _MAX_DISTINCT * len(table):
            is_first = np.zeros(len(table), np.bool_)
            is_first[firsts] = True
            return table.filter(pl.Series(is_first)), (is_first.cumsum() - 1)[firsts[groups]]
    return table, np.arange(len(table))


def _hashes(columns: list[pl.Series]) -> Hashes:
    """Hash each row. Polars does so for lists too, but takes many times as long."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        sizes = np.ones(len(column), np.int64)
        if column.dtype == pl.List:
            sizes[:] = column.list.len().fill_null(0).to_numpy()
            column = column.explode(empty_as_null=False, keep_nulls=False)
        _fold(_bits(column), sizes, hashes)
    return hashes


def _bits(cells: pl.Series) -> Hashes:
    """Return a number for each cell, which is the same for equal ones."""
    cells = cells.to_physical()
    is_plain = cells.dtype in (pl.Float64, pl.Int64, pl.Int32, pl.UInt32) and not cells.has_nulls()
    numbers = (cells if is_plain else cells.hash()).to_numpy()
    bits = numbers.view(np.uint64) if numbers.itemsize == 8 else numbers.astype(np.uint64)
    bits.flags.writeable = False  # as it is when not copied, so that the kernel compiles once
    return bits


@kernel
def _fold(cells: Hashes, sizes: Integers, hashes: Hashes) -> None:
    """Mix into each row's hash its next `sizes` cells, in a sum that vectorises."""
    start = 0
    for row, size in enumerate(sizes):
        total = hashes[row]
        of_row = cells[start : start + size]
        for place in range(size):
            total += mix(of_row[place] ^ (np.uint64(place) * np.uint64(0xD1342543DE82EF95)))
        hashes[row] = mix(total)
        start += size

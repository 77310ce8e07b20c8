"""One attribute: its levels and its slope, and where any cell stands on them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.model.attributes.cells import Unit, keys, number_keys, split_tags
from mmnl_cli.model.attributes.slope import Slope
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.cells.scalars import flags_or_null, is_missing

Kind = Literal["text", "flag", "tags", "number"]

# The keys of levels that no cell spells out. A cell's own key has no capitals.
GAP = "GAP"
YES = "YES"
NO = "NO"
ANY_NUMBER = "NUMBER"  # all of them, where they are too many to be levels


@dataclass(frozen=True)
class Level:
    """A value that some of the log's ids have, or one of their tags."""

    key: str  # which all its spellings share
    name: str  # the commonest of those
    share: float  # of the log's ids for which the attribute is known
    has_term: bool  # of two levels only one has a term, since it says all
    number: float | None = None  # if the attribute is a number


@dataclass(frozen=True)
class Reading:
    """How an attribute's cells are read."""

    kind: Kind
    separator: str | None = None  # of tags
    unit: Unit | None = None  # of numbers
    numbers_are_levels: bool = False

    def values(self, cells: pl.Series) -> pl.DataFrame:
        """The `row`, `cell`, `key` and `number` of each cell, or of each tag in it. No tags are a gap."""
        values = cells.to_frame("cell").with_row_index("row")
        if self.separator:
            tags = split_tags(cells, self.separator)
            values = values.select("row").join(tags, on="row", how="left", maintain_order="left_right")
        spellings = values["cell"].unique()
        return values.join(self._meanings(spellings), on="cell", nulls_equal=True, maintain_order="left")

    def _meanings(self, cells: pl.Series) -> pl.DataFrame:
        number = self.unit.numbers(cells) if self.unit else pl.lit(None, pl.Float64)
        read = cells.to_frame("cell").with_columns(number=number)
        read = read.with_columns(key=keys(cells.set(read["number"].is_not_null(), None)))
        key = pl.col("key")
        if self.kind == "flag":
            key = pl.lit(flags_or_null(cells)).replace_strict({True: YES, False: NO}, default=key)
        if self.kind == "number":
            of_number = pl.lit(number_keys(read["number"]) if self.numbers_are_levels else ANY_NUMBER)
            key = pl.when(pl.col("number").is_null()).then(key).otherwise(of_number)
        is_gap = is_missing(cells) if self.kind in ("flag", "number") else cells.is_null()
        return read.with_columns(key=pl.when(is_gap).then(pl.lit(GAP)).otherwise(key))


@dataclass(frozen=True)
class Entries:
    """An attribute's terms for some cells, before the levels' shares are taken off."""

    rows: Integers  # (entries,)
    terms: Integers  # (entries,) counted within the attribute
    values: Floats  # (entries,)
    known: Flags  # (cells,) whether the shares are to be taken off; if not, the levels' terms are 0


@dataclass(frozen=True)
class Attribute:
    """A column, as a fit made terms of it: first those of its levels, and then its slope."""

    name: str
    reading: Reading
    levels: tuple[Level, ...]
    slope: Slope | None = None

    @property
    def levels_with_terms(self) -> list[Level]:
        """The levels that have a term, in the order of the terms."""
        return [level for level in self.levels if level.has_term]

    def entries(self, cells: pl.Series) -> Entries:
        """The terms of these cells. A level that the attribute lacks has none."""
        values = self.values(cells)
        rows = values["row"].to_numpy().astype(np.int64)
        level = values["level"].to_numpy()
        has_term = np.array([*(level.has_term for level in self.levels), False])
        marked = has_term[level]
        known = np.zeros(len(cells), bool)
        known[rows[level < len(self.levels)]] = True
        terms = (has_term.cumsum() - 1)[level[marked]]
        if self.slope is None:
            return Entries(rows[marked], terms, np.ones(len(terms)), known)

        numbers = values["number"].to_numpy()
        numbered = ~np.isnan(numbers)
        return Entries(
            rows=np.append(rows[marked], rows[numbered]),
            terms=np.append(terms, np.full(numbered.sum(), has_term.sum())),
            values=np.append(np.ones(len(terms)), self.slope.term(numbers[numbered])),
            known=known,
        )

    def values(self, cells: pl.Series) -> pl.DataFrame:
        """`Reading.values`, with the `level` of each, which is the number of levels for an unknown one."""
        values = self.reading.values(cells)
        level_keys = pl.Series([level.key for level in self.levels], dtype=pl.String)
        if self.reading.kind == "flag" and NO not in level_keys:  # the log's table left a blank for no
            values = values.with_columns(pl.col("key").replace(NO, GAP))
        if self.reading.kind == "tags":
            values = values.unique(["row", "key"], maintain_order=True)
        return values.with_columns(level=positions(values["key"], level_keys))

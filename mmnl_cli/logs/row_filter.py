"""`--where`: reading only the rows that have certain values, in one table or over any number of batches."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.scalar_cells import is_among
from mmnl_cli.tables.table import Table

_VALUES_SHOWN = 20  # of a column, in a message


class RowFilter:
    """Marks the rows that meet the conditions, and reports a value that never occurs.

    Args:
        where: Pairs of a column and a value. Several values for one column are alternatives.
        flag: The flag that gave the conditions, for messages.
    """

    def __init__(self, where: Sequence[tuple[str, str]], flag: str = "--where") -> None:
        self._flag = flag
        self._values: dict[str, list[str]] = {}
        for column, value in where:
            self._values.setdefault(column, []).append(value)
        self._met: set[tuple[str, str]] = set()
        self._examples: dict[str, list[str]] = {column: [] for column in self._values}
        self._kept_any = False

    @property
    def columns(self) -> list[str]:
        """The columns that the conditions name, which have to be read."""
        return list(self._values)

    def marks(self, table: Table) -> pl.Series:
        """Mark the rows of this table or batch that meet all the conditions."""
        kept = pl.repeat(True, len(table), eager=True)
        for column, values in self._values.items():
            table.column(column, flag=self._flag)
            ids = table.ids(column)
            present = ids.drop_nulls().unique()
            matches = present.filter(is_among(present, values))
            self._met |= {(column, value) for value in values if is_among(matches, [value]).any()}
            self._add_examples(column, present.bottom_k(_VALUES_SHOWN + 1).to_list())
            kept &= ids.is_in(matches.implode()).fill_null(False)
        self._kept_any |= kept.any()
        return kept

    def apply(self, batches: Iterable[Table], name: str) -> Iterator[Table]:
        """Yield the kept rows of each batch that has any, and then `conclude` for the table of this name."""
        for batch in batches:
            kept = batch.filter(self.marks(batch)) if self.columns else batch
            if len(kept):
                yield kept
        self.conclude(name)

    def absorb(self, other: Self) -> None:
        """Take in what the same filter has met in another part of the table."""
        self._met |= other._met
        self._kept_any |= other._kept_any
        for column, examples in other._examples.items():
            self._add_examples(column, examples)

    def conclude(self, name: str) -> None:
        """Raise DataError if the table of this name never had one of the values, or no row was kept."""
        for column, values in self._values.items():
            for value in values:
                if (column, value) not in self._met:
                    raise DataError(f"{name}: '{column}' is never '{value}'. {self._advice(column)}")
        if self._values and not self._kept_any:
            raise DataError(f"{name} has no row that meets every {self._flag} at once. Drop one of them.")

    def _add_examples(self, column: str, values: list[str]) -> None:
        self._examples[column] = sorted({*self._examples[column], *values})[: _VALUES_SHOWN + 1]

    def _advice(self, column: str) -> str:
        examples = self._examples[column]
        if not examples:
            return f"It is always empty, so give {self._flag} another column."
        more = ", …" if len(examples) > _VALUES_SHOWN else ""
        return f"Give {self._flag} one of: {', '.join(examples[:_VALUES_SHOWN])}{more}."

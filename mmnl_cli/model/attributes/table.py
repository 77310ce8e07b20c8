"""A table of what items are, or of what types are."""

import dataclasses
import logging
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.attributes.cells import is_called_a_label, is_label
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.cells.scalars import with_accents_of
from mmnl_cli.tables.header import name_key

logger = logging.getLogger(__name__)

IdKind = Literal["item", "type"]

_FEW = 0.5  # of the log's ids


@dataclass(frozen=True)
class AttributeTable:
    """Each id once, with its cells.

    What a column is, a number or a label for example, is not settled here. A table of one new item could not
    show it, and has to be read as the model's own table was.
    """

    kind: IdKind
    name: str  # for messages
    ids: pl.Series  # (rows,) text
    cells: pl.DataFrame  # text, as `attributes.cells` describes it, with null for a gap
    named: tuple[str, ...] = ()  # the columns of --attribute, if it named any
    id_column: str | None = None  # as the file called it

    @cached_property
    def _label_columns(self) -> list[str]:
        others = [column for column in self.cells if column.name not in self.named]
        return [column.name for column in others if is_label(column)]

    @property
    def attribute_names(self) -> list[str]:
        """The columns that may be attributes."""
        return list(self.named) or [name for name in self.cells.columns if name not in self._label_columns]

    @property
    def label_column(self) -> str | None:
        """The column that is most like a name, of those that are nearly unique and have words."""

        def likeness(name: str) -> tuple[bool, ...]:
            is_short = "desc" not in name.lower()
            has_spaces = self.cells[name].str.contains(" ", literal=True).any()
            return is_called_a_label(name), is_short, has_spaces

        def has_words(name: str) -> bool:
            cells = self.cells[name]
            return cells.str.contains(r"\pL{2}").any() and not cells.str.contains("@|://").all()

        return max(filter(has_words, self._label_columns), key=likeness, default=None)

    @property
    def labels(self) -> pl.Series | None:
        """(rows,) a name to show for each id, if the table has such a column."""
        column = self.label_column
        return None if column is None else self.cells[column]

    def find(self, ids: pl.Series) -> Integers:
        """The row of each id, or the number of rows for one that the table lacks."""
        return positions(with_accents_of(ids.cast(pl.String), self.ids), self.ids)

    def cells_of(self, ids: pl.Series) -> tuple[Integers, pl.DataFrame]:
        """The places among `ids` of those that the table has, and their cells."""
        rows = self.find(ids)
        places = np.flatnonzero(rows < len(self.ids))
        return places, self.cells[rows[places]]

    def filter(self, kept: Flags) -> Self:
        """The rows that are marked."""
        return dataclasses.replace(self, ids=self.ids.filter(kept), cells=self.cells.filter(kept))

    def with_columns(self, names: Collection[str | None]) -> Self:
        """The table with those of its columns that have these names."""
        return dataclasses.replace(
            self, cells=self.cells[[name for name in self.cells.columns if name in names]]
        )

    def differs_from(self, other: Self) -> Flags:
        """(rows,) whether the other table lacks each id, or has another cell for it in a shared column."""
        differs = np.ones(len(self.ids), bool)
        places, cells = other.cells_of(self.ids)
        differs[places] = False
        for name in set(cells.columns) & set(self.cells.columns):
            differs[places] |= cells[name].ne_missing(self.cells[name].gather(places)).to_numpy()
        return differs

    def with_ids_like(self, ids: pl.Series) -> Self:
        """The table with accents encoded as they are in these ids."""
        respelled = dataclasses.replace(self, ids=with_accents_of(self.ids, ids))
        return respelled.filter(respelled.ids.is_first_distinct().to_numpy())

    def with_accents_of(self, other: Self) -> Self:
        """The table with the other's spelling of the ids and the columns that they share."""
        spellings = {name_key(name): name for name in other.cells.columns}
        names = {
            name: spellings.get(name_key(name), name)
            for name in self.cells.columns
            if name not in other.cells.columns
        }
        table = self.with_ids_like(other.ids)
        return dataclasses.replace(
            table,
            cells=table.cells.rename(names),
            named=tuple(names.get(name, name) for name in self.named),
        )

    def updated_by(self, newer: Self) -> Self:
        """The ids and columns of both tables. Where both have a cell, the newer one's holds."""
        newer = newer.spelled_like(self)
        ids = pl.concat([self.ids, newer.ids]).unique(maintain_order=True)
        old_rows = positions(ids, self.ids)
        new_rows = positions(ids, newer.ids)
        is_new = pl.Series(new_rows < len(newer.ids))
        columns = {column.name: column.extend_constant(None, 1).gather(old_rows) for column in self.cells}
        for column in newer.cells:
            cells = column.extend_constant(None, 1).gather(new_rows)
            columns[column.name] = cells.zip_with(is_new, columns.get(column.name, cells))
        return dataclasses.replace(
            newer, ids=ids, cells=pl.DataFrame(columns), named=newer.named or self.named
        )

    def check_matches(self, ids: pl.Series, log_name: str) -> None:
        """Raise DataError if the table has none of the log's ids, and warn if it has few."""
        lacking = ids.filter(self.find(ids) == len(self.ids))
        matches = len(ids) - len(lacking)
        if matches >= _FEW * len(ids):
            if len(lacking):
                logger.info("%s lacks %s: %s.", self.name, counted(len(lacking), self.kind), listed(lacking))
            return
        spare = self.ids.filter(positions(self.ids, ids) == len(ids))
        sides = f"The log has {listed(lacking, 3)}"
        fix = f"Add the others, whose attributes are unknown, or leave out --{self.kind}-attributes."
        if len(spare):
            sides += f", where the table has {listed(spare, 3)}"
            fix = "Spell the ids alike."
        for column in self.cells:
            if lacking.is_in(column.implode()).sum() > _FEW * len(ids):
                fix = f"The log's ids are in its column '{column.name}': rename that to '{self.kind}'."
        if not matches:
            raise DataError(f"{self.name} and {log_name} have no {self.kind} in common. {sides}. {fix}")
        share = f"{matches:,} of the {counted(len(ids), self.kind)}"
        logger.warning("%s has only %s in %s. %s. %s", self.name, share, log_name, sides, fix)

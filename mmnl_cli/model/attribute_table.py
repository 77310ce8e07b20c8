"""The tables of --item-attributes and --type-attributes, which say what each item or type is."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.attribute_cells import is_called_a_label, is_label, level_keys, plain_text
from mmnl_cli.model.rows import gather_or_null, positions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import columns_called, possible_columns, report_column, sure_columns, usual_names
from mmnl_cli.tables.scalar_cells import first, trimmed, with_accents_of
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

logger = logging.getLogger(__name__)

IdKind = Literal["item", "type"]

_FEW_MATCHES = 0.5  # of the log's ids
_NAMES_OF_PROFILES = ("name", "profile", "concept", "label")
_DETECT = TableOptions()
_ROW_NUMBERS = re.compile(r"|\(column 1\)|Unnamed: 0|__index_level_0__")  # as R and pandas write them


@dataclass(frozen=True)
class AttributeTable:
    """Each id once, with its cells.

    What a column is, a number or a label for example, is not decided here. A table of one new item could not
    show it, and has to be read as the model's own table was.
    """

    kind: IdKind
    name: str  # for messages
    ids: pl.Series  # (rows,) text
    cells: pl.DataFrame  # text, as `attribute_cells` describes it, with null for a gap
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
        """Return the row of each id, or the number of rows for one that the table lacks."""
        return positions(with_accents_of(ids.cast(pl.String), self.ids), self.ids)

    def cells_of(self, ids: pl.Series) -> tuple[Integers, pl.DataFrame]:
        """Return the places among `ids` of those that the table has, and their cells."""
        rows = self.find(ids)
        places = np.flatnonzero(rows < len(self.ids))
        return places, self.cells[rows[places]]

    def filter(self, kept: Flags) -> Self:
        """Return the rows that are marked."""
        return replace(self, ids=self.ids.filter(kept), cells=self.cells.filter(kept))

    def with_columns(self, names: Collection[str | None]) -> Self:
        """Return the table with those of its columns that have these names."""
        return replace(self, cells=self.cells[[name for name in self.cells.columns if name in names]])

    def differs_from(self, other: Self) -> Flags:
        """Mark the ids that the other table lacks, or has another cell for in a shared column."""
        differs = np.ones(len(self.ids), bool)
        places, cells = other.cells_of(self.ids)
        differs[places] = False
        for name in set(cells.columns) & set(self.cells.columns):
            differs[places] |= cells[name].ne_missing(self.cells[name].gather(places)).to_numpy()
        return differs

    def with_ids_like(self, ids: pl.Series) -> Self:
        """Return the table with accents encoded as they are in these ids."""
        table = replace(self, ids=with_accents_of(self.ids, ids))
        return table.filter(table.ids.is_first_distinct().to_numpy())

    def spelled_like(self, other: Self) -> Self:
        """Return the table with the other's spelling of the ids and the columns that they share."""
        others = {name_key(name): name for name in other.cells.columns}
        names = {
            name: others.get(name_key(name), name)
            for name in self.cells.columns
            if name not in other.cells.columns
        }
        table = self.with_ids_like(other.ids)
        return replace(
            table,
            cells=table.cells.rename(names),
            named=tuple(names.get(name, name) for name in self.named),
        )

    def updated_by(self, newer: Self) -> Self:
        """Return the ids and columns of both tables. Where both have a cell, the newer one's holds."""
        newer = newer.spelled_like(self)
        ids = pl.concat([self.ids, newer.ids]).unique(maintain_order=True)
        old_rows = positions(ids, self.ids)
        new_rows = positions(ids, newer.ids)
        is_new = pl.Series(new_rows < len(newer.ids))
        columns = {column.name: gather_or_null(column, old_rows) for column in self.cells}
        for column in newer.cells:
            cells = gather_or_null(column, new_rows)
            columns[column.name] = cells.zip_with(is_new, columns.get(column.name, cells))
        return replace(newer, ids=ids, cells=pl.DataFrame(columns), named=newer.named or self.named)

    def check_matches(self, ids: pl.Series, log_name: str) -> None:
        """Raise DataError if the table has none of the log's ids, and warn if it has few."""
        lacking = ids.filter(self.find(ids) == len(self.ids))
        matches = len(ids) - len(lacking)
        if matches >= _FEW_MATCHES * len(ids):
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
            if lacking.is_in(column.implode()).sum() > _FEW_MATCHES * len(ids):
                fix = f"The log's ids are in its column '{column.name}': rename that to '{self.kind}'."
        if not matches:
            raise DataError(f"{self.name} and {log_name} have no {self.kind} in common. {sides}. {fix}")
        share = f"{matches:,} of the {counted(len(ids), self.kind)}"
        logger.warning("%s has only %s in %s. %s. %s", self.name, share, log_name, sides, fix)


def read_attribute_tables(
    item_source: TableInput | None,
    type_source: TableInput | None,
    columns: Sequence[str] = (),
    options: TableOptions = _DETECT,
    earlier: Sequence[AttributeTable] = (),
) -> tuple[AttributeTable | None, AttributeTable | None]:
    """Read the table of items and that of types, either of which may be absent.

    Args:
        item_source: The table of --item-attributes.
        type_source: The table of --type-attributes.
        columns: The names of --attribute, which may be in either table. A table that has none of them is used
            whole.
        options: The command's own, of which those that hold for side tables are used.
        earlier: A model's own tables, which then decide the column of ids and which others matter.
    """
    items = _read(item_source, "item", options)
    types = _read(type_source, "type", options)
    _check_named(columns, [table for table in (items, types) if table is not None])
    return (
        None if items is None else _attribute_table(items, "item", columns, earlier),
        None if types is None else _attribute_table(types, "type", columns, earlier),
    )


def _read(source: TableInput | None, kind: IdKind, options: TableOptions) -> Table | None:
    if source is None:
        return None
    return read_table(source, options.for_side_tables(), expect=[*usual_names(kind), "id"])


def _check_named(columns: Sequence[str], tables: Sequence[Table]) -> None:
    if columns and not tables:
        raise UsageError("--attribute names a column of --item-attributes or --type-attributes. Give one.")
    for name in columns:
        if not any(table.has(name) for table in tables):
            found = " ".join(
                f"{table.name} has no column '{name}'. {table.list_columns()}" for table in tables
            )
            raise DataError(f"{found} Name one of them with --attribute.")


def _attribute_table(
    table: Table, kind: IdKind, columns: Sequence[str], earlier: Sequence[AttributeTable]
) -> AttributeTable:
    earlier = [old for old in earlier if old.kind == kind]
    earlier_id_columns = [old.id_column for old in earlier if old.id_column]
    id_column = table.column(_id_column(table, kind, earlier_id_columns)).name
    ids = table.ids(id_column, allow_missing=False).alias("id")
    named = list(dict.fromkeys(table.column(name).name for name in columns if table.has(name)))
    if id_column in named:
        raise UsageError(f"'{id_column}' has the ids of {table.name}, and is no --attribute. Name another.")
    others = [name for name in _plain_columns(table) if name not in [id_column, *named]]
    if not named and not others:
        raise DataError(
            f"{table.name} has no usable attribute, but only ids. Add a column that says what the {kind}s "
            f"have in common, or leave out --{kind}-attributes."
        )
    wanted = named or others
    if earlier:
        known = {name_key(name) for old in earlier for name in old.cells.columns}
        wanted = [name for name in wanted if name_key(name) in known]
    # The rest may serve as a label, and a fault in them is no reason to stop.
    label_candidates = [
        name for name in others if name not in wanted and table.column(name).dtype == pl.String
    ]
    read = [plain_text(table, name) for name in wanted]
    _refuse_conflicts(table, kind, ids, read)
    for column in read:
        table.warn_of_misspellings(level_keys(column))
    read += [trimmed(table.column(name)) for name in label_candidates]
    is_first = ids.is_first_distinct()
    cells = pl.DataFrame([column.filter(is_first) for column in read])
    return AttributeTable(kind, table.name, ids.filter(is_first), cells, tuple(named), id_column)


def _id_column(table: Table, kind: IdKind, as_before: Sequence[str]) -> str:
    """Find the column of ids: the one called `kind`, or the likeliest for that role that is a key."""
    for name in kind, *as_before:
        if table.has(name):
            return name
    sure = sorted(
        [*sure_columns(table, kind), *columns_called(table.frame.columns, ["id"])], key=is_called_a_label
    )
    possible = sure_columns(table, "store") if kind == "type" else []
    possible += [name for name in possible_columns(table, kind) if name_key(name) != "brand"]
    possible += columns_called(table.frame.columns, _NAMES_OF_PROFILES)
    rows = table.frame.n_unique() if sure or possible else 0
    keys = [name for name in sure or possible if table.column(name).n_unique() == rows]
    if not (keys or sure):
        return kind
    return report_column((keys or sure)[0], kind, table)


def _plain_columns(table: Table) -> list[str]:
    """Return the columns that can be attributes, with the fields of any record in place of that."""
    usable = [column for column in table.frame if column.name not in table.faults]
    usable = [column for column in usable if not _ROW_NUMBERS.fullmatch(column.name)]
    columns = [*usable, *map(table.column, table.nested_names())]
    return [column.name for column in columns if _is_plain(column.dtype)]


def _is_plain(dtype: pl.DataType) -> bool:
    inner = dtype.inner if isinstance(dtype, pl.List | pl.Array) else dtype
    return not inner.is_nested() and inner not in (pl.Binary, pl.Object)


def _refuse_conflicts(table: Table, kind: IdKind, ids: pl.Series, columns: Sequence[pl.Series]) -> None:
    """Refuse an id whose rows differ. Rows that are merely repeated count once."""
    if not ids.is_duplicated().any():
        return
    for column in columns:
        rows = pl.DataFrame({"id": ids, "cell": column.fill_null("")})
        earlier = rows.select(pl.col("cell").first().over("id")).to_series()
        differs = rows["cell"] != earlier
        if differs.any():
            row = first(differs)
            values = f"'{earlier[row]}' and '{rows['cell'][row]}'"
            cause = f"{kind} '{ids[row]}' is listed twice, with {column.name} {values}"
            table.refuse(differs, cause, "Keep one row for each, with any list of tags written as a|b.")

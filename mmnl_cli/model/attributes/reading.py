"""From the files of --item-attributes and --type-attributes to `AttributeTable`s."""

import logging
import re
from collections.abc import Sequence

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.model.attributes.cells import is_called_a_label
from mmnl_cli.model.attributes.plain_text import plain_text
from mmnl_cli.model.attributes.table import AttributeTable, IdKind
from mmnl_cli.tables.cells.scalars import first, trimmed
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import columns_called, possible_columns, sure_columns, usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_DETECT = TableOptions()
_ROW_NUMBERS = re.compile(r"|\(column 1\)|Unnamed: 0|__index_level_0__")  # as R and pandas write them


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
        earlier: A model's own tables, which then settle the column of ids and which others matter.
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
    id_column = table.column(
        _id_column(table, kind, [old.id_column for old in earlier if old.id_column])
    ).name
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
    text = [name for name in others if name not in wanted and table.column(name).dtype == pl.String]
    read = [plain_text(table, name) for name in wanted]
    _refuse_conflicts(table, kind, ids, read)
    read += [trimmed(table.column(name)) for name in text]
    is_first = ids.is_first_distinct()
    cells = pl.DataFrame([column.filter(is_first) for column in read])
    return AttributeTable(kind, table.name, ids.filter(is_first), cells, tuple(named), id_column)


def _id_column(table: Table, kind: IdKind, as_before: Sequence[str]) -> str:
    """The column of ids: the one called `kind`, or the likeliest of its usual names that tells rows apart."""
    for name in kind, *as_before:
        if table.has(name):
            return name
    sure = sorted(
        [*sure_columns(table, kind), *columns_called(table.frame.columns, ["id"])], key=is_called_a_label
    )
    possible = sure_columns(table, "store") if kind == "type" else []
    possible += [name for name in possible_columns(table, kind) if name_key(name) != "brand"]
    rows = table.frame.n_unique() if sure or possible else 0
    keys = [name for name in sure or possible if table.column(name).n_unique() == rows]
    if not (keys or sure):
        return kind
    name = (keys or sure)[0]
    logger.info("%s: took '%s' for the %s.", table.name, name, kind)
    return name


def _plain_columns(table: Table) -> list[str]:
    """The columns that can be attributes, with the fields of any record in place of that."""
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

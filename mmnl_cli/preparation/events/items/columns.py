"""The columns that hold the items of one kind of event, and what is known of each.

Kinds differ. A view may have a list of records, `properties.products`, where a click has one field,
`properties.product_id`. So each function here is given a table with the rows of one kind.
"""

from collections.abc import Iterable

import polars as pl

from mmnl_cli.preparation.events.columns import all_names, fields_called, last_part
from mmnl_cli.preparation.events.items.lists import LIST_NAMES, has_marks, is_filled
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import ROLES, usual_names
from mmnl_cli.tables.table import Table

_ITEM_NAMES = [*ROLES["item"].sure.split(), "adid", "newsid", "contentid", "listingid", "selabel"]
_CHOICE_NAMES = [
    *ROLES["choice"].sure.split(),
    *ROLES["chosen"].sure.split(),
    *("reference", "clickeditem", "clickeditems", "click", "clicks", "labels"),
]
_POSITION_NAMES = [*ROLES["position"].sure.split(), "positions", "pos", "rank"]


def shown_column(table: Table, named: str | None) -> str | None:
    """The column with the items that the rows show, or None if they show none."""
    if named:
        table.column(named, flag="--item-col")
    names = all_names(table)
    if named and name_key(named) in _CHOICE_NAMES and _first_filled(table, _list_columns(table, names)):
        named = None  # it names the item that was chosen from the list
    marked = (name for name in table.frame.columns if has_marks(table.frame[name].drop_nulls().head(100)))
    return (
        _first_filled(table, _ids_within(named, names))
        or _first_filled(table, _list_columns(table, names))
        or _first_filled(table, fields_called(names, _ITEM_NAMES))
        or next(marked, None)
    )


def chosen_column(table: Table, named: str | None, item_col: str | None) -> str | None:
    """The column with the items that the rows choose. `item_col` is that of shown items, if known."""
    names = all_names(table)
    if named and table.has(named):
        return next(iter(_ids_within(named, names)))
    same_id = fields_called(names, [name_key(last_part(item_col))]) if item_col else []
    candidates = [
        *fields_called(names, ["reference", "clickeditem", "chosenitem", "selecteditem"]),
        *(name for name in same_id if name != item_col and name_key(last_part(name)) != "id"),
        *(name for name in fields_called(names, _ITEM_NAMES) if not _is_list(table, name)),
        *_ids_within(item_col, names),
        *_list_columns(table, names),
        *fields_called(names, [*_ITEM_NAMES, *_CHOICE_NAMES]),
    ]
    own = _first_filled(table, _ids_within(item_col, names))
    is_single = own is not None and name_key(own) not in LIST_NAMES and not _is_list(table, own)
    return own if is_single else _first_filled(table, candidates)


def own_choice_column(table: Table, named: str | None, item_col: str) -> str | None:
    """The column in which rows that show items also say which was chosen, if there is one."""
    if named:
        table.column(named, flag="--choice-col")
        return named
    names = [name for name in all_names(table) if name_key(name) != name_key(item_col)]
    candidates = fields_called(names, _CHOICE_NAMES)
    if name_key(item_col) in LIST_NAMES:
        candidates += fields_called(names, ["item", "itemid", "productid", "sku"])
    return next(iter(candidates), None)


def is_marked(table: Table, item_col: str, choice_col: str | None) -> bool:
    """Whether the -0 and -1 that end the items are marks. They are not if choices end so too."""
    if choice_col or not has_marks(table.column(item_col)):
        return False
    choice_col = own_choice_column(table, None, item_col)
    choices = table.column(choice_col) if choice_col else pl.Series()
    return not (choices.dtype == pl.String and choices.str.contains(r"[-:][01]$").any())


def position_column(table: Table, named: str | None, item_col: str) -> str | None:
    """The column that says where each item stood, if there is one."""
    if named:
        return value_column(table, named, item_col, "--position-col")
    beside = _beside(item_col, all_names(table))
    candidates = [*fields_called(beside, usual_names("position")), *fields_called(beside, _POSITION_NAMES)]
    if "." not in item_col:  # `index` is then likelier to number the rows
        candidates = fields_called(beside, _POSITION_NAMES)
    return next(iter(candidates), None)


def value_column(table: Table, name: str, item_col: str, flag: str) -> str:
    """The column that a name such as `price` means: the field beside the item's, or a column."""
    names = all_names(table)
    key = name_key(name)
    candidates = [
        *fields_called(_beside(item_col, names), [key]),
        *filter(table.has, [name]),
        *fields_called(names, [key, f"{key}s"]),
    ]
    if not candidates:
        table.column(name, flag=flag)
    return _first_filled(table, candidates) or candidates[0]


def _beside(item_col: str, names: Iterable[str]) -> list[str]:
    """The fields of the record that has the item, or the columns if it is in none."""
    record = name_key(item_col.rpartition(".")[0])
    return [name for name in names if name_key(name.rpartition(".")[0]) == record]


def _ids_within(column: str | None, names: list[str]) -> list[str]:
    """The fields of a column of records that may be the item's id; or any other column itself."""
    if not column:
        return []
    fields = [name for name in names if name_key(name).startswith(f"{name_key(column)}.")]
    first_names = ["item", "itemid", "productid", "sku", "id"]
    return fields_called(fields, [*first_names, *_ITEM_NAMES]) or [column]


def _list_columns(table: Table, names: list[str]) -> list[str]:
    """The columns that are called like a list of items, and the ids in lists of records."""
    lists = fields_called(names, LIST_NAMES)
    records = dict.fromkeys(name.rpartition(".")[0] for name in names if "." in name)
    for record in records:
        ids = [name for name in _ids_within(record, names) if name.rpartition(".")[0] == record]
        is_of_items = any(word in last_part(record).lower() for word in ("item", "product", "impression"))
        lists += [name for name in ids if _is_list(table, name) and (is_of_items or last_part(name) != "id")]
    return lists


def _is_list(table: Table, name: str) -> bool:
    return isinstance(table.column(name).dtype, pl.List | pl.Array)


def _first_filled(table: Table, names: Iterable[str]) -> str | None:
    """The first of the columns that has any value."""
    return next((name for name in names if table.has(name) and is_filled(table.column(name)).any()), None)

"""The tables that a user gives beside the model: revenues, stock and groups.

docs/recommending.md describes their columns. Revenues and stock together make a `Catalogue`.
"""

import dataclasses
import logging
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.catalogue import Catalogue, units_of
from mmnl_cli.errors import DataError
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import FeatureColumn, feature_columns, feature_ids
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import (
    bare_key,
    candidate_columns,
    columns_called,
    find_column,
    holds,
    item_column,
    report_column,
    sure_columns,
    sure_names,
    type_column,
    usual_names,
    warn_of_unused,
)
from mmnl_cli.tables.scalar_cells import is_text, trimmed, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

logger = logging.getLogger(__name__)

_FEATURE = "feature "  # starts the name of a feature's column, so that it cannot clash with another
_NO_ID = pl.lit(None, pl.String)

_OWN_LEVELS = ("stock", "quantity", "qty", "on_hand")
_OWN_FLAGS = ("in_stock", "available")
_OUT_OF_STOCK = sure_names("out of stock")  # as a column's name, or in its cells
_IN_STOCK = ("instock", "lowstock", "available", "limited")


# Revenues


def read_revenues_table(model: Model, source: TableInput, options: TableOptions) -> Table:
    """Read a table of items and their terms, or of a plan, without yet interpreting its columns."""
    features = [feature.column for feature in feature_columns(model)]
    expect = [*usual_names("item", "revenue", "price", "type", "category", "group"), "assortment", *features]
    return read_table(source, options.for_side_tables(), expect=expect)


def read_catalogue(
    model: Model,
    revenues: TableInput | Table | None,
    stock: TableInput | None,
    options: TableOptions,
    other_features: Sequence[str | FeatureColumn] = (),
) -> Catalogue:
    """Read the tables that docs/recommending.md describes.

    Without `revenues`, all of the model's items are for sale, and a sale counts as 1. The values of
    `other_features` are read beside those of the model's own.
    """
    features = feature_columns(model)
    for other in other_features:
        feature = FeatureColumn(other, other) if isinstance(other, str) else other
        if not set(feature.ids) <= set(feature_ids(features)):
            features.append(feature)
    if revenues is None:
        name = "the model"
        rows = model.items.ids.to_frame("item").with_columns(
            revenue=1.0, type=_NO_ID, category=_NO_ID, label=_NO_ID
        )
    else:
        table = revenues if isinstance(revenues, Table) else read_revenues_table(model, revenues, options)
        name = table.name
        rows = _revenue_rows(table, model, features, has_stock=stock is not None)
        require_common(rows["item"], name, model.items.ids, "the model", "item")
    value_columns = [column for column in rows.columns if column.startswith(_FEATURE)]
    terms = ["revenue", *value_columns]

    listing = rows.group_by("item", maintain_order=True).agg(pl.col("category", "label").drop_nulls().first())
    for_everybody = rows.filter(pl.col("type").is_null()).select("item", *terms)
    common = listing.select("item").join(for_everybody, on="item", how="left", maintain_order="left")
    own = rows.filter(pl.col("type").is_not_null()).select("type", "item", *terms)
    types = rows["type"]
    if stock is None:
        own = _completed(own, common, terms)
    else:
        stock_rows = _read_stock(stock, options, model, listing["item"], name)
        own = _completed(_own_in_stock(own, stock_rows), common, terms)
        common = _common_in_stock(common, stock_rows)
        types = pl.concat([types, stock_rows["type"]])

    types = types.drop_nulls().unique(maintain_order=True)
    own_keys = positions(own["type"], types) * len(listing) + own["item number"].to_numpy()
    order = np.argsort(own_keys)

    def entries(column: str) -> Floats:
        return pl.concat([common[column], own[column].gather(order)]).to_numpy(writable=True)

    units = units_of(model, model.items.find(listing["item"]), model.categories.find(listing["category"]))
    of_entries = np.append(units, units[own_keys[order] % len(listing)])
    return Catalogue(
        name=name,
        has_revenues=revenues is not None,
        items=listing["item"],
        categories=listing["category"],
        labels=listing["label"],
        units=units,
        types=types,
        own_keys=own_keys[order],
        revenues=entries("revenue") * (1 if revenues is None else of_entries),
        feature_values={column.removeprefix(_FEATURE): entries(column) for column in value_columns},
    )


def _revenue_rows(
    table: Table, model: Model, features: Sequence[FeatureColumn], *, has_stock: bool
) -> pl.DataFrame:
    """Make one row for each item and type, with its revenue, category and features.

    A row without a type is for everybody.
    """
    item_col = item_column(table, model.items.ids)
    columns = {name: feature_column(table, name) for name in dict.fromkeys(f.column for f in features)}
    revenue_col = revenue_column(table)
    taken = [item_col, revenue_col, *columns.values()]
    type_col = type_column(table, model.types.ids, taken)
    category_col = find_column(table, "category", taken=[*taken, type_col], flag="")
    if not has_stock:
        _warn_of_stock_in_revenues(table, taken)

    values: dict[str, pl.Series] = {}
    compared = {}  # the cells, as a message should quote them
    for feature in features:
        if column := columns[feature.column]:
            values |= _feature_values(table, feature, column)
            compared[_FEATURE + feature.column] = _as_cells(feature, values)
    rows = table.ids(item_col, among=model.items.ids, allow_missing=False).to_frame("item")
    rows = rows.with_columns(
        type=table.ids(type_col, among=model.types.ids) if type_col else _NO_ID,
        revenue=table.numbers(revenue_col),
        category=table.ids(category_col) if category_col else _NO_ID,
        label=_labels(table, taken=[*taken, type_col, category_col]),
    )
    refuse_conflicts(table, rows.with_columns(**compared), ["item", "type"], ["revenue", *compared])
    categories = rows.select("item", "category").drop_nulls().unique()
    if category_col != "category" and categories["item"].is_duplicated().any():  # then it is something else
        rows = rows.with_columns(category=_NO_ID)
    refuse_conflicts(table, rows, ["item"], ["category"])
    warn_of_lookalikes(rows["category"].drop_nulls().unique().sort(), "category name", table.name)
    rows = rows.with_columns(**values)
    return rows.group_by("item", "type", maintain_order=True).agg(pl.all().drop_nulls().first())


def _labels(table: Table, taken: Collection[str | None]) -> pl.Series | pl.Expr:
    """The items' names, if a column of text is called that or the like."""
    texts = [column.name for column in table.frame if is_text(column)]
    names = [name for name in columns_called(texts, sure_names("label")) if name not in taken]
    return table.frame[names[0]].cast(pl.String) if names else _NO_ID


def _feature_values(table: Table, feature: FeatureColumn, column: str) -> dict[str, pl.Series]:
    """The numbers that the model makes of the column, under their working names."""
    read = dataclasses.replace(feature, column=column).read(table).values()
    names = [_FEATURE + name for name in feature.ids]
    return {name: numbers.alias(name) for name, numbers in zip(names, read, strict=True)}


def _as_cells(feature: FeatureColumn, values: dict[str, pl.Series]) -> pl.Series:
    """Turn a feature's numbers back into prices or levels, with null where the table has none."""
    numbers = np.array([values[_FEATURE + name].to_numpy() for name in feature.ids])
    return feature.decode(numbers).alias("cells").set(pl.Series(np.isnan(numbers[0])), None)


def revenue_column(table: Table) -> str:
    """Find the column that says what a sale is worth: a revenue or a margin, but not a percentage."""
    if table.has("revenue"):
        return "revenue"
    money = [name for name in sure_columns(table, "revenue") if "%" not in name]
    if money:
        return _only(table, columns_called(money, ["revenue"]) or money, "revenue")
    fix = "Rename the right one, or add it."
    if prices := sure_columns(table, "price"):
        fix = f"If a sale is worth its whole '{prices[0]}', copy that to a column 'revenue'. Or give margins."
    raise DataError(f"{table.name} has no column 'revenue'. {table.list_columns()} {fix}")


def feature_column(table: Table, name: str) -> str | None:
    """Find the column that the log called `name`, whatever its unit, or under another usual name."""
    if table.has(name):
        return name
    key = bare_key(name)
    columns = columns_called(table.frame.columns, [key]) if key else []
    if not columns and key in sure_names("price"):
        columns = sure_columns(table, "price")
    return _only(table, columns, name) if columns else None


def _only(table: Table, columns: Sequence[str], role: str) -> str:
    """Return the one column that has the role. Between several, only the user can decide."""
    if len(columns) > 1:
        raise DataError(f"{table.name}: {listed(columns)} could each be the {role}. Rename one to '{role}'.")
    return report_column(columns[0], role, table)


def _completed(own: pl.DataFrame, common: pl.DataFrame, terms: Sequence[str]) -> pl.DataFrame:
    """Fill the gaps in types' own terms from the common ones, and drop what then has no revenue."""
    both = own.join(common.with_row_index("item number"), on="item", suffix=" for all")
    filled = both.with_columns(pl.coalesce(column, f"{column} for all") for column in terms)
    return filled.drop_nulls("revenue")


def _own_in_stock(own: pl.DataFrame, stock_rows: pl.DataFrame) -> pl.DataFrame:
    """The pairs of a type and an item that are in stock, with any terms of their own."""
    in_stock = stock_rows.filter("in_stock").select("type", "item").unique()
    if stock_rows["type"].has_nulls():  # one stock for everybody
        return own.join(in_stock, on="item", how="semi")
    return in_stock.join(own, on=["type", "item"], how="left")


def _common_in_stock(common: pl.DataFrame, stock_rows: pl.DataFrame) -> pl.DataFrame:
    """Empty the common revenue of each item that is not in stock for everybody."""
    for_everybody = stock_rows.filter("in_stock", pl.col("type").is_null())["item"].implode()
    return common.with_columns(revenue=pl.when(pl.col("item").is_in(for_everybody)).then("revenue"))


# Stock


def _read_stock(
    stock: TableInput, options: TableOptions, model: Model, items: pl.Series, revenues_name: str
) -> pl.DataFrame:
    """Read the columns item, type and in_stock. Either every row has a type, or none has.

    `items` are those for sale, and `revenues_name` is the name of the table that lists them.
    """
    expect = usual_names("type", "store", "item", "stock", "available", "stock status")
    table = read_table(stock, options.for_side_tables(), expect=expect)
    item_col = item_column(table, items)
    type_col = type_column(table, model.types.ids, taken=[item_col])
    rows = table.ids(item_col, among=model.items.ids, allow_missing=False).to_frame("item")
    require_common(rows["item"], table.name, items, revenues_name, "item")
    types = table.ids(type_col, among=model.types.ids) if type_col else pl.lit(None, pl.String)
    rows = rows.with_columns(type=types, in_stock=_in_stock(table, taken=[item_col, type_col]))
    untyped = rows["type"].is_null()
    if untyped.any() and not untyped.all():
        table.refuse(untyped, f"'{type_col}' is empty", "Give every row a type, or none.")
    return rows


def _warn_of_stock_in_revenues(table: Table, taken: Collection[str | None]) -> None:
    """Warn if a revenues table says that an item is out of stock, which only a stock table can act on."""
    for name in _stock_columns(table):
        if name not in taken and _rules_out(table, name):
            logger.warning(
                "%s: '%s' is not used, so items that are out of stock count as for sale. To leave them out, "
                "remove their rows, or give `recommend` this table as --stock too.",
                table.name,
                name,
            )
            return


def _in_stock(table: Table, taken: Collection[str | None]) -> pl.Series:
    """Mark the rows that no column of stock rules out, and warn of another column that might."""
    usual = _stock_columns(table)
    used = [table.column(name).name for name in (*_OWN_LEVELS, *_OWN_FLAGS) if table.has(name)]
    used = used or [report_column(name, "stock", table) for name in usual]
    in_stock = pl.repeat(True, len(table), eager=True)
    flags = columns_called(usual, usual_names("available", "stock status"))
    fallbacks = []
    for name in used:
        untracked = table.column(name).is_null()
        if flags and untracked.any() and columns_called([name], usual_names("stock")):
            in_stock &= _levels_or_flags(table, name, flags[0], untracked)
            fallbacks = flags[:1]
        else:
            in_stock &= _read_stock_column(table, name)

    others = (
        [name for name in usual if name not in fallbacks]
        if used
        else [name for name in table.frame.columns if _could_be_stock(table.frame[name])]
    )
    for name in others:
        if name not in (*used, *taken) and _rules_out(table.filter(in_stock), name):
            logger.warning(
                "%s: '%s' is not used, but may say that some items are out of stock. If it does, make it the "
                "column 'stock'. If not, remove it.",
                table.name,
                name,
            )
    return in_stock


def _levels_or_flags(table: Table, levels: str, flags: str, untracked: pl.Series) -> pl.Series:
    """Mark the rows in stock. A shop that does not count an item's units says only whether it has any."""
    marks = _read_stock_column(table, report_column(flags, "stock where it is not counted", table)).clone()
    if untracked.all():
        return marks
    return marks.scatter((~untracked).arg_true(), _read_stock_column(table.filter(~untracked), levels))


def _stock_columns(table: Table) -> list[str]:
    """The columns whose names and values are those of stock."""
    names = usual_names("stock", "available", "stock status", "out of stock")
    return [name for name in columns_called(table.frame.columns, names) if _could_be_stock(table.frame[name])]


def _could_be_stock(column: pl.Series) -> bool:
    return holds(column, "numbers") or holds(column, "flags") or _has_statuses(column)


def _rules_out(table: Table, name: str) -> bool:
    """Whether the column, if it were read as stock, would have some row out of stock."""
    try:
        return not _read_stock_column(table.filter(table.frame[name].is_not_null()), name).all()
    except DataError:
        return False


def _read_stock_column(table: Table, name: str) -> pl.Series:
    """Mark the rows that are in stock. Whatever its name, a column may hold levels, flags or words."""
    column = table.column(name)
    if _has_statuses(column):
        words = _status_words(column)
        unknown = ~words.is_in([*_IN_STOCK, *_OUT_OF_STOCK])
        if unknown.any():
            cause = f"'{name}' is '{column.filter(unknown)[0]}'"
            table.refuse(unknown, cause, "Write 'in stock' or 'out of stock', or a number of units.")
        return words.is_in(_IN_STOCK).fill_null(False)
    if holds(column, "numbers"):
        is_level = bool(columns_called([name], usual_names("stock")))  # a gap in which is no answer
        marks = table.numbers(name, allow_missing=not is_level) > 0
    else:
        marks = table.flags(name)
    marks = marks.fill_null(False)
    return ~marks if columns_called([name], _OUT_OF_STOCK) else marks


def _has_statuses(column: pl.Series) -> bool:
    return is_text(column) and bool(_status_words(column.unique()).is_in([*_IN_STOCK, *_OUT_OF_STOCK]).any())


def _status_words(column: pl.Series) -> pl.Series:
    return trimmed(column).str.to_lowercase().str.replace_all(r"[\s_\-]", "")


# Groups


def read_groups(model: Model, groups: TableInput, options: TableOptions) -> pl.DataFrame:
    """Read the columns group, type and weight, with a row for each member of each group."""
    expect = usual_names("type", "group", "store", "weight")
    table = read_table(groups, options.for_side_tables(), expect=expect)
    named_groups = ["group"] if table.has("group") else sure_columns(table, "group")[:1]
    type_col = type_column(table, model.types.ids, taken=named_groups) or "type"
    group_col = _group_column(table, type_col)
    weight_col = _weight_column(table, taken=[type_col, group_col])
    members = pl.DataFrame(
        {
            "group": table.ids(group_col, allow_missing=False),
            "type": table.ids(type_col, among=model.types.ids, allow_missing=False),
        }
    )
    members = members.with_columns(weight=table.numbers(weight_col) if weight_col else 1.0)

    negative = members["weight"] < 0
    table.refuse(negative, f"'{weight_col}' is negative", "Give the type's share of the group's visits.")
    weightless = members.select(pl.col("weight").sum().over("group") == 0).to_series()
    table.refuse(weightless, "all the weights of this row's group are 0", "Give one of its types a weight.")
    refuse_conflicts(table, members, ["type", "group"], ["weight"])
    require_common(members["type"], table.name, model.types.ids, "the model", "type")
    warn_of_lookalikes(members["group"].unique().sort(), "group", table.name)
    return members.unique(maintain_order=True)


def _group_column(table: Table, type_col: str) -> str:
    """Find the column of groups. A store or a region is one, if no other column could be."""
    if table.has("group"):
        return "group"
    candidates = sure_columns(table, "group", [type_col]) or candidate_columns(
        table, "group", "store", taken=[type_col]
    )
    return report_column(candidates[0], "group", table) if len(candidates) == 1 else "group"


def _weight_column(table: Table, taken: list[str]) -> str | None:
    """Find the column of each type's share of its group's visits, if there is one."""
    others = [name for name in columns_called(table.frame.columns, sure_names("visits")) if name not in taken]
    name = find_column(table, "weight", taken=taken, flag="")
    if name is None and others and holds(table.frame[others[0]], "numbers"):
        warn_of_unused(table, others[0], "weight", flag="")
    return name


# Checks that the tables share


def refuse_conflicts(table: Table, rows: pl.DataFrame, key: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse a table in which two of its parsed `rows` agree on the key and differ in one of the columns."""
    if not rows.select(key).is_duplicated().any():
        return
    for column in columns:
        earlier = pl.col(column).drop_nulls().first().over(key)
        compared = rows.with_columns(earlier=earlier, differs=(pl.col(column) != earlier).fill_null(False))
        if not compared["differs"].any():
            continue
        row = compared.filter("differs").row(0, named=True)
        subject = " with ".join(f"{name} '{row[name]}'" for name in key if row[name] is not None)
        cause = f"{subject} is listed twice, with {column} {row['earlier']} and {row[column]}"
        table.refuse(compared["differs"], cause, "Keep one of the two.")


def require_common(ids: pl.Series, name: str, other_ids: pl.Series, other_name: str, noun: str) -> None:
    """Refuse two lists of ids that share none, as when they are spelled in different ways."""
    if not ids.is_in(other_ids.implode()).any():
        raise DataError(
            f"{name} and {other_name} have no {noun} in common: the first has {listed(ids[:1])}, "
            f"the second {listed(other_ids[:1])}. Spell the ids alike."
        )

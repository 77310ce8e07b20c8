"""The reverse of `stored`. Another program may have edited the table, so nothing is taken on trust."""

import json

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.model import table as model_table
from mmnl_cli.model.file import Contents
from mmnl_cli.model.history import formulas
from mmnl_cli.model.history.final_state import FinalState
from mmnl_cli.model.history.keys import pair_keys
from mmnl_cli.model.rows import Rows, positions
from mmnl_cli.model.shop.categories import ATTRACTION, Categories, Members
from mmnl_cli.model.shop.purchase_history import PurchaseHistory
from mmnl_cli.model.shop.stored import COLUMNS, DEVIATIONS
from mmnl_cli.model.table import from_column


class _Nonsense(Exception):
    """What is wrong with the table, as a clause."""


def read_shop(
    contents: Contents, types: Rows, items: Rows, name: str
) -> tuple[Categories | None, PurchaseHistory | None]:
    """A format 2 file's categories and history. Raises DataError, calling it `name`, for nonsense."""
    try:
        return _read(contents, types, items, name)
    except _Nonsense as error:
        fault = str(error)
    except pl.exceptions.PolarsError:
        fault = "a column holds the wrong kind of value"
    raise DataError(f"{name} is not a usable model: {fault}. Fit the model again.")


def _read(
    contents: Contents, types: Rows, items: Rows, name: str
) -> tuple[Categories | None, PurchaseHistory | None]:
    try:
        record = json.loads(contents.shop or "")
        has_categories = record["categories"]
        has_history = record["history"]
        last_time = -np.inf if record["last_time"] is None else float(record["last_time"])
    except (ValueError, TypeError, KeyError):
        raise _Nonsense("its metadata do not say whether it has categories and history") from None
    if missing := [column for column in COLUMNS if column not in contents.table.columns]:
        raise _Nonsense(f"it has no column {', '.join(missing)}")

    table = contents.table
    category_ids = table.filter(kind="category")["id"]
    if category_ids.is_empty() or category_ids.has_nulls() or category_ids.is_duplicated().any():
        raise _Nonsense("a category is missing or listed twice")
    members = contents.bulk["member"].select("category", "type", "category_factors", "purchases").collect()
    members = members.with_columns(
        category=_places(members["category"], category_ids, "a member"),
        type=_places(members["type"], types.ids, "a member"),
    )
    history_features = _history_features(table, name) if has_history else None
    categories = _categories(table, members, items, history_features) if has_categories else None
    if history_features is None:
        return categories, None
    state = _state(table, members, contents.bulk["pair"], types, items)
    ledger = contents.bulk["ledger"].select(
        pl.col("id").alias("kind"), "type", "item", "category", "time", "count"
    )
    return categories, PurchaseHistory(history_features, state, last_time, ledger)


def _history_features(table: pl.DataFrame, name: str) -> Rows:
    rows = model_table.rows_of_kind("history_feature", table, name)
    of_purchases = formulas.DENSE + formulas.PERSONAL
    for names in of_purchases, of_purchases + formulas.ROW_WIDE:
        if set(rows.ids) == set(names):
            return rows.take(rows.find(pl.Series(names)))
    raise _Nonsense("its history has other features than this version knows")


def _categories(
    table: pl.DataFrame, members: pl.DataFrame, items: Rows, history_features: Rows | None
) -> Categories:
    rows = table.filter(kind="category")
    ids = rows["id"]
    of_items = table.filter(kind="item")
    placed = of_items["category"].is_not_null().to_numpy()
    _places(of_items["category"].filter(placed | (items.detail("offered") != 0)), ids, "an item")

    features = {"feature": table.filter(kind="feature")}
    if history_features is not None:
        of_history = table.filter(kind="history_feature")
        features["history_feature"] = of_history[positions(history_features.ids, of_history["id"])]
    deviations = [
        _deviations(table.filter(kind=DEVIATIONS[kind]), ids, part["id"]) for kind, part in features.items()
    ]
    rank = int(of_items["category_factors"].list.len().fill_null(0)[0])
    members = members.drop_nulls("category_factors")
    member_categories = members["category"].to_numpy()
    member_types = members["type"].to_numpy()
    order = _order(member_categories, member_types, "a member")
    details = [name for name in ("observations", "purchases", *ATTRACTION) if name in rows.columns]
    return Categories(
        ids=ids,
        of_items=positions(of_items["category"], ids),
        item_factors=_factors(of_items, rank),
        feature_factors=_factors(pl.concat(features.values()), rank),
        deviations=np.hstack(deviations),
        members=Members(member_categories[order], member_types[order], _factors(members, rank)[order]),
        details={name: from_column(rows[name]) for name in details if rows[name].count()},
    )


def _deviations(rows: pl.DataFrame, category_ids: pl.Series, feature_ids: pl.Series) -> Floats:
    categories = _places(rows["category"], category_ids, "a deviation")
    features = _places(rows["id"], feature_ids, "a deviation")
    _order(categories, features, "a deviation")
    deviations = np.zeros((len(category_ids), len(feature_ids)))
    deviations[categories, features] = _numbers(rows["intercept"])
    return deviations


def _state(
    table: pl.DataFrame, members: pl.DataFrame, pair_rows: pl.LazyFrame, types: Rows, items: Rows
) -> FinalState:
    pairs = pair_rows.select("type", "item", *formulas.PERSONAL).collect()
    buyers = _places(pairs["type"], types.ids, "a pair")
    bought = _places(pairs["item"], items.ids, "a pair")
    order = _order(buyers, bought, "a pair")
    habits = members.select("type", "category", "purchases").drop_nulls()
    habits = habits[_order(habits["type"].to_numpy(), habits["category"].to_numpy(), "a member")]
    of_items = table.filter(kind="item")
    return FinalState(
        dense=np.array([_numbers(of_items[name]) for name in formulas.DENSE]),
        personal_types=buyers[order].astype(np.int32),
        personal_items=bought[order].astype(np.int32),
        personal=np.array([_numbers(pairs[name])[order] for name in formulas.PERSONAL]),
        visits=_counts(table.filter(kind="type")["past_visits"]),
        rates=_counts(table.filter(kind="category")["rate"]),
        habit_types=habits["type"].to_numpy().astype(np.int32),
        habit_categories=habits["category"].to_numpy().astype(np.int32),
        habit_purchases=_counts(habits["purchases"]),
    )


def _places(ids: pl.Series, among: pl.Series, owner: str) -> Integers:
    places = positions(ids, among)
    if len(unknown := ids.filter(places == len(among))):
        if unknown[0] is None:
            raise _Nonsense(f"{owner} has no {ids.name}")
        raise _Nonsense(f"{owner} has the {ids.name} '{unknown[0]}', which has no row")
    return places


def _order(first: Integers, second: Integers, owner: str) -> Integers:
    """The order that sorts these pairs of codes, which must be distinct."""
    keys = pair_keys(first, second)
    order = np.argsort(keys, kind="stable")
    if (np.diff(keys[order]) == 0).any():
        raise _Nonsense(f"{owner} is listed twice")
    return order


def _factors(rows: pl.DataFrame, rank: int) -> Floats:
    if rows["category_factors"].list.len().ne_missing(rank).any():
        raise _Nonsense("its rows differ in their number of category factors")
    return _numbers(rows["category_factors"]).reshape(len(rows), rank)


def _numbers(column: pl.Series) -> Floats:
    numbers = from_column(column)
    if not np.isfinite(numbers).all():
        raise _Nonsense(f"a number in {column.name} is missing or infinite")
    return numbers


def _counts(column: pl.Series) -> Floats:
    counts = _numbers(column)
    if (counts < 0).any():
        raise _Nonsense(f"a number in {column.name} is negative")
    return counts

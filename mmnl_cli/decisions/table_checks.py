"""What all tables beside a model are checked for: rows that conflict, stray numbers and unread columns."""

import logging
import re
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import PriceFeatures, PriceRange
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import bare_key, columns_called, holds, usual_names
from mmnl_cli.tables.scalar_cells import as_text, first, is_text
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

TAKINGS_SHARE = 0.85  # of the price, which discounts alone would leave; a revenue below it is a margin
STRAY_PRICE = 3.0  # times an item's highest logged price, or as far below its lowest
_STRAY_TOP = 30.0  # times the next largest number of a column
_FEWEST_COMPARED = 3  # rows
_OTHER_UNIT = 10.0  # revenue over price, in the median row
_MOST_KEPT = 1.5  # of the price as revenue and cost, unless the other rows have such revenues too
_LEAST_KEPT = 0.15
_CLOSE = 0.05  # a share of the price within which rows agree

_WRITTEN = (  # by recommend and reprice
    *("position", "probability", "expected_revenue", "expected_revenue_low", "expected_revenue_high", "gap"),
    *("unseen", "sales", "last_sold", "caution", "units", "money"),
    *("price_before", "at_limit", "binding_limit"),
)
_OF_DELIST = ("retained", "goes_to", "change", "order", "change_in_turn", "change_low", "change_high")
MONEY = re.compile(r"price|preis|pri[xj]|precio|cost|margin|revenue|discount|change|%", re.IGNORECASE)
_DESCRIPTIVE = re.compile(
    r"""(?x) ^ (column1|unnamed0|indexlevel0|index|row|grams|ml|g|kg|l|oz|zip|age|year|line)? $
    | ((?<!val)id|no|number|code|key|name|date|barcode|ean|upc|gtin|ean13|phone) $
    | size | weight | grams | volume | length | width | height | depth | pack | brand | colou?r | supplier
    | vendor | aisle | note | comment | description | created | updated | organic | vegan | rating | space
    """
)
_INSTRUCTIONS = (
    r"(?i)^\s*(drop|delist|remove|exclude|discontinue|inactive|archive|draft|out.of.stock|sold.out)"
)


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


# Columns


def unread_columns(table: Table, model: Model, taken: Collection[str | None]) -> list[str]:
    """Return the columns beyond those `taken` that may be meant to change a decision.

    Those have numbers, flags or words such as `delist`. Other text describes the row, as do ids, sizes and
    the model's attributes.
    """
    attributes = [name for effects in model.attribute_effects for name in effects.table.cells.columns]
    ids = columns_called(table.frame.columns, usual_names("item", "type", "store", "group", "category"))
    features = {name_key(feature.column) for feature in feature_columns(model)}
    known = {name_key(name) for name in (*attributes, *ids, *_WRITTEN)} - features
    known |= {name_key(name) for name in taken if name}
    if table.has("change_in_turn"):  # in any other table, `change` may be meant to change something
        known |= set(map(name_key, _OF_DELIST))
    return [
        column.name
        for column in table.frame
        if name_key(column.name) not in known
        and (MONEY.search(column.name) or not _DESCRIPTIVE.search(bare_key(column.name)))
        and _could_instruct(column)
    ]


def _could_instruct(column: pl.Series) -> bool:
    if holds(column, "numbers"):
        return not as_text(column).str.contains(r"^0([.,]0*)?$").all()  # as an unfitted promotion is written
    return holds(column, "flags") or (is_text(column) and as_text(column).str.contains(_INSTRUCTIONS).any())


def warn_of_unread(table: Table, model: Model, taken: Collection[str | None], fix: str) -> None:
    """Name the `unread_columns`. `fix` says what to call one that matters."""
    if names := unread_columns(table, model, taken):
        verb = "is" if len(names) == 1 else "are"
        logger.warning("%s: %s %s not used. %s If not, remove it.", table.name, listed(names, 10), verb, fix)


# Numbers


def known_prices(model: Model, items: pl.Series) -> PriceRange:
    """Return the range of each item's logged prices, or where that is not known, the range of all items'."""
    logged = PriceFeatures.of(model, "").logged_range(model)
    rows = model.items.find(items) if "lowest" in model.items.details else np.full(len(items), -1)
    return PriceRange(
        np.nan_to_num(logged.lowest[rows], nan=np.fmin.reduce(logged.lowest)),
        np.nan_to_num(logged.highest[rows], nan=np.fmax.reduce(logged.highest)),
    )


def warn_of_stray_prices(table: Table, model: Model, items: pl.Series, column: str) -> bool:
    """Warn of prices that are several times the logged ones, or a fraction. Returns whether any is."""
    prices = table.numbers(column, allow_missing=True).to_numpy()
    known = known_prices(model, items)
    stray = pl.Series(known.beyond(prices, STRAY_PRICE))
    if not stray.any():
        return False
    row = first(stray)
    fix = "Check the decimal point."
    if stray.sum() > max(len(prices) / 2, 1):
        fix = "Give prices in the unit and currency of the log."
    cause = f"'{column}' of '{items[row]}' is {known.example(prices, row)}, so the forecast is a guess"
    _warn(table, stray, cause, fix)
    return True


def warn_of_stray_revenues(
    table: Table, items: pl.Series, revenue_col: str, price_cols: Sequence[str], cost_cols: Sequence[str]
) -> None:
    """Warn of a revenue that is out of line with its price and cost, by the standard of the other rows."""
    revenues = table.numbers(revenue_col).to_numpy()
    if not price_cols:
        warn_of_stray_top(table, items, revenue_col)
        return
    prices, costs = _amounts(table, price_cols), _amounts(table, cost_cols)
    prices = np.where(prices > 0, prices, np.nan)
    kept = revenues / prices
    if np.isnan(kept).all():
        return
    are_margins = abs(_median(kept + costs / prices) - 1) < min(abs(_median(kept) - 1), 1 - TAKINGS_SHARE)
    if are_margins:
        kept += costs / prices
    usual = _median(kept)
    spread = 0 if are_margins or usual > _OTHER_UNIT else np.nanquantile(kept, 0.75, method="lower")
    stray = np.abs(kept) > max(_MOST_KEPT, STRAY_PRICE * spread)
    if are_margins or abs(usual - 1) < 1 - TAKINGS_SHARE:
        stray |= kept < _LEAST_KEPT
    if are_margins and np.count_nonzero(np.abs(kept - usual) > _CLOSE) == 1:
        stray |= (revenues < _LEAST_KEPT * (prices - costs)) & (np.abs(kept - usual) > _CLOSE)
    if stray.any():
        row = first(pl.Series(stray))
        cost = f" and its '{cost_cols[0]}' {costs[row]:g}" if are_margins else ""
        cause = f"'{revenue_col}' of '{items[row]}' is {revenues[row]:g}, where its '{price_cols[0]}' is "
        fix = "Check them: a revenue is what one unit earns, in the same money as its price."
        _warn(table, pl.Series(stray), f"{cause}{prices[row]:g}{cost}", fix)


def warn_of_stray_top(table: Table, ids: pl.Series, column: str) -> None:
    """Warn if one number dwarfs all the others in its column."""
    sizes = table.numbers(column).abs()
    second = sizes.top_k(2).sort()[0]
    stray = sizes > _STRAY_TOP * second
    if len(sizes) >= _FEWEST_COMPARED and second and stray.any():
        row = first(stray)
        cause = f"'{column}' of '{ids[row]}' is {sizes[row]:g}, where no other is above {second:g}"
        _warn(table, stray, cause, "Check the decimal point.")


def _amounts(table: Table, columns: Sequence[str]) -> Floats:
    """Return the first of the columns, which only serves to check another, with NaN for any bad cell."""
    return table.as_numbers(table.column(columns[0])).to_numpy() if columns else np.full(len(table), np.nan)


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _warn(table: Table, stray: pl.Series, cause: str, fix: str) -> None:
    others = f" ({stray.sum():,} such rows in all)" if stray.sum() > 1 else ""
    logger.warning("%s: %s%s. %s", table.place(first(stray)), cause, others, fix)

"""Reading till lines, and deciding which of them are purchases of the items under study."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare.export import (
    ExportOptions,
    matching,
    optional_column,
    read_export,
    read_types,
    required_column,
    screen,
)
from mmnl_cli.logs.review.overlap import repeated_rows
from mmnl_cli.tables.cells.ids import natural_order, warn_of_lookalikes
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

ONE_STORE = ""


@dataclass(frozen=True, kw_only=True)
class TransactionOptions(ExportOptions):
    """The columns of till lines, and how to tell what was on offer."""

    item_col: str = "item"
    store_col: str | None = None
    basket_col: str | None = None
    category_col: str | None = None
    quantity_col: str | None = None
    amount_col: str | None = None  # paid for the whole line
    price_col: str | None = None  # of one unit
    categories: Sequence[str] = ()
    top: int | None = None
    period: Literal["day", "week", "month"] | None = None  # a week, unless times are plain numbers
    window: int | None = None  # days on either side
    availability: Source | None = None
    pool_stores: bool = False
    drop_own_sales: bool = False
    no_purchase: bool = False


@dataclass(frozen=True)
class Till:
    """The lines that are sales, of any item.

    `lines` has: row (of the table), type (null if anonymous), store and item (codes; the item is null if it
    is not under study), branch (the store, where stores are pooled), basket, category, time, day and period
    (numbers), quantity and amount (null if unknown).
    """

    table: Table
    lines: pl.DataFrame
    stores: pl.Series  # code -> id
    items: pl.Series  # code -> id
    priced: bool
    dated: bool  # as opposed to times that are plain numbers

    @property
    def by_store(self) -> bool:
        """Whether the lines tell stores apart."""
        return self.stores.to_list() != [ONE_STORE]


def read_till(sources: Source | Iterable[Source], options: TransactionOptions) -> Till:
    """Read the lines, and leave out those that were read twice, are bad or are returns."""
    table, lines = _read_lines(sources, options)
    bad = repeated_rows(table, lines.drop("row"), ["type", "time", "store", "branch"], options.keep)
    for role in ("item", "time", "store", "quantity"):
        bad |= screen(table, lines[role].is_null() & ~bad, f"the {role} is empty", options)
    returned = ((lines["quantity"] <= 0) | (lines["amount"] < 0).fill_null(False)) & ~bad
    if count := int((returned & lines["studied"]).sum()):
        logger.info("Left out %s: returns, and lines with a quantity of 0.", counted(count, "line"))
    sold = ~bad & ~returned

    items = _items_under_study(lines["item"].filter(sold & lines["studied"]), options.top, table.name)
    warn_of_lookalikes(items, "item", table.name)
    stores, dated = natural_order(lines["store"]), lines["time"].dtype.is_temporal()
    lines = lines.with_columns(
        item=pl.when("studied").then(code(pl.col("item"), items)),
        store=code(pl.col("store"), stores),
        day=day_number(pl.col("time"), dated=dated),
    )
    lines = lines.drop("studied").filter(sold).with_columns(period=_period(options, table, dated=dated))
    return Till(table, lines, stores, items, priced=not lines["amount"].is_null().all(), dated=dated)


def _read_lines(
    sources: Source | Iterable[Source], options: TransactionOptions
) -> tuple[Table, pl.DataFrame]:
    """The lines under standard names, and the table without its cells, which take much memory."""
    roles = ("item", "store", "basket", "category", "quantity", "amount", "price")
    named = {role: getattr(options, f"{role}_col") for role in roles}
    table = read_export(sources, options, [*(name or role for role, name in named.items()), "date"])
    columns = {role: optional_column(table, name, role) for role, name in named.items()}
    if options.price_col and not options.amount_col:
        columns["amount"] = None

    def numbers(role: str) -> pl.Series | None:
        return table.numbers(name, allow_missing=True) if (name := columns[role]) else None

    def ids(role: str, default: str | None = None) -> pl.Expr:
        return pl.lit(table.ids(name) if (name := columns[role]) else default, pl.String)

    quantity, amount = numbers("quantity"), numbers("amount")
    if amount is None and (price := numbers("price")) is not None:
        amount = price if quantity is None else price * quantity.abs()
    time_col = required_column(table, options.time_col or _usual_time(table), "time")
    lines = pl.select(
        row=pl.int_range(len(table), dtype=pl.UInt32),
        type=read_types(table, options),
        item=ids("item"),
        time=table.times(time_col, local=True),
        store=pl.lit(ONE_STORE) if options.pool_stores else ids("store", ONE_STORE),
        branch=ids("store") if options.pool_stores else pl.lit(False),
        basket=ids("basket"),
        category=ids("category").cast(pl.Categorical),
        quantity=pl.lit(1.0 if quantity is None else quantity),
        amount=pl.lit(amount, pl.Float64),
        studied=pl.lit(_in_categories(table, columns["category"], options)),
    )
    return table.with_frame(lines.select("row")), lines


def code(ids: pl.Expr, known: pl.Series) -> pl.Expr:
    """Each id's position among the known ones; null for any other."""
    return ids.cast(pl.Enum(known), strict=False).to_physical().cast(pl.UInt32)


def day_number(time: pl.Expr, *, dated: bool) -> pl.Expr:
    """Days since 1970. Where times are plain numbers, each whole number stands for a day."""
    return (time.dt.date().to_physical() if dated else time.floor()).cast(pl.Int64, strict=False)


def _usual_time(table: Table) -> str:
    """Many tills write a date, and in another column only the time of day."""
    has_time = table.has("time") and looks_like_times(table.column("time"))
    return "date" if table.has("date") and not has_time else "time"


def _in_categories(table: Table, column: str | None, options: TransactionOptions) -> pl.Series | bool:
    if not options.categories:
        return True
    return matching(
        table, required_column(table, column or "category", "category"), options.categories, "--category"
    )


def _items_under_study(sold: pl.Series, top: int | None, name: str) -> pl.Series:
    if sold.is_empty():
        raise DataError(
            f"{name} has no sales, once returns are left out. Check --quantity-col and --amount-col."
        )
    if top is None:
        return natural_order(sold)
    best = sold.alias("item").value_counts().sort("count", "item", descending=[True, False]).head(top)
    logger.info(
        "The top %s make up %.0f%% of sales.",
        counted(len(best), "item"),
        100 * best["count"].sum() / len(sold),
    )
    return natural_order(best["item"])


def _period(options: TransactionOptions, table: Table, *, dated: bool) -> pl.Expr:
    if options.period and not dated:
        raise UsageError(
            f"{table.name}: the times are plain numbers, not dates, so each is a period of its own. "
            "Drop --period; --window N joins the N numbers on either side."
        )
    if not dated or options.period == "day" or options.window is not None:
        return pl.col("day")
    if options.period == "month":
        return (pl.col("time").dt.year() * 12 + pl.col("time").dt.month()).cast(pl.Int64)
    return (pl.col("day") + 3) // 7  # weeks start on Monday, and day 0 was a Thursday

"""Reading till lines, and deciding which of them are purchases of the items under study."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare.input_table import (
    ExportOptions,
    matching,
    optional_column,
    read_export,
    read_types,
    required_column,
    screen_rows,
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

    The columns of `lines` are:

    - `row`: the line's row in the table.
    - `type`: null if the customer is anonymous.
    - `store`, `item`: codes. The item is null if it is not under study.
    - `branch`: where stores are pooled, the real one, which still tells baskets apart.
    - `basket`, `category`: null if unknown.
    - `time`, and the numbers of its `day` and `period`.
    - `quantity`, and the `amount` paid for it, which is null if unknown.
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
        bad |= screen_rows(table, lines[role].is_null() & ~bad, f"the {role} is empty", options)
    refunded = (lines["amount"] < 0).fill_null(False)
    returned = ((lines["quantity"] <= 0) | refunded) & ~bad
    if count := int((returned & lines["studied"]).sum()):
        logger.info("Left out %s: returns, and lines with a quantity of 0.", counted(count, "line"))
    sold = ~bad & ~returned

    items = _items_under_study(lines["item"].filter(sold & lines["studied"]), options.top, table.name)
    warn_of_lookalikes(items, "item", table.name)
    stores = natural_order(lines["store"])
    dated = lines["time"].dtype.is_temporal()
    lines = lines.with_columns(
        item=pl.when("studied").then(to_codes(pl.col("item"), items)),
        store=to_codes(pl.col("store"), stores),
        day=day_number(pl.col("time"), dated=dated),
    )
    lines = lines.drop("studied").filter(sold).with_columns(period=_period(options, table, dated=dated))
    return Till(table, lines, stores, items, priced=not lines["amount"].is_null().all(), dated=dated)


def _read_lines(
    sources: Source | Iterable[Source], options: TransactionOptions
) -> tuple[Table, pl.DataFrame]:
    """Return the table without its cells, which take much memory, and the lines under standard names."""
    named = {
        "item": options.item_col,
        "store": options.store_col,
        "basket": options.basket_col,
        "category": options.category_col,
        "quantity": options.quantity_col,
        "amount": options.amount_col,
        "price": options.price_col,
    }
    expected = [name or role for role, name in named.items()]
    table = read_export(sources, options, [*expected, "date"])
    columns = {role: optional_column(table, name, role) for role, name in named.items()}
    if options.price_col and not options.amount_col:
        columns["amount"] = None  # a column that the user named comes before one that we found

    def numbers(role: str) -> pl.Series | None:
        name = columns[role]
        return table.numbers(name, allow_missing=True) if name else None

    def ids(role: str, default: str | None = None) -> pl.Expr:
        name = columns[role]
        return pl.lit(table.ids(name) if name else default, pl.String)

    quantity = numbers("quantity")
    amount = numbers("amount")
    price = numbers("price") if amount is None else None
    if price is not None:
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


def to_codes(ids: pl.Expr, known: pl.Series) -> pl.Expr:
    """Return each id's position among the known ones, or null for any other."""
    return ids.cast(pl.Enum(known), strict=False).to_physical().cast(pl.UInt32)


def day_number(time: pl.Expr, *, dated: bool) -> pl.Expr:
    """Return days since 1970. Where times are plain numbers, each whole number stands for a day."""
    day = time.dt.date().to_physical() if dated else time.floor()
    return day.cast(pl.Int64, strict=False)


def _usual_time(table: Table) -> str:
    """Pick the column of times. Many tills write a date, and under `time` only the time of day."""
    has_time = table.has("time") and looks_like_times(table.column("time"))
    return "date" if table.has("date") and not has_time else "time"


def _in_categories(table: Table, column: str | None, options: TransactionOptions) -> pl.Series | bool:
    if not options.categories:
        return True
    column = required_column(table, column or "category", "category")
    return matching(table, column, options.categories, "--category")


def _items_under_study(sold: pl.Series, top: int | None, name: str) -> pl.Series:
    """Return the distinct ids among the items of the lines `sold`, or the `top` best sellers."""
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
    """Return the number of each line's period. A window is made of days."""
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

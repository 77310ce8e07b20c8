"""Deciding which till lines are purchases of the items under study."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.preparation.input_table import screen_rows
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.reading.cells import ONE_STORE, Cells, read_cells, to_codes
from mmnl_cli.preparation.till.reading.selection import excluded_items, latest_categories, one_category_each
from mmnl_cli.preparation.till.reading.voids import TOTAL, basket_totals, closing_totals, reversed_rows
from mmnl_cli.preparation.till.sales_report import is_sales_report, warn_of_sales_report
from mmnl_cli.tables.cells.scalars import natural_order, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Till:
    """What is known of an export beside its lines."""

    table: Table  # with no cells, to name rows by
    types: pl.Series  # code -> id
    stores: pl.Series
    items: pl.Series
    categories: pl.Series
    item_categories: pl.Series  # for each item, the id of the one in which it last sold, or null
    item_names: pl.Series | None
    priced: bool
    dated: bool  # as opposed to times that are plain numbers
    is_report: bool  # of each period's sales, by its looks
    period: pl.Expr  # the number of a line's period

    @property
    def by_store(self) -> bool:
        """Whether the lines tell stores apart."""
        return self.stores.to_list() != [ONE_STORE]


def read_till(
    sources: TableInput | Iterable[TableInput], options: TransactionOptions
) -> tuple[Till, pl.DataFrame]:
    """Read the lines. Their columns are:

    - `row`: the line's row in the table.
    - `type`, `basket`, `category`: codes, null if unknown.
    - `store`, `item`: codes. The item is null if it is not under study.
    - `branch`: the real store, which tells baskets apart even where stores are pooled.
    - `time`, and the number of its `day`. The day and the item are null if the line is no sale.
    - `quantity`, and the `amount` paid for it, which is null if unknown.
    - `cost`, if costs were asked for: that of the whole line.
    """
    cells = read_cells(sources, options)
    is_report = is_sales_report(cells)
    if is_report:
        warn_of_sales_report(cells)
    report_progress("Looking for voids and returns")
    table, ids = cells.table, cells.ids
    excluded = excluded_items(ids.items, options.exclude, table.name).gather(cells.lines["item"])
    sold = _sales(cells, excluded.fill_null(False), options)
    lines = cells.lines.drop("void").with_columns(studied=pl.col("studied") & sold & ~excluded)
    del cells
    if count := int((sold & excluded).sum()):
        logger.info("Left out %s of excluded items; they still show a visit.", counted(count, "line"))
    _check_any_sales(lines["studied"], options, table.name)
    sales = lines.select("time", "item", "category", day=pl.when("studied").then("day"))
    if options.by_category:
        item_categories = one_category_each(sales, ids.items, ids.categories, options, table.name)
        lines = lines.with_columns(pl.col("studied") & item_categories.is_not_null().gather(lines["item"]))
    else:
        item_categories = latest_categories(sales, len(ids.items), ids.categories)
    del sales
    items = _items_under_study(lines["item"].filter(lines["studied"]), ids.items, item_categories, options)
    old_codes = pl.select(to_codes(pl.lit(items), ids.items)).to_series()
    warn_of_lookalikes(items, "item", table.name)
    new_codes = pl.select(to_codes(pl.lit(ids.items), items)).to_series()
    # To take the other lines out would copy them all, so they only lose their item and day.
    item = pl.when("studied").then(new_codes.gather(lines["item"]))
    lines = lines.with_columns(item=item, day=pl.when(sold).then("day")).drop("studied")
    store = pl.lit(0, pl.UInt32) if options.pool_stores else pl.col("store")
    lines = lines.with_columns(branch="store", store=store)
    dated = lines["time"].dtype.is_temporal()
    till = Till(
        table=table,
        types=ids.types,
        stores=pl.Series([ONE_STORE]) if options.pool_stores else ids.stores,
        items=items,
        categories=ids.categories,
        item_categories=item_categories.gather(old_codes),
        item_names=None if ids.item_names is None else ids.item_names.gather(old_codes),
        priced=(lines["amount"].is_not_null() & sold).any(),
        dated=dated,
        is_report=is_report,
        period=_period(options, table, dated=dated).cast(pl.Int64),
    )
    return till, lines


def _sales(cells: Cells, excluded: pl.Series, options: TransactionOptions) -> pl.Series:
    """Mark the lines that are not read twice, totals, bad, void, taken back or returns."""
    table, lines = cells.table, cells.lines
    out = repeated_rows(table, lines.drop("row"), ["type", "time", "store"], options.keep)
    labels = cells.ids.items.str.contains(TOTAL).arg_true()
    totals = (closing_totals(lines, table.files) | basket_totals(lines, labels)) & ~out
    if totals.any():
        logger.info("Left out %s of totals.", counted(int(totals.sum()), "line"))
    out |= totals
    needed = ["item", "time", "quantity"] if options.pool_stores else ["item", "time", "store", "quantity"]
    for role in needed:
        gaps = lines[role].is_null() & ~out & ~lines["void"]
        if role == "quantity":
            gaps &= ~excluded  # postage often has none
        out |= screen_rows(table, gaps, f"the {role} is empty", options)

    # A void line may be the reversal of a sale that has no mark, so reversals are looked for among all.
    taken_back = reversed_rows(
        lines.with_columns(pl.when(~out).then("quantity"), pl.when(~out).then("amount"))
    )
    cancelled = pl.repeat(False, len(lines), eager=True).scatter(taken_back.sort(), True)
    returned = ((lines["quantity"] <= 0) | (lines["amount"] < 0)).fill_null(False)
    causes = {
        "returns, and lines with a quantity of 0": returned,
        "sales that were taken back in the same basket": cancelled,
        f"void, according to {listed(cells.columns.statuses or ['status'])}": lines["void"],
    }
    for cause, marks in causes.items():
        if count := int((marks & ~out & lines["studied"]).sum()):
            logger.info("Left out %s: %s.", counted(count, "line"), cause)
        out |= marks
    return ~out


def _check_any_sales(sales: pl.Series, options: TransactionOptions, name: str) -> None:
    if sales.any():
        return
    if options.exclude:
        raise DataError(
            f"{name} has no sales, once returns and excluded items are left out. Check --exclude."
        )
    raise DataError(f"{name} has no sales, once returns are left out. Check --quantity-col and --amount-col.")


def _items_under_study(
    sold: pl.Series, ids: pl.Series, categories: pl.Series, options: TransactionOptions
) -> pl.Series:
    """The ids of the items whose codes are `sold`, or of the `top` best sellers of each choice."""
    counts = np.bincount(sold.to_numpy(), minlength=len(ids))
    best = pl.DataFrame({"item": ids, "category": categories, "count": counts}).filter(pl.col("count") > 0)
    if options.top is not None:
        best = best.sort("count", "item", descending=[True, False])
        best = (best.group_by("category") if options.by_category else best).head(options.top)
        share = best["count"].sum() / len(sold)
        logger.info("The top %s make up %.0f%% of sales.", counted(len(best), "item"), 100 * share)
    return natural_order(best["item"])


def _period(options: TransactionOptions, table: Table, *, dated: bool) -> pl.Expr:
    """The number of each line's period. A window is made of days."""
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

"""Deciding which till lines are sales of the items under study, and summing those up as purchases."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.preparation.catalogue import ONE_STORE, item_category_pairs, latest_categories, to_codes
from mmnl_cli.preparation.outliers import OUTLIER_RATIO, Outliers
from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.periods import week_numbers
from mmnl_cli.preparation.till.shelf_prices import UNIT_PRICE
from mmnl_cli.preparation.till.till_lines import Till, read_lines
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.scalar_cells import first, is_among, natural_order, nearest_id, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.totals import is_total_label

logger = logging.getLogger(__name__)

_BASKET = ["store", "branch", "day", "type", "basket"]  # tills number their receipts afresh each day
# With no basket id, a visit is one type's lines at one time.
_VISIT_TIME = pl.when(pl.col("basket").is_null()).then("time").alias("visit_time")
_SAME_SALE = ["store", "day", "type", "basket", "visit_time", "item"]
_SHELF_ITEM = ["store", "item", "moment"]
_ABSURD = 100  # times a large purchase
_LARGE_OF_ITEM = 0.9  # the quantile of an item's quantities that is a large purchase of it
_LARGE_OF_SHOP = 0.99  # and that of all quantities, for an item with a single line
_MIN_ITEM_LINES = 10  # that show an item's usual range
_MANY_FREE = 0.1  # of the lines; with more, a 0 may stand for an amount that is unknown


def read_sales(sources: list[TableInput], options: TransactionOptions) -> tuple[Till, pl.DataFrame]:
    """Read the export, and narrow it to the sales of the items under study.

    The lines are as `read_lines` gives them, less its two marks. To take lines out would copy all the others,
    so one that is no sale only loses its `day`, and one that is not under study its `item`. `branch` is the
    real store, which tells baskets apart even where stores are pooled.
    """
    till, lines = read_lines(sources, options)
    report_progress("Looking for voids and returns")
    excluded = _excluded_items(till).gather(lines["item"]).fill_null(False)
    sold = _sales(lines, excluded, till)
    if count := int((sold & excluded).sum()):
        logger.info("Left out %s of excluded items; they still show a visit.", counted(count, "line"))
    studied = lines["studied"] & sold & ~excluded
    if not studied.any():
        raise _no_sales_error(till)
    sold, studied = _without_outliers(lines, sold, studied, till)

    pairs = item_category_pairs(lines.lazy().filter(studied))
    item_categories = latest_categories(pairs, till.categories, len(till.items))
    if options.by_category:
        item_categories = _competing_categories(item_categories, pairs, till)
        studied &= item_categories.is_not_null().gather(lines["item"])
    items = _items_under_study(lines["item"].filter(studied), item_categories, till)
    warn_of_lookalikes(items, "item", till.name)
    lines = lines.drop("studied", "void").with_columns(
        item=pl.when(studied).then(to_codes(till.items, items).gather(lines["item"])),
        day=pl.when(sold).then("day"),
        branch="store",
        store=pl.lit(0, pl.UInt32) if options.pool_stores else "store",
    )
    old_codes = to_codes(items, till.items)
    till = replace(
        till,
        stores=pl.Series([ONE_STORE]) if options.pool_stores else till.stores,
        items=items,
        item_categories=item_categories.gather(old_codes),
        item_names=None if till.item_names is None else till.item_names.gather(old_codes),
        priced=((lines["amount"] > 0) & sold).any(),
        max_offers=options.offer_limit(int(studied.sum())),
    )
    return till, lines


def _no_sales_error(till: Till) -> DataError:
    what, flags = "returns", "--quantity-col and --amount-col"
    if till.options.exclude:
        what, flags = "returns and excluded items", "--exclude"
    elif till.statuses:
        what, flags = f"returns and the lines marked in {listed(till.statuses)}", "--status-col ''"
    return DataError(f"{till.name} has no sales, once {what} are left out. Check {flags}.")


# Lines that are no sales


def _sales(lines: pl.DataFrame, excluded: pl.Series, till: Till) -> pl.Series:
    """Mark the lines that are not read twice, totals, bad, void, taken back or returns."""
    out = repeated_rows(till.rows, lines.drop("row"), ["type", "time", "store"], till.options.keep)
    totals = (_closing_totals(lines, till.rows.files) | _basket_totals(lines, till.items)) & ~out
    if totals.any():
        logger.info("Left out %s of totals.", counted(totals.sum(), "line"))
    out |= totals
    with RowScreen(till.options) as screen:
        out |= screen.check_cells(till.rows, till.unreadable)
        for role in ("item", "time", "quantity"):
            gaps = lines[role].is_null() & ~out & ~lines["void"]
            if role == "quantity":
                gaps &= ~excluded  # postage often has none
            out |= screen.check(till.rows, gaps, f"the {role} is empty")

    # A void line may be the reversal of a sale that has no mark, so reversals are looked for among all.
    taken_back = _reversed_rows(lines.with_columns(pl.when(~out).then(pl.col("quantity", "amount"))))
    cancelled = pl.repeat(False, len(lines), eager=True).scatter(taken_back.sort(), True)
    returned = ((lines["quantity"] <= 0) | (lines["amount"] < 0)).fill_null(False)
    causes = {
        "returns, and lines with a quantity of 0": returned,
        "sales that were taken back in the same basket": cancelled,
        f"no sales, according to {listed(till.statuses or ['status'])}": lines["void"],
    }
    for cause, marks in causes.items():
        if count := int((marks & ~out & lines["studied"]).sum()):
            logger.info("Left out %s: %s.", counted(count, "line"), cause)
        out |= marks
    return ~out


def _reversed_rows(lines: pl.DataFrame) -> pl.Series:
    """Return the `row` of each sale that another line of its basket takes back.

    A reversal cancels one sale of the same units and money. Any others cancel an item's sales together, if
    they take back all of its units. With no basket id, a basket is one type's lines at one time of day: a
    date alone does not tell a void from a return.
    """
    quantity, amount = pl.col("quantity"), pl.col("amount")
    is_reversal = (quantity < 0) | (amount < 0).fill_null(False)
    is_dated = lines["time"].dtype.is_temporal()
    has_time_of_day = pl.col("time") != pl.col("time").dt.truncate("1d") if is_dated else pl.lit(False)
    rows = [lines["row"].clear()]
    if not lines.select(is_reversal.any()).item():
        return rows[0]
    for part in in_parts(lines, "day"):
        part = part.filter(pl.col("basket").is_not_null() | has_time_of_day)
        part = part.with_columns(_VISIT_TIME, is_reversal=is_reversal)
        part = part.join(part.filter("is_reversal"), on=_SAME_SALE, how="semi", nulls_equal=True)
        twins = [
            *map(pl.col, _SAME_SALE),
            quantity.abs().alias("units"),
            amount.abs().round(6).alias("money"),
        ]
        reversals = pl.col("is_reversal").sum().over(twins)
        pairs = pl.min_horizontal(reversals, pl.len().over(twins) - reversals)
        is_paired = pl.int_range(pl.len()).over(*twins, "is_reversal") < pairs
        part = part.sort("time", "row").with_columns(is_paired=is_paired)
        counts = ~pl.col("is_paired") & (~pl.col("is_reversal") | (quantity < 0))  # a coupon takes no units
        nothing_left = quantity.filter(counts).sum().over(_SAME_SALE) <= 1e-9
        is_sale = ~pl.col("is_reversal") & (quantity > 0)
        rows.append(part.filter(is_sale & (pl.col("is_paired") | nothing_left))["row"])
    return pl.concat(rows)


def _closing_totals(lines: pl.DataFrame, files: pl.Series) -> pl.Series:
    """Mark the last line of a file if it says nothing of what was sold or when."""
    is_last = (files != files.shift(-1)).fill_null(True)
    is_bare = lines["item"].is_null() & lines["time"].is_null() & lines["basket"].is_null()
    return is_last & is_bare


def _basket_totals(lines: pl.DataFrame, items: pl.Series) -> pl.Series:
    """Mark the lines whose item is a word such as Total, if they add up the lines above.

    A product may be called Total too, so most such lines must have the sum of their basket or of all lines.
    """
    labelled = is_total_label(items).gather(lines["item"]).fill_null(False)
    if not labelled.any():
        return labelled
    summed = "quantity" if lines["amount"].is_null().all() else "amount"
    others = pl.col(summed).filter(~pl.col("labelled")).sum()
    figures = lines.select("basket", "day", "store", summed, labelled=labelled)
    sums = [others, others.over("basket", "day", "store"), others.over("day", "store")]
    adds_up = pl.any_horizontal((pl.col(summed) - total).abs() < 0.005 for total in sums)
    is_total = (adds_up | pl.col("day").is_null() | pl.col(summed).is_null()).filter("labelled")
    return labelled & figures.select(is_total.mean() > 0.5).item()


# Lines that show a visit, but no choice at a price


def _without_outliers(
    lines: pl.DataFrame, sold: pl.Series, studied: pl.Series, till: Till
) -> tuple[pl.Series, pl.Series]:
    """Unmark outliers and free lines. One with a wrong time or store is not even `sold`, and so no visit."""
    outliers = Outliers(till.rows, till.options)
    visits = lines.select("time", day=pl.when(sold).then("day"), visit=pl.coalesce("basket", "row"))
    sold &= ~outliers.of_times(visits)
    sold &= ~outliers.of_spelling("store", lines["store"], till.stores)
    del visits
    studied &= sold & ~_free_lines(lines, studied, till)
    studied &= ~outliers.of_spelling("item", lines["item"], till.items)
    studied &= ~outliers.of_prices(lines.select(pl.when(studied).then(UNIT_PRICE)).to_series())
    if "outliers" not in till.options.keep:
        studied &= ~_absurd_quantities(lines, studied, till)
    return sold, studied


def _free_lines(lines: pl.DataFrame, studied: pl.Series, till: Till) -> pl.Series:
    """Mark the gifts and samples among the `studied` lines. Where nothing is paid for, there are none."""
    amounts = lines["amount"]
    free = studied & (amounts == 0).fill_null(False) & (amounts.filter(studied) > 0).any()
    count = int(free.sum())
    if count > _MANY_FREE * int(studied.sum()):
        logger.warning(
            "%s: left out %s that cost nothing, such as %s. If those were sales, fill in or empty their "
            "amounts.",
            *[till.name, counted(count, "line"), till.rows.place(first(free))],
        )
    elif count:
        logger.info("Left out %s that cost nothing; they still show a visit.", counted(count, "line"))
    return free


def _absurd_quantities(lines: pl.DataFrame, studied: pl.Series, till: Till) -> pl.Series:
    """Mark the `studied` lines with far more units than any usual one, as when a barcode is typed there.

    A smaller slip counts if no other line comes near it, and it adds over a tenth to its item's units.
    """
    quantity = pl.col("quantity")
    sales = lines.select("row", "quantity", item=pl.when(studied).then("item"))
    of_shop = sales["quantity"].filter(studied).quantile(_LARGE_OF_SHOP, "lower")
    large = pl.when(pl.len() > 1).then(quantity.quantile(_LARGE_OF_ITEM, "lower")).otherwise(of_shop)
    lone = pl.max_horizontal(OUTLIER_RATIO * quantity.top_k(2).min(), (quantity.sum() - quantity.max()) / 10)
    most = pl.min_horizontal(
        _ABSURD * large.clip(lower_bound=1), pl.when(pl.len() >= _MIN_ITEM_LINES).then(lone)
    )
    rows = pl.concat(
        items.filter(quantity > most.over("item"))["row"] for items in in_parts(sales, "item")
    ).sort()
    if len(rows):
        logger.info(
            "Left out %s with an absurd quantity. The first is %s, with %.15g.",
            *[counted(len(rows), "line"), till.rows.place(rows[0]), lines["quantity"][rows[0]]],
        )
    return pl.repeat(False, len(lines), eager=True).scatter(rows, True)


# The items under study


def _excluded_items(till: Till) -> pl.Series:
    """Mark the items that `--exclude` names. Raises DataError for one that the export lacks."""
    items = till.items
    marks = pl.repeat(False, len(items), eager=True)
    for item in till.options.exclude:
        matches = items == item if item in items else is_among(items, [item])
        if not matches.any() and till.item_names is not None:
            matches = is_among(till.item_names, [item]).fill_null(False)
        if not matches.any():
            raise DataError(
                f"{till.name} has no item '{item}'.{_nearest(item, items)} Correct --exclude, or drop it."
            )
        marks |= matches
    return marks


def _competing_categories(latest: pl.Series, pairs: pl.DataFrame, till: Till) -> pl.Series:
    """Return the category in which each item competes: its `latest`, or null if that was not asked for."""
    if till.options.categories:
        _check_categories_sell(latest.drop_nulls().unique().sort(), till)
        is_asked = is_among(till.categories, till.options.categories)
    else:
        _check_items_have_categories(pairs["item"].unique().sort(), latest, till)
        is_asked = till.categories.is_not_null()
    pairs = pairs.drop_nulls()
    moved = pairs.filter(pl.col("item").is_duplicated() & is_asked.gather(pairs["category"]))["item"].unique()
    if len(moved):
        logger.warning(
            "%s has %s in more than one category: %s. Each competes in the one in which it last sold. "
            "If that is wrong, correct the export.",
            *[till.name, counted(len(moved), "item"), listed(till.items.gather(moved.sort()))],
        )
    asked = till.categories.filter(is_asked)
    warn_of_lookalikes(asked.filter(asked.is_in(latest.implode())), "category", till.name)
    return latest.set(~latest.is_in(asked.implode()).fill_null(False), None)


def _check_categories_sell(selling: pl.Series, till: Till) -> None:
    """Warn of the categories that were asked for and have no sales, or raise DataError if none has any."""
    asked = dict.fromkeys(till.options.categories)
    idle = [category for category in asked if not is_among(selling, [category]).any()]
    if not idle:
        return
    message = f"{till.name} has no sales in {listed(idle)}.{_nearest(idle[0], selling)} Correct --category."
    if len(idle) == len(asked):
        raise DataError(message)
    logger.warning("%s The log has the other categories.", message)


def _check_items_have_categories(sold: pl.Series, categories: pl.Series, till: Till) -> None:
    """Warn of the items `sold` that have no category on any line, or raise DataError if none has one."""
    without = sold.filter(categories.gather(sold).is_null())
    if without.is_empty():
        return
    if len(without) == len(sold):
        raise DataError(f"{till.name}: no sale has a category. Name another column with --category-col.")
    logger.warning(
        "%s has no category for %s: %s. Give each a category to have it in the log, or --exclude it.",
        *[till.name, counted(len(without), "item"), listed(till.items.gather(without))],
    )


def _items_under_study(sold: pl.Series, categories: pl.Series, till: Till) -> pl.Series:
    """Return the ids of the items whose codes are `sold`, or of the `top` best sellers of each choice."""
    ids, options = till.items, till.options
    counts = np.bincount(sold.to_numpy(), minlength=len(ids))
    best = pl.DataFrame({"item": ids, "category": categories, "count": counts}).filter(pl.col("count") > 0)
    if options.top is not None:
        best = best.sort("count", "item", descending=[True, False])
        best = (best.group_by("category") if options.by_category else best).head(options.top)
        share = best["count"].sum() / len(sold)
        logger.info("The top %s make up %.0f%% of sales.", counted(len(best), "item"), 100 * share)
    return natural_order(best["item"])


def _nearest(word: str, known: pl.Series) -> str:
    """Return a sentence, after a space, that names the known id most like the word, if any is."""
    close = nearest_id(word, known)
    return f" The nearest to '{word}' is '{close}'." if close else ""


# Purchases


@dataclass(frozen=True)
class Baskets:
    """The purchases, and their sums. A purchase is one item in one basket, or a line with no basket.

    An observation's `moment` is its period, or with an availability table its day. If the log is made
    `by_visit`, observations also have the number of their `visit`, and every visit has a row with no item.
    """

    observations: pl.DataFrame  # row, type, store, branch, moment, day, time, item and its units
    sales: pl.DataFrame  # store, item, moment (a period), and its purchases
    daily: pl.DataFrame  # store, item, day, and its purchases as `sales`
    traffic: pl.DataFrame  # store, day, and its purchases; with visits that buy nothing, all of its lines


def sum_baskets(lines: pl.DataFrame, till: Till) -> Baskets:
    """Sum up the lines, which are as `read_sales` gives them, some days at a time."""
    options = till.options
    period = _period(till).cast(pl.Int64)
    day = pl.col("day").cast(pl.Int64)
    moment = pl.col("period") if options.availability is None else day
    visit = ["visit"] if options.by_visit else []
    columns = ["row", "type", "store", "branch", moment.alias("moment"), day, "item", "time", "units", *visit]
    observations, sales, daily, traffic = [], [], [], []
    anonymous = 0
    done = 0
    for part in in_parts(lines, "day"):
        report_progress(f"Gathering baskets: {done / lines['day'].count():.0%}")
        part = part.with_columns(period=period)
        if options.by_visit:
            part = _with_visits(part, first=done)
        done += len(part)
        purchases = _purchases(part, visit)
        anonymous += purchases["type"].null_count()
        observations.append(purchases.select(columns).drop_nulls("type"))
        if options.by_visit:
            visits = part.unique("visit").drop_nulls("type")
            nothing = {"item": pl.lit(None, pl.UInt32), "units": pl.lit(None, pl.Float64)}
            observations.append(visits.with_columns(**nothing).select(columns))
        count = pl.len().cast(pl.Int64)
        sales.append(purchases.rename({"period": "moment"}).group_by(_SHELF_ITEM).agg(purchases=count))
        daily.append(purchases.group_by("store", "item", day).agg(sales=count))
        traffic.append((part if options.no_purchase else purchases).group_by("store", day).agg(traffic=count))
    if anonymous:
        logger.info(
            "Left out %s with no type; they still show what was on offer.", counted(anonymous, "observation")
        )
    return Baskets(
        observations=pl.concat(observations, rechunk=False),
        sales=pl.concat(sales).group_by(_SHELF_ITEM).sum(),  # a period may span two parts
        daily=pl.concat(daily),
        traffic=pl.concat(traffic),
    )


def _with_visits(lines: pl.DataFrame, first: int) -> pl.DataFrame:
    """Number each line's `visit`, in order of time and from `first` on, and give it the visit's `time`.

    If a purchase were later than its visit's rows of no purchase, its history would give the choice away.
    """
    visit = ["time", "type", "branch", "basket"]
    lines = lines.with_columns(pl.min("time").over(*_BASKET, _VISIT_TIME)).sort(visit)
    return lines.with_columns(visit=pl.struct(visit).rle_id() + first)


def _purchases(lines: pl.DataFrame, visit: list[str]) -> pl.DataFrame:
    """Return a row for each purchase, with its `units`."""
    lines = lines.drop_nulls("item").rename({"quantity": "units"})
    columns = ["row", "type", "store", "branch", "item", "time", "day", "period", "units", *visit]
    merged = (
        lines.drop_nulls("basket")
        .group_by(*_BASKET, "item", "period")
        .agg(pl.min("row", "time", *visit), pl.sum("units"))
    )
    return pl.concat([merged.select(columns), lines.filter(pl.col("basket").is_null()).select(columns)])


def _period(till: Till) -> pl.Expr:
    """Return the number of each line's period. A window is made of days."""
    options = till.options
    if options.period and not till.dated:
        raise UsageError(
            f"{till.name}: the times are plain numbers, not dates, so each is a period of its own. "
            "Drop --period; --window N joins the N numbers on either side."
        )
    if not till.dated or options.period == "day" or options.window is not None:
        return pl.col("day")
    if options.period == "month":
        return pl.col("time").dt.year() * 12 + pl.col("time").dt.month()
    return week_numbers(pl.col("day"))

"""Outliers in till lines or weekly sales: cells that can be read but cannot be right, such as a wrong year.

Each test asks for a value that stands alone, far from all others, so that a real shop's long tails pass.
"""

import logging
from dataclasses import dataclass

import polars as pl

from mmnl_cli.logs.screening import ANOTHER_YEAR, isolated_days
from mmnl_cli.preparation.export import ExportOptions
from mmnl_cli.tables.scalar_cells import as_text, first, misspellings
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

OUTLIER_RATIO = 8  # times the next largest value

DECIMAL_SLIP = 3.0  # a price this many times from all others of its item has a slipped decimal point
_BARCODE = 1e6  # at least, and so many times the median price:
_TIMES_MEDIAN_PRICE = 1e4
_MIN_PRICE_ROWS = 50  # before the dearest can be an outlier
_SURGE_RATIO = 4  # times the next largest of a period's units
_MAX_ELASTICITY = 3  # by which a low price may explain a surge
_MIN_ROWS = 4  # that show a usual range
_PSEUDO_UNITS = 5  # units, added to both sides of a ratio so that chance cannot make it large
_COMMON_ID_ROWS = 10  # rows, which show that an id is spelled as it should be


@dataclass(frozen=True)
class Outliers:
    """Tells the user of the rows that are to be left out. Each method returns their marks."""

    rows: Table
    options: ExportOptions

    def report(self, marks: pl.Series, role: str, values: pl.Series, finding: str) -> pl.Series:
        """Warn of the marked rows, by the first one's value. With `--keep outliers` there are none."""
        marks = marks.fill_null(False) & ("outliers" not in self.options.keep)
        if count := int(marks.sum()):
            row = first(marks)
            value = as_text(values[row : row + 1]).str.replace(r"( 00:00:00)?\.0+$", "").item()
            others = f" ({count:,} such rows in all)" if count > 1 else ""
            logger.warning(
                "%s: the %s is '%s', %s%s. It is left out. Correct it; or, if it is right, add "
                "--keep outliers.",
                *[self.rows.place(row), role, value, finding, others],
            )
        return marks

    def of_times(self, lines: pl.DataFrame) -> pl.Series:
        """Find the few lines beyond a long gap in time. Lines have a `time`, a `day` and a `visit`."""
        starts = pl.col("visit").ne_missing(pl.col("visit").shift())
        days = lines.select(pl.col("day").cast(pl.Int64), visits=starts)
        marks = days["day"].is_in(isolated_days(days).implode())
        return self.report(marks, "time", lines["time"], "far from all the others")

    def of_spans(self, spans: pl.DataFrame, ends: pl.Series) -> pl.Series:
        """Find the one promotion with a year from its `day` to its `last_day`, if all others are short."""
        days = pl.col("last_day") - pl.col("day")
        is_endless = (
            (days > ANOTHER_YEAR) & (days > OUTLIER_RATIO * days.top_k(2).min()) & (days.count() >= _MIN_ROWS)
        )
        return self.report(spans.select(is_endless).to_series(), "end", ends, "far later than the start")

    def of_prices(self, prices: pl.Series) -> pl.Series:
        """Find the barcodes among the prices of one unit, and a price that is far above all the others."""
        price = pl.col("price")
        is_barcode = (price >= _BARCODE) & (price > _TIMES_MEDIAN_PRICE * price.median())
        is_lone = (price > OUTLIER_RATIO * price.top_k(2).min()) & (price.count() >= _MIN_PRICE_ROWS)
        marks = prices.to_frame("price").select(is_barcode | is_lone).to_series()
        return self.report(marks, "price", prices, "far above all the others")

    def of_spelling(self, role: str, codes: pl.Series, ids: pl.Series) -> pl.Series:
        """Find the rows that alone have their id, which is a slip of the keyboard from a common one."""
        counts = codes.drop_nulls().alias("code").value_counts().sort("code")
        marks = pl.repeat(False, len(codes), eager=True)
        for typo, meant in misspellings(ids.gather(counts["code"]), counts["count"], _COMMON_ID_ROWS).items():
            is_typo = codes == ids.index_of(typo)
            marks |= self.report(
                is_typo, role, ids.gather(codes), f"on this row alone, and much like '{meant}'"
            )
        return marks

    def of_lone_rows(self, role: str, values: pl.Series) -> pl.Series:
        """Find the only row of a table of sales with its store or time, if all others have several."""
        counts = values.drop_nulls().alias("value").value_counts().sort("count")
        is_lone = len(counts) > 1 and counts["count"][0] == 1 and counts["count"][1] >= _MIN_ROWS
        marks = values.is_in(counts["value"].head(int(is_lone)).implode())
        return self.report(marks, role, values, "on this row alone")

    def of_prices_and_units(self, rows: pl.DataFrame) -> pl.Series:
        """Find the rows of a table of sales whose `price` or `units` are far from all others of their `item`.

        Units are relative to the `store`'s usual ones, and to the other items' at that `time`. A lower price
        may explain them.
        """
        price, units, lift = pl.col("price"), pl.col("units"), pl.col("lift")
        has_range = price.count().over("item") >= _MIN_ROWS
        is_slip = rows.select(has_range & (is_too_dear(price) | is_too_cheap(price))).to_series()
        marks = self.report(is_slip, "price", rows["price"], "far from every other of its item")

        shelf = ["store", "item"]
        rows = rows.with_columns(
            lift=(units + _PSEUDO_UNITS) / (units.median().over(shelf) + _PSEUDO_UNITS),
            explained=(price.median().over(shelf) / price).fill_null(1).clip(lower_bound=1)
            ** _MAX_ELASTICITY,
        )
        rows = rows.with_columns(lift / pl.col("explained"))
        season = pl.when(pl.len() > 1).then(lift.top_k(2).min()).over("store", "time")
        rival = pl.max_horizontal(1, lift.top_k(2).min().over("item"), season)
        is_surge = (units.count().over(shelf) >= _MIN_ROWS) & (lift > _SURGE_RATIO * rival)
        surges = rows.select(is_surge).to_series() & ~marks
        return marks | self.report(surges, "quantity", rows["units"], "far above every other of its item")


def is_too_dear(price: pl.Expr) -> pl.Expr:
    """Mark a price that is far above every other of its `item`."""
    return price > DECIMAL_SLIP * price.top_k(2).min().over("item")


def is_too_cheap(price: pl.Expr) -> pl.Expr:
    """Mark a price that is far below every other of its `item`."""
    return price < price.bottom_k(2).max().over("item") / DECIMAL_SLIP

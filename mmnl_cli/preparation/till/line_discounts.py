"""Taking discounts off what was paid, unless they are off already.

A vendor's layout says which discounts are still to come off. Of any other export, the values show it, and
also whether a discount is money or a rate.
"""

import contextlib
import logging
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder
from mmnl_cli.preparation.till.line_ids import LINES_JUDGED
from mmnl_cli.preparation.till.money import MoneyColumns
from mmnl_cli.tables.roles import NO_COLUMN, bare_key, sure_columns, vendor_columns
from mmnl_cli.tables.scalar_cells import first
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

Form = Literal["line", "unit", "order", "share", "percent"]

_FORMS = {
    "line": "money off a line",
    "unit": "money off each unit",
    "order": "money off a whole order",
    "share": "the share off a line",
    "percent": "the percentage off a line",
}
_SAME = 0.005  # amounts that differ by less than this share differ by rounding
_TRIFLE = 0.03  # of a line; nobody gives so little money off


@dataclass(frozen=True)
class Discounts:
    """The columns of the discounts that are still to come off."""

    of_line: str | None = None
    form: Form = "line"
    of_order: str | None = None  # money, which includes that off the order's lines

    def read(self, table: CodedTable, lines: pl.DataFrame) -> pl.DataFrame:
        """Add the money `off` each line and `off_order`. The lines have their `quantity` and `amount`."""
        if self.of_line is None and self.of_order is None:
            return lines
        off, off_order = (
            table.parse(name, _figures) if name else pl.lit(0.0) for name in (self.of_line, self.of_order)
        )
        amount = pl.col("amount").abs()
        scales = {"unit": pl.col("quantity").abs(), "share": amount, "percent": amount / 100}
        return lines.with_columns(off=scales.get(self.form, pl.lit(1)) * off, off_order=off_order)


def after_discounts(lines: pl.DataFrame, files: pl.Series) -> pl.DataFrame:
    """Lower each `amount` by what `Discounts.read` added. An order's sales share its discount pro rata."""
    if "off" not in lines:
        return lines
    amount = pl.col("amount")
    lines = lines.with_columns(amount.sign() * (amount.abs() - pl.col("off")).clip(lower_bound=0))
    if lines["off_order"].gt(0).any():
        order = [files, "basket", "day", "store", pl.when(pl.col("basket").is_null()).then("row")]
        rest = (pl.max("off_order") - pl.sum("off")).clip(lower_bound=0)
        share = (rest / amount.filter(~pl.col("void")).abs().sum()).fill_nan(0).clip(upper_bound=1)
        lines = lines.with_columns(amount * (1 - share.over(order)))
    return lines.drop("off", "off_order").with_columns(amount.round(6))


def find_discounts(
    table: CodedTable, lines: pl.DataFrame, money: MoneyColumns, finder: ColumnFinder, features: Sequence[str]
) -> tuple[MoneyColumns, Discounts]:
    """Return the columns of money, and the discounts to take off. `lines` has each row's `item` and `basket`.

    If another column has what was paid after discounts, it takes the place of the one before them.
    """
    sample, named = finder.sample, finder.named.get("discount")
    if money.money is None or named == NO_COLUMN:
        return money, Discounts()
    taken = [*finder.taken, *features, money.money, money.quantity]
    of_vendor = [vendor_columns(sample, role, taken) for role in ("discount", "order discount")]
    if money.money in vendor_columns(sample, money.kind) and any(of_vendor) and not named:
        of_line, of_order = (next(iter(names), None) for names in of_vendor)
        return money, Discounts(of_line, "line", of_order)
    names = [finder.required("discount")] if named else sure_columns(sample, "discount", taken)
    names += sure_columns(sample, "order discount", taken)
    if not names or (not named and bare_key(money.money).startswith("net")):
        return money, Discounts()

    name, table = names[0], table.screened(skip=True)
    off = table.parse(name, _figures)
    if not (off > 0).any():
        return money, Discounts()
    head = table.head(first(off > 0) + LINES_JUDGED)
    units = head.numbers(money.quantity) if money.quantity else 1.0
    lines = lines.select("item", "basket", off=off).head(len(head))
    lines = lines.with_columns(units=units, paid=money.of_lines(head))
    is_sale = (pl.col("units") > 0) & (pl.col("paid") > 0)
    if not named:
        if off.is_in([0.0, 1.0]).all():  # a flag
            return money, Discounts()
        for net in money.others:
            with contextlib.suppress(DataError):  # a column that is not used may hold anything
                if _is_net(lines.with_columns(net=net.of_lines(head)).filter(is_sale)):
                    logger.info("Took '%s' for what was paid after discounts.", net.money)
                    return net, Discounts()
        by_name = money.kind == "price" or bare_key(money.money).startswith("gross")
        if not _is_gross(lines.filter(is_sale), by_name):
            return money, Discounts()
    form = _form(lines.filter(is_sale), name, sample, is_named=bool(named))
    logger.info("Took '%s' for %s.", name, _FORMS[form])
    return money, Discounts(of_order=name) if form == "order" else Discounts(name, form)


def _figures(cells: Table, name: str) -> pl.Series:
    """Return the size of each discount, which may be negative, have a percent sign, or be a list of parts."""
    column = cells.column(name)
    if isinstance(column.dtype, pl.List):
        column = column.cast(pl.List(pl.Float64), strict=False).list.sum()
    elif column.dtype == pl.String:
        column = column.str.strip_chars_end("% ")
    return cells.with_frame(column.to_frame()).numbers(name, allow_missing=True).abs().fill_null(0)


def _is_net(lines: pl.DataFrame) -> bool:
    """Say whether `net` is below `paid` on the lines with something `off`, and the same on the others."""
    saved = 1 - pl.col("net") / pl.col("paid")
    fits = pl.when(pl.col("off") > 0).then(saved > _SAME).otherwise(saved.abs() < _SAME)
    shares = lines.group_by(pl.col("off") > 0).agg(fits=fits.fill_null(False).mean())
    return bool(shares["off"].any() and (shares["fits"] > 0.9).all())


def _is_gross(lines: pl.DataFrame, by_name: bool) -> bool:
    """Say whether a line with a discount has the unit price of the item's nearest line with none."""
    price = pl.col("paid") / pl.col("units")
    plain = pl.when(pl.col("off") == 0).then(price).forward_fill().backward_fill().over("item")
    saved = lines.select((1 - price / plain).filter(pl.col("off") > 0).drop_nulls()).to_series()
    if 2 * (saved.abs() < _SAME).sum() > len(saved):
        return True
    return by_name and 4 * (saved >= _SAME).sum() <= 3 * len(saved)


def _form(lines: pl.DataFrame, name: str, sample: Table, *, is_named: bool) -> Form:
    """Tell what a discount's figure means by its name, or else by its values. Warn if neither shows it."""
    heading = name.lower()
    off, paid = pl.col("off"), pl.col("paid")
    discounted = lines.filter(off > 0)
    is_fraction = (discounted["off"] <= 1).all()
    if sample.column(name).cast(pl.String, strict=False).str.ends_with("%").any():
        return "percent"
    if re.search("%|percent|pct|rate", heading):
        return "share" if is_fraction else "percent"
    if "unit" in heading:
        return "unit"
    if name in sure_columns(sample, "order discount"):
        return "order"

    # Money grows with the line, so that it is a rate or an amount for each unit that takes few values.
    rates, each = (off / paid).round(2), (off / pl.col("units")).round(2)
    grows = discounted.select(off.n_unique() > pl.min_horizontal(rates.n_unique(), each.n_unique())).item()
    if re.search("amount|amt|value|total|[$€£]", heading) is None and not grows and len(discounted):
        if is_fraction and discounted.select((off / paid).median() < _TRIFLE).item():
            return "share"
        if discounted.select((off > paid).mean() > 0.05).item() and (discounted["off"] <= 100).all():
            return "percent"
        may_be_rate = is_fraction or ((discounted["off"] % 5 == 0).all() and (discounted["off"] < 100).all())
        if may_be_rate and not is_named:
            logger.warning(
                "%s: '%s' is taken for money off a line, but may be a rate. If it is, rename it to "
                "'discount rate'; if not, add --discount-col %s.",
                *[sample.name, name, shlex.quote(name)],
            )
        return "line"
    baskets = lines.drop_nulls("basket").group_by("basket")
    counts = baskets.agg(off.max(), discounts=off.n_unique(), amounts=paid.n_unique())
    mixed = counts.filter(off > 0, pl.col("amounts") > 1)
    return "order" if len(mixed) > 1 and (mixed["discounts"] == 1).all() else "line"

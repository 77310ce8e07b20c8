"""The money on till lines: units, what was paid, discounts and costs. Headers often mislead here.

So the values tell units from money, and the price of a unit from the total of a line. A vendor's layout says
which discounts are still to come off. In any other export the values show that too, and also whether a
discount is money or a rate.
"""

import contextlib
import logging
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder
from mmnl_cli.preparation.till.till_columns import SAMPLE_LINES, TillColumns
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import (
    COSTS,
    NO_COLUMN,
    bare_key,
    candidate_columns,
    find_column,
    guess_column,
    own_columns,
    possible_columns,
    sure_columns,
    vendor_columns,
    warn_of_unused,
)
from mmnl_cli.tables.scalar_cells import first
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

Kind = Literal["amount", "price"]  # money for a whole line, or for one unit
CostPer = Literal["unit", "line"] | None

_KINDS: tuple[Kind, ...] = ("amount", "price")
_PAID = {"amount": "the total of a line", "price": "the price of one unit"}
_COSTS = {"amount": "the cost of a whole line", "price": "the cost of one unit"}
_AMBIGUOUS_NAMES = ("salesprice", "saleprice", "itemprice")  # names that tills use for both
_NEAR = 0.15  # how far a price may be from its item's, as a share of it
_HIGHEST_COST = 0.99  # of what was paid; a dearer cost is likelier to be the customer's
_LINES_TO_OVERRULE_NAME = 5
_LINES_TO_SUSPECT_UNITS = 20  # where there is no other column to compare with

DiscountForm = Literal["line", "unit", "order", "share", "percent"]

_FORMS = {
    "line": "money off a line",
    "unit": "money off each unit",
    "order": "money off a whole order",
    "share": "the share off a line",
    "percent": "the percentage off a line",
}
_ROUNDING = 0.005  # amounts that differ by less than this share differ by rounding
_MIN_MONEY_OFF = 0.03  # of a line; nobody gives so little money off


@dataclass(frozen=True)
class MoneyColumns:
    """The column of units and that of money, each None if there is none."""

    quantity: str | None
    money: str | None = None
    kind: Kind = "amount"
    others: Sequence["MoneyColumns"] = ()  # which would do too, unless the user has named this one

    def of_lines(self, table: CodedTable) -> pl.Series:
        """Return what was paid for each whole line, or null."""
        if self.money is None:
            return pl.repeat(None, len(table), dtype=pl.Float64, eager=True)
        money = table.numbers(self.money)
        return money * table.numbers(self.quantity).abs() if self.kind == "price" and self.quantity else money


class _MoneyCandidate(NamedTuple):
    """A column that may hold money."""

    name: str
    kind: Kind  # as its name or its flag suggests
    is_named: bool  # by the user


class MoneyFinder:
    """Finds the columns of units and of money, by their names and the values of the first lines.

    Args:
        table: The export.
        lines: The `item` and `basket` of each of its rows, as codes.
        columns: The columns that have been found.
        finder: The finder that found them.
    """

    def __init__(
        self, table: CodedTable, lines: pl.DataFrame, columns: TillColumns, finder: ColumnFinder
    ) -> None:
        self._table = table.head(SAMPLE_LINES).screened(skip=True)  # an unused column may hold anything
        self._lines = lines.select("item", "basket").head(SAMPLE_LINES)
        self._columns = columns
        self._finder = finder
        self._sample = finder.sample

    def find(self) -> MoneyColumns:
        """Return the columns. Raises DataError where a wrong guess would spoil every price."""
        finder = self._finder
        quantity = find_column(self._sample, "quantity", finder.named.get("quantity"), taken=finder.taken)
        candidates = self._candidates(quantity)
        if quantity is None and "quantity" not in finder.named:
            quantity = self._units_called_amount(candidates)
            candidates = [candidate for candidate in candidates if candidate.name != quantity]
        if len(candidates) > 1 and self._is_order_total(*candidates[:2]):
            candidates = candidates[1:]
        for candidate in candidates:
            if kind := self._kind(candidate, quantity):
                if name_key(candidate.name) != kind and not candidate.is_named:
                    logger.info("Took '%s' for %s.", candidate.name, _PAID[kind])
                if kind == "amount" and quantity is None and "quantity" not in finder.named:
                    self._warn_of_missing_units(candidate.name)
                others = [MoneyColumns(quantity, *other[:2]) for other in candidates if other != candidate]
                return MoneyColumns(quantity, candidate.name, kind, () if candidate.is_named else others)
        for name, kind, _ in candidates[:1]:
            warn_of_unused(self._sample, name, kind, f"--{kind}-col")
        return MoneyColumns(quantity)

    def _candidates(self, quantity: str | None) -> list[_MoneyCandidate]:
        """List the columns that may hold money, likeliest first."""
        sample, named = self._sample, self._finder.named
        found = [
            _MoneyCandidate(self._finder.required(kind), kind, True) for kind in _KINDS if named.get(kind)
        ]
        taken = [*self._finder.taken, *filter(None, [quantity])]
        kinds = [kind for kind in _KINDS if kind not in named]
        for search in (vendor_columns, own_columns, sure_columns, possible_columns):
            for kind in kinds:
                names = search(sample, kind, taken)
                found += [_MoneyCandidate(name, kind, False) for name in names]
                taken += names
        return found

    def _positive(self, **columns: str) -> pl.DataFrame:
        """Return the lines on which all these columns have a positive number, under the keywords' names."""
        numbers = {role: self._table.numbers(name) for role, name in columns.items()}
        return self._lines.with_columns(**numbers).filter(pl.col(role) > 0 for role in columns)

    def _units_called_amount(self, candidates: list[_MoneyCandidate]) -> str | None:
        """Return a column called `amount` if it holds units, as it does in much of the world."""
        amount = next((candidate for candidate in candidates if bare_key(candidate.name) == "amount"), None)
        if amount is None:
            return None
        units = self._positive(units=amount.name)["units"]
        if units.is_empty() or 20 * (units != units.round()).sum() > len(units):
            return None
        mostly_ones = 2 * (units == 1).sum() >= len(units)
        money = next((candidate for candidate in candidates if candidate.name != amount.name), None)
        if money is None:
            if mostly_ones and len(units) >= _LINES_TO_SUSPECT_UNITS and not amount.is_named:
                logger.warning(
                    "%s: '%s' is taken for money, but is mostly 1. If it holds units, add --quantity-col %s; "
                    "if not, add --amount-col %s.",
                    *[self._sample.name, amount.name, shlex.quote(amount.name), shlex.quote(amount.name)],
                )
            return None
        both = self._positive(units=amount.name, money=money.name)
        multiple = both["units"] / both["money"]
        is_total = 2 * ((multiple - multiple.round()).abs() < 0.01 * multiple).sum() > len(both)
        is_small = money.kind == "price" and 2 * (multiple < 0.5).sum() > len(both)
        if is_total or not (mostly_ones or is_small):
            return None
        if amount.is_named:
            kind = _kind_by_values(both, least=1) or money.kind
            other_kind = "price" if kind == "amount" else "amount"
            raise DataError(
                f"{self._sample.name}: '{amount.name}' holds small whole numbers, and seems to be units, "
                f"with the money in '{money.name}'. If it is money after all, add --quantity-col ''.",
                flags=["--quantity-col", amount.name, f"--{kind}-col", money.name, f"--{other_kind}-col", ""],
            )
        logger.info("Took '%s' for the quantity, since it holds small whole numbers.", amount.name)
        return amount.name

    def _is_order_total(self, likeliest: _MoneyCandidate, second: _MoneyCandidate) -> bool:
        """Say whether the likeliest column is the same on all of a basket's lines, and the second not."""
        if likeliest.is_named or likeliest.kind != "amount" or self._lines["basket"].is_null().all():
            return False
        try:
            lines = self._positive(total=likeliest.name, own=second.name)
        except DataError:  # a column that is not used may hold anything
            return False
        baskets = lines.drop_nulls("basket").group_by("basket").agg(pl.col("total", "own").n_unique())
        mixed = baskets.filter(pl.col("own") > 1)
        return len(mixed) > 1 and bool((mixed["total"] == 1).all())

    def _kind(self, candidate: _MoneyCandidate, quantity: str | None) -> Kind | None:
        """Return which kind of money the column holds, or None if that is too uncertain to use it."""
        name = candidate.name

        def by_values(least: int) -> Kind | None:
            return _kind_by_values(self._positive(units=quantity, money=name), least) if quantity else None

        if candidate.is_named:
            if (seen := by_values(_LINES_TO_OVERRULE_NAME)) and seen != candidate.kind:
                logger.warning(
                    "%s: '%s' is taken for %s, but looks like %s. If it is, name it with --%s-col instead.",
                    *[self._sample.name, name, _PAID[candidate.kind], _PAID[seen], seen],
                )
            return candidate.kind
        if name in vendor_columns(self._sample, candidate.kind):
            return candidate.kind
        has_own_name = name_key(name) == candidate.kind
        if self._finder.by_hand and not has_own_name:
            return None
        if not has_own_name and name not in sure_columns(self._sample, candidate.kind):
            return by_values(1)
        if bare_key(name) not in _AMBIGUOUS_NAMES:
            return by_values(_LINES_TO_OVERRULE_NAME) or candidate.kind
        kind = by_values(1)
        if kind is None and quantity and (self._positive(units=quantity)["units"] != 1).any():
            raise DataError(
                f"{self._sample.name}: '{name}' may be the price of one unit or the total of a line, and its "
                "values do not show which. For a total, put --amount-col in place of --price-col below.",
                flags=["--price-col", name, *self._columns.flags(), "--quantity-col", quantity],
            )
        return kind or candidate.kind

    def _warn_of_missing_units(self, amount: str) -> None:
        """Warn if each item's amounts are whole multiples of its least, since prices would be too high."""
        if possible_columns(self._sample, "quantity", self._finder.taken):
            return  # that column has had its own warning
        money = pl.col("money")
        multiples = self._positive(money=amount).select(money / money.min().over("item")).to_series()
        whole = multiples.round().filter((multiples - multiples.round()).abs() < 0.01)
        several = whole.filter(whole > 1)
        are_multiples = len(whole) >= 0.9 * len(multiples)
        if are_multiples and len(several) >= _LINES_TO_SUSPECT_UNITS and several.n_unique() > 1:
            logger.warning(
                "%s: each line counts as one unit, but '%s' is often a multiple of the item's price. Name "
                "the column of units with --quantity-col; if there is none, add --quantity-col ''.",
                *[self._sample.name, amount],
            )


# Costs


def find_costs(
    table: CodedTable,
    finder: ColumnFinder,
    items: pl.Series,
    found: MoneyColumns,
    options: TransactionOptions,
) -> pl.Series | None:
    """Return each line's cost, if known, for the revenues table. Warn of a column that is too doubtful."""
    if options.cost_col:
        return _line_costs(table, finder.required("cost"), items, found.quantity, options.cost_per)
    names = candidate_columns(finder.sample, *COSTS, taken=[*finder.taken, found.money, found.quantity])
    if not names or options.cost_col == NO_COLUMN or options.revenues is None:
        return None
    paid = found.of_lines(table)
    for name in filter(None, [names[0], found.quantity]):
        table.numbers(name)  # so that a bad cell is named
    with contextlib.suppress(DataError):  # which --cost-col will explain
        costs = _line_costs(table, names[0], items, found.quantity, None)
        shares = (costs / paid).filter(costs > 0)
        if 2 * shares.is_between(0, _HIGHEST_COST).sum() > shares.count():
            return costs
    warn_of_unused(finder.sample, names[0], "cost, so the revenues are takings and not margins", "--cost-col")
    return None


def _line_costs(
    table: CodedTable, column: str, items: pl.Series, quantity: str | None, cost_per: CostPer
) -> pl.Series:
    """Return what the shop paid for each whole line, or null. `items` has each row's code."""
    costs = table.numbers(column).abs()  # a ledger writes them as negative
    units = table.numbers(quantity).abs() if quantity else pl.ones(len(costs), eager=True)
    lines = pl.LazyFrame({"item": items, "units": units, "money": costs})
    judged = lines.filter(pl.col("units") > 0, pl.col("money") > 0).head(SAMPLE_LINES).collect()
    kinds_agree = judged.is_empty() or units.drop_nulls().is_in([0.0, 1.0]).all()
    kind = "price" if kinds_agree else _kind_of_cost(judged, column, table.name, cost_per)
    logger.info("Took '%s' for %s.", column, _COSTS[kind])
    return costs if kind == "amount" else costs * units


def _kind_of_cost(lines: pl.DataFrame, column: str, table_name: str, cost_per: CostPer) -> Kind:
    """Tell a cost's kind by the flag, or else by the values, or else by the column's name."""
    if cost_per:
        given: Kind = "price" if cost_per == "unit" else "amount"
        if (seen := _kind_by_values(lines, _LINES_TO_OVERRULE_NAME)) and seen != given:
            logger.warning(
                "%s: '%s' is taken for %s, but looks like %s. If it is, drop --cost-per.",
                *[table_name, column, _COSTS[given], _COSTS[seen]],
            )
        return given
    roles: dict[Kind, str] = {"price": "unit cost", "amount": "line cost"}
    by_name = next((kind for kind, role in roles.items() if guess_column([column], role)), None)
    kind = _kind_by_values(lines, _LINES_TO_OVERRULE_NAME if by_name else 1) or by_name
    if kind is None:
        raise DataError(
            f"{table_name}: '{column}' may be the cost of one unit or of a whole line, and its values do not "
            "show which. For that of a line, put line in place of unit below.",
            flags=["--cost-per", "unit"],
        )
    return kind


def _kind_by_values(lines: pl.DataFrame, least: int) -> Kind | None:
    """Tell the kind by whether an `item`'s `money` grows with its `units`, if `least` lines show it."""
    units, money = pl.col("units"), pl.col("money")
    fewest = units.min().over("item")
    money_for_fewest = money.filter(units == units.min()).median().over("item")
    ratios = lines.select(units=units / fewest, money=money / money_for_fewest).filter(units >= 1.5)
    votes: dict[Kind, int] = {
        "price": int(((ratios["money"] - 1).abs() < _NEAR).sum()),
        "amount": int(((ratios["money"] / ratios["units"] - 1).abs() < _NEAR).sum()),
    }
    loser, winner = sorted(votes, key=votes.__getitem__)
    is_clear = votes[winner] >= max(least, 4 * votes[loser], len(ratios) / 2)
    return winner if is_clear else None


# Discounts


@dataclass(frozen=True)
class Discounts:
    """The columns of the discounts that are still to come off."""

    of_line: str | None = None
    form: DiscountForm = "line"
    of_order: str | None = None  # money, which includes that off the order's lines

    def read(self, table: CodedTable, lines: pl.DataFrame) -> pl.DataFrame:
        """Add the money `off` each line and `off_order`. The lines have their `quantity` and `amount`."""
        if self.of_line is None and self.of_order is None:
            return lines
        off, off_order = (
            table.parse(name, _discount_sizes) if name else pl.lit(0.0)
            for name in (self.of_line, self.of_order)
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
    off = table.parse(name, _discount_sizes)
    if not (off > 0).any():
        return money, Discounts()
    head = table.head(first(off > 0) + SAMPLE_LINES)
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
    form = _discount_form(lines.filter(is_sale), name, sample, is_named=bool(named))
    logger.info("Took '%s' for %s.", name, _FORMS[form])
    return money, Discounts(of_order=name) if form == "order" else Discounts(name, form)


def _discount_sizes(cells: Table, name: str) -> pl.Series:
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
    fits = pl.when(pl.col("off") > 0).then(saved > _ROUNDING).otherwise(saved.abs() < _ROUNDING)
    shares = lines.group_by(pl.col("off") > 0).agg(fits=fits.fill_null(False).mean())
    return bool(shares["off"].any() and (shares["fits"] > 0.9).all())


def _is_gross(lines: pl.DataFrame, by_name: bool) -> bool:
    """Say whether a line with a discount has the unit price of the item's nearest line with none."""
    price = pl.col("paid") / pl.col("units")
    plain = pl.when(pl.col("off") == 0).then(price).forward_fill().backward_fill().over("item")
    saved = lines.select((1 - price / plain).filter(pl.col("off") > 0).drop_nulls()).to_series()
    if 2 * (saved.abs() < _ROUNDING).sum() > len(saved):
        return True
    return by_name and 4 * (saved >= _ROUNDING).sum() <= 3 * len(saved)


def _discount_form(lines: pl.DataFrame, name: str, sample: Table, *, is_named: bool) -> DiscountForm:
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
        if is_fraction and discounted.select((off / paid).median() < _MIN_MONEY_OFF).item():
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

"""Telling units from money, and the price of a unit from the total of a line. Headers often mislead here."""

import contextlib
import logging
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder
from mmnl_cli.preparation.till.line_ids import LINES_JUDGED
from mmnl_cli.preparation.till.till_columns import TillColumns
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

logger = logging.getLogger(__name__)

Kind = Literal["amount", "price"]  # money for a whole line, or for one unit
CostPer = Literal["unit", "line"] | None

_KINDS: tuple[Kind, ...] = ("amount", "price")
_PAID = {"amount": "the total of a line", "price": "the price of one unit"}
_COSTS = {"amount": "the cost of a whole line", "price": "the cost of one unit"}
_EITHER_KIND = ("salesprice", "saleprice", "itemprice")  # names that tills use for both
_NEAR = 0.15  # how far a price may be from its item's, as a share of it
_HIGHEST_COST = 0.99  # of what was paid; a dearer cost is likelier to be the customer's
_TO_OVERRULE_A_NAME = 5  # lines
_TO_SUSPECT_UNITS = 20  # lines, where there is no other column to compare with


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
        columns: Those that have been found.
        finder: The one that found them.
    """

    def __init__(
        self, table: CodedTable, lines: pl.DataFrame, columns: TillColumns, finder: ColumnFinder
    ) -> None:
        self._table = table.head(LINES_JUDGED).screened(skip=True)  # an unused column may hold anything
        self._lines = lines.select("item", "basket").head(LINES_JUDGED)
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
            if mostly_ones and len(units) >= _TO_SUSPECT_UNITS and not amount.is_named:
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
            if (seen := by_values(_TO_OVERRULE_A_NAME)) and seen != candidate.kind:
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
        if bare_key(name) not in _EITHER_KIND:
            return by_values(_TO_OVERRULE_A_NAME) or candidate.kind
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
        if (
            len(whole) >= 0.9 * len(multiples)
            and len(several) >= _TO_SUSPECT_UNITS
            and several.n_unique() > 1
        ):
            logger.warning(
                "%s: each line counts as one unit, but '%s' is often a multiple of the item's price. Name "
                "the column of units with --quantity-col; if there is none, add --quantity-col ''.",
                *[self._sample.name, amount],
            )


def find_costs(
    table: CodedTable,
    finder: ColumnFinder,
    items: pl.Series,
    found: MoneyColumns,
    options: TransactionOptions,
) -> pl.Series | None:
    """Return any `line_costs` for the revenues table. Warn if a column that no flag names may hold others."""
    if options.cost_col:
        return line_costs(table, finder.required("cost"), items, found.quantity, options.cost_per)
    names = candidate_columns(finder.sample, *COSTS, taken=[*finder.taken, found.money, found.quantity])
    if not names or options.cost_col == NO_COLUMN or options.revenues is None:
        return None
    paid = found.of_lines(table)
    for name in filter(None, [names[0], found.quantity]):
        table.numbers(name)  # so that a bad cell is named
    with contextlib.suppress(DataError):  # which --cost-col will explain
        costs = line_costs(table, names[0], items, found.quantity, None)
        shares = (costs / paid).filter(costs > 0)
        if 2 * shares.is_between(0, _HIGHEST_COST).sum() > shares.count():
            return costs
    warn_of_unused(finder.sample, names[0], "cost, so the revenues are takings and not margins", "--cost-col")
    return None


def line_costs(
    table: CodedTable, column: str, items: pl.Series, quantity: str | None, cost_per: CostPer
) -> pl.Series:
    """Return what the shop paid for each whole line, or null. `items` has each row's code."""
    costs = table.numbers(column).abs()  # a ledger writes them as negative
    units = table.numbers(quantity).abs() if quantity else pl.ones(len(costs), eager=True)
    lines = pl.LazyFrame({"item": items, "units": units, "money": costs})
    judged = lines.filter(pl.col("units") > 0, pl.col("money") > 0).head(LINES_JUDGED).collect()
    kinds_agree = judged.is_empty() or units.drop_nulls().is_in([0.0, 1.0]).all()
    kind = "price" if kinds_agree else _kind_of_cost(judged, column, table.name, cost_per)
    logger.info("Took '%s' for %s.", column, _COSTS[kind])
    return costs if kind == "amount" else costs * units


def _kind_of_cost(lines: pl.DataFrame, column: str, table_name: str, cost_per: CostPer) -> Kind:
    """Tell a cost's kind by the flag, or else by the values, or else by the column's name."""
    if cost_per:
        given: Kind = "price" if cost_per == "unit" else "amount"
        if (seen := _kind_by_values(lines, _TO_OVERRULE_A_NAME)) and seen != given:
            logger.warning(
                "%s: '%s' is taken for %s, but looks like %s. If it is, drop --cost-per.",
                *[table_name, column, _COSTS[given], _COSTS[seen]],
            )
        return given
    roles: dict[Kind, str] = {"price": "unit cost", "amount": "line cost"}
    by_name = next((kind for kind, role in roles.items() if guess_column([column], role)), None)
    kind = _kind_by_values(lines, _TO_OVERRULE_A_NAME if by_name else 1) or by_name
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

"""Telling units from money, and the price of a unit from the total of a line. Headers often mislead here."""

import logging
import shlex
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.reading.coded_table import CodedTable
from mmnl_cli.preparation.till.reading.columns import TillColumns
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import bare_key, find_column, possible_columns, sure_columns, warn_of_unused

logger = logging.getLogger(__name__)

Kind = Literal["amount", "price"]

_MEANINGS = {"amount": "the total of a line", "price": "the price of one unit"}
_EITHER_KIND = ("salesprice", "saleprice", "itemprice")  # names that tills use for both
LINES_JUDGED = 200_000
_NEAR = 0.15  # how far a price may stray from its item's, as a share of it
TO_OVERRULE_A_NAME = 5  # lines
_TO_SUSPECT_UNITS = 20  # lines, where there is no other column to compare with


@dataclass(frozen=True)
class MoneyColumns:
    """The column of units and that of money, each None if there is none."""

    quantity: str | None
    money: str | None = None
    kind: Kind = "amount"


@dataclass(frozen=True)
class _Evidence:
    """The first lines of the export, by which its columns are judged."""

    table: CodedTable
    lines: pl.DataFrame  # item and basket, as codes

    def with_numbers(self, **columns: str) -> pl.DataFrame:
        """The lines on which all these columns have a positive number, under the keywords' names."""
        numbers = {role: self.table.numbers(name) for role, name in columns.items()}
        return self.lines.with_columns(**numbers).filter(pl.col(role) > 0 for role in columns)


def find_money_columns(
    table: CodedTable, columns: TillColumns, lines: pl.DataFrame, options: TransactionOptions
) -> MoneyColumns:
    """Find the columns of units and of money. `lines` has the `item` and `basket` of the table's rows."""
    sample = columns.sample
    evidence = _Evidence(table.head(LINES_JUDGED), lines.select("item", "basket").head(LINES_JUDGED))
    quantity = find_column(sample, "quantity", options.quantity_col, taken=columns.taken)
    candidates = _candidates(columns, options, quantity)
    if candidates and quantity is None and options.quantity_col is None:
        quantity = _units_called_amount(evidence, candidates, columns, options)
        candidates = [candidate for candidate in candidates if candidate.money != quantity]
    if (
        len(candidates) > 1
        and not _is_named(candidates[0], options)
        and _is_order_total(evidence, candidates)
    ):
        candidates = candidates[1:]
    for candidate in candidates:
        column = candidate.money or ""
        if kind := _settled_kind(evidence, MoneyColumns(quantity, column, candidate.kind), columns, options):
            if name_key(column) != kind and not _is_named(candidate, options):
                logger.info("Took '%s' for %s.", column, _MEANINGS[kind])
            if kind == "amount" and quantity is None and options.quantity_col is None:
                _warn_of_missing_units(evidence, column, columns)
            return MoneyColumns(quantity, column, kind)
    if candidates:
        warn_of_unused(sample, candidates[0].money or "", candidates[0].kind, f"--{candidates[0].kind}-col")
    return MoneyColumns(quantity)


def _candidates(
    columns: TillColumns, options: TransactionOptions, quantity: str | None
) -> list[MoneyColumns]:
    """List the columns that may hold money, each with the kind that its name suggests, likeliest first."""
    sample = columns.sample
    named: dict[Kind, str | None] = {"amount": options.amount_col, "price": options.price_col}
    for kind, name in named.items():
        if name:
            sample.column(name, flag=f"--{kind}-col")
    taken = [*columns.taken, quantity]
    kinds = [kind for kind, name in named.items() if name is None]
    own = [kind for kind in kinds if sample.has(kind) and kind not in map(name_key, filter(None, taken))]
    found = [(name, kind) for kind, name in named.items() if name]
    found += [(sample.column(kind).name, kind) for kind in own]
    for search in (sure_columns, possible_columns):
        found += [(name, kind) for kind in kinds for name in search(sample, kind, [*taken, *own])]
    return [MoneyColumns(quantity, name, kind) for name, kind in found]


def _is_named(candidate: MoneyColumns, options: TransactionOptions) -> bool:
    return candidate.money in (options.amount_col, options.price_col)


def _units_called_amount(
    evidence: _Evidence, candidates: list[MoneyColumns], columns: TillColumns, options: TransactionOptions
) -> str | None:
    """A column called `amount` if it holds units, as it does in much of the world."""
    amounts = [candidate for candidate in candidates if bare_key(candidate.money or "") == "amount"]
    if not amounts or not (name := amounts[0].money):
        return None
    others = [candidate for candidate in candidates if candidate.money != name]
    units = evidence.with_numbers(units=name)["units"]
    if units.is_empty() or 20 * (units != units.round()).sum() > len(units):
        return None
    mostly_ones = 2 * (units == 1).sum() >= len(units)
    if not others:
        if mostly_ones and len(units) >= _TO_SUSPECT_UNITS and not _is_named(amounts[0], options):
            logger.warning(
                "%s: '%s' is taken for money, but is mostly 1. If it holds units, add --quantity-col %s; if "
                "not, add --amount-col %s.",
                *[columns.sample.name, name, *[shlex.quote(name)] * 2],
            )
        return None
    both = evidence.with_numbers(units=name, money=others[0].money or "")
    multiple = both["units"] / both["money"]
    is_total = 2 * ((multiple - multiple.round()).abs() < 0.01 * multiple).sum() > len(both)
    is_small = others[0].kind == "price" and 2 * (multiple < 0.5).sum() > len(both)
    if is_total or not (mostly_ones or is_small):
        return None
    if _is_named(amounts[0], options):
        money = MoneyColumns(name, others[0].money, others[0].kind)
        kind = _kind_by_values(evidence, money, least=1) or money.kind
        other_kind = "price" if kind == "amount" else "amount"
        raise DataError(
            f"{columns.sample.name}: '{name}' holds small whole numbers, and seems to be units, with the "
            f"money in '{money.money}'. If it is money after all, add --quantity-col ''.",
            flags=["--quantity-col", name, f"--{kind}-col", money.money or "", f"--{other_kind}-col", ""],
        )
    logger.info("Took '%s' for the quantity, since it holds small whole numbers.", name)
    return name


def _warn_of_missing_units(evidence: _Evidence, amount: str, columns: TillColumns) -> None:
    """Warn if each item's amounts are whole multiples of its least, since the prices would be too high."""
    if possible_columns(columns.sample, "quantity", columns.taken):
        return  # that column has had its own warning
    money = pl.col("money")
    multiples = evidence.with_numbers(money=amount).select(money / money.min().over("item")).to_series()
    whole = multiples.round().filter((multiples - multiples.round()).abs() < 0.01)
    several = whole.filter(whole > 1)
    if len(whole) >= 0.9 * len(multiples) and len(several) >= _TO_SUSPECT_UNITS and several.n_unique() > 1:
        logger.warning(
            "%s: each line counts as one unit, but '%s' is often a multiple of the item's price. Name the "
            "column of units with --quantity-col; if there is none, add --quantity-col ''.",
            *[columns.sample.name, amount],
        )


def _is_order_total(evidence: _Evidence, candidates: list[MoneyColumns]) -> bool:
    """Whether the first candidate is the same on all of a basket's lines, while the second is not."""
    first, second = candidates[:2]
    if first.kind != "amount" or evidence.lines["basket"].is_null().all():
        return False
    try:
        lines = evidence.with_numbers(total=first.money or "", own=second.money or "")
    except DataError:  # a column that is not used may hold anything
        return False
    baskets = lines.drop_nulls("basket").group_by("basket").agg(pl.col("total", "own").n_unique())
    mixed = baskets.filter(pl.col("own") > 1)
    return len(mixed) > 1 and bool((mixed["total"] == 1).all())


def _settled_kind(
    evidence: _Evidence, candidate: MoneyColumns, columns: TillColumns, options: TransactionOptions
) -> Kind | None:
    """Which kind of money the column holds, or None if it is too doubtful to use."""
    name = candidate.money or ""
    is_own = name_key(name) == candidate.kind
    if _is_named(candidate, options):
        kind = _kind_by_values(evidence, candidate, TO_OVERRULE_A_NAME)
        if kind and kind != candidate.kind:
            logger.warning(
                "%s: '%s' is taken for %s, but looks like %s. If it is, name it with --%s-col instead.",
                *[columns.sample.name, name, _MEANINGS[candidate.kind], _MEANINGS[kind], kind],
            )
        return candidate.kind
    if columns.by_hand and not is_own:
        return None
    is_sure = is_own or name in sure_columns(columns.sample, candidate.kind)
    if is_sure and bare_key(name) not in _EITHER_KIND:
        return _kind_by_values(evidence, candidate, TO_OVERRULE_A_NAME) or candidate.kind
    kind = _kind_by_values(evidence, candidate, least=1)
    if kind or not is_sure:
        return kind
    if candidate.quantity and (evidence.with_numbers(units=candidate.quantity)["units"] != 1).any():
        raise DataError(
            f"{columns.sample.name}: '{name}' may be the price of one unit or the total of a line, and its "
            "values do not show which. For a total, put --amount-col in place of --price-col below.",
            flags=["--price-col", name, *columns.flags(), "--quantity-col", candidate.quantity],
        )
    return candidate.kind


def _kind_by_values(evidence: _Evidence, candidate: MoneyColumns, least: int) -> Kind | None:
    """Tell the kind by whether an item's money grows with its units, if at least so many lines show it."""
    if candidate.quantity is None:
        return None
    return kind_of_money(evidence.with_numbers(units=candidate.quantity, money=candidate.money or ""), least)


def kind_of_money(lines: pl.DataFrame, least: int) -> Kind | None:
    """Tell the kind of the positive `money` of `lines`, which also have an `item` and its `units`."""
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

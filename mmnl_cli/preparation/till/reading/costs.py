"""What the shop paid for what it sold, which an export may give for one unit or for the whole line."""

import logging

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.reading.coded_table import CodedTable
from mmnl_cli.preparation.till.reading.money import LINES_JUDGED, TO_OVERRULE_A_NAME, Kind, kind_of_money
from mmnl_cli.tables.roles import columns_called

logger = logging.getLogger(__name__)

_MEANINGS = {"amount": "the cost of a whole line", "price": "the cost of one unit"}
_NAMES: dict[Kind, str] = {
    "price": "unitcost costperunit costperitem costeach costprice unitcostprice purchaseprice standardcost",
    "amount": "linecost totalcost costtotal extendedcost costamount cogs costofgoods costofgoodssold",
}


def line_costs(
    table: CodedTable, column: str, items: pl.Series, quantity: str | None, options: TransactionOptions
) -> pl.Series:
    """The cost of each whole line, or null. `items` has each row's code."""
    table.rows.column(column, flag="--cost-col")
    costs = table.numbers(column).abs()  # a ledger writes them as negative
    units = table.numbers(quantity).abs() if quantity else pl.ones(len(costs), eager=True)
    lines = pl.LazyFrame({"item": items, "units": units, "money": costs})
    evidence = lines.filter(pl.col("units") > 0, pl.col("money") > 0).head(LINES_JUDGED).collect()
    are_alike = units.drop_nulls().is_in([0.0, 1.0]).all()
    kind = (
        "price"
        if are_alike or evidence.is_empty()
        else _settled_kind(evidence, column, table.rows.name, options)
    )
    logger.info("Took '%s' for %s.", column, _MEANINGS[kind])
    return costs if kind == "amount" else costs * units


def _settled_kind(evidence: pl.DataFrame, column: str, export: str, options: TransactionOptions) -> Kind:
    """Go by the flag, or else by the values, or else by the column's name."""
    if options.cost_per:
        given: Kind = "price" if options.cost_per == "unit" else "amount"
        seen = kind_of_money(evidence, TO_OVERRULE_A_NAME)
        if seen and seen != given:
            logger.warning(
                "%s: '%s' is taken for %s, but looks like %s. If it is, drop --cost-per.",
                *[export, column, _MEANINGS[given], _MEANINGS[seen]],
            )
        return given
    by_name = next((kind for kind, names in _NAMES.items() if columns_called([column], names.split())), None)
    kind = kind_of_money(evidence, TO_OVERRULE_A_NAME if by_name else 1) or by_name
    if kind is None:
        raise DataError(
            f"{export}: '{column}' may be the cost of one unit or of a whole line, and its values do not "
            "show which. For that of a line, put line in place of unit below.",
            flags=["--cost-per", "unit"],
        )
    return kind

"""The last step for long and wide tables alike: from a row for each offer to a row for each observation."""

import logging
from collections.abc import Sequence

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare.input_table import ExportOptions, optional_column
from mmnl_cli.tables.cells.ids import natural_order, warn_of_lookalikes
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.table import Table
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)


def feature_column(index: int) -> str:
    """Return the working name of a feature's column. Its own name could clash with one of ours."""
    return f"feature {index}"


def check_feature_names(names: Sequence[str]) -> None:
    """Fail unless each feature can be a column of its own in the log."""
    taken = {"type", "choice", "assortment"}
    for name in names:
        if name_key(name) in taken:
            raise UsageError(
                f"The log would have two columns named '{name}'. Give each --feature its own name."
            )
        taken.add(name_key(name))


def case_details(
    table: Table,
    options: ExportOptions,
    weight_col: str | None,
    features: Sequence[str],
    cases: pl.Series | None,
) -> list[pl.Series]:
    """Return the columns `weight` and `time`, where the table has them.

    `cases` has each row's case, or is None if every row is a case of its own.
    """
    details = []
    if name := _case_column(table, weight_col, "weight", features, cases):
        weights = table.numbers(name)
        table.refuse(weights < 0, f"'{name}' is negative", "A weight is a number of 0 or more.")
        details.append(weights.alias("weight"))
    if name := _case_column(table, options.time_col, "time", features, cases):
        details.append(table.times(name).alias("time"))
    return details


def _case_column(
    table: Table, named: str | None, role: str, features: Sequence[str], cases: pl.Series | None
) -> str | None:
    """Return the column that has this role for whole cases, if there is one.

    A column that merely has the usual name is passed over if it describes the offers, as a travel time does.
    """
    if role in map(name_key, features):
        if named:
            raise UsageError(
                f"The log would have two columns named '{role}'. Drop --{role}-col or the feature."
            )
        return None
    name = optional_column(table, named, role)
    if not name:
        return None
    if role == "time" and not named and not looks_like_times(table.column(name)):
        return None
    if cases is None:
        return name
    varies = _varies(table.column(name), cases)
    if named:
        table.refuse(varies, f"'{name}' differs within the case", "For a value of the offer, use --feature.")
    return None if varies.any() else name


def to_log(offers: pl.DataFrame, details: Sequence[str], features: Sequence[str], name: str) -> pl.DataFrame:
    """Gather offers into a log: `type`, `choice`, `assortment`, the details, and a list for each feature.

    `offers` has a `case` number, `type`, `item`, `chosen`, the columns named in `details`, and a
    `feature_column` for each of `features`. `name` is the table's, for messages.
    """
    if offers.is_empty():
        raise DataError(f"{name} has no usable row. Check the columns that were named.")
    items = natural_order(offers["item"])
    warn_of_lookalikes(items, "item", name)
    working_names = [feature_column(index) for index in range(len(features))]
    in_order = offers.sort("case", pl.col("item").cast(pl.Enum(items)))
    cases = in_order.group_by("case", maintain_order=True).agg(
        pl.first("type", *details),
        pl.col("item").filter("chosen").alias("choice"),
        pl.col("item").alias("assortment"),
        *working_names,
    )
    choices = cases["choice"].list.len()
    log = cases.explode("choice", empty_as_null=True)
    logger.info(
        "%s from %s: %s with several choices, %s with no purchase. %s, %s.",
        counted(len(log), "observation"),
        counted(len(cases), "case"),
        f"{(choices > 1).sum():,}",
        f"{(choices == 0).sum():,}",
        counted(offers["type"].n_unique(), "type"),
        counted(len(items), "item"),
    )
    own_names = dict(zip(features, working_names, strict=True))
    return log.select("type", "choice", "assortment", *details, **own_names)


def _varies(values: pl.Series, cases: pl.Series) -> pl.Series:
    """Mark the values that differ from the first of their case."""
    frame = pl.DataFrame({"value": values, "case": cases})
    return frame.select(pl.col("value").ne_missing(pl.col("value").first().over("case"))).to_series()

"""The last step for long and wide tables alike: from a row for each offer to a row for each observation."""

import logging
from collections.abc import Sequence

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare.export import ExportOptions, optional_column
from mmnl_cli.tables.cells.ids import natural_order, warn_of_lookalikes
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.table import Table
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)


def feature_column(index: int) -> str:
    """A working name for a feature, whose own may be any at all."""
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
    """The weight and time of each row's case, where the table has them.

    A column that merely has the usual name is passed over if it describes the offers, as a travel time does.
    """
    details = []
    for role, named in (("weight", weight_col), ("time", options.time_col)):
        if role in map(name_key, features):
            if named:
                raise UsageError(
                    f"The log would have two columns named '{role}'. Drop --{role}-col or the feature."
                )
        elif name := optional_column(table, named, role):
            if role == "time" and not named and not looks_like_times(table.column(name)):
                continue
            if cases is not None and (varies := _varies(table.column(name), cases)).any():
                if named:
                    table.refuse(
                        varies,
                        f"'{name}' differs within the case",
                        "For a value of the offer, use --feature.",
                    )
                continue
            values = table.numbers(name) if role == "weight" else table.times(name)
            if role == "weight":
                table.refuse(values < 0, f"'{name}' is negative", "A weight is a number of 0 or more.")
            details.append(values.alias(role))
    return details


def to_log(offers: pl.DataFrame, details: Sequence[str], features: Sequence[str], name: str) -> pl.DataFrame:
    """The log of offers that have a `case` number, `type`, `item`, `chosen`, details and features."""
    if offers.is_empty():
        raise DataError(f"{name} has no usable row. Check the columns that were named.")
    items = natural_order(offers["item"])
    warn_of_lookalikes(items, "item", name)
    in_order = offers.sort("case", pl.col("item").cast(pl.Enum(items)))
    cases = in_order.group_by("case", maintain_order=True).agg(
        pl.first("type", *details),
        choice=pl.col("item").filter("chosen"),
        assortment="item",
        **{feature_column(index): feature_column(index) for index in range(len(features))},
    )
    choices = cases["choice"].list.len()
    log = cases.explode("choice", empty_as_null=True)
    logger.info(
        "%s from %s: %s with several choices, %s with no purchase. %s, %s.",
        *(counted(len(log), "observation"), counted(len(cases), "case")),
        *(f"{(choices > 1).sum():,}", f"{(choices == 0).sum():,}"),
        *(counted(offers["type"].n_unique(), "type"), counted(len(items), "item")),
    )
    named = {feature: feature_column(index) for index, feature in enumerate(features)}
    return log.select("type", "choice", "assortment", *details, **named)


def _varies(values: pl.Series, cases: pl.Series) -> pl.Series:
    frame = pl.DataFrame({"value": values, "case": cases})
    return frame.select(pl.col("value").ne_missing(pl.col("value").first().over("case"))).to_series()

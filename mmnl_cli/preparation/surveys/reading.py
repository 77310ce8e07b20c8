"""Reading a long or wide table, and the columns that describe whole cases."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.logs.compact_table import (
    kept_rows,
    parse_column,
    read_compactly,
    read_ids,
    read_numbers,
    spellings_of,
)
from mmnl_cli.preparation.input_table import ONE_TYPE, ExportOptions, as_export, optional_column
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import ROLES, usual_names
from mmnl_cli.tables.sources import TableInput, as_list, describe
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_BATCH_VALUES = 500_000


@dataclass(frozen=True, kw_only=True)
class SurveyOptions(ExportOptions):
    """The settings of both layouts. In a wide table, a column of the offers is a pattern."""

    available_col: str | None = None
    weight_col: str | None = None
    rank_col: str | None = None
    offset_col: str | None = None
    no_purchase_id: str | None = None  # the item that stands for "none of these"
    features: Sequence[str] = ()


def read_survey(
    sources: TableInput | Iterable[TableInput],
    options: SurveyOptions,
    names: Iterable[str | None],
    *,
    only: bool,
) -> Table:
    """Read the rows that `--where` keeps as one compact table. With `only`, keep just the columns asked for.

    Unlike `export_batches`, this does not go back for a usual name with a unit: in a survey, Weight (kg) or
    Time (min) describes an offer.
    """
    sources = as_list(sources)
    asked = [options.type_col or "type", options.time_col or "time", *filter(None, names)]
    usual = usual_names(*(name for name in asked if name in ROLES))
    expect = [*asked, *usual, *(column for column, _ in options.where)]
    batches = read_batches(sources, options, expect=expect, only=only, values=_BATCH_VALUES)
    table = read_compactly(kept_rows(batches, options.where, describe(sources)), describe(sources))
    return as_export(table, options)


def read_types(table: Table, options: SurveyOptions) -> pl.Series:
    """Each row's type. With no type column, all rows are one type."""
    if name := optional_column(table, options.type_col, "type"):
        return read_ids(table, name)
    logger.info("There is no type column, so all rows are one type. Name one with --type-col.")
    return pl.repeat(ONE_TYPE, len(table), dtype=pl.Categorical, eager=True)


def carried_column(table: Table, named: str | None, name: str, features: Sequence[str]) -> str | None:
    """The column that becomes the log's column `name`: unless a feature has taken that name."""
    role = name.removeprefix("sampling_")
    if name_key(name) in map(name_key, features):
        if named:
            raise UsageError(
                f"The log would have two columns named '{name}'. Drop --{role}-col or the feature."
            )
        return None
    if name in ROLES:
        return optional_column(table, named, name)
    if named is None:
        return name if table.has(name) else None
    return named and table.column(named, flag=f"--{role}-col").name


def read_weights(table: Table, name: str) -> pl.Series:
    """The column as numbers of 0 or more, with null for a gap."""
    weights = read_numbers(table, name)
    table.refuse(weights < 0, f"'{name}' is negative", "A weight is a number of 0 or more.")
    return weights.alias("weight")


def read_times(
    table: Table, options: SurveyOptions, features: Sequence[str], cases: pl.Series | None = None
) -> pl.Series | None:
    """The time of each row's case, if the table has it. Without `cases`, each row is a case.

    A column that merely has the usual name is passed over if it describes the offers, as a travel time does.
    """
    name = carried_column(table, options.time_col, "time", features)
    if not name:
        return None
    if not options.time_col and not looks_like_times(spellings_of(table, name).column(name)):
        return None
    if cases is not None:
        differs = differs_within(table.column(name), cases)
        if differs.any() and not options.time_col:
            return None
        table.refuse(differs, f"'{name}' differs within the case", "For a value of the offer, use --feature.")
    return parse_column(table, name, Table.times).alias("time")


def differs_within(values: pl.Series, cases: pl.Series) -> pl.Series:
    """Mark the values that differ from the first of their case."""
    frame = pl.DataFrame({"value": values, "case": cases})
    return frame.select(pl.col("value").ne_missing(pl.col("value").first().over("case"))).to_series()

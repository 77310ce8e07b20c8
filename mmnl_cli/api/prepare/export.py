"""What the layouts have in common: their keywords, and the delivery of the log."""

from collections.abc import Iterable, Sequence
from typing import Literal

import polars as pl

from mmnl_cli.api.files import deliver
from mmnl_cli.api.keywords import (
    Pairs,
    TableAndOutputKeywords,
)
from mmnl_cli.tables.output import Destination


class ExportKeywords(TableAndOutputKeywords, total=False):
    """Those of every layout."""

    type_col: str | None
    time_col: str | None
    where: Pairs
    columns: Sequence[str] | None
    on_bad: Literal["error", "skip"]
    keep: Sequence[Literal["overlap"]]


class SurveyKeywords(ExportKeywords, total=False):
    """Those that long and wide tables share."""

    available_col: str | None
    weight_col: str | None
    rank_col: str | None
    offset_col: str | None
    no_purchase_id: str | None
    features: Sequence[str]


def deliver_log(frames: Iterable[pl.DataFrame], output: Destination | None) -> pl.DataFrame:
    """Write the log as it comes, or without an output return it whole."""
    log = deliver(frames, output, piped="parquet")
    return log if output else log.cast({"choice": pl.String, "assortment": pl.List(pl.String)})

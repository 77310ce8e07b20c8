"""`prepare("long", …)`"""

from collections.abc import Sequence
from typing import Any

import polars as pl

from mmnl_cli.api.keywords import (
    reading_options,
)
from mmnl_cli.api.prepare.export import ExportKeywords, deliver_log
from mmnl_cli.logs.prepare.surveys.long import LongOptions, prepare_long
from mmnl_cli.tables.output.destination import Destination
from mmnl_cli.tables.sources import Source


class LongKeywords(ExportKeywords, total=False):
    """Those of a table with a row for each offer."""

    case_col: str
    item_col: str
    chosen_col: str
    available_col: str | None
    weight_col: str | None
    rank_col: str | None
    offset_col: str | None
    no_purchase_id: str | None
    features: Sequence[str]


def run(sources: list[Source], keywords: dict[str, Any], output: Destination | None) -> pl.DataFrame:
    """Prepare and deliver the log."""
    return deliver_log(prepare_long(sources, reading_options(LongOptions, keywords)), output)

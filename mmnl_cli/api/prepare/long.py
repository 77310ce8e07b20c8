"""`prepare("long", …)`"""

from typing import Any

import polars as pl

from mmnl_cli.api.keywords import (
    reading_options,
)
from mmnl_cli.api.prepare.export import SurveyKeywords, deliver_log
from mmnl_cli.preparation.surveys.long import LongOptions, prepare_long
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.sources import TableInput


class LongKeywords(SurveyKeywords, total=False):
    """Those of a table with a row for each offer."""

    case_col: str
    item_col: str
    chosen_col: str


def run(sources: list[TableInput], keywords: dict[str, Any], output: Destination | None) -> pl.DataFrame:
    """Prepare and deliver the log."""
    return deliver_log(prepare_long(sources, reading_options(LongOptions, keywords)), output)

"""`prepare("wide", …)`"""

from collections.abc import Sequence
from typing import Any

import polars as pl

from mmnl_cli.api.keywords import (
    Pairs,
    reading_options,
)
from mmnl_cli.api.prepare.export import SurveyKeywords, deliver_log
from mmnl_cli.preparation.surveys.wide import prepare_wide
from mmnl_cli.preparation.surveys.wide_items import WideOptions
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.sources import TableInput


class WideKeywords(SurveyKeywords, total=False):
    """Those of a table with columns for each item."""

    choice_col: str
    item_col: str | None
    items: Sequence[str]
    codes: Pairs
    fill: float | None


def run(sources: list[TableInput], keywords: dict[str, Any], output: Destination | None) -> pl.DataFrame:
    """Prepare and deliver the log."""
    return deliver_log(prepare_wide(sources, reading_options(WideOptions, keywords)), output)

"""`prepare("events", …)`"""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import polars as pl

from mmnl_cli.api.files import check_files
from mmnl_cli.api.keywords import reading_options
from mmnl_cli.api.prepare.export import ExportKeywords, deliver_log
from mmnl_cli.preparation.events.events import prepare_events
from mmnl_cli.preparation.events.options import EventOptions
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.sources import TableInput, as_list


class EventKeywords(ExportKeywords, total=False):
    """Those of a clickstream or an impression log."""

    shown: Sequence[str]
    chosen: Sequence[str]
    choices: TableInput | Sequence[TableInput] | None
    within: str | float | timedelta
    event_col: str | None
    item_col: str | None
    choice_col: str | None
    case_col: str | None
    position_col: str | None
    item_separator: str | None
    features: Sequence[str]


def run(sources: list[TableInput], keywords: dict[str, Any], output: Destination | None) -> pl.DataFrame:
    """Prepare and deliver the log."""
    choices = [] if keywords.get("choices") is None else as_list(keywords["choices"])
    check_files(output, [*sources, *choices], piped="parquet")
    options = reading_options(EventOptions, keywords | {"choices": choices})
    return deliver_log(prepare_events(sources, options), output)

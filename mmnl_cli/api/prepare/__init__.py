"""`prepare`, with a module for each layout."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import polars as pl

from mmnl_cli.api.files import check_files
from mmnl_cli.api.keywords import check_choice, check_keywords, destination, names, pairs
from mmnl_cli.api.prepare import events, long, transactions, wide
from mmnl_cli.api.prepare.events import EventKeywords
from mmnl_cli.api.prepare.long import LongKeywords
from mmnl_cli.api.prepare.transactions import TransactionKeywords
from mmnl_cli.api.prepare.wide import WideKeywords
from mmnl_cli.tables.sources import TableInput, as_list

KEYWORDS: dict[str, type] = {
    "long": LongKeywords,
    "wide": WideKeywords,
    "transactions": TransactionKeywords,
    "events": EventKeywords,
}
_RUNS = {"long": long.run, "wide": wide.run, "transactions": transactions.run, "events": events.run}

Export = TableInput | Sequence[TableInput]


@overload
def prepare(layout: Literal["long"], export: Export, **keywords: Unpack[LongKeywords]) -> pl.DataFrame: ...
@overload
def prepare(layout: Literal["wide"], export: Export, **keywords: Unpack[WideKeywords]) -> pl.DataFrame: ...
@overload
def prepare(
    layout: Literal["transactions"], export: Export, **keywords: Unpack[TransactionKeywords]
) -> pl.DataFrame: ...
@overload
def prepare(layout: Literal["events"], export: Export, **keywords: Unpack[EventKeywords]) -> pl.DataFrame: ...
def prepare(layout: str, export: Export, **keywords: Any) -> pl.DataFrame:
    """Make a log of an export in the layout `long`, `wide`, `transactions` or `events`, like `mmnl prepare`.

    `where` and `codes` are mappings, or lists of pairs. `revenues` names a file for each item's price.
    """
    check_choice("layout", layout, list(KEYWORDS))
    check_keywords(keywords, KEYWORDS[layout])
    for name in keywords.keys() & {"features", "items", "categories", "shown", "chosen"}:
        keywords[name] = names(keywords[name])
    for name in keywords.keys() & {"where", "codes"}:
        keywords[name] = pairs(keywords[name])
    sources = as_list(export)
    output = destination(keywords)
    check_files(output, sources, piped="parquet")
    return _RUNS[layout](sources, keywords, output)

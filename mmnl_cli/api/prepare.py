"""`prepare`"""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, Unpack, overload

import polars as pl

from mmnl_cli.api.files import check_files, deliver
from mmnl_cli.api.keywords import (
    Pairs,
    Path,
    TableAndOutputKeywords,
    check_at_least,
    check_choice,
    check_keywords,
    destination,
    names,
    pairs,
    reading_options,
)
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.prepare.long import LongOptions, prepare_long
from mmnl_cli.logs.prepare.till import TransactionOptions
from mmnl_cli.logs.prepare.transactions import prepare_transactions
from mmnl_cli.logs.prepare.wide import WideOptions, prepare_wide
from mmnl_cli.tables.output.destination import Destination
from mmnl_cli.tables.output.writing import saved_with
from mmnl_cli.tables.sources import Source, as_list


class ExportKeywords(TableAndOutputKeywords, total=False):
    """Those of every layout."""

    type_col: str | None
    time_col: str | None
    where: Pairs
    on_bad: Literal["error", "skip"]
    keep: Sequence[Literal["overlap"]]


class LongKeywords(ExportKeywords, total=False):
    """Those of a table with a row for each offer."""

    case_col: str
    item_col: str
    chosen_col: str
    available_col: str | None
    weight_col: str | None
    features: Sequence[str]


class WideKeywords(ExportKeywords, total=False):
    """Those of a table with columns for each item."""

    choice_col: str
    item_col: str | None
    available_col: str | None
    weight_col: str | None
    features: Sequence[str]
    items: Sequence[str]
    codes: Pairs
    fill: float | None


class TransactionKeywords(ExportKeywords, total=False):
    """Those of till lines."""

    item_col: str
    store_col: str | None
    basket_col: str | None
    category_col: str | None
    quantity_col: str | None
    amount_col: str | None
    price_col: str | None
    categories: Sequence[str]
    top: int | None
    period: Literal["day", "week", "month"] | None
    window: int | None
    availability: Source | None
    pool_stores: bool
    drop_own_sales: bool
    no_purchase: bool
    revenues: Path | None


KEYWORDS: dict[str, type] = {"long": LongKeywords, "wide": WideKeywords, "transactions": TransactionKeywords}

Export = Source | Sequence[Source]


@overload
def prepare(layout: Literal["long"], export: Export, **keywords: Unpack[LongKeywords]) -> pl.DataFrame: ...
@overload
def prepare(layout: Literal["wide"], export: Export, **keywords: Unpack[WideKeywords]) -> pl.DataFrame: ...
@overload
def prepare(
    layout: Literal["transactions"], export: Export, **keywords: Unpack[TransactionKeywords]
) -> pl.DataFrame: ...
def prepare(layout: str, export: Export, **keywords: Any) -> pl.DataFrame:
    """Make a log of an export in the layout `long`, `wide` or `transactions`, as `mmnl prepare` does.

    `where` and `codes` are mappings, or lists of pairs. `revenues` names a file for each item's price.
    """
    check_choice("layout", layout, list(KEYWORDS))
    check_keywords(keywords, KEYWORDS[layout])
    for name in keywords.keys() & {"features", "items", "categories"}:
        keywords[name] = names(keywords[name])
    for name in keywords.keys() & {"where", "codes"}:
        keywords[name] = pairs(keywords[name])
    sources = as_list(export)
    output = destination(keywords)
    inputs = [*sources, keywords.get("availability")]
    check_files(output, inputs, piped="parquet")

    if layout == "long":
        return _deliver_log([prepare_long(sources, reading_options(LongOptions, keywords))], output)
    if layout == "wide":
        return _deliver_log([prepare_wide(sources, reading_options(WideOptions, keywords))], output)

    options = reading_options(TransactionOptions, keywords)
    check_at_least(1, top=options.top)
    check_at_least(0, window=options.window)
    revenues = keywords.get("revenues")
    if revenues is None:
        return _deliver_log(prepare_transactions(sources, options).frames(), output)
    if output and output.is_same_place(Destination(revenues)):
        raise UsageError("--revenues names the same place as the log. Give it a file of its own.")
    check_files(Destination(revenues), inputs)
    log = prepare_transactions(sources, options)
    if log.revenues is None:
        raise UsageError("--revenues needs prices. Name their column with --amount-col or --price-col.")
    with saved_with([log.revenues], revenues, spreadsheet_safe=bool(output and output.spreadsheet_safe)):
        return _deliver_log(log.frames(), output)


def _deliver_log(frames: Iterable[pl.DataFrame], output: Destination | None) -> pl.DataFrame:
    log = deliver(frames, output, piped="parquet")
    return log if output else log.cast({"choice": pl.String, "assortment": pl.List(pl.String)})

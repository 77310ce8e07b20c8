"""`prepare("transactions", …)`"""

from collections.abc import Sequence
from typing import Any, Literal

import polars as pl

from mmnl_cli.api.calling import Path
from mmnl_cli.api.files import check_files
from mmnl_cli.api.keywords import check_at_least, names, reading_options
from mmnl_cli.api.prepare.export import ExportKeywords, deliver_log
from mmnl_cli.errors import UsageError
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.transactions import prepare_transactions
from mmnl_cli.tables.output import Destination, saved_with
from mmnl_cli.tables.sources import TableInput


class TransactionKeywords(ExportKeywords, total=False):
    """Those of till lines."""

    item_col: str
    clock_col: str | None
    store_col: str | None
    basket_col: str | None
    category_col: str | None
    quantity_col: str | None
    amount_col: str | None
    price_col: str | None
    cost_col: str | None
    cost_per: Literal["unit", "line"] | None
    status_col: str | None
    guests: Sequence[str]
    categories: Sequence[str]
    by_category: bool
    exclude: Sequence[str]
    top: int | None
    period: Literal["day", "week", "month"] | None
    window: int | None
    availability: TableInput | None
    pool_stores: bool
    drop_own_sales: bool
    no_purchase: bool
    no_purchase_sample: int | None
    seed: int
    max_offers: int
    revenues: Path | None


def run(sources: list[TableInput], keywords: dict[str, Any], output: Destination | None) -> pl.DataFrame:
    """Prepare and deliver the log."""
    inputs = [*sources, keywords.get("availability")]
    check_files(output, inputs, piped="parquet")
    revenues = keywords.get("revenues")
    derived = {
        "guests": names(keywords.get("guests", ())),
        "exclude": names(keywords.get("exclude", ())),
        "no_purchase": keywords.get("no_purchase", False) or keywords.get("no_purchase_sample") is not None,
        "needs_prices": revenues is not None,
    }
    options = reading_options(TransactionOptions, keywords | derived)
    check_at_least(
        1, top=options.top, max_offers=options.max_offers, no_purchase_sample=options.no_purchase_sample
    )
    check_at_least(0, window=options.window, seed=options.seed)
    if revenues is None:
        return deliver_log(prepare_transactions(sources, options).frames(), output)
    if output and output.is_same_place(Destination(revenues)):
        raise UsageError("--revenues names the same place as the log. Give it a file of its own.")
    check_files(Destination(revenues), inputs)
    log = prepare_transactions(sources, options)
    if log.revenues is None:
        raise UsageError("--revenues needs prices. Name their column with --amount-col or --price-col.")
    with saved_with([log.revenues], revenues, spreadsheet_safe=bool(output and output.spreadsheet_safe)):
        return deliver_log(log.frames(), output)

"""`prepare`: making a log of an export, with a request for each layout."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from mmnl_cli.api.calling import OutputOptions, check_files, deliver, takes
from mmnl_cli.errors import MissingColumn, MmnlError, UsageError
from mmnl_cli.logs.layouts import Sample, advise
from mmnl_cli.preparation.clickstream.event_tables import EventOptions
from mmnl_cli.preparation.events import prepare_events
from mmnl_cli.preparation.long import LongOptions, prepare_long
from mmnl_cli.preparation.sales import prepare_sales
from mmnl_cli.preparation.sales_table import SalesOptions
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.preparation.transactions import ShelfLog, prepare_transactions
from mmnl_cli.preparation.wide import WideOptions, prepare_wide
from mmnl_cli.tables.output import Destination, saved_with
from mmnl_cli.tables.sources import TableInput, as_list


@dataclass(frozen=True)
class _Request(OutputOptions):
    """The arguments that all layouts have beside their options."""

    export: TableInput | Sequence[TableInput]

    def checked_sources(self, *side_tables: TableInput | None) -> list[TableInput]:
        """Return the export's files, having checked that all files can be read and the log written."""
        sources = as_list(self.export)
        check_files(self.destination, [*sources, *side_tables], piped="parquet")
        return sources

    def deliver(self, frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
        """Write the log as it comes, or without an output return it whole."""
        log = deliver(frames, self.destination, piped="parquet")
        return log if self.destination else log.cast({"choice": pl.String, "assortment": pl.List(pl.String)})


@dataclass(frozen=True)
class LongRequest(LongOptions, _Request):
    """The arguments of `prepare("long", …)`."""


@dataclass(frozen=True)
class WideRequest(WideOptions, _Request):
    """The arguments of `prepare("wide", …)`."""


@dataclass(frozen=True)
class TransactionsRequest(TransactionOptions, _Request):
    """The arguments of `prepare("transactions", …)`."""


@dataclass(frozen=True)
class SalesRequest(SalesOptions, _Request):
    """The arguments of `prepare("sales", …)`."""


@dataclass(frozen=True)
class EventsRequest(EventOptions, _Request):
    """The arguments of `prepare("events", …)`."""


_AnyRequest = LongRequest | WideRequest | TransactionsRequest | SalesRequest | EventsRequest

REQUESTS: dict[str, Callable[..., _AnyRequest]] = {
    "long": LongRequest,
    "wide": WideRequest,
    "transactions": TransactionsRequest,
    "sales": SalesRequest,
    "events": EventsRequest,
}


def prepare(
    layout: Literal["long", "wide", "transactions", "sales", "events"],
    export: TableInput | Sequence[TableInput],
    **keywords: Any,
) -> pl.DataFrame:
    """Make a log of an export in one of the layouts, like `mmnl prepare`.

    The keywords are the fields of the layout's record in `REQUESTS`. `where` and `codes` are mappings, or
    lists of pairs. `joins` lists the tables of `--join`. `revenues` names a file for each item's price.
    """
    if layout not in REQUESTS:
        raise UsageError(f"layout is {layout!r}, and must be one of: {', '.join(REQUESTS)}.")
    try:
        return takes(REQUESTS[layout])(_prepare)(export, **keywords)
    except MissingColumn as error:
        request = REQUESTS[layout](export, **keywords)
        advice = None
        with suppress(MmnlError):  # a stream of records cannot be read again
            advice = advise(Sample.read(as_list(export), request, request.named_columns()))
        has_new_flags = advice and advice.flags and not (request.named_columns() or request.features)
        if advice and advice.layout and (advice.layout != layout or has_new_flags):
            raise advice.error(error.message) from None
        raise


def _prepare(request: _AnyRequest) -> pl.DataFrame:
    match request:
        case LongRequest():
            return request.deliver(prepare_long(request.checked_sources(), request))
        case WideRequest():
            return request.deliver(prepare_wide(request.checked_sources(), request))
        case EventsRequest():
            return request.deliver(prepare_events(request.checked_sources(*request.choice_sources), request))
        case TransactionsRequest():
            return _with_revenues(request, prepare_transactions, [request.availability, *request.joins])
        case SalesRequest():
            return _with_revenues(request, prepare_sales, request.joins)


def _with_revenues(
    request: TransactionsRequest | SalesRequest,
    make_log: Callable[..., ShelfLog],
    side_tables: Sequence[TableInput | None],
) -> pl.DataFrame:
    """Deliver the log, and any revenues table with it: both or neither."""
    sources = request.checked_sources(*side_tables)
    if request.revenues is None:
        return request.deliver(make_log(sources, request).frames())
    output = request.destination
    if output and output.is_same_place(Destination(request.revenues)):
        raise UsageError("--revenues names the same place as the log. Give it a file of its own.")
    check_files(Destination(request.revenues), [*sources, *side_tables])
    log = make_log(sources, request)
    if log.revenues is None:
        raise UsageError("--revenues needs prices. Name their column with --amount-col or --price-col.")
    is_for_spreadsheet = bool(output and output.spreadsheet_safe)
    with saved_with([log.revenues], request.revenues, spreadsheet_safe=is_for_spreadsheet):
        return request.deliver(log.frames())

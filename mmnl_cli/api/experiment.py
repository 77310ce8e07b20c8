"""`experiment`"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Literal

import polars as pl

from mmnl_cli.api.calling import OutputOptions, Path, check_files, check_plot, deliver, takes
from mmnl_cli.errors import UsageError
from mmnl_cli.experiments.design import Design, DesignOptions
from mmnl_cli.experiments.result import Result, ResultOptions
from mmnl_cli.experiments.trade import Trade
from mmnl_cli.report.page import write_page
from mmnl_cli.report.text import log_report
from mmnl_cli.tables.sources import TableInput, as_list


@dataclass(frozen=True)
class _Request(OutputOptions):
    sales: TableInput | Sequence[TableInput]


@dataclass(frozen=True, kw_only=True)
class DesignRequest(DesignOptions, _Request):
    """The arguments of `experiment("design", …)`."""


@dataclass(frozen=True, kw_only=True)
class ReadRequest(ResultOptions, _Request):
    """The arguments of `experiment("read", …)`."""

    plot: Path | None = None


@takes(DesignRequest)
def _design(request: DesignRequest) -> pl.DataFrame:
    sources = as_list(request.sales)
    check_files(request.destination, [*sources, *request.joins])
    design = Design(Trade.read(sources, request), request)
    report = design.report()
    table = deliver([design.table], request.destination)
    log_report(lambda: report)
    return table


@takes(ReadRequest)
def _read(request: ReadRequest) -> pl.DataFrame:
    sources, output = as_list(request.sales), request.destination
    check_plot(request.plot)
    check_files(output, [*sources, *request.joins, request.assignment], [request.plot])
    result = Result(Trade.read(sources, request), request)
    if request.plot:
        result.figure.save(request.plot)
    table = result.table
    if output and PurePath(output.path or "").suffix.lower() in (".html", ".htm"):
        with output.open() as file:
            write_page(result.whole(), file)
    else:
        table = deliver([table], output)
    log_report(result.summary)
    return table


REQUESTS = {"design": DesignRequest, "read": ReadRequest}
_FUNCTIONS: dict[str, Callable[..., pl.DataFrame]] = {"design": _design, "read": _read}


def experiment(
    step: Literal["design", "read"], sales: TableInput | Sequence[TableInput], **keywords: Any
) -> pl.DataFrame:
    """Design or read a test in stores or among customers, like `mmnl experiment`.

    The keywords are the fields of the step's record in `REQUESTS`. `design` returns each unit's arm, and
    `read` each metric's lift.
    """
    if step not in _FUNCTIONS:
        raise UsageError(f"step is {step!r}, and must be one of: {', '.join(_FUNCTIONS)}.")
    return _FUNCTIONS[step](sales, **keywords)

"""`whatif`"""

from dataclasses import KW_ONLY, dataclass

import polars as pl

from mmnl_cli.api.calling import Path, check_plot, deliver, takes
from mmnl_cli.api.models import ModelRequest
from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.decisions.changes import Change, ChangeOptions
from mmnl_cli.decisions.intervals import Draws
from mmnl_cli.decisions.outcome import Outcome
from mmnl_cli.tables.sources import TableInput


@dataclass(frozen=True)
class WhatifRequest(ChangeOptions, ModelRequest):
    """The arguments of `whatif`."""

    revenues: TableInput
    _: KW_ONLY
    interval: float | None = None
    plot: Path | None = None


@takes(WhatifRequest)
def whatif(request: WhatifRequest) -> pl.DataFrame:
    """Each item's share and revenue before and after a change: the table that `mmnl whatif` writes.

    `prices` maps items to their new prices.
    """
    check_plot(request.plot)
    tables = request.revenues, request.plan, request.after, request.groups
    model = request.checked_model(*tables, also_written=request.plot)
    draws = None if request.interval is None else Draws.of(model, request.interval)
    change = Change.read(model, request.revenues, request)
    outcome = Outcome.of(change, draws, request.threads or available_threads())
    rows = outcome.table_for_people() if request.is_for_people else outcome.table()
    table = deliver([rows], request.destination)
    request.log_report(outcome.report)
    if request.plot:
        outcome.report().figures[0].save(request.plot)
    return table

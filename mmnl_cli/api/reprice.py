"""`reprice`"""

from dataclasses import dataclass

import polars as pl

from mmnl_cli.api.calling import deliver, takes
from mmnl_cli.api.models import ModelRequest
from mmnl_cli.decisions.pricing.repricing import RepriceOptions, Repricing
from mmnl_cli.tables.sources import TableInput


@dataclass(frozen=True)
class RepriceRequest(RepriceOptions, ModelRequest):
    """The arguments of `reprice`."""

    revenues: TableInput


@takes(RepriceRequest)
def reprice(request: RepriceRequest) -> pl.DataFrame:
    """The prices that earn most within the rules: the revenues table that `mmnl reprice` writes."""
    model = request.checked_model(request.revenues, request.plan, request.groups, request.rules)
    repricing = Repricing(model, request.revenues, request)
    table = deliver([repricing.table()], request.destination)
    request.log_report(repricing.report)
    return table

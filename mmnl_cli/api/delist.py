"""`delist`"""

from dataclasses import dataclass

import polars as pl

from mmnl_cli.api.calling import deliver, takes
from mmnl_cli.api.models import ModelRequest
from mmnl_cli.decisions.delisting import Delisting, DelistOptions
from mmnl_cli.tables.sources import TableInput


@dataclass(frozen=True)
class DelistRequest(DelistOptions, ModelRequest):
    """The arguments of `delist`."""

    revenues: TableInput


@takes(DelistRequest)
def delist(request: DelistRequest) -> pl.DataFrame:
    """Each item's sales, where they would go, and the order in which to drop: what `mmnl delist` writes."""
    model = request.checked_model(request.revenues, request.plan, request.groups)
    delisting = Delisting(model, request.revenues, request)
    table = deliver([delisting.table(for_people=request.is_for_people)], request.destination)
    request.log_report(delisting.report)
    return table

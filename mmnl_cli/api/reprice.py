"""`reprice`"""

from dataclasses import dataclass

import polars as pl

from mmnl_cli.api.calling import AttributeOptions, ModelOrPath, OutputOptions, takes
from mmnl_cli.api.files import check_files, deliver, loaded_with_new_ids
from mmnl_cli.decisions.pricing.repricing import RepriceOptions, Repricing
from mmnl_cli.report.text import log_report
from mmnl_cli.tables.sources import TableInput


@dataclass(frozen=True)
class RepriceRequest(RepriceOptions, AttributeOptions, OutputOptions):
    """The arguments of `reprice`."""

    model: ModelOrPath
    revenues: TableInput


@takes(RepriceRequest)
def reprice(request: RepriceRequest) -> pl.DataFrame:
    """The prices that earn most within their limits: the revenues table that `mmnl reprice` writes."""
    output = request.destination
    attributes = request.item_attributes, request.type_attributes
    check_files(output, [request.model, request.revenues, request.plan, request.groups, *attributes])
    [model] = loaded_with_new_ids([request.model], *attributes, request)

    repricing = Repricing(model, request.revenues, request)
    table = deliver([repricing.table()], output)
    if not (output and output.reader_left):
        log_report(repricing.report)
    return table

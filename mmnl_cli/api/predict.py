"""`predict`"""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.api.calling import (
    AttributeOptions,
    ModelOrPath,
    OutputOptions,
    check_files,
    deliver_to_the_end,
    loaded_with_new_ids,
    takes,
)
from mmnl_cli.evaluation.forecast import ForecastOptions, prediction_tables
from mmnl_cli.tables.sources import TableInput, as_list


@dataclass(frozen=True)
class PredictRequest(ForecastOptions, AttributeOptions, OutputOptions):
    """The arguments of `predict`."""

    model: ModelOrPath
    log: TableInput | Sequence[TableInput]
    revenues: TableInput | None = None


@takes(PredictRequest)
def predict(request: PredictRequest) -> pl.DataFrame:
    """The choice probabilities of any assortments: the table that `mmnl predict` writes."""
    logs = as_list(request.log)
    inputs = [request.model, *logs, request.revenues, request.item_attributes, request.type_attributes]
    check_files(request.destination, inputs, [request.rejects])

    [model] = loaded_with_new_ids([request.model], request.item_attributes, request.type_attributes, request)
    batches = prediction_tables(model, logs, request.revenues, request)
    return deliver_to_the_end(batches, request.destination, must_finish=request.rejects is not None)

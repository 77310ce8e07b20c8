"""`predict`"""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.api.calling import deliver_to_the_end, takes
from mmnl_cli.api.models import ModelRequest
from mmnl_cli.evaluation.prediction import PredictOptions, prediction_tables
from mmnl_cli.tables.sources import TableInput, as_list


@dataclass(frozen=True)
class PredictRequest(PredictOptions, ModelRequest):
    """The arguments of `predict`."""

    log: TableInput | Sequence[TableInput]
    revenues: TableInput | None = None


@takes(PredictRequest)
def predict(request: PredictRequest) -> pl.DataFrame:
    """The choice probabilities of any assortments: the table that `mmnl predict` writes."""
    logs = as_list(request.log)
    model = request.checked_model(*logs, request.revenues, also_written=request.rejects)
    batches = prediction_tables(model, logs, request.revenues, request)
    return deliver_to_the_end(batches, request.destination, must_finish=request.rejects is not None)

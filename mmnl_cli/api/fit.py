"""`fit`"""

import logging
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from mmnl_cli.api.calling import OutputOptions, Path, check_files, takes
from mmnl_cli.api.models import ModelOrPath, loaded
from mmnl_cli.fitting.fit import Checkpoints, fit_model
from mmnl_cli.fitting.fit_report import fit_report
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.model import Model
from mmnl_cli.options import between
from mmnl_cli.report.text import log_report
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.output_files import is_stream
from mmnl_cli.tables.sources import TableInput, as_list

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitRequest(Settings, OutputOptions):
    """The arguments of `fit`."""

    log: TableInput | Sequence[TableInput]
    _: KW_ONLY
    init: ModelOrPath | None = None
    checkpoint: Path | None = None
    checkpoint_every: Annotated[float, between(0)] = 120


@takes(FitRequest)
def fit(request: FitRequest) -> Model:
    """Learn each type's utilities from a log, as `mmnl fit` does.

    `penalty` is --lambda, and `memory_limit` is in bytes. With `output`, the model is saved there too.
    """
    sources = as_list(request.log)
    output = request.destination
    inputs = [*sources, request.init, request.item_attributes, request.type_attributes]
    check_files(output, inputs, [request.rejects], piped="parquet")
    check_files(None, sources, [request.checkpoint])  # which may well be the model to start from
    checkpoints = _checkpoints(request, output)

    init = loaded(request.init) if request.init else None
    model = fit_model(sources, request.part(Settings), init, checkpoints)
    if output:
        _write(model, output)
    if checkpoints:
        checkpoints.discard(keep=output.path if output else None)
    log_report(lambda: fit_report(model, frozen_items=request.freeze_items))
    return model


def _checkpoints(request: FitRequest, output: Destination | None) -> Checkpoints | None:
    """Save checkpoints where `--checkpoint` says, or else beside an output that is a file."""
    if request.checkpoint:
        return Checkpoints(os.fspath(request.checkpoint), request.checkpoint_every)
    if output and output.path and not is_stream(output.path):
        return Checkpoints(f"{output.path}.checkpoint", request.checkpoint_every)
    return None


def _write(model: Model, output: Destination) -> None:
    if output.resolve("parquet") == "parquet":
        with output.open() as file:
            file.write(model.to_bytes())
        return
    output.write([model.to_frame().select("kind", "id", "intercept", "factors")])
    asked_for_a_table = output.format and not output.path
    if not asked_for_a_table:
        logger.warning("This is a table to look at. For a model that mmnl can use, add -o model.parquet.")

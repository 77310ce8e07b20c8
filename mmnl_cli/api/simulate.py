"""`simulate`"""

from dataclasses import dataclass, replace

import polars as pl

from mmnl_cli.api.calling import OutputOptions, Path, check_files, deliver, takes
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.simulation import Simulation, SimulationOptions
from mmnl_cli.options import PositiveCount
from mmnl_cli.tables.output import Destination

_DEFAULT_ATTRIBUTE_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class SimulateRequest(SimulationOptions, OutputOptions):
    """The arguments of `simulate`."""

    observations: PositiveCount
    truth: Path | None = None
    revenues: Path | None = None
    item_attributes: Path | None = None
    type_attributes: Path | None = None
    new_log: Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.new_log is not None and not (self.new_types or self.new_items):
            raise UsageError(
                "--new-log has visits of ids that the log lacks. Add --new-types or --new-items."
            )


@takes(SimulateRequest)
def simulate(request: SimulateRequest) -> pl.DataFrame:
    """Draw a log from a random low-rank model, as `mmnl simulate` does.

    `truth` and `revenues` name files for that model and for each item's revenue. `item_attributes`,
    `type_attributes` and `new_log` name files too.
    """
    tables = request.revenues, request.item_attributes, request.type_attributes, request.new_log
    check_files(request.destination, [], [request.truth, *tables], piped="parquet")
    options = request.part(SimulationOptions)
    needs_attributes = any(
        [request.item_attributes, request.type_attributes, request.new_types, request.new_items]
    )
    if needs_attributes and options.attribute_share is None:
        options = replace(options, attribute_share=_DEFAULT_ATTRIBUTE_SHARE)
    simulation = Simulation(options)

    # These come first, so that they exist by the time a pipeline has read the log.
    if request.truth is not None:
        simulation.truth().save(request.truth)
    if request.revenues is not None:
        Destination(request.revenues).write([simulation.revenues()])
    if request.item_attributes is not None:
        Destination(request.item_attributes).write([simulation.item_attributes()])
    if request.type_attributes is not None:
        Destination(request.type_attributes).write([simulation.type_attributes()])
    if request.new_log is not None:
        Destination(request.new_log).write(simulation.new_log(request.observations), piped="parquet")
    return deliver(simulation.log(request.observations), request.destination, piped="parquet")

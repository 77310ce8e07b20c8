"""`simulate`"""

import itertools
from typing import Unpack

import polars as pl

from mmnl_cli.api.files import deliver
from mmnl_cli.api.keywords import OutputKeywords, Path, check_at_least, check_keywords, destination
from mmnl_cli.compiled.blas import one_blas_thread
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.simulate import Simulation
from mmnl_cli.tables.output.destination import Destination

_USUAL_SIZE = 10


@one_blas_thread()
def simulate(
    *,
    types: int,
    items: int,
    rank: int,
    observations: int,
    assortment_size: int | None = None,
    no_purchase_rate: float = 0.0,
    prices: bool = False,
    seed: int = 0,
    truth: Path | None = None,
    revenues: Path | None = None,
    **keywords: Unpack[OutputKeywords],
) -> pl.DataFrame:
    """Draw a log from a random low-rank model, as `mmnl simulate` does.

    `truth` and `revenues` name files for that model and for each item's revenue.
    """
    check_keywords(keywords, OutputKeywords)
    check_at_least(1, types=types, items=items, observations=observations, assortment_size=assortment_size)
    check_at_least(0, rank=rank, seed=seed)
    if not 0 <= no_purchase_rate < 1:
        raise UsageError(f"no_purchase_rate is {no_purchase_rate}, and must be at least 0 and below 1.")
    size = assortment_size or min(_USUAL_SIZE, items)
    simulation = Simulation(types, items, rank, size, no_purchase_rate, prices, seed)

    output = destination(keywords)
    for_truth = None if truth is None else Destination(truth)
    for_revenues = None if revenues is None else Destination(revenues)
    places = [place for place in (output, for_truth, for_revenues) if place]
    if any(one.is_same_place(other) for one, other in itertools.combinations(places, 2)):
        raise UsageError("The log, --truth and --revenues each need a place of their own.")
    for place in places:
        place.check(piped="parquet")

    # These come first, so that they exist by the time a pipeline has read the log.
    if truth is not None:
        simulation.truth().save(truth)
    if for_revenues:
        for_revenues.write([simulation.revenues()])
    return deliver(simulation.log(observations), output, piped="parquet")

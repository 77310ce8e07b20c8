"""`simulate`"""

import itertools
from typing import Unpack

import polars as pl

from mmnl_cli.api.calling import Path
from mmnl_cli.api.files import deliver
from mmnl_cli.api.keywords import OutputKeywords, check_at_least, check_keywords, destination
from mmnl_cli.compiled.blas import one_blas_thread
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.simulate import Simulation
from mmnl_cli.logs.simulate.simulation import USUAL_BRANDS
from mmnl_cli.tables.output import Destination

_USUAL_SIZE = 10
_USUAL_ATTRIBUTE_SHARE = 0.8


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
    item_attributes: Path | None = None,
    type_attributes: Path | None = None,
    attribute_share: float | None = None,
    brands: int = USUAL_BRANDS,
    new_types: int = 0,
    new_items: int = 0,
    new_log: Path | None = None,
    **keywords: Unpack[OutputKeywords],
) -> pl.DataFrame:
    """Draw a log from a random low-rank model, as `mmnl simulate` does.

    `truth` and `revenues` name files for that model and for each item's revenue. `item_attributes`,
    `type_attributes` and `new_log` name files too.
    """
    check_keywords(keywords, OutputKeywords)
    check_at_least(1, types=types, items=items, observations=observations, assortment_size=assortment_size)
    check_at_least(0, rank=rank, seed=seed, new_types=new_types, new_items=new_items)
    check_at_least(1, brands=brands)
    if not 0 <= no_purchase_rate < 1:
        raise UsageError(f"no_purchase_rate is {no_purchase_rate}, and must be at least 0 and below 1.")
    if attribute_share is not None and not 0 <= attribute_share <= 1:
        raise UsageError(f"attribute_share is {attribute_share}, and must be from 0 to 1.")
    if new_log is not None and not (new_types or new_items):
        raise UsageError("--new-log has visits of ids that the log lacks. Add --new-types or --new-items.")
    if attribute_share is None and (item_attributes or type_attributes or new_types or new_items):
        attribute_share = _USUAL_ATTRIBUTE_SHARE
    simulation = Simulation(
        types,
        items,
        rank,
        assortment_size=assortment_size or min(_USUAL_SIZE, items),
        no_purchase_rate=no_purchase_rate,
        prices=prices,
        seed=seed,
        attribute_share=attribute_share,
        brands=brands,
        new_types=new_types,
        new_items=new_items,
    )
    output = destination(keywords)
    _check_places(
        output,
        {
            "--truth": truth,
            "--revenues": revenues,
            "--item-attributes": item_attributes,
            "--type-attributes": type_attributes,
            "--new-log": new_log,
        },
    )

    # These come first, so that they exist by the time a pipeline has read the log.
    if truth is not None:
        simulation.truth().save(truth)
    if revenues is not None:
        Destination(revenues).write([simulation.revenues()])
    if item_attributes is not None:
        Destination(item_attributes).write([simulation.item_attributes()])
    if type_attributes is not None:
        Destination(type_attributes).write([simulation.type_attributes()])
    if new_log is not None:
        Destination(new_log).write(simulation.new_log(observations), piped="parquet")
    return deliver(simulation.log(observations), output, piped="parquet")


def _check_places(log: Destination | None, path_by_flag: dict[str, Path | None]) -> None:
    """Fail now unless every output can be written, and to a place of its own."""
    places = {"The log": log} if log else {}
    places |= {flag: Destination(path) for flag, path in path_by_flag.items() if path is not None}
    for one, other in itertools.combinations(places, 2):
        if places[one].is_same_place(places[other]):
            raise UsageError(f"{one} and {other} each need a place of their own.")
    for place in places.values():
        place.check(piped="parquet")

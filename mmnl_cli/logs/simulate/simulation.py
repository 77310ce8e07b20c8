"""A simulation's settings, and the truth, revenues and log that follow from them."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import cast

import numpy as np
import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.logs.simulate.pilots import attraction_details, intercept_for
from mmnl_cli.logs.simulate.population import MEAN_PRICE_SENSITIVITY, draw_population, random_stream
from mmnl_cli.logs.simulate.visits import Visits
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.info import FitSettings, ModelInfo
from mmnl_cli.model.rows import Details
from mmnl_cli.tables.prefetch import one_ahead


@dataclass(frozen=True)
class Simulation:
    """A population with low-rank tastes, which meets uniformly random assortments."""

    types: int
    items: int
    rank: int
    assortment_size: int = 10
    no_purchase_rate: float = 0.0
    prices: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if self.assortment_size > self.items:
            raise UsageError(
                f"Assortments of {self.assortment_size} cannot be drawn from {self.items} items. "
                "Lower --assortment-size or raise --items."
            )
        highest_rank = min(self.types, self.items - 1)
        if self.rank > highest_rank:
            raise UsageError(
                f"{self.types} types and {self.items} items allow a --rank of {highest_rank} at most."
            )

    def truth(self) -> Model:
        """Return the model that the log is drawn from."""
        population = self._visits.population
        type_details: Details = {}
        if not self.no_purchase_rate:
            type_details = attraction_details(self._visits, random_stream(self.seed, "attraction"))
        if self.prices:
            features = Rows(
                pl.Series(["price"]), np.array([MEAN_PRICE_SENSITIVITY]), population.price_factors[None]
            )
            latest = population.list_prices[:, None]
        else:
            features = Rows(pl.Series(dtype=pl.String), np.empty(0), np.empty((0, self.rank)))
            latest = np.empty((self.items, 0))
        item_intercepts = np.full(self.items, self._intercept)
        return Model(
            types=Rows(population.type_ids(), np.zeros(self.types), population.type_factors, type_details),
            items=Rows(population.item_ids(), item_intercepts, population.item_factors, {"latest": latest}),
            features=features,
            info=self._info(),
        )

    def revenues(self) -> pl.DataFrame:
        """Return each `item` with its list price as `revenue`, and also as `price` if the log has prices."""
        population = self._visits.population
        table = pl.DataFrame({"item": population.item_ids(), "revenue": population.list_prices})
        return table.with_columns(price="revenue") if self.prices else table

    def log(self, observations: int) -> Iterator[pl.DataFrame]:
        """Yield the log in batches, with `type`, `choice`, `assortment` and perhaps `price`."""
        return one_ahead(self._batches(observations))

    def _batches(self, observations: int) -> Iterator[pl.DataFrame]:
        yield from self._visits.log(
            observations,
            random_stream(self.seed, "log"),
            intercept=self._intercept,
            no_purchase=bool(self.no_purchase_rate),
        )

    @cached_property
    def _visits(self) -> Visits:
        population = draw_population(self.types, self.items, self.rank, self.seed)
        return Visits(population, self.assortment_size, self.prices)

    @cached_property
    def _intercept(self) -> float:
        if not self.no_purchase_rate:
            return 0.0
        return intercept_for(self.no_purchase_rate, self._visits, random_stream(self.seed, "level"))

    def _info(self) -> ModelInfo:
        return {
            "method": "truth",
            "no_purchase": self.no_purchase_rate > 0,
            "finding": "This is the truth behind a simulated log.",
            # A truth was never fitted, so its file has the simulation's fields in place of a fit's.
            "settings": cast(FitSettings, asdict(self)),
            "convergence": {},
            "statistics": {
                "mean_assortment_size": self.assortment_size,
                "max_assortment_size": self.assortment_size,
            },
        }

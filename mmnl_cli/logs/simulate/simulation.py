"""A simulation's settings, and the truth, revenues and log that follow from them."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import cast

import numpy as np
import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.logs.simulate.pilots import attraction_details, intercept_for
from mmnl_cli.logs.simulate.population import (
    MEAN_PRICE_SENSITIVITY,
    Population,
    PopulationAttributes,
    draw_population,
    draw_population_attributes,
    random_stream,
)
from mmnl_cli.logs.simulate.visits import Visits
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.info import FitSettings, ModelInfo
from mmnl_cli.model.rows import Details
from mmnl_cli.tables.prefetch import one_ahead

USUAL_BRANDS = 8
_SETTINGS_OF_ATTRIBUTES = ("attribute_share", "brands", "new_types", "new_items")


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
    attribute_share: float | None = None  # None if types and items have no attributes
    brands: int = USUAL_BRANDS
    new_types: int = 0  # beyond `types`, and in no row of the log
    new_items: int = 0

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
        """The model that the log is drawn from."""
        population = self._population
        types = len(population.type_ids)
        type_details: Details = {}
        if not self.no_purchase_rate:
            visits = self._visits(types=slice(None), items=slice(self.items))
            type_details = attraction_details(visits, random_stream(self.seed, "attraction"))
        if self.prices:
            features = Rows(
                pl.Series(["price"]), np.array([MEAN_PRICE_SENSITIVITY]), population.price_factors[None]
            )
            latest = population.list_prices[:, None]
        else:
            features = Rows(pl.Series(dtype=pl.String), np.empty(0), np.empty((0, self.rank)))
            latest = np.empty((len(population.item_ids), 0))
        item_intercepts = self._intercept + population.appeal
        return Model(
            types=Rows(population.type_ids, np.zeros(types), population.type_factors, type_details),
            items=Rows(population.item_ids, item_intercepts, population.item_factors, {"latest": latest}),
            features=features,
            info=self._info(),
        )

    def revenues(self) -> pl.DataFrame:
        """Each `item` with its list price as `revenue`, and also as `price` if the log has prices."""
        population = self._population
        table = pl.DataFrame({"item": population.item_ids, "revenue": population.list_prices})
        return table.with_columns(price="revenue") if self.prices else table

    def item_attributes(self) -> pl.DataFrame:
        """Each `item`, new or not, with its attributes."""
        return self._attributes.items.table().insert_column(0, self._population.item_ids.alias("item"))

    def type_attributes(self) -> pl.DataFrame:
        """Each `type`, new or not, with its attributes."""
        return self._attributes.types.table().insert_column(0, self._population.type_ids.alias("type"))

    def log(self, observations: int) -> Iterator[pl.DataFrame]:
        """Yield the log in batches, with `type`, `choice`, `assortment` and perhaps `price`."""
        return one_ahead(self._batches(self._logged_visits, observations, "log"))

    def new_log(self, observations: int) -> Iterator[pl.DataFrame]:
        """Yield a log of the new types among the new items. If one kind has none, the log's own stand in."""
        visits = self._visits(
            types=slice(self.types if self.new_types else 0, None),
            items=slice(self.items if self.new_items else 0, None),
        )
        return one_ahead(self._batches(visits, observations, "new log"))

    def _batches(self, visits: Visits, observations: int, purpose: str) -> Iterator[pl.DataFrame]:
        yield from visits.log(
            observations,
            random_stream(self.seed, purpose),
            intercept=self._intercept,
            no_purchase=bool(self.no_purchase_rate),
        )

    def _visits(self, types: slice, items: slice) -> Visits:
        population = self._population.part(types, items)
        return Visits(population, min(self.assortment_size, len(population.item_ids)), self.prices)

    @property
    def _logged_visits(self) -> Visits:
        return self._visits(types=slice(self.types), items=slice(self.items))

    @cached_property
    def _attributes(self) -> PopulationAttributes:
        types = self.types + self.new_types
        items = self.items + self.new_items
        return draw_population_attributes(types, items, self.brands, self.attribute_share or 0.0, self.seed)

    @cached_property
    def _population(self) -> Population:
        types = self.types + self.new_types
        items = self.items + self.new_items
        attributes = None if self.attribute_share is None else self._attributes
        return draw_population(types, items, self.rank, self.seed, attributes)

    @cached_property
    def _intercept(self) -> float:
        if not self.no_purchase_rate:
            return 0.0
        return intercept_for(self.no_purchase_rate, self._logged_visits, random_stream(self.seed, "level"))

    def _info(self) -> ModelInfo:
        settings = asdict(self)
        if self.attribute_share is None:
            settings = {
                name: value for name, value in settings.items() if name not in _SETTINGS_OF_ATTRIBUTES
            }
        return {
            "method": "truth",
            "no_purchase": self.no_purchase_rate > 0,
            "finding": "This is the truth behind a simulated log.",
            # A truth was never fitted, so its file has the simulation's fields in place of a fit's.
            "settings": cast(FitSettings, settings),
            "convergence": {},
            "statistics": {
                "mean_assortment_size": self.assortment_size,
                "max_assortment_size": self.assortment_size,
            },
        }

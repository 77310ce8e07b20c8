"""Drawing visits of a population: uniformly random assortments, their prices, and logit choices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.logs.simulate.population import MEAN_PRICE_SENSITIVITY, Population

BATCH_OFFERS = 1_000_000
_DISCOUNTS = np.array([0, 0, 0, 0.1, 0.2, 0.3])  # equally likely


@dataclass(frozen=True)
class Assortments:
    """An assortment for each visit. All arrays are (visits, assortment size)."""

    items: Integers
    prices: Floats | None
    utilities: Floats  # without the items' common intercept


@dataclass(frozen=True)
class Visits:
    """The way in which a population meets assortments."""

    population: Population
    assortment_size: int
    prices: bool

    def assortments(self, types: Integers, random: np.random.Generator) -> Assortments:
        """Draw an assortment for a visit by each of `types`, (visits,)."""
        population = self.population
        shape = (len(types), self.assortment_size)
        items = np.empty(shape, np.int64)
        utilities = np.empty(shape)
        last_visit = np.full(len(population.item_factors), -1, np.int64)
        _draw_offers(
            types,
            random.random(shape),
            population.type_factors,
            population.item_factors,
            population.appeal,
            last_visit,
            items,
            utilities,
        )
        if not self.prices:
            return Assortments(items, None, utilities)
        prices = (population.list_prices[items] * (1 - random.choice(_DISCOUNTS, shape))).round(2)
        sensitivities = MEAN_PRICE_SENSITIVITY + population.type_factors[types] @ population.price_factors
        utilities += prices * sensitivities[:, None]
        return Assortments(items, prices, utilities)

    def log_attractions(self, types: Integers, random: np.random.Generator) -> Floats:
        """Draw an assortment for each of `types`, and return its log Σ exp(utility), (visits,)."""
        attractions = np.exp(self.assortments(types, random).utilities).sum(axis=1)
        return np.asarray(np.log(attractions))

    def log(
        self, observations: int, random: np.random.Generator, *, intercept: float, no_purchase: bool
    ) -> Iterator[pl.DataFrame]:
        """Yield a log in batches, with `type`, `choice`, `assortment` and perhaps `price`."""
        type_ids = self.population.type_ids
        item_ids = self.population.item_ids
        batch_size = max(BATCH_OFFERS // self.assortment_size, 1)
        for start in range(0, observations, batch_size):
            count = min(batch_size, observations - start)
            types = random.integers(len(type_ids), size=count)
            assortments = self.assortments(types, random)
            items = assortments.items

            # By the Gumbel-max trick, the best offer after noise is a draw from the logit.
            utilities = assortments.utilities
            utilities += random.gumbel(intercept, size=utilities.shape)
            choices = item_ids.gather(items[np.arange(count), utilities.argmax(axis=1)])
            if no_purchase:
                buys_nothing = random.gumbel(size=count) > utilities.max(axis=1)
                choices.scatter(np.flatnonzero(buys_nothing), None)

            columns = {
                "type": type_ids.gather(types),
                "choice": choices,
                "assortment": item_ids.gather(items.ravel()).reshape(items.shape).arr.to_list(),
            }
            if assortments.prices is not None:
                columns["price"] = pl.Series(assortments.prices).arr.to_list()
            yield pl.DataFrame(columns)


@kernel
def _draw_offers(
    types: Integers,  # (visits,)
    uniforms: Floats,  # (visits, size), from [0, 1)
    type_factors: Floats,
    item_factors: Floats,
    appeal: Floats,
    last_visit: Integers,  # scratch, (items,), all -1: the last visit that was offered each item
    items: Integers,  # out, (visits, size)
    utilities: Floats,  # out, (visits, size)
) -> None:
    """Draw a uniform subset of the items for each visit by Floyd's algorithm, with their utilities."""
    size = uniforms.shape[1]
    for visit in range(len(types)):
        for place in range(size):
            highest = len(item_factors) - size + place
            item = int(uniforms[visit, place] * (highest + 1))
            if last_visit[item] == visit:
                item = highest
            last_visit[item] = visit
            items[visit, place] = item
        tastes = type_factors[types[visit]]
        for place in range(size):
            traits = item_factors[items[visit, place]]
            utility = appeal[items[visit, place]]
            for factor in range(len(tastes)):
                utility += tastes[factor] * traits[factor]
            utilities[visit, place] = utility

"""A simulated shop in which tastes last, and a way to score a model on its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from mmnl_cli.model.probabilities import offer_utilities


@dataclass(frozen=True)
class Shop:
    """A type has one sensitivity to price, and unrelated tastes in each category. Nobody is loyal.

    Better items cost more, and categories differ in their prices, their coefficient and how often they sell.
    The last category is `thin` times as often on offer as the others.
    """

    types: int = 150
    categories: int = 12
    items: int = 8  # in each category, of which all but one are on offer on a day
    days: int = 30
    taste: float = 1.2  # the standard deviation of a type's own part of a utility
    sensitivity: float = 1.0  # likewise, of its coefficient of log(price)
    deviation: float = 0.4  # likewise, of a category's
    thin: float = 1.0
    no_purchase: bool = False
    seed: int = 0

    @cached_property
    def coefficients(self):
        """Of log(price), in each category."""
        return np.random.default_rng([self.seed, 1]).normal(-2, self.deviation, self.categories)

    @cached_property
    def log(self):
        random = np.random.default_rng(self.seed)
        sensitivities = random.normal(0, self.sensitivity, self.types)
        comes = random.random((self.days, self.types)) < 0.5
        return pl.concat(self._category(c, sensitivities, comes, random) for c in range(self.categories))

    def split(self, share=0.75):
        """The earlier rows, and the later ones."""
        is_early = pl.col("time") < share * self.days
        return self.log.filter(is_early), self.log.filter(~is_early)

    def _category(self, category, sensitivities, comes, random):
        usual = random.normal(0, 0.3, self.items)
        intercepts = 3 * usual + random.normal(random.normal(-3, 0.7), 0.4, self.items)
        tastes = random.normal(0, self.taste / 2**0.5, (self.types, 2)) @ random.normal(size=(2, self.items))
        shelves = np.sort(random.random((self.days, self.items)).argsort(axis=1)[:, 1:])
        log_prices = usual[shelves] + random.normal(0, 0.25, shelves.shape)
        share = self.thin if category == self.categories - 1 else 1
        days, types = np.nonzero(comes & (random.random(comes.shape) < share))
        offered = shelves[days]
        utilities = intercepts[offered] + tastes[types[:, None], offered]
        utilities += (self.coefficients[category] + sensitivities[types, None]) * log_prices[days]
        utilities = np.c_[utilities, np.full(len(days), 0 if self.no_purchase else -np.inf)]
        picks = (utilities + random.gumbel(size=utilities.shape)).argmax(axis=1)
        names = pl.Series([*(f"c{category}-{item}" for item in range(self.items)), None])
        chosen = np.c_[offered, np.full(len(days), self.items)][np.arange(len(days)), picks]
        columns = {
            "type": pl.Series(types).cast(str).str.zfill(4),
            "time": days,
            "category": f"c{category}",
            "choice": names.gather(chosen),
            "assortment": names.gather(offered.ravel()).reshape(offered.shape).arr.to_list(),
            "price": pl.Series(np.exp(log_prices[days] + random.normal(2, 1))).arr.to_list(),
        }
        return pl.DataFrame(columns)


def utilities(view, rows):
    """Each offer's, under a plain view of a model whose one feature is log(price)."""
    offers = rows.explode("assortment", "price", empty_as_null=False)
    values = np.log(offers["price"].to_numpy())[None]
    items = view.items.find(offers["assortment"])
    return offer_utilities(view.vectors(), view.types.find(rows["type"]), _offsets(rows), items, values)


def losses(model, log):
    """Each row's −log probability, category by category."""
    results = []
    for (category,), rows in log.group_by("category", maintain_order=True):
        values = utilities(model.of_category(category if model.by_category else ""), rows)
        starts = _offsets(rows)[:-1]
        offers = rows.explode("assortment", empty_as_null=False)
        chosen = offers["assortment"].eq_missing(offers["choice"]).to_numpy()
        log_sums = np.logaddexp(np.logaddexp.reduceat(values, starts), 0 if model.no_purchase else -np.inf)
        results.append(log_sums - np.add.reduceat(values * chosen, starts))
    return np.concatenate(results)


def _offsets(rows):
    return np.append(0, rows["assortment"].list.len().cum_sum()).astype(np.int64)

"""Shops whose utilities are known, and logs drawn from them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.special import log_softmax

from mmnl_cli.model.incidence import Incidence
from mmnl_cli.model.rows import Rows
from mmnl_cli.model.segments import Segments


@dataclass
class Truth:
    """Types and items are numbered from 0. With `slopes`, offers have prices."""

    utilities: np.ndarray  # (types, items)
    random: np.random.Generator
    size: int = 4
    slopes: np.ndarray | None = None  # (types,)
    list_prices: np.ndarray | None = None  # (items,), of which offers cost 60 to 100%; else 1 to 5 at random
    no_purchase: bool = False

    @classmethod
    def of(cls, seed, types, items, *, tastes=0.0, rank=2, level=0.0, **options):
        """Items differ in appeal by 1, and types' tastes for them by `tastes`."""
        random = np.random.default_rng(seed)
        own = random.normal(size=(types, rank)) @ random.normal(size=(rank, items)) / np.sqrt(rank)
        return cls(level + random.normal(size=items) + tastes * own, random, **options)

    def log(self, visits):
        """So many rows for each type (one number, or one each), shuffled."""
        types = self.random.permutation(np.arange(len(self.utilities)).repeat(visits))
        offers = self.random.permuted(np.tile(np.arange(self.utilities.shape[1]), (len(types), 1)), axis=1)
        return self.choose(types, offers[:, : self.size])

    def choose(self, types, offers):
        """A row for each type, with its choice among that row of offers, and the truth's own `loss`."""
        utilities = self.utilities[types[:, None], offers]
        columns = {"type": types, "assortment": pl.Series(offers).arr.to_list()}
        if self.slopes is not None:
            low, high = (
                (1, 5) if self.list_prices is None else np.multiply.outer([0.6, 1], self.list_prices[offers])
            )
            prices = self.random.uniform(low, high, offers.shape).round(2)
            utilities = utilities + self.slopes[types, None] * prices
            columns["price"] = pl.Series(prices).arr.to_list()
        if self.no_purchase:
            utilities = np.pad(utilities, ((0, 0), (0, 1)))
            offers = np.pad(offers, ((0, 0), (0, 1)), constant_values=-1)
        chosen = np.arange(len(types)), (utilities + self.random.gumbel(size=utilities.shape)).argmax(axis=1)
        choices = pl.Series(offers[chosen]).replace(-1, None)
        return pl.DataFrame(columns | {"choice": choices, "loss": -log_softmax(utilities, axis=1)[chosen]})


def repeated(log):
    """The log with each count written as so many rows."""
    rows = log.with_row_index().select(pl.col("index").repeat_by("weight")).to_series()
    return log.drop("weight")[rows.explode(empty_as_null=False)]


def with_two_steps(model, dissimilarity, *, seed=0, units=False, slopes=0.0):
    """The model, which must know of no purchase, under the nested rule, with random anchors and two stores.

    `dissimilarity` is for all categories or for each. Items can get random units, and slopes of that spread.
    """
    random = np.random.default_rng(seed)
    categories = model.categories
    count = len(categories)
    incidence = Incidence(
        dissimilarities=np.full(count, dissimilarity, float),
        errors=np.full(count, 0.05),
        own_errors=np.full(count, 0.05),
        anchors=Rows(categories.ids, random.normal(size=count), random.normal(0, 0.3, (count, model.rank))),
        anchor_factors=random.normal(0, 0.3, (count, categories.rank)),
        stores=pl.Series(["north", "south"]),
        store_levels=random.normal(0, 0.3, (count, 2)),
        usual_stores=random.integers(3, size=len(model.types)),
        times=np.zeros(0),
        season_levels=np.zeros((count, 0)),
    )
    details = dict(model.items.details)
    if units:
        details["units"] = random.uniform(0.5, 4, len(model.items))
    if slopes:
        details["slopes"] = random.normal(0, slopes, (len(model.items), len(model.features)))
    return replace(model, incidence=incidence, items=replace(model.items, details=details))


def with_segments(model, count, *, seed=0, spread=2.0):
    """The model with random hidden segments, whose shares follow the types' factors."""
    random = np.random.default_rng(seed)
    categories = len(model.categories)
    ids = pl.Series([str(number + 1) for number in range(count)])
    scales = random.uniform(1, 1.6, categories)
    segments = Segments(
        log_shares=Rows(ids, random.normal(0, 0.7, count), random.normal(0, 0.4, (count, model.rank))),
        levels=random.normal(0, 0.5, (categories, count)),
        scales=scales,
        outside_scales=np.ones(categories) if model.incidence else scales,
        basis="choices",
    )
    details = model.items.details | {"offsets": random.normal(0, spread, (len(model.items), count))}
    return replace(model, segments=segments, items=replace(model.items, details=details))

"""A simulated till log, in which loyalty has a known strength."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

PRICE_COEFFICIENT = -2.0  # of log(price)


@dataclass(frozen=True)
class Till:
    """A shop in which all types have the same tastes, so that only their purchases set them apart.

    An offer's utility is the item's intercept + PRICE_COEFFICIENT log(price) + `strength` log(1 + the type's
    purchases of the item on earlier days). So `strength` is the true coefficient of `times`, and that of
    every other history feature is 0.
    """

    strength: float = 1.0
    types: int = 200
    categories: int = 2
    items: int = 6  # in each category, of which all but one are on offer on a day
    days: int = 40
    visit_rate: float = 0.3  # a type's chance of coming on a day
    no_purchase: bool = True
    seed: int = 0

    def log(self) -> pl.DataFrame:
        """Return type, time, category, choice, assortment and price: a row for each visit and category."""
        rng = np.random.default_rng(self.seed)
        intercepts = rng.normal(-1 - np.log(self.items), 0.5, (self.categories, self.items))
        purchases = np.zeros((self.categories, self.types, self.items))
        rows = []
        for day in range(self.days):
            time = date(2026, 1, 5) + timedelta(day)
            visitors = np.flatnonzero(rng.random(self.types) < self.visit_rate)
            for category, bought in enumerate(purchases):
                offered = np.sort(rng.permutation(self.items)[1:])
                prices = np.exp(rng.normal(0, 0.2, len(offered))).round(2)
                utilities = intercepts[category, offered] + PRICE_COEFFICIENT * np.log(prices)
                utilities = utilities + self.strength * np.log1p(bought[visitors][:, offered])
                utilities = np.c_[utilities, np.full(len(visitors), 0 if self.no_purchase else -np.inf)]
                picks = (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=1)
                buying = picks < len(offered)
                bought[visitors[buying], offered[picks[buying]]] += 1
                assortment = [f"c{category}-{item}" for item in offered]
                rows += [
                    (
                        f"{visitor:04}",
                        time,
                        f"c{category}",
                        [*assortment, None][pick],
                        assortment,
                        list(prices),
                    )
                    for visitor, pick in zip(visitors, picks, strict=True)
                ]
        columns = ["type", "time", "category", "choice", "assortment", "price"]
        return pl.DataFrame(rows, columns, orient="row", infer_schema_length=None)


def sampled(log: pl.DataFrame, shares: dict[str, float], seed: int = 0) -> pl.DataFrame:
    """Keep a share of each category's no-purchase rows, and add the columns that undo that."""
    share = pl.col("category").replace_strict(shares, return_dtype=pl.Float64)
    draws = pl.Series(np.random.default_rng(seed).random(len(log)))
    return log.with_columns(
        sampling_offset=-share.log(),
        earlier_visits=pl.col("time").rank("dense").over("type") - 1,
        total_visits=pl.col("time").n_unique().over("type"),
    ).filter(pl.col("choice").is_not_null() | (share > draws))

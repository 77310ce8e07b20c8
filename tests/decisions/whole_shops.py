"""Small shops by category, and their best plans by trying every one."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

import mmnl_cli
from tests.decisions.shops import mixed_earnings, nested
from tests.model.shop_models import RandomShop
from tests.truths import with_segments, with_two_steps


@dataclass
class WholeShop:
    """A random model with revenues and rules. Utilities come from a plain loop over the model's terms."""

    shop: RandomShop
    rules: dict = field(default_factory=dict)  # keywords of `recommend`
    dissimilarities: dict = field(default_factory=dict)  # of each category. They need a shop without history
    segments: int = 1

    @classmethod
    def random(cls, seed, **shape):
        random = np.random.default_rng(seed)
        whole = cls(RandomShop(**{"types": 5, "items": 4, "seed": seed} | shape))
        items = random.permutation(whole.shop.model.items.ids.to_list()).tolist()
        rules = {
            "min_size": 1,
            "max_size": int(random.integers(2, 4)),
            "include": items[:1],
            "exclude": items[-1:],
            "caps": {items[0].split("-")[0]: int(random.integers(1, 5))},
        }
        whole.rules = {name: rule for name, rule in rules.items() if random.random() < 0.5}
        return whole

    @cached_property
    def model(self):
        """The shop's, to which dissimilarities also bring random units."""
        model = self.shop.model
        if self.dissimilarities:
            with_units = with_two_steps(model, 1, units=True)
            model = nested(with_units, [self.dissimilarities[name] for name in model.categories.ids])
        return model if self.segments == 1 else with_segments(model, self.segments)

    @cached_property
    def revenues(self):
        random = np.random.default_rng(self.shop.seed)
        items = self.shop.model.items.ids.sort()
        revenues = random.uniform(-1, 10, len(items))
        return pl.DataFrame({"item": items, "revenue": revenues, "price": random.uniform(0, 1, len(items))})

    @cached_property
    def types(self):
        return self.shop.model.types.ids.to_list()

    @cached_property
    def visits(self):
        return self.shop.log.group_by("type").agg(pl.col("time").n_unique()).sort("type")["time"].to_numpy()

    def recommend(self, **keywords):
        return mmnl_cli.recommend(self.model, self.revenues, **self.rules | keywords)

    def bought(self, type_id):
        return set(self.shop.log.filter(type=type_id)["choice"].drop_nulls())

    def earnings(self, category, chosen):
        """Each type's expected revenue from these items."""
        items, revenues, utilities = self._offers[category]
        offered = np.isin(items, list(chosen))
        dissimilarity = self.dissimilarities.get(category, 1)
        levels = (1 - dissimilarity) * self.model.types.intercepts
        place = self.model.categories.ids.index_of(category) or 0
        rows = self.model.items.find(pl.Series(items))[offered]
        return mixed_earnings(
            self.model, place, utilities[:, offered], rows, revenues[offered], dissimilarity, levels
        )

    def sets(self, category):
        """All that meet the rules."""
        items = self._offers[category][0]
        largest = self.rules.get("caps", {}).get(category, self.rules.get("max_size", len(items)))
        required = set(self.rules.get("include", ())) & set(items)
        allowed = [item for item in items if item not in self.rules.get("exclude", ())]
        sizes = range(self.rules.get("min_size", 0), largest + 1)
        sets = (set(chosen) for size in sizes for chosen in itertools.combinations(allowed, size))
        return [chosen for chosen in sets if chosen >= required]

    def best(self, shares, total_size=np.inf, banned=(), weights=None):
        """The most that one plan earns from the types in these shares, over every combination of sets."""
        banned = set(banned) - set(self.rules.get("include", ()))
        revenues = sizes = np.zeros(1)
        for category in self._offers:
            sets = [chosen for chosen in self.sets(category) if not chosen & banned]
            earned = np.array([self.earnings(category, chosen) @ shares for chosen in sets])
            revenues = np.add.outer(revenues, earned * (weights[category] if weights else 1)).ravel()
            sizes = np.add.outer(sizes, [len(chosen) for chosen in sets]).ravel()
        return revenues[sizes <= total_size].max()

    def value(self, plan, shares, weights=None):
        """What a plan earns, having checked it against the rules and its own figures."""
        total = 0
        for category in self._offers:
            rows = plan.filter(pl.col("item").str.starts_with(f"{category}-"))
            assert set(rows["item"]) in self.sets(category)
            earned = self.earnings(category, rows["item"]) @ shares
            np.testing.assert_allclose(rows["expected_revenue"], earned)
            total += earned * (weights[category] if weights else 1)
        return total

    @cached_property
    def _offers(self):
        offers = {}
        for (category,), rows in self.revenues.group_by(pl.col("item").str.head(2).alias("category")):
            items = rows["item"].to_list()
            utilities = np.array([self.shop.utilities(one, items, rows["price"]) for one in self.types])
            units = np.nan_to_num(self.model.items.detail("units"), nan=1)[
                self.model.items.find(rows["item"])
            ]
            offers[category] = items, rows["revenue"].to_numpy() * units, utilities
        return offers

"""Small models of format 2 with random parameters, and their utilities by a plain loop."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from mmnl_cli.model import Model, Rows
from mmnl_cli.model.categories import Categories
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.model.purchase_history import History, PurchaseHistory, history_features
from tests.model import histories
from tests.model.tills import Till


@dataclass(frozen=True)
class RandomShop:
    """The log is simulated, and the model's counts and history are the log's. Its parameters are random.

    Types are `0000` and so on, categories `c0`, items `c0-1`, and the one feature is `price`.
    """

    by_category: bool = True
    history: bool = True
    no_purchase: bool = True
    types: int = 8
    categories: int = 3
    items: int = 5  # in each category
    rank: int = 2
    category_rank: int = 2  # the last category has no factors of its own, and nor have some other members
    seed: int = 0

    @cached_property
    def log(self):
        categories = self.categories if self.by_category else 1
        return Till(1.0, self.types, categories, self.items, 12, 0.6, self.no_purchase, self.seed).log()

    @cached_property
    def model(self):
        random = np.random.default_rng(self.seed)
        log = self.log

        def rows(ids, level=0.0, **details):
            intercepts = random.normal(level, 0.5, len(ids))
            return Rows(pl.Series(ids), intercepts, random.normal(0, 0.5, (len(ids), self.rank)), details)

        types = log.group_by("type").agg(pl.len(), pl.col("time").n_unique()).sort("type")
        offers = log.explode("assortment", "price", empty_as_null=False)
        items = offers.group_by(item="assortment").agg(
            pl.len(),
            pl.col("price", "category").last(),
            chosen=(pl.col("assortment") == pl.col("choice")).sum(),
        )
        items = items.sort(pl.col("item").str.reverse())  # so that a category's items are not side by side
        sizes = log["assortment"].list.len().to_numpy().astype(np.int64)
        model = Model(
            types=rows(types["type"], observations=_floats(types["len"]), visits=_floats(types["time"])),
            items=rows(
                items["item"],
                -1.0,
                offered=_floats(items["len"]),
                chosen=_floats(items["chosen"]),
                pooled=random.normal(-1, 0.5, len(items)),
                latest=_floats(items["price"])[:, None],
            ),
            features=rows(["price"], -1.0, pooled=np.array([-0.8]), standard_error=np.array([0.1])),
            info={"method": "auto", "no_purchase": self.no_purchase, "settings": {}, "convergence": {}}
            | {"statistics": {"observations": len(log)}, "log": {"dated": True}},
            logged=LoggedOffers(
                log["type"],
                np.ones(len(log)),
                np.append(0, sizes.cumsum()),
                offers["assortment"],
                _floats(offers["price"])[None],
            ),
        )
        category_ids = log["category"].unique().sort(descending=True) if self.by_category else None
        if self.history:
            names = history_features(self.no_purchase)
            features = rows(names, 0.3, pooled=random.normal(0.3, 0.3, len(names)))
            history = PurchaseHistory.of(features, self.ledger, types["type"], items["item"], category_ids)
            model = replace(model, history=history)
        if self.by_category:
            model = replace(
                model, categories=self._categories(model, category_ids, items["category"], random)
            )
        return model

    @cached_property
    def ledger(self):
        return histories.ledger_of(histories.in_seconds(self.log))

    @cached_property
    def _indexed_ledger(self):
        return History.of(self.ledger, self.model.types.ids, self.model.items.ids, no_purchase=True)

    def utilities(self, type_id, items, prices, pooled=False):
        """Of known items of one category. An unseen type has the pooled model, and no history."""
        model = self.model
        values = np.array(prices, float)[:, None]
        features = [(model.features, 0)]
        if self.history:
            row = pl.DataFrame(
                {"type": [type_id], "assortment": [list(items)], "time": [0.0], "choice": [None]}
            )
            log = histories.coded(row, model.types.ids, model.items.ids)
            of_history = histories.features_from(self._indexed_ledger, log, final=True)
            values = np.c_[values, of_history[:, : len(model.history.features)]]
            features += [(model.history.features, place) for place in range(len(model.history.features))]
        who = model.types.ids.index_of(type_id)

        def utility(rows, place, category_factors, member):
            if pooled or who is None:
                return rows.details["pooled"][place]
            return (
                rows.intercepts[place]
                + model.types.factors[who] @ rows.factors[place]
                + member @ category_factors
            )

        results = []
        for item, item_values in zip(items, values, strict=True):
            place = model.items.ids.index_of(item)
            member = np.zeros(self.category_rank)
            item_factors, feature_factors, deviations = member, [member] * len(features), [0] * len(features)
            if model.by_category:
                categories = model.categories
                category = categories.of_items[place]
                of_members, member_types = categories.members.codes
                member = categories.members.values[(of_members == category) & (member_types == who)].sum(
                    axis=0
                )
                item_factors = categories.item_factors[place]
                feature_factors = categories.feature_factors
                deviations = categories.deviations[category]
            total = utility(model.items, place, item_factors, member)
            total += 0 if pooled or who is None else model.types.intercepts[who]
            for value, feature, own, deviation in zip(
                item_values, features, feature_factors, deviations, strict=True
            ):
                total += value * (utility(*feature, own, member) + deviation)
            results.append(total)
        return np.array(results)

    def _categories(self, model, ids, item_categories, random):
        counts = ids.to_frame().join(
            self.log.group_by("category").agg(pl.len(), pl.col("choice").count()),
            on="category",
            maintain_order="left",
        )
        details = {"observations": _floats(counts["len"]), "purchases": _floats(counts["choice"])}
        if not self.no_purchase:
            mean = random.normal(size=len(ids))
            details |= {"log_attraction": mean, "log_attraction_sd": np.full(len(ids), 0.5)}
            details |= {"log_harmonic_attraction": mean - 0.1}
        plain = f"c{self.categories - 1}"
        members = self.log.select("type", "category").unique(maintain_order=True)
        members = members.filter(pl.col("category") != plain, random.random(len(members)) < 0.8)
        features = len(model.all_features)
        item_factors = random.normal(0, 0.5, (len(model.items), self.category_rank))
        return Categories.of(
            ids,
            details=details,
            item_categories=item_categories,
            item_factors=item_factors * (item_categories != plain).to_numpy()[:, None],
            feature_factors=random.normal(0, 0.3, (features, self.category_rank)),
            deviations=random.normal(0, 0.2, (len(ids), features)),
            type_ids=model.types.ids,
            member_types=members["type"],
            member_categories=members["category"],
            member_factors=random.normal(0, 0.5, (len(members), self.category_rank)),
        )


def _floats(column):
    return column.cast(pl.Float64).to_numpy(writable=True)


SHOPS = [
    RandomShop(),
    RandomShop(no_purchase=False),
    RandomShop(history=False),
    RandomShop(by_category=False),
    RandomShop(rank=0, category_rank=0),
]


def views_of(model):
    return [model.of_category(name) for name in model.categories.ids]

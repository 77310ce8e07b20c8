"""Take simulated shops from the raw export to decisions by the documented recipes, and score those.

`simulated_shops.py` draws the shops, whose customers follow no logit.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from harness import cases, main, scratch, table
from simulated_shops import ITEMS, NAMES, Chain, Design

import mmnl_cli

RETENTIONS = np.linspace(0.2, 0.95, 6)  # a shop with each, for each recipe
FITS = {"as documented": {}, "`log(price)` alone": {"prices": ["log(price)"]}, "`--plain`": {"plain": True}}
LIMIT = 0.25  # the share by which a price may move
CHANGES = np.resize([np.inf, 0.9, np.inf, 1.1], ITEMS)  # factors on each coffee's price; infinity drops it


@dataclass(frozen=True)
class Recipe:
    """The flags that the docs give for one kind of export, and the size of a chain that has one."""

    layout: str
    size: Mapping[str, object]
    prepare: Mapping[str, object] = field(default_factory=dict)
    fit: Mapping[str, object] = field(default_factory=dict)
    prices: Sequence[str] = ("log(price)", "price")  # the features


SMALL_CHAIN = {"stores": 3, "weeks": 39, "households": 1000}
RECIPES = {
    "one category": Recipe("transactions", SMALL_CHAIN, {"categories": ["Coffee"], "no_purchase": True}),
    "whole shop": Recipe(
        "transactions",
        SMALL_CHAIN,
        {"by_category": True, "no_purchase_sample": 4},
        {"history": True, "by_category": True},
        ["log(price)"],
    ),
    # A week's total cannot show that the shelf was empty by Friday.
    "weekly sales": Recipe(
        "sales", {"stores": 10, "weeks": 78, "households": 6000, "without": ["sell-outs"]}
    ),
}


class Trial:
    """A chain, and what `prepare` has made of its export."""

    def __init__(self, recipe: Recipe, design: Design) -> None:
        self.recipe = recipe
        self.chain = Chain(design)
        self._is_weekly = recipe.layout == "sales"
        export = self.chain.weekly_sales() if self._is_weekly else self.chain.till_lines()
        with scratch() as folder:
            files = {"joins": [self.chain.displays()], "revenues": folder / "revenues.csv"}
            self.log = mmnl_cli.prepare(
                recipe.layout, export, features=["display"], **files, **recipe.prepare
            )
            self.revenues = pl.read_csv(files["revenues"])
        self.prices = of_coffees(self.revenues, "price")
        self._limits = (self.prices * (1 - LIMIT)).round(2), (self.prices * (1 + LIMIT)).round(2)
        self._best_profit = self.chain.profit(self.chain.best_prices(*self._limits))

    def fit(self, prices: Sequence[str] = (), **settings: object) -> mmnl_cli.Model:
        features = [*(prices or self.recipe.prices), "display"]
        return mmnl_cli.fit(self.log, features=features, **self.recipe.fit, **settings)

    def scores(self, model: mmnl_cli.Model) -> dict[str, float]:
        drops, price_changes = self.what_ifs(model).partition_by("is_drop", maintain_order=True)
        return {
            "elasticity": self.elasticity_error(model),
            "retention": 1 - drops["lost"].sum() / drops["sold"].sum(),
            "true retention": 1 - drops["truly lost"].sum() / drops["truly sold"].sum(),
            "profit": self.share_of_best(self.new_prices(model)),
            "drops": drops["covered"].mean(),
            "price changes": price_changes["covered"].mean(),
        }

    def elasticity_error(self, model: mmnl_cli.Model) -> float:
        """The median coffee's elasticity to its own price, over the true median, less 1."""
        rows = mmnl_cli.inspect(model, elasticities=True, revenues=self.revenues)
        own = of_coffees(rows.filter(pl.col("item") == pl.col("price_of")), "elasticity")
        return np.median(own) / np.median(self.chain.elasticities(self.prices)) - 1

    def new_prices(self, model: mmnl_cli.Model) -> np.ndarray:
        limits = pl.DataFrame({"item": NAMES, "min_price": self._limits[0], "max_price": self._limits[1]})
        revenues = self.revenues.join(limits, "item", "left")
        return of_coffees(mmnl_cli.reprice(model, revenues, items=NAMES.to_list()), "price")

    def share_of_best(self, prices: np.ndarray) -> float:
        return self.chain.profit(prices) / self._best_profit

    def what_ifs(self, model: mmnl_cli.Model) -> pl.DataFrame:
        """Change one coffee at a time."""
        return pl.DataFrame([self._what_if(model, item, factor) for item, factor in enumerate(CHANGES)])

    def _what_if(self, model: mmnl_cli.Model, item: int, factor: float) -> dict[str, float]:
        prices = np.where(np.arange(ITEMS) == item, (self.prices * factor).round(2), self.prices)
        is_drop = bool(np.isinf(factor))
        change = {"drop": [NAMES[item]]} if is_drop else {"prices": {NAMES[item]: prices[item]}}
        period = {"per": "week"} if self._is_weekly else {}
        rows = mmnl_cli.whatif(model, self.revenues, interval=0.9, **change, **period)
        before, after = of_coffees(rows, "share_before"), of_coffees(rows, "share_after")

        truly_before, truly_after = self.chain.purchases(self.prices), self.chain.purchases(prices)
        visits = self.chain.design.households if self._is_weekly else 1
        truth = visits * (self.chain.profit(prices) - self.chain.profit(self.prices))
        figure = "money_change" if self._is_weekly else "change"
        low, high = rows[f"{figure}_low"][0], rows[f"{figure}_high"][0]
        return {
            "is_drop": is_drop,
            "sold": before[item],
            "lost": before.sum() - after.sum(),
            "truly sold": truly_before[item],
            "truly lost": truly_before.sum() - truly_after.sum(),
            "low": low,
            "truth": truth,
            "high": high,
            "covered": bool(low <= truth <= high),
        }


def of_coffees(rows: pl.DataFrame, column: str) -> np.ndarray:
    return NAMES.to_frame().join(rows, "item", "left", maintain_order="left")[column].to_numpy()


def all_scores() -> Iterator[dict[str, object]]:
    for number, (name, recipe) in enumerate(RECIPES.items()):
        for seed, retention in enumerate(cases(RETENTIONS), start=1000 + 100 * number):
            trial = Trial(recipe, Design(seed, retention, **recipe.size))
            shop = {"recipe": name, "present profit": trial.share_of_best(trial.prices)}
            for fit, settings in FITS.items():
                yield {**shop, "fit": fit, **trial.scores(trial.fit(**settings))}


def summary(scores: pl.DataFrame) -> Iterator[tuple[str, ...]]:
    scores = pl.concat([scores, scores.with_columns(recipe=pl.lit("all"))])
    for (recipe, fit), shops in scores.group_by("recipe", "fit", maintain_order=True):
        errors = shops["elasticity"].abs()
        yield (
            f"{recipe}, {fit}",
            f"{errors.median():.1%} ({errors.max():.0%})",
            f"{100 * (shops['retention'] - shops['true retention']).abs().mean():.0f}",
            f"{shops['profit'].mean():.1%} ({shops['profit'].min():.0%})",
            f"{shops['present profit'].mean():.0%}",
            f"{shops['drops'].mean():.0%}",
            f"{shops['price changes'].mean():.0%}",
        )


def decisions() -> None:
    logging.getLogger("mmnl_cli").setLevel(logging.ERROR)
    header = (
        "recipe | error of the elasticity (worst) | error of the retention, points | "
        "share of the best profit (worst) | at the old prices | drops covered | price changes covered"
    )
    table("Simulated shops", header, summary(pl.DataFrame(all_scores())))


if __name__ == "__main__":
    main(decisions)

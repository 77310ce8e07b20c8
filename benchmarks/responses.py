"""Check `evaluate --responses` on simulated shops, whose customers follow no logit, and on a real chain."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import polars as pl
from harness import cases, main, real_data, table
from simulated_shops import FIRST_MONDAY, NAMES, Chain, Design

import mmnl_cli

SHOPS = 10  # of each kind
FITTED_WEEKS, LATER_WEEKS = 52, 13
GAPS = 0.02  # the chance, in each week, that a store stops stocking a coffee for four weeks


@dataclass(frozen=True)
class Recipe:
    """A kind of export, and the flags for it."""

    layout: str
    stores: int
    households: int
    prepare: Mapping[str, object] = field(default_factory=dict)
    fit: Mapping[str, object] = field(default_factory=dict)


RECIPES = {
    "weekly sales": Recipe("sales", 6, 6000),
    "whole shop": Recipe(
        "transactions",
        3,
        1000,
        {"by_category": True, "no_purchase_sample": 4},
        {"history": True, "by_category": True},
    ),
    "thin sales": Recipe("transactions", 3, 200, {"categories": ["Coffee"], "no_purchase": True}),
    "purchases only": Recipe("transactions", 3, 1000, {"categories": ["Coffee"]}),
}


class ChangingChain(Chain):
    """A chain whose stores now and then drop a coffee, and bring it back."""

    def _draw_calendar(self) -> None:
        super()._draw_calendar()
        starts = self._random.random(self._prices.shape) < GAPS
        self._empty_from[sum(np.roll(starts, week, axis=0) for week in range(4)) > 0] = 0


def exaggerated(log: pl.DataFrame, chain: Chain) -> pl.DataFrame:
    """Double each price's distance from the regular one, so that a fit finds half of its true effect."""
    regular = pl.element().cast(pl.String).replace_strict(NAMES, chain.regular, default=1.2)
    return log.with_columns(pl.col("price") * pl.col("price") / pl.col("assortment").list.eval(regular))


def ratios(recipe: Recipe, seed: int) -> Iterator[dict[str, object]]:
    """Yield each kind of change's figures in one shop, for a fitted model and for a halved one."""
    retention = 0.3 + 0.5 * (seed % 5) / 4
    weeks = FITTED_WEEKS + LATER_WEEKS
    chain = ChangingChain(Design(seed, retention, recipe.stores, weeks, recipe.households, ["sell-outs"]))
    export = chain.weekly_sales() if recipe.layout == "sales" else chain.till_lines()
    log = mmnl_cli.prepare(
        recipe.layout, export, features=["display"], joins=[chain.displays()], **recipe.prepare
    )
    is_later = pl.col("time").cast(pl.Date) >= FIRST_MONDAY + timedelta(weeks=FITTED_WEEKS)
    earlier = log.filter(~is_later)
    for name, rows in {"fitted": earlier, "half the price effect": exaggerated(earlier, chain)}.items():
        model = mmnl_cli.fit(rows, features=["log(price)", "display"], **recipe.fit)
        found = mmnl_cli.evaluate(model, log.filter(is_later), responses=True)["ratios"]
        for kind in found if name == "fitted" else ["price_change"]:
            yield {"model": name, "kind": kind.replace("_", " "), **found[kind]}


def summaries() -> Iterator[tuple[object, ...]]:
    for name, recipe in cases(RECIPES.items()):
        found = pl.DataFrame([row for seed in cases(range(SHOPS)) for row in ratios(recipe, seed)])
        for (model, kind), rows in found.group_by("model", "kind", maintain_order=True):
            if (rows := rows.drop_nulls()).is_empty():
                continue
            covered = ((rows["low"] < 1) & (rows["high"] > 1)).sum()
            margin = (rows["high"] - rows["ratio"]).median()
            figures = f"{rows['ratio'].median():.2f}", f"±{margin:.2f}", f"{covered} of {len(rows)}"
            yield name, model, kind, *figures


def shops() -> None:
    header = "export | model | change | median ratio | median interval | intervals that hold 1"
    table(f"Responses in {LATER_WEEKS} later weeks", header, summaries())


def juice_ratios() -> Iterator[tuple[object, ...]]:
    folder = real_data() / "weekly"
    train, test = (pl.read_parquet(folder / f"juice.{part}.parquet") for part in ("train", "test"))
    promotions = ["deal", "advert"]
    log = mmnl_cli.prepare("sales", pl.concat([train, test]), features=promotions)
    is_later = pl.col("time") >= test["week"].min()
    for name, plain in cases({"`fit`": False, "`fit --plain`": True}.items()):
        model = mmnl_cli.fit(
            log.filter(~is_later), features=["log(price)", "price", *promotions], plain=plain
        )
        found = mmnl_cli.evaluate(model, log.filter(is_later), responses=True)["ratios"]["price_change"]
        yield (
            name,
            f"{found['changes']:,}",
            f"{found['ratio']:.2f}",
            f"{found['low']:.2f} to {found['high']:.2f}",
        )


def juice() -> None:
    table(
        "Responses of juice, in the last 26 weeks",
        "model | price changes | ratio | 90% interval",
        juice_ratios(),
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(shops, juice)

"""How much `mmnl reprice` truly earns, and how long it takes. All the shops are simulated.

Usage: python benchmarks/pricing.py [profit] [speed]
"""

import numpy as np
import polars as pl
from harness import mmnl, scratch, sections, table
from scipy.optimize import minimize
from scipy.special import softmax

import mmnl_cli
from mmnl_cli.model import Model, Rows

TYPES = 300
ITEMS = 12
SPREAD = 0.4  # the log's prices lie within this share of today's
SEEDS = 5
STARTS = 20  # of the search for the true best prices


class Shop:
    """Every item is always on offer, and costs half of today's price. Types differ in their thrift."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.items = pl.Series([f"item {number}" for number in range(ITEMS)])
        self.today = random.uniform(2, 6, ITEMS).round(2)
        self.costs = self.today / 2
        self.slopes = -random.lognormal(-0.2, 0.35, (TYPES, 1))
        tastes = random.normal(0, 0.8, (TYPES, 2)) @ random.normal(0, 0.8, (2, ITEMS))
        self.appeal = tastes + random.normal(-3, 0.5, ITEMS) + 0.8 * self.today

    def probabilities(self, types, prices):
        """No purchase comes last."""
        utilities = self.appeal[types] + self.slopes[types] * prices
        return softmax(np.pad(utilities, ((0, 0), (0, 1))), axis=1)

    def profit(self, prices):
        return (self.probabilities(np.arange(TYPES), prices)[:, :-1] @ (prices - self.costs)).mean()

    def best_profit(self):
        bounds = np.outer(self.today, [1 - SPREAD, 1 + SPREAD])
        starts = self.random.uniform(*bounds.T, (STARTS, ITEMS))
        return max(-minimize(lambda prices: -self.profit(prices), one, bounds=bounds).fun for one in starts)

    def log(self, rows):
        types = self.random.integers(TYPES, size=rows)
        prices = (self.today * self.random.uniform(1 - SPREAD, 1 + SPREAD, (rows, ITEMS))).round(2)
        choices = self.random.multinomial(1, self.probabilities(types, prices)).argmax(axis=1)
        return pl.DataFrame(
            {
                "type": types,
                "choice": self.items.extend_constant(None, 1).gather(choices),
                "assortment": [self.items.to_list()] * rows,
                "price": prices.tolist(),
            }
        )


def true_profits(seed, rows):
    """At today's prices, at those of `reprice`, and at the best."""
    shop = Shop(seed)
    best = shop.best_profit()
    model = mmnl_cli.fit(shop.log(rows), features=["price"])
    revenues = pl.DataFrame({"item": shop.items, "revenue": shop.today - shop.costs, "price": shop.today})
    prices = mmnl_cli.reprice(model, revenues)["price"].to_numpy()
    return shop.profit(shop.today), shop.profit(prices), best


def profit():
    def row(rows):
        today, repriced, best = np.transpose([true_profits(seed, rows) for seed in range(SEEDS)])
        means = (f"{profits.mean():.4f}" for profits in (today, repriced, best))
        return f"{rows:,}", *means, f"{(repriced / best).mean():.1%}", f"{(repriced / best).min():.1%}"

    table(
        f"True profit of a visit: {TYPES} types, {ITEMS} items, mean of {SEEDS} simulated shops",
        (
            "rows in the log",
            "today's prices",
            "reprice",
            "true best",
            "share of the best",
            "in the worst shop",
        ),
        map(row, (1_000, 4_000, 16_000, 64_000)),
    )


def large_model(types, items, rich_share):
    """Return a model of rank 8, whose last factor is the coefficient of price, and its revenues table."""
    random = np.random.default_rng(0)
    prices = random.uniform(2, 6, items).round(2)
    is_rich = random.random(types) < rich_share
    slopes = -random.lognormal(0, 0.3, types) * np.where(is_rich, 0.15, 1.5)

    def rows(count, intercepts, factors, **details):
        return Rows(pl.int_range(count, eager=True).cast(pl.String), intercepts, factors, details)

    ranges = {"lowest": prices[:, None] / 2, "latest": prices[:, None], "highest": prices[:, None] * 4}
    item_factors = np.c_[random.normal(0, 7**-0.5, (items, 7)), -prices]
    model = Model(
        types=rows(types, np.zeros(types), np.c_[random.normal(size=(types, 7)), slopes]),
        items=rows(items, random.normal(-8, 0.5, items), item_factors, **ranges),
        features=Rows(pl.Series(["price"]), np.zeros(1), np.eye(8)[-1:]),
        info={"method": "truth", "no_purchase": True},
    )
    return model, pl.DataFrame({"item": model.items.ids, "revenue": prices / 2, "price": prices})


def speed():
    def row(name, rich_share):
        model, revenues = large_model(100_000, 1_000, rich_share)
        with scratch() as folder:
            model.save(folder / "model.parquet")
            revenues.write_csv(folder / "revenues.csv")
            files = (
                folder / "model.parquet",
                "--revenues",
                folder / "revenues.csv",
                "-o",
                folder / "out.parquet",
            )
            plain = mmnl("recommend", *files, "--max-size", 20, repeats=2)
            runs = [mmnl("reprice", *files, *flags) for flags in ([], ["-v"])]
        cells = (
            f"{run.seconds:.1f} s ({run.processor_seconds:.1f} s), {run.gigabytes:.2f} GB"
            for run in (plain, *runs)
        )
        return name, *cells, f"{runs[0].seconds / plain.seconds:.1f}×"

    table(
        "100,000 types × 1,000 items: time (processor time), peak memory",
        ("", "recommend --max-size 20", "reprice", "with the summary", "reprice / recommend"),
        (row(*shop) for shop in {"one segment": 0, "bargain hunters and the rich": 0.1}.items()),
    )


if __name__ == "__main__":
    sections(profit=profit, speed=speed)

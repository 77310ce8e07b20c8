"""Time `mmnl whatif` beside `mmnl recommend`, and count how often its intervals hold the true change.

The shops are simulated. Commands are timed whole, from start-up to the file on disk.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from harness import mmnl, scratch, sections, table
from recommend import MAX_SIZE, ids

import mmnl_cli
from mmnl_cli.model import Model, Rows

SHOPS = 10  # for each size of log
CHANGES = 5  # of each kind, in each shop


def large_shop(folder, types=100_000, items=1_000, rank=8):
    """Save a model with a price and with variances, and its revenues. Returns the arguments for them."""
    random = np.random.default_rng(0)
    prices = random.uniform(2, 10, items)

    def rows(names, intercepts, scale, **details):
        factors = random.normal(0, scale, (len(names), rank))
        variance = np.full_like(factors, 0.1 * scale**2)
        return Rows(names, np.zeros(len(names)) + intercepts, factors, details | {"variance": variance})

    logged = {name: prices[:, None] * share for name, share in [("lowest", 0.7), ("highest", 1.3)]}
    counts = {"offered": np.full(items, 1e5), "chosen": np.full(items, 2e3)}
    model = Model(
        types=rows(ids(types), 0, 1, observations=random.integers(1, 100, types).astype(float)),
        items=rows(ids(items), 0.5 * prices - 4, rank**-0.5, latest=prices[:, None], **logged, **counts),
        features=replace(
            rows(pl.Series(["price"]), -0.7, 0.02), details={"standard_error": np.array([0.01])}
        ),
        info={"method": "auto", "no_purchase": True, "statistics": {"unseen_variance": 0.02}},
    )
    model.save(folder / "model.parquet")
    pl.DataFrame({"item": ids(items), "revenue": 0.6 * prices, "price": prices}).write_csv(
        folder / "revenues.csv"
    )
    return folder / "model.parquet", "--revenues", folder / "revenues.csv"


def speed():
    with scratch() as folder:
        shop = large_shop(folder)
        plan = folder / "plan.parquet"
        baseline = mmnl("recommend", *shop, "--max-size", MAX_SIZE, "-o", plan, repeats=3)
        item = pl.read_parquet(plan)["item"].mode().min()

        def row(name, done):
            times = f"{done.seconds:.2f} s", f"{done.processor_seconds:.2f} s"
            return f"`{name}`", *times, f"{done.gigabytes:.2f} GB", f"{done.seconds / baseline.seconds:.2f}×"

        def whatif(name, *flags):
            output = folder / "change.csv"
            return row(name, mmnl("whatif", *shop, "--drop", item, *flags, "-o", output, repeats=3))

        rows = [
            row(f"recommend --max-size {MAX_SIZE}", baseline),
            whatif("whatif --drop"),
            whatif("whatif --drop --plan", "--plan", plan),
            whatif("whatif --drop --interval", "--interval", 0.9),
            whatif("whatif --drop --plan --interval", "--plan", plan, "--interval", 0.9),
        ]
    header = "", "command", "processor time", "peak memory", "command / recommend"
    table("whatif: 100,000 types × 1,000 items, rank 8", header, rows)


def covered(seed, visits, types=200, items=40, rank=3, size=8):
    """Fit one shop. For each kind of change, tell whether each 90% interval holds the truth."""
    random = np.random.default_rng(seed)
    prices = random.uniform(4, 12, items)
    margins = prices * random.uniform(0.4, 0.9, items)
    slopes = -random.lognormal(np.log(0.4), 0.2, (types, 1))
    tastes = random.normal(size=(types, rank)) @ random.normal(size=(rank, items)) / np.sqrt(rank)
    appeal = random.normal(-1.5, 0.7, items) + tastes - slopes * prices

    who = np.arange(types).repeat(visits)
    offers = random.random((len(who), items)).argsort(axis=1)[:, :size]
    paid = prices[offers] * random.uniform(0.7, 1.2, offers.shape)
    utilities = np.pad(appeal[who[:, None], offers] + slopes[who] * paid, ((0, 0), (0, 1)))
    chosen = (utilities + random.gumbel(size=utilities.shape)).argmax(axis=1)
    choices = np.pad(offers, ((0, 0), (0, 1)), constant_values=-1)[np.arange(len(who)), chosen]
    lists = {"assortment": pl.Series(offers).arr.to_list(), "price": pl.Series(paid).arr.to_list()}
    log = pl.DataFrame({"type": who, "choice": pl.Series(choices).replace(-1, None)} | lists)
    model = mmnl_cli.fit(log, features=["price"])
    revenues = pl.DataFrame({"item": ids(items), "revenue": margins, "price": prices})

    def earned(offered, rise=0.0):
        attractions = np.exp(appeal + slopes * (prices + rise))[:, offered]
        return np.mean(attractions @ (margins + rise)[offered] / (1 + attractions.sum(axis=1)))

    def holds(offered, truth, **change):
        plan = revenues[offered].select("item")
        found = mmnl_cli.whatif(model, revenues, plan=plan, interval=0.9, **change)
        return found["change_low"][0] <= truth - earned(offered) <= found["change_high"][0]

    results = []
    for _ in range(CHANGES):
        new, *offered = random.permutation(items)[: size + 1].tolist()
        first = offered[0]
        rise = 0.15 * prices * (np.arange(items) == first)
        dropping = holds(offered, earned(offered[1:]), drop=[first])
        adding = holds(offered, earned([*offered, new]), add=[new])
        results.append(
            (dropping, adding, holds(offered, earned(offered, rise), prices={first: (prices + rise)[first]}))
        )
    return results


def coverage():
    def row(visits):
        shares = np.mean([covered(seed, visits) for seed in range(SHOPS)], axis=(0, 1))
        return visits, *(f"{share:.0%}" for share in [*shares, shares.mean()])

    header = "rows for each type", "--drop", "--add", "--price", "all"
    title = f"whatif --interval 0.9: how often it holds the truth, in {SHOPS * CHANGES} changes of each kind"
    table(title, header, map(row, (20, 80)))


if __name__ == "__main__":
    sections(speed=speed, coverage=coverage)

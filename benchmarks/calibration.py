"""Whether the uncertainty that `mmnl` states is real, and whether healthy runs stay silent."""

import logging
import multiprocessing
import subprocess
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from harness import MMNL, QUICK, REAL_LOGS, ROOT, cases, main, real_data, real_log, scratch, table

import mmnl_cli
from tests.truths import Truth

LOGS = 2 if QUICK else 300  # for each line


@dataclass(frozen=True)
class Shop:
    """A recipe for simulated logs. The population's price coefficient is −1."""

    types: int = 40
    items: int = 10
    visits: int = 100
    tastes: float = 0.0  # the spread over types of an item's utility
    spread: float = 0.0  # and that of the price coefficient
    dear_is_better: bool = False
    no_purchase: bool = False
    uneven: bool = False  # the kth busiest type has 1/k of the busiest one's visits
    weights: str | None = None
    timed: bool = False

    def truth(self, seed, *, priced=True):
        truth = Truth.of(seed, self.types, self.items, tastes=self.tastes, no_purchase=self.no_purchase)
        if priced:
            truth.slopes = truth.random.normal(-1, self.spread, self.types)
            truth.utilities += 1.5
        if self.dear_is_better:
            truth.list_prices = truth.random.uniform(2, 6, self.items)
            truth.utilities = truth.utilities / 2 + truth.list_prices
        return truth

    def log(self, truth):
        shares = 1 / np.arange(1, self.types + 1) ** self.uneven
        log, random = truth.log(np.ceil(self.visits * shares / shares.mean()).astype(int)), truth.random
        weights = {
            None: np.ones(len(log)),
            "by type": random.lognormal(7, 0.6, self.types)[log["type"]],
            "rounded, by type": random.integers(500, 3000, self.types)[log["type"]],
            "by row": random.lognormal(0, 0.6, len(log)),
            "units": random.integers(1, 5, len(log)),
        }
        log = log.with_columns(weight=weights[self.weights])
        return log.with_row_index("time") if self.timed else log


def over_seeds(trial):
    """Call a function of the seed `LOGS` times, in parallel, and return a row of results for each."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, initializer=logging.disable) as pool:
        return np.array(list(pool.map(trial, range(LOGS), chunksize=20)))


def coefficient(shop, method, seed):
    """The error of the fitted price coefficient, and its standard error, or NaN."""
    model = mmnl_cli.fit(shop.log(shop.truth(seed)), method=method, features=["price"], threads=1)
    price = model.to_frame().filter(kind="feature").row(0, named=True)
    return price["intercept"] + 1, price.get("standard_error") or np.nan


def coverage():
    lines = [
        ("pooled", "alike", Shop()),
        (
            "pooled",
            "alike; 200 items, the dearer the better",
            Shop(items=200, visits=200, dear_is_better=True),
        ),
        ("pooled", "alike; survey weights", Shop(weights="by row")),
        ("auto", "alike", Shop()),
        ("auto", "alike; survey weights", Shop(types=100, visits=40, weights="by type")),
        ("auto", "differ in the coefficient", Shop(spread=0.4)),
        ("auto", "the same, only 8 of them", Shop(types=8, visits=400, spread=0.4)),
        ("auto", "differ in their tastes for items", Shop(types=100, items=20, visits=50, tastes=0.7)),
        ("auto", "differ in both", Shop(spread=0.3, tastes=0.7)),
        ("auto", "the same, with no purchase", Shop(spread=0.3, tastes=0.7, no_purchase=True)),
        ("auto", "the same, with survey weights", Shop(spread=0.3, tastes=0.7, weights="by type")),
        ("auto", "the same, with uneven visits", Shop(spread=0.3, tastes=0.7, uneven=True)),
        ("auto", "the same; 150 with 25 visits each", Shop(types=150, visits=25, spread=0.3, tastes=0.7)),
        (
            "auto",
            "the same; 500 with 10 visits each",
            Shop(types=500, items=20, visits=10, spread=0.3, tastes=1),
        ),
        ("nuclear", "differ in both", Shop(spread=0.3, tastes=0.7)),
    ]

    def row(method, name, shop):
        errors, standard_errors = over_seeds(partial(coefficient, shop, method)).T
        printed = np.isfinite(standard_errors)
        covered = np.abs(errors[printed]) < 1.96 * standard_errors[printed]
        share = f"{covered.mean():.1%}" if printed.any() else ""
        return f"`{method}`", name, f"{errors.mean():+.3f}", printed.sum(), share

    header = "method | types | bias | standard errors given | 95% interval covers"
    table(
        f"The price coefficient, in {LOGS} logs for each line", header, (row(*line) for line in cases(lines))
    )


def rank_found(shop, seed):
    return mmnl_cli.fit(shop.log(shop.truth(seed, priced=False)), threads=1).rank


def false_tastes():
    sparse = {"types": 200, "items": 20, "visits": 10}
    shops = {
        "200 types with 10 visits": Shop(**sparse),
        "5 types with 400 visits": Shop(types=5, visits=400),
        "40 types with uneven visits, and no purchase": Shop(uneven=True, no_purchase=True),
        "200 types, with times": Shop(**sparse, timed=True),
        "200 types, survey weights by type": Shop(**sparse, weights="by type"),
        "the same, rounded to whole numbers": Shop(**sparse, weights="rounded, by type"),
        "200 types, survey weights by row": Shop(**sparse, weights="by row"),
        "200 types, 1 to 4 units bought as the weight": Shop(**sparse, weights="units"),
    }
    rows = (
        (name, f"{(over_seeds(partial(rank_found, shop)) > 0).mean():.1%}")
        for name, shop in cases(shops.items())
    )
    table(f"Types that are alike, in {LOGS} logs for each line", "log | `auto` finds tastes", rows)


def gate_stops(shop, test_visits, seed):
    """Whether `--against` rejects a sound new model, and two in which the first type has wrong tastes."""
    truth = shop.truth(seed, priced=False)
    shares = np.ones(shop.types)
    shares[0] = (shop.types - 1) / 9  # a tenth of the rows

    def draw(visits):
        return truth.log(np.ceil(visits * shares).astype(int))

    def stops(tastes):
        truth.utilities[0] = tastes
        new = mmnl_cli.fit(draw(shop.visits), threads=1)
        return mmnl_cli.evaluate(new, test, against=old)["against"]["verdict"] == "worse"

    old, test = mmnl_cli.fit(draw(shop.visits), threads=1), draw(test_visits)
    own = truth.utilities[0].copy()
    return stops(own), stops(-own), stops(truth.random.permutation(own))


def gate():
    lines = [
        (Shop(tastes=1), 25),
        (Shop(tastes=1), 400),
        (Shop(types=10, tastes=1), 100),
        (Shop(types=200, visits=15, tastes=1), 5),
    ]

    def row(shop, test_visits):
        stops = over_seeds(partial(gate_stops, shop, test_visits)).mean(axis=0)
        return shop.types, shop.visits, test_visits, *(f"{share:.1%}" for share in stops)

    header = "types | visits fitted on | visits tested on | equally good | tastes reversed | tastes shuffled"
    table(
        f"How often `--against` exits 3, in {LOGS} comparisons for each figure",
        header,
        (row(*line) for line in cases(lines)),
    )


def warnings_of(folder, train, test, revenues, *flags):
    """What `fit`, `evaluate` and `recommend` write to standard error, without a terminal."""

    def said(*arguments):
        command = [MMNL, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()

    model = folder / "model.parquet"
    lines = [said("fit", train, *flags, "-o", model), said("evaluate", model, test)]
    rate = [] if mmnl_cli.Model.load(model).no_purchase else ["--no-purchase-rate", 0.3]
    return [
        *lines,
        said("recommend", model, "--max-size", 5, *rate, *(["--revenues", revenues] if revenues else [])),
    ]


def silence():
    def runs(folder):
        samples = ROOT / "sample_data"
        files = (samples / name for name in ("visits.csv", "later_visits.csv", "revenues.csv"))
        yield "the sample shop", [warnings_of(folder, *files, "--feature", "price")]
        yield "20 simulated logs", [simulated_run(folder, seed) for seed in cases(range(20))]
        logs = real_data() / "logs"
        for name in cases(REAL_LOGS):
            revenues = next(logs.glob(f"{name}.revenues.*"), None)
            yield f"`{name}`", [warnings_of(folder, *real_log(name), revenues)]

    with scratch() as folder:
        found = dict(runs(folder))
    rows = (
        (name, *(sum(map(len, lines)) for lines in zip(*each, strict=True))) for name, each in found.items()
    )
    table("Warnings", "logs | `fit` | `evaluate` | `recommend`", rows)
    for name, each in found.items():
        print(*(f"\n{name}: {line}" for run in each for lines in run for line in lines), sep="", end="")
    print()


def simulated_run(folder, seed):
    random = np.random.default_rng(seed)
    types, items = int(random.integers(10, 300)), int(random.integers(15, 150))
    priced = seed % 2 == 1
    rows = mmnl_cli.simulate(
        types=types,
        items=items,
        rank=seed % 4,
        observations=200 * (types + items),
        seed=seed,
        no_purchase_rate=0.3 * (seed % 3 > 0),
        prices=priced,
        revenues=folder / "revenues.csv",
    )
    rows[len(rows) // 5 :].write_parquet(folder / "train.parquet")
    rows[: len(rows) // 5].write_parquet(folder / "test.parquet")
    files = (folder / name for name in ("train.parquet", "test.parquet", "revenues.csv"))
    return warnings_of(folder, *files, *["--feature", "price"] * priced)


if __name__ == "__main__":
    main(coverage, false_tastes, gate, silence)

"""Write sample_data/chain.csv.gz, a simulated year of sauces in 40 stores, or the test that follows it.

python sample_data/make_chain.py
python sample_data/make_chain.py ARMS PRICES LATER

The second form stands in for the shop. It writes eight more weeks to LATER, in which the treated stores of
ARMS charge the prices of PRICES.
"""

import gzip
import sys
from collections.abc import Collection, Mapping
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

# Name, regular price, cost, and the units that an average store sells in a plain week.
SAUCES = [
    ("Arrabbiata", 2.19, 1.45, 90),
    ("Bolognese", 2.49, 1.70, 140),
    ("Carbonara", 2.79, 1.85, 60),
    ("Marinara", 1.79, 1.25, 120),
    ("Pesto", 3.29, 2.10, 80),
    ("Puttanesca", 2.59, 1.70, 30),
]
STORES = [f"S{number:02}" for number in range(1, 41)]
WEEKS, TEST_WEEKS = 52, 8
FIRST_WEEK = date(2025, 1, 6)
PRICE_SLOPE = -3.0  # of log(price)
LOST = 0.5  # the share of a dropped sauce's buyers who take no other


def sales(weeks: range, treated: Collection[str] = (), new_prices: Mapping[str, float] = {}) -> pl.DataFrame:
    """Return those weeks' sales. Stores differ in size and season, and each drifts in its own way."""
    random = np.random.default_rng(0)
    names, regular, costs, plain_units = map(np.array, zip(*SAUCES, strict=True))
    tested = np.array([new_prices.get(name, price) for name, price, *_ in SAUCES])
    shelf = np.where(np.isin(STORES, treated)[:, None], tested, regular)
    sizes, seasons = random.lognormal(0, 0.4, len(STORES)), random.normal(0.1, 0.03, len(STORES))
    drift, tables = np.zeros(len(STORES)), []
    for week in range(weeks.stop):
        random = np.random.default_rng([1, week])
        drift = 0.9 * drift + random.normal(0, 0.004, len(STORES))
        change = random.choice([1, 1.1, 0.9, 0.8], len(SAUCES), p=[0.7, 0.1, 0.1, 0.1])
        prices = (shelf * (change if week < WEEKS else 1)).round(2)
        appeal = plain_units * (prices / regular) ** PRICE_SLOPE
        level = sizes * np.exp(drift + seasons * np.cos(2 * np.pi * week / 52))
        level *= (appeal.sum(axis=1) / plain_units.sum()) ** (LOST - 1)
        columns = {
            "store": np.repeat(STORES, len(SAUCES)),
            "week": FIRST_WEEK + timedelta(weeks=week),
            "item": np.tile(names, len(STORES)),
            "units": random.poisson(level[:, None] * appeal).ravel(),
            "price": prices.ravel(),
            "cost": np.tile(costs, len(STORES)),
        }
        tables.append(pl.DataFrame(columns))
    return pl.concat(tables[weeks.start :])


if __name__ == "__main__":
    if sys.argv[1:]:
        arms, prices = map(pl.read_csv, sys.argv[1:3])
        treated = arms.filter(arm="treated")["store"].to_list()
        later = sales(range(WEEKS, WEEKS + TEST_WEEKS), treated, dict(prices["item", "price"].rows()))
        later.write_csv(sys.argv[3])
    else:
        text = sales(range(WEEKS)).write_csv()
        Path(__file__).with_name("chain.csv.gz").write_bytes(gzip.compress(text.encode(), mtime=0))

"""Simulate half a year of a small chain's till lines: python sample_data/make_supermarket.py

A household needs a category now and then. It takes the product that it likes best at the day's prices, unless
none is good enough. Products of one brand are liked together.
"""

import gzip
import itertools
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

STORES = ["Harbour", "Old Town", "Parkside"]
WEEKS = 26
HOUSEHOLDS = 400
BASKETS = 14_000
BRANDS = {"Everyday": 0.7, "Marlow's": 1.0, "Fenwick Farm": 1.25, "Aurelia": 1.5}  # and their price levels
CATEGORIES = {  # the usual price, the chance that a basket needs it, and its kinds
    "Coffee": (4.8, 0.35, ["espresso", "filter coffee", "decaf", "coffee beans", "instant coffee"]),
    "Tea": (2.6, 0.3, ["breakfast tea", "Earl Grey", "green tea", "mint tea"]),
    "Cereal": (3.1, 0.4, ["muesli", "granola", "porridge oats", "corn flakes", "bran flakes"]),
    "Yogurt": (1.6, 0.5, ["plain yogurt", "Greek yogurt", "cherry yogurt", "vanilla yogurt"]),
    "Juice": (2.3, 0.4, ["orange juice", "apple juice", "grapefruit juice"]),
    "Pasta": (1.7, 0.35, ["spaghetti", "penne", "fusilli", "tagliatelle"]),
}

random = np.random.default_rng(0)
households = random.choice(HOUSEHOLDS, BASKETS, p=random.dirichlet(np.full(HOUSEHOLDS, 3)))
days, minutes = np.divmod(np.sort(random.integers(WEEKS * 7 * 720, size=BASKETS)), 720)
baskets = pl.select(
    date=datetime(2026, 1, 5, 8) + pl.duration(days=pl.Series(days), minutes=pl.Series(minutes)),
    store=pl.Series(STORES).gather(households % len(STORES)),
    receipt=pl.int_range(BASKETS) + 100_001,
    customer=pl.Series(households + 5001),
)
thrift = 3 * np.exp(random.normal(0, 0.25, HOUSEHOLDS))


def lines_of(category, number):
    usual_price, need, kinds = CATEGORIES[category]
    brands, sorts = np.array(list(itertools.product(range(len(BRANDS)), range(len(kinds))))).T
    count = len(brands)
    levels = usual_price * np.array(list(BRANDS.values()))[brands] * random.uniform(0.85, 1.15, count)
    regular = levels.round(1) - 0.01
    costs = (regular * random.uniform(0.5, 0.85, count)).round(2)
    moves = random.choice([1, 0.75, 0.85, 1.1], (WEEKS, count), p=[0.74, 0.08, 0.08, 0.1])
    prices = ((regular * moves).round(1) - 0.01)[days // 7]

    tastes = random.normal(0, 0.7, (HOUSEHOLDS, len(BRANDS)))[:, brands]
    tastes += random.normal(0, 0.9, (HOUSEHOLDS, len(kinds)))[:, sorts] + random.normal(0, 0.5, count)
    appeal = tastes[households] - thrift[households, None] * np.log(prices / regular)
    appeal += random.normal(size=appeal.shape)
    buyers = np.flatnonzero(
        (random.random(BASKETS) < need) & (appeal.max(axis=1) > random.normal(2.5, 1, BASKETS))
    )
    items = appeal.argmax(axis=1)[buyers]
    quantities = 1 + random.poisson(0.25, len(buyers))
    names = pl.Series([f"{brand} {kind}" for brand, kind in itertools.product(BRANDS, kinds)])
    return baskets[buyers].with_columns(
        sku=pl.Series(1001 + 100 * number + items),
        name=names.gather(items),
        category=pl.lit(category),
        quantity=quantities,
        amount=(quantities * prices[buyers, items]).round(2),
        unit_cost=costs[items],
    )


lines = pl.concat(lines_of(category, number) for number, category in enumerate(CATEGORIES))
text = lines.sort("receipt", "sku").write_csv(datetime_format="%Y-%m-%d %H:%M")
Path(__file__).with_name("supermarket.csv.gz").write_bytes(gzip.compress(text.encode(), mtime=0))

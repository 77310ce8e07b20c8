"""Write sample_data/weekly_sales.csv and promotions.csv: a simulated year of soup in four stores.

python sample_data/make_weekly_sales.py
"""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

# Name, regular price, cost, and the units that an average store sells in a plain week.
SOUPS = [
    ("Tomato", 1.80, 0.90, 60),
    ("Chicken", 2.20, 1.30, 45),
    ("Lentil", 2.00, 0.90, 25),
    ("Mushroom", 2.40, 1.50, 15),
    ("Lobster", 4.50, 2.60, 2),
]
STORES = {"Harbour": 1.4, "Market": 1.1, "Station": 0.9, "Village": 0.6}  # each one's size
WEEKS = 52
FIRST_WEEK = date(2025, 1, 6)
PRICE_SLOPE = -2.5  # of log(price)
DISPLAY = 0.5
LOST = 0.4  # the share of a dropped soup's buyers who take no other


def tables(seed: int = 0) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the sales, with no row where nothing sold, and the displays, which come with half the cuts."""
    random = np.random.default_rng(seed)
    names, regular, costs, plain_units = map(np.array, zip(*SOUPS, strict=True))
    sales, displays = [], []
    for week in range(WEEKS):
        monday = FIRST_WEEK + timedelta(weeks=week)
        cuts = random.choice([0, 0.1, 0.25], len(SOUPS), p=[0.7, 0.15, 0.15])
        on_display = (cuts > 0) & (random.random(len(SOUPS)) < 0.5)
        prices = (regular * (1 - cuts)).round(2)
        luck = random.normal(0, 0.05, len(SOUPS))
        appeal = plain_units * np.exp(PRICE_SLOPE * np.log(prices / regular) + DISPLAY * on_display + luck)
        winter = 1 + 0.3 * np.cos(2 * np.pi * week / WEEKS)
        expected = winter * appeal * (appeal.sum() / plain_units.sum()) ** (LOST - 1)
        for store, size in STORES.items():
            units = random.poisson(size * expected)
            sales += [(store, monday, names[i], units[i], prices[i], costs[i]) for i in np.flatnonzero(units)]
        displays += [(name, monday, monday + timedelta(days=6), "yes") for name in names[on_display]]
    return (
        pl.DataFrame(sales, ["Store", "Week", "Product", "Units", "Price", "Unit cost"], orient="row"),
        pl.DataFrame(displays, ["product", "start", "end", "display"], orient="row"),
    )


if __name__ == "__main__":
    for name, table in zip(["weekly_sales.csv", "promotions.csv"], tables(), strict=True):
        table.write_csv(Path(__file__).with_name(name), float_precision=2)

"""Write sample_data/till_lines.csv: eight simulated weeks at the tills of two small grocers.

python sample_data/make_till_lines.py
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

# Name, price, and how much it appeals to those who like their tea black rather than green or herbal.
TEAS = [
    ("Assam", 3.20, 1.4),
    ("Breakfast Blend", 2.40, 1.1),
    ("Earl Grey", 2.90, 0.7),
    ("Lapsang Souchong", 4.60, 1.0),
    ("Jasmine Green", 3.80, -0.8),
    ("Sencha", 4.90, -1.0),
    ("Camomile", 2.20, -1.3),
    ("Peppermint", 1.90, -1.2),
]
STAPLES = [("Rye Loaf", "Bakery", 2.75), ("Crème Fraîche", "Dairy", 1.85), ("Whole Milk", "Dairy", 1.15)]
STORES = ["Harbour", "Old Town"]
CARDS, WEEKS, VISITS_A_WEEK = 40, 8, 80
OPENING = datetime(2026, 1, 5, 8)


def till_lines(seed: int = 0) -> pl.DataFrame:
    """Each store stocks six of the teas in a week. A visit buys at most one tea, and a staple or none."""
    random = np.random.default_rng(seed)
    names, list_prices, blackness = (np.array(column) for column in zip(*TEAS, strict=True))
    tastes = random.normal(0, 1.3, CARDS)
    lines, receipt = [], 0
    for week, store in ((week, store) for week in range(WEEKS) for store in STORES):
        stocked = random.choice(len(TEAS), 6, replace=False)
        prices = (list_prices * random.choice([1, 1, 1, 0.8], len(TEAS))).round(2)
        for _ in range(VISITS_A_WEEK):
            card, receipt = random.integers(CARDS), receipt + 1
            time = OPENING + timedelta(
                weeks=week, days=int(random.integers(6)), minutes=int(random.integers(600))
            )
            utilities = np.append((0.6 + tastes[card] * blackness - 0.5 * prices)[stocked], 0)
            choice = np.argmax(utilities + random.gumbel(size=len(utilities)))
            basket = [(names[tea], "Tea", prices[tea]) for tea in stocked[choice : choice + 1]]
            if not basket or random.random() < 0.3:
                basket.append(STAPLES[random.integers(len(STAPLES))])
            for item, category, price in basket:
                units = int(random.choice([1, 2, -1], p=[0.8, 0.19, 0.01]))  # -1 is a return
                lines.append(
                    (time, store, receipt, f"C{card + 1:03}", str(item), category, units, units * price)
                )
    columns = ["time", "store", "receipt", "card", "product", "category", "quantity", "amount"]
    frame = pl.DataFrame(lines, schema=columns, orient="row").sort("time", "receipt")
    return frame.with_columns(receipt=pl.col("receipt").rle_id() + 10_001)


if __name__ == "__main__":
    target = Path(__file__).parent / "till_lines.csv"
    till_lines().write_csv(target, float_precision=2, datetime_format="%Y-%m-%d %H:%M")

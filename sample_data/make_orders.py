"""Write sample_data/orders.csv: six simulated weeks of a web shop's orders, laid out as Shopify exports them.

python sample_data/make_orders.py
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

# Code, name, price, and how much it appeals to those who like a dark roast.
COFFEES = [
    ("COF-ESP", "Espresso Blend", 9.50, 1.3),
    ("COF-SUM", "Sumatra", 11.00, 1.0),
    ("COF-HOU", "House Blend", 8.00, 0.2),
    ("COF-COL", "Colombia", 10.00, -0.3),
    ("COF-KEN", "Kenya", 12.50, -1.0),
    ("COF-ETH", "Ethiopia", 13.00, -1.4),
]
CUSTOMERS, ORDERS = 30, 360
OPENING = datetime(2026, 2, 2, 7)


def orders(seed: int = 0) -> pl.DataFrame:
    """Each order has one or two coffees. Only its first line has the customer, the status and the total."""
    random = np.random.default_rng(seed)
    tastes = random.choice([-1.0, 1.0], CUSTOMERS)
    darkness = np.array([coffee[3] for coffee in COFFEES])
    minutes = np.sort(random.integers(6 * 7 * 24 * 60 - 7 * 60, size=ORDERS))
    rows = []
    for number, minute in enumerate(minutes, start=1001):
        customer = random.integers(CUSTOMERS)
        utilities = tastes[customer] * darkness + random.gumbel(size=len(COFFEES))
        bought = [COFFEES[index] for index in np.argsort(-utilities)[: random.integers(1, 3)]]
        units = random.choice([1, 2, 3], len(bought), p=[0.7, 0.2, 0.1])
        details = {
            "Email": None if random.random() < 0.1 else f"customer{customer + 1:02}@example.com",
            "Financial Status": "voided" if random.random() < 0.03 else "paid",
            "Total": sum(count * coffee[2] for count, coffee in zip(units, bought, strict=True)),
            "Created at": f"{OPENING + timedelta(minutes=int(minute))} +0100",
        }
        for count, (code, name, price, _) in zip(units, bought, strict=True):
            line = {"quantity": int(count), "name": name, "price": price, "sku": code}
            rows.append({"Name": f"#{number}", **details, **{f"Lineitem {key}": line[key] for key in line}})
            details = dict.fromkeys(details)
    return pl.DataFrame(rows)


if __name__ == "__main__":
    orders().write_csv(Path(__file__).with_name("orders.csv"), float_precision=2)

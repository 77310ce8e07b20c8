"""Write the simulated snack shop: visits.csv, later_visits.csv and revenues.csv."""

from pathlib import Path

import numpy as np
import polars as pl

# Name, category, list price, margin, and how sweet and how wholesome it is.
ITEMS = [
    ("espresso", "drink", 2.20, 1.60, -1.2, 0.0),
    ("flat white", "drink", 3.40, 2.30, -0.5, -0.1),
    ("hot chocolate", "drink", 3.60, 2.40, 1.3, -0.7),
    ("green tea", "drink", 2.40, 1.90, -0.8, 1.0),
    ("berry smoothie", "drink", 4.50, 2.60, 0.9, 1.1),
    ("lemonade", "drink", 2.80, 1.80, 1.0, -0.3),
    ("croissant", "bakery", 2.50, 1.40, 0.1, -0.6),
    ("brownie", "bakery", 3.00, 2.00, 1.4, -1.0),
    ("cinnamon bun", "bakery", 3.20, 2.10, 1.1, -0.8),
    ("oat bar", "bakery", 2.30, 1.50, 0.5, 0.8),
    ("cheese toastie", "meal", 5.20, 3.00, -0.9, -1.0),
    ("bacon roll", "meal", 4.80, 2.70, -1.1, -1.3),
    ("lentil soup", "meal", 5.00, 3.20, -1.0, 1.1),
    ("falafel wrap", "meal", 5.80, 3.30, -0.7, 0.8),
    ("fruit salad", "meal", 4.00, 2.20, 0.9, 1.4),
    ("granola pot", "meal", 3.80, 2.50, 0.7, 0.9),
]
# Name, and its liking for the sweet and the wholesome.
TYPES = [
    ("builders", -0.9, -1.2),
    ("commuters", -0.8, -0.3),
    ("cyclists", 0.2, 1.2),
    ("families", 1.0, 0.2),
    ("nurses", 0.4, -0.4),
    ("office staff", -0.6, 0.6),
    ("pensioners", 0.1, 0.1),
    ("runners", -0.4, 1.3),
    ("students", 0.8, -0.9),
    ("teenagers", 1.3, -1.1),
]
VISITS, LATER_VISITS, SHELF = 3000, 1000, 4
PRICE_SENSITIVITY, LEVEL = -0.6, 0.6


def main() -> None:
    random, folder, count = np.random.default_rng(0), Path(__file__).parent, VISITS + LATER_VISITS
    items = pl.DataFrame(ITEMS, ["item", "category", "price", "revenue", "sweet", "wholesome"], orient="row")
    types = pl.DataFrame(TYPES, ["type", "sweet", "wholesome"], orient="row")
    tastes = types[:, 1:].to_numpy() @ items[:, 4:].to_numpy().T
    appeal = LEVEL + 0.4 * (items["price"].to_numpy() - 3)  # dearer things are also better

    visitor = random.integers(len(types), size=count)
    shelf = np.sort(random.random((count, len(items))).argsort(axis=1)[:, :SHELF], axis=1)
    prices = (items["price"].to_numpy()[shelf] * random.choice([1, 1, 1, 0.8, 0.7], shelf.shape)).round(2)
    utilities = appeal[shelf] + tastes[visitor[:, None], shelf] + PRICE_SENSITIVITY * prices
    best = (np.column_stack([utilities, np.zeros(count)]) + random.gumbel(size=(count, SHELF + 1))).argmax(1)

    offered = pl.Series(items["item"].to_numpy()[shelf].tolist())
    log = pl.DataFrame(
        {
            "type": types["type"].gather(visitor),
            "choice": offered.list.get(pl.Series(best), null_on_oob=True),
            "assortment": offered.list.join("|"),
            "price": pl.Series(prices).cast(pl.List(pl.String)).list.join("|"),
        }
    )
    log[:VISITS].write_csv(folder / "visits.csv")
    log[VISITS:].write_csv(folder / "later_visits.csv")
    items.select("item", "revenue", "category", "price").write_csv(folder / "revenues.csv", float_precision=2)


if __name__ == "__main__":
    main()

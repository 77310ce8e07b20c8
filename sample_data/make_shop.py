"""Write the simulated snack shop: its visits, its revenues, and what its items and customers are."""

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
# What the shop knows of its items: grams of sugar, whether it is a wholefood, and tags. Like the customers'
# attributes, these hint at the tastes above, and do not settle them.
ITEM_ATTRIBUTES = {
    "espresso": (0, "no", "hot|coffee"),
    "flat white": (9, "no", "hot|coffee"),
    "hot chocolate": (32, "no", "hot|chocolate"),
    "green tea": (0, "yes", "hot"),
    "berry smoothie": (27, "yes", "fruit"),
    "lemonade": (29, "no", "fruit"),
    "croissant": (12, "no", "pastry"),
    "brownie": (36, "no", "chocolate"),
    "cinnamon bun": (28, "no", "pastry"),
    "oat bar": (18, "yes", "oats"),
    "cheese toastie": (3, "no", "hot"),
    "bacon roll": (2, "no", "hot"),
    "lentil soup": (4, "yes", "hot"),
    "falafel wrap": (5, "yes", "hot"),
    "fruit salad": (24, "yes", "fruit"),
    "granola pot": (21, "yes", "oats|fruit"),
}
# Their usual age, when they come in, and whether they do sport.
TYPE_ATTRIBUTES = {
    "builders": (44, "morning", "no"),
    "commuters": (41, "morning", "no"),
    "cyclists": (34, "midday", "yes"),
    "families": (26, "afternoon", "no"),
    "nurses": (33, "midday", "no"),
    "office staff": (39, "midday", "yes"),
    "pensioners": (70, "midday", "no"),
    "runners": (36, "morning", "yes"),
    "students": (21, "afternoon", "no"),
    "teenagers": (15, "afternoon", "no"),
}
# Never yet on sale: name, category, list price, margin, and the attributes.
NEW_ITEMS = [
    ("fudge slice", "bakery", 3.40, 2.50, 34, "no", "chocolate"),
    ("quinoa salad", "meal", 5.20, 3.60, 3, "yes", None),
    ("apple porridge", "meal", 3.60, 2.70, 19, "yes", "hot|oats|fruit"),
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
    write_tables(items, folder)


def write_tables(items: pl.DataFrame, folder: Path) -> None:
    """Write the revenues and the attributes, of today's range and of the launch."""
    attributes = ["sugar", "wholefood", "tags"]
    rows = [ITEM_ATTRIBUTES[item] for item in items["item"]]
    items = items.drop("sweet", "wholesome").hstack(pl.DataFrame(rows, attributes, orient="row"))
    new_items = pl.DataFrame(NEW_ITEMS, items.columns, orient="row")
    items.select("item", "category", *attributes).write_csv(folder / "items.csv")
    new_items.select("item", "category", *attributes).write_csv(folder / "new_items.csv")

    for name, on_sale in ("revenues", items), ("launch_revenues", pl.concat([items, new_items])):
        revenues = on_sale.select("item", "revenue", "category", "price")
        revenues.write_csv(folder / f"{name}.csv", float_precision=2)

    customers = [(name, *values) for name, values in TYPE_ATTRIBUTES.items()]
    pl.DataFrame(customers, ["type", "age", "comes", "sporty"], orient="row").write_csv(
        folder / "customers.csv"
    )


if __name__ == "__main__":
    main()

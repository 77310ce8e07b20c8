"""Spoil one cell at a time. Either the plan and the elasticities move little, or a message names the cell."""

import logging
import logging.handlers
import re
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError

START = datetime(2026, 1, 5)
WEEKS = 12
EXPORTS = ["till", "sales", "products"]  # as opposed to the tables of a decision
STORES = ["north", "south", "harbour"]
PRODUCTS = pl.DataFrame(
    [
        ("assam", "Teas", 2.0, 0.8, 4.0),
        ("sencha", "Teas", 3.2, 1.1, 2.0),
        ("peppermint", "Teas", 1.5, 1.2, 3.0),
        ("oolong", "Teas", 4.0, 1.5, 0.7),
        ("almond", "Milks", 2.4, 1.0, 2.0),
        ("skimmed", "Milks", 1.0, 0.9, 4.0),
        ("barley", "Milks", 1.9, 0.7, 2.0),
    ],
    ["item", "category", "price", "cost", "appeal"],
    orient="row",
)


def offers(random):
    """Each store's week, with an item's price and its expected share of the visits."""
    weeks = pl.DataFrame({"week": range(WEEKS)}).join(PRODUCTS, how="cross")
    weeks = weeks.with_columns(cut=random.choice([1, 1, 1, 0.7], len(weeks)))
    pull = pl.col("appeal") * pl.col("cut") ** -2.5
    share = pull / (12 + pull.sum().over("week", "category"))
    weeks = weeks.with_columns(price=(pl.col("price") * pl.col("cut")).round(2), share=share)
    return weeks.join(pl.DataFrame({"store": STORES}), how="cross")


def till_export(random):
    baskets = pl.DataFrame({"minute": np.sort(random.integers(WEEKS * 7 * 24 * 60, size=2500))})
    baskets = baskets.with_row_index("basket").with_columns(
        time=START + pl.duration(minutes="minute"),
        week=pl.col("minute") // (7 * 24 * 60),
        store=random.choice(STORES, len(baskets)),
        type=random.choice([f"card {n}" for n in range(12)], len(baskets)),
    )
    lines = baskets.join(offers(random), on=["week", "store"]).sort("basket", "item")
    lines = lines.with_columns(quantity=random.choice([1, 1, 1, 2], len(lines)))
    lines = lines.filter(random.random(len(lines)) < lines["share"].to_numpy())
    amount = (pl.col("price") * pl.col("quantity")).round(2).alias("amount")
    time = pl.col("time").dt.strftime("%F %T")
    return lines.select(time, "store", "basket", "type", "item", "category", "quantity", amount, "cost")


def weekly_sales(random):
    rows = offers(random)
    rows = rows.with_columns(week=START.date() + pl.duration(weeks="week"), visits=400)
    units = random.poisson(rows["visits"] * rows["share"])
    return rows.select("week", "store", "item", "category", "price", "cost", "visits", units=units)


def later(cell, days):
    return f"{date.fromisoformat(cell[:10]) + timedelta(days)}{cell[10:]}"


NUMBERS = [
    lambda cell: f"{float(cell) * 10:g}",
    lambda cell: f"{float(cell) * 100:g}",
    lambda cell: f"{float(cell) / 10:g}",
    lambda cell: f"-{cell}",
    *(lambda _, word=word: word for word in ("5012345678900", "0", "", "3 PCS", "ask", "#REF!", "9999")),
]
TIMES = [
    *(lambda cell, days=days: later(cell, days) for days in (365, -365, 31, 92, -31, 3, 36500)),
    *(lambda _, word=word: word for word in ("0000-00-00", "1970-01-01", "", "Invalid Date", "2026-02-30")),
]
WORDS = [
    lambda cell: cell[0] + cell[2:0:-1] + cell[3:],
    lambda cell: cell[:-1],
    str.upper,
    *(lambda _, word=word: word for word in ("", "#N/A")),
]
SLIPS = {"time": TIMES, "week": TIMES} | dict.fromkeys(["store", "type", "item", "category"], WORDS)


class Shop:
    """The files of a recipe, of which the one with this `name` is to be spoiled, and what comes of them."""

    def __init__(self, name, folder, random):
        self.name, self.folder = name, folder
        self.path = folder / f"{name}.csv"
        sales = weekly_sales(random)
        (sales.drop("category", "cost") if name == "products" else sales).write_csv(folder / "sales.csv")
        if name == "till":
            till_export(random).write_csv(self.path)
        elif name == "products":
            PRODUCTS.select("item", "category", "cost").write_csv(self.path)
        elif name == "stock":
            pl.DataFrame({"type": STORES}).join(PRODUCTS.select("item"), how="cross")[1:].write_csv(self.path)
        self.model, self.revenues = self.fitted("clean.csv", "error")
        revenues, price = pl.read_csv(self.revenues), pl.col("price")
        if name == "limits":
            revenues = revenues.with_columns(
                min_price=(0.9 * price).round(2), max_price=(1.1 * price).round(2)
            )
        if name in ("revenues", "limits"):
            revenues.write_csv(self.path)
        self.table = pl.read_csv(self.path, infer_schema=False)
        self.plan, self.elasticities = self.outcome("error")

    def fitted(self, revenues, on_bad):
        options = {"by_category": True, "revenues": self.folder / revenues, "on_bad": on_bad}
        if self.name == "till":
            log = mmnl_cli.prepare("transactions", self.path, no_purchase=True, **options)
        else:
            joins = [self.path] if self.name == "products" else []
            log = mmnl_cli.prepare("sales", self.folder / "sales.csv", joins=joins, **options)
        model = mmnl_cli.fit(log, features="log(price)", by_category=True, method="pooled", threads=1)
        return model, options["revenues"]

    def outcome(self, on_bad):
        """Return the plan, with each row's `money` for a week, and each item's own elasticity."""
        model, revenues = self.model, self.revenues if self.name == "stock" else self.path
        if self.name in EXPORTS:
            model, revenues = self.fitted("spoiled.csv", on_bad)
        if self.name == "limits":
            plan = mmnl_cli.reprice(model, revenues, per="week")
        elif self.name == "stock":
            plan = mmnl_cli.recommend(model, revenues, stock=self.path, per="week")
        else:
            plan = mmnl_cli.recommend(model, revenues, one_for_all=True, total_size=5, per="week")
        own = mmnl_cli.inspect(model, elasticities=True, revenues=revenues).filter(price_of=pl.col("item"))
        return plan, dict(own.select("item", "elasticity").rows())

    def complaint(self, row, column, value, on_bad):
        """Say what goes wrong unnamed with this value in this cell, if anything does."""
        name, table = self.name, self.table
        table.with_columns(table[column].scatter(row, value or None)).write_csv(self.path)
        said = logging.handlers.BufferingHandler(capacity=100)
        said.setLevel(logging.WARNING)
        logging.getLogger("mmnl_cli").addHandler(said)
        try:
            moved = self.movement(*self.outcome(on_bad))
            messages = [record.getMessage() for record in said.buffer]
        except DataError as error:
            if on_bad == "skip" and name in EXPORTS:
                raise
            moved, messages = "it is refused", [str(error)]
        finally:
            logging.getLogger("mmnl_cli").removeHandler(said)
        place = rf"{name}.csv, row {row + 1} "
        if name not in ("till", "sales"):  # in a short list, an id is as good as its row
            place += f"|'({table[row, 'item']}|{re.escape(value)})'"
        if moved and not any(re.search(place, message) for message in messages):
            return (
                f"{name}, line {row + 2}: {column} '{table[row, column]}' as '{value}': {moved}. {messages}"
            )
        return None

    def movement(self, plan, elasticities):
        if not set(plan["item"]) <= set(PRODUCTS["item"]):
            return f"the plan has {sorted(plan['item'])}"
        if abs(plan["money"].sum() / self.plan["money"].sum() - 1) > 0.1:
            return f"the plan earns {plan['money'].sum():.4g}, not {self.plan['money'].sum():.4g}"
        if self.name != "stock" and set(plan["item"]) != set(self.plan["item"]):
            truly = mmnl_cli.whatif(self.model, self.revenues, after=plan.select("item").unique(), per="week")
            if truly["money_after"].sum() < 0.95 * self.plan["money"].sum():
                return f"the plan has {sorted(plan['item'])}"
        if self.name == "limits":
            prices = plan.join(self.plan, on="item", suffix="_clean")
            if ((prices["price"] / prices["price_clean"] - 1).abs() > 0.15).any():
                return f"the prices are {plan['price'].to_list()}"
        for item, elasticity in self.elasticities.items():
            if abs(elasticities.get(item, 0) / elasticity - 1) > 0.15:
                return f"the elasticity of {item} is {elasticities.get(item)}, not {elasticity:.3g}"
        return None

    def complaints(self, count, random):
        table = self.table
        for _ in range(count):
            column = str(random.choice(table.columns))
            row = int(random.choice([random.integers(len(table)), 0, len(table) - 1], p=[0.7, 0.1, 0.2]))
            slip = random.choice(SLIPS.get(column, NUMBERS))
            on_bad = str(random.choice(["error", "skip"]))
            if complaint := self.complaint(row, column, slip(table[row, column]), on_bad):
                yield complaint


@pytest.mark.slow
@pytest.mark.parametrize("name", [*EXPORTS, "revenues", "stock", "limits"])
def test_one_spoiled_cell_changes_little_or_is_named(name, tmp_path):
    random = np.random.default_rng(0)
    assert not list(Shop(name, tmp_path, random).complaints(10, random))

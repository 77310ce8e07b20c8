"""Spoil one cell at a time. Either the plan and the elasticities move little, or a message names the cell."""

import logging
import logging.handlers
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError

START = datetime(2026, 1, 5)
WEEKS = 12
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


@dataclass
class Shop:
    """The files of a recipe, of which one is to be spoiled, and what comes of them when none is."""

    folder: Path
    tables: dict[str, pl.DataFrame]

    def __post_init__(self):
        self.tables = {name: table.cast(pl.String) for name, table in self.tables.items()}
        for name, table in self.tables.items():
            table.write_csv(self.folder / f"{name}.csv")
        self.model, self.revenues = self.fitted("clean_revenues.csv")
        self.plan, self.elasticities = self.decisions(self.model, self.revenues)

    def fitted(self, revenues, on_bad="error"):
        revenues = self.folder / revenues
        joins = [self.folder / "products.csv"] if "products" in self.tables else []
        options = {"by_category": True, "revenues": revenues, "joins": joins, "on_bad": on_bad}
        if "till" in self.tables:
            log = mmnl_cli.prepare("transactions", self.folder / "till.csv", no_purchase=True, **options)
        else:
            log = mmnl_cli.prepare("sales", self.folder / "sales.csv", **options)
        return mmnl_cli.fit(
            log, features="log(price)", by_category=True, method="pooled", threads=1
        ), revenues

    def decisions(self, model, revenues, **options):
        plan = mmnl_cli.recommend(model, revenues, one_for_all=True, total_size=5, per="week", **options)
        own = mmnl_cli.inspect(model, elasticities=True, revenues=revenues).filter(price_of=pl.col("item"))
        return plan, dict(own.select("item", "elasticity").rows())

    def outcome(self, name, on_bad):
        if name == "revenues":
            return self.decisions(self.model, self.folder / "revenues.csv")
        return self.decisions(*self.fitted("new_revenues.csv", on_bad))

    def complaint(self, name, row, column, value, on_bad):
        """Say what goes wrong unnamed with this value in this cell, if anything does."""
        table, path = self.tables[name], self.folder / f"{name}.csv"
        table.with_columns(table[column].scatter(row, value or None)).write_csv(path)
        said = logging.handlers.BufferingHandler(capacity=100)
        said.setLevel(logging.WARNING)
        logging.getLogger("mmnl_cli").addHandler(said)
        try:
            moved = self.movement(*self.outcome(name, on_bad))
            messages = [record.getMessage() for record in said.buffer]
        except DataError as error:
            if on_bad == "skip" and name != "revenues":
                raise
            moved, messages = "it is refused", [str(error)]
        finally:
            logging.getLogger("mmnl_cli").removeHandler(said)
            table.write_csv(path)
        place = rf"{name}.csv, row {row + 1} "
        if table["item"].is_unique().all():  # the item is as good as the row
            place += f"|'{table[row, 'item']}'"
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
        if set(plan["item"]) != set(self.plan["item"]):
            left_out = list(set(PRODUCTS["item"]) - set(plan["item"]))
            truly = mmnl_cli.whatif(self.model, self.revenues, drop=left_out, per="week")["money_after"].sum()
            if truly < 0.95 * self.plan["money"].sum():
                return f"the plan has {sorted(plan['item'])}"
        for item, elasticity in self.elasticities.items():
            if abs(elasticities.get(item, 0) / elasticity - 1) > 0.15:
                return f"the elasticity of {item} is {elasticities.get(item)}, not {elasticity:.3g}"
        return None

    def complaints(self, name, count, random):
        table = self.tables[name]
        for _ in range(count):
            column = str(random.choice(table.columns))
            row = int(random.choice([random.integers(len(table)), 0, len(table) - 1], p=[0.7, 0.1, 0.2]))
            slip = random.choice(SLIPS.get(column, NUMBERS))
            on_bad = str(random.choice(["error", "skip"]))
            if complaint := self.complaint(name, row, column, slip(table[row, column]), on_bad):
                yield complaint


def shop_with(name, folder, random):
    if name == "till":
        return Shop(folder, {"till": till_export(random)})
    if name == "products":
        products = PRODUCTS.select("item", "category", "cost")
        return Shop(folder, {"sales": weekly_sales(random).drop("category", "cost"), "products": products})
    shop = Shop(folder, {"sales": weekly_sales(random)})
    shop.tables["revenues"] = pl.read_csv(shop.revenues, infer_schema=False)
    return shop


@pytest.mark.slow
@pytest.mark.parametrize("name", ["till", "sales", "products", "revenues"])
def test_one_spoiled_cell_changes_little_or_is_named(name, tmp_path):
    random = np.random.default_rng(0)
    assert not list(shop_with(name, tmp_path, random).complaints(name, 15, random))

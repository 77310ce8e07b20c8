"""Forecasts from a model's file by plain NumPy, following docs/model.md."""

import numpy as np
import polars as pl


class ModelFile:
    """For a model with no purchase, whose one feature from a column is `price` or `log(price)`."""

    def __init__(self, path):
        self.rows = pl.read_parquet(path).to_dicts()
        self.types = self.of("type", "id")
        self.items = self.of("item", "id")

    def of(self, kind, *keys):
        rows = [row for row in self.rows if row["kind"] == kind]
        return {row[keys[0]] if len(keys) == 1 else tuple(row[key] for key in keys): row for row in rows}

    def utility(self, type_id, item_id, price):
        who = self.types[type_id]
        item = self.items[item_id]
        category = item.get("category")
        member = self.of("member", "type", "category").get((type_id, category), {})

        def effect(row):
            total = row["intercept"] + np.dot(who["factors"], row["factors"])
            if member.get("category_factors"):
                total += np.dot(member["category_factors"], row["category_factors"])
            return total

        values = {"price": price, "log(price)": np.log(price)}
        if self.of("history_feature", "id"):
            pair = self.of("pair", "type", "item").get((type_id, item_id), {"times": 0, "loyalty": 0})
            usual = who["past_visits"] * self.of("category", "id")[category or ""]["rate"]
            habit = np.log(((member.get("purchases") or 0) + 0.5) / (usual + 0.5))
            values |= {"times": pair["times"], "loyalty": pair["loyalty"], "lately": item["lately"]}
            values |= {"habit": habit, "visits": np.log1p(who["past_visits"])}
        deviations = self.of("feature_deviation", "category", "id") | self.of(
            "history_deviation", "category", "id"
        )
        total = who["intercept"] + effect(item)
        for name, feature in (self.of("feature", "id") | self.of("history_feature", "id")).items():
            total += values[name] * (
                effect(feature) + deviations.get((category, name), {}).get("intercept", 0)
            )
        return total

    def forecast(self, offers):
        """Each item's share and revenue, from the columns type, item, revenue, price and weight."""
        totals = {}
        for row in offers.to_dicts():
            totals.setdefault(
                (row["type"], row["weight"], row.get("group"), self.items[row["item"]].get("category")), []
            ).append(row)
        result = {}
        for (type_id, weight, _, _), rows in totals.items():
            attractions = np.exp([self.utility(type_id, row["item"], row["price"]) for row in rows])
            for row, chance in zip(rows, attractions / (1 + attractions.sum()), strict=True):
                result[row["item"]] = result.get(row["item"], 0) + weight * chance * np.array(
                    [1, row["revenue"]]
                )
        return result

    def visitors(self, only=None):
        """The columns type and weight."""
        visits = {name: row["visits"] for name, row in self.types.items() if not only or name in only}
        table = pl.DataFrame({"type": list(visits), "weight": list(visits.values())})
        return table.with_columns(pl.col("weight") / pl.col("weight").sum())

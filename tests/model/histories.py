"""From a table of a log to its history: through the library, and by a plain loop."""

from collections import Counter
from dataclasses import replace
from math import log as ln

import numpy as np
import polars as pl

from mmnl_cli.arrays import offsets_of
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.model.ledger import LedgerBuilder
from mmnl_cli.model.purchase_history import History
from tests.model.tills import Till

DAY = 86_400
SHOP = Till(types=12, days=16, visit_rate=0.6)


def in_seconds(frame):
    return frame.with_columns(pl.col("time").dt.epoch("s").cast(pl.Float64))


def untidy_log(seed=0):
    """A small log with times of day, two visits in a day, several lines in a basket, weights and a gap."""
    rng = np.random.default_rng(seed)
    frame = in_seconds(SHOP.log())
    more_lines = frame.sample(60, seed=seed).with_columns(choice=pl.col("assortment").list.first())
    later_visits = frame.sample(60, seed=seed + 1).with_columns(pl.col("time") + 3600)
    frame = pl.concat([frame, more_lines, later_visits])
    frame = frame.filter((pl.col("time") - pl.col("time").min()) // DAY != 5)
    return frame.with_columns(
        pl.col("time") + 3600 * pl.col("type").cast(pl.Int64), weight=rng.choice([1.0, 1, 3], len(frame))
    )


def ids_of(frame):
    items = frame["assortment"].explode()
    return frame["type"].unique(maintain_order=True), items.unique(maintain_order=True)


def coded(frame, type_ids, item_ids):
    def codes(values, ids):
        code_of = {name: code for code, name in enumerate(ids)}
        return np.array([code_of.get(value, -1) for value in values], np.int32)

    sizes = frame["assortment"].list.len().to_numpy().astype(np.int64)
    offsets = frame.get_column("sampling_offset", default=None)
    return ChoiceLog(
        types=codes(frame["type"], type_ids),
        choices=codes(frame["choice"], item_ids),
        weights=np.array(frame.get_column("weight", default=np.ones(len(frame)))),
        offsets=offsets_of(sizes),
        items=codes([item for items in frame["assortment"] for item in items], item_ids),
        features=np.zeros((0, sizes.sum())),
        times=np.array(frame["time"]),
        sampling_offsets=None if offsets is None else np.repeat(offsets.to_numpy(), sizes),
    )


def accumulated(batches, ids, dated=True):
    accumulator = LedgerBuilder(dated=dated)
    for batch in batches:
        counts = {name: batch[name].to_numpy() for name in batch.columns if name.endswith("_visits")}
        accumulator.add(coded(batch, *ids), sampled_visits=True, **counts)
    return accumulator


def categories_of(item_ids):
    return item_ids.str.head(2)


def ledger_of(frame, dated=True, **options):
    ids = ids_of(frame)
    return accumulated([frame], ids, dated).ledger(*ids, categories_of(ids[1]), **options)


def features(ledger, frame, ids=None, final=False):
    """The features of the frame's offers, (offers, 5)."""
    ids = ids or ids_of(frame)
    return features_from(History.of(ledger, *ids, no_purchase=True), coded(frame, *ids), final)


def features_from(history, log, final):
    if final:
        log = replace(log, times=np.full(len(log), np.inf))
    values = history.values(log)
    personal = np.zeros((2, len(log.items)))
    personal[:, values.personal_offers] = values.personal
    return np.vstack([values.dense, personal, values.row_wide.repeat(log.sizes, axis=1)]).T


def by_loop(frame, asked=None, period_of=lambda time: time // DAY):
    """The same, for the rows `asked`, straight from the definitions in docs/whole-shop.md."""
    rows = frame.to_dicts()
    result = []
    for row in rows if asked is None else asked.to_dicts():
        own = [other for other in rows if other["type"] == row["type"] and other["time"] < row["time"]]
        own_sales = [other for other in own if other["choice"] and other["category"] == row["category"]]
        earlier = [other for other in rows if period_of(other["time"]) < period_of(row["time"])]
        sales = [other for other in earlier if other["choice"]]
        periods = sorted({period_of(sale["time"]) for sale in sales}, reverse=True)
        occasions = sorted({sale["time"] for sale in own_sales}, reverse=True)

        sold, faded, expected, times, decayed = (Counter() for _ in range(5))
        for sale in sales:
            left = sale["weight"] / 2 ** ((1 + periods.index(period_of(sale["time"]))) / 7)
            sold[sale["choice"]] += sale["weight"]
            faded[sale["choice"]] += left
            for item in sale["assortment"]:
                expected[item] += left / len(sale["assortment"])
        for sale in own_sales:
            times[sale["choice"]] += sale["weight"]
            decayed[sale["choice"]] += sale["weight"] * 0.9 ** occasions.index(sale["time"])

        in_category = sum(sale["weight"] for sale in sales if sale["category"] == row["category"])
        rate = (in_category + 0.5) / (len({(other["type"], other["time"]) for other in earlier}) + 1)
        visits = len({other["time"] for other in own})
        habit = ln(times.total() + 0.5) - ln(visits * rate + 0.5)
        for item in row["assortment"]:
            lately = ln(faded[item] + 1) - ln(expected[item] + 1)
            loyalty = ln(1 + decayed[item] * (in_category + 50) / (5 * (sold[item] + 1)))
            result.append([lately, ln(1 + times[item]), loyalty, habit, ln(1 + visits)])
    return np.array(result)

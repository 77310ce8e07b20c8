"""Which assortment each click belongs to."""

import logging
import random
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.preparation import export, partitions

START = datetime(2026, 3, 2, 9)
ITEMS = [f"item {number}" for number in range(12)]
FLAT = ["type", "time", "event", "item", "position", "price"]


def prepare(rows, columns=FLAT, **keywords):
    events = pl.DataFrame(rows, columns, orient="row", infer_schema_length=None)
    return mmnl_cli.prepare("events", events, **{"shown": "view", "chosen": "click"} | keywords)


def in_any_order(rows):
    return sorted(rows, key=repr)


def simulated_log(rng):
    """Rows of type, choice, assortment, time, position and price. A type's visits are an hour apart."""
    log = []
    for user in range(30):
        for visit in range(rng.randrange(1, 6)):
            page = rng.sample(ITEMS, rng.randrange(1, 6))
            prices = [rng.randrange(100, 900) / 100 for _ in page]
            time = START + timedelta(hours=visit, seconds=rng.randrange(60))
            for choice in rng.sample(page, min(len(page), rng.choice([0, 1, 1, 2]))) or [None]:
                log.append((f"u{user}", choice, page, time, list(range(1, len(page) + 1)), prices))
    return log


def noisy_events(log, rng):
    """The log's views and clicks, shuffled among events that must change nothing."""
    events = []
    for user, choice, page, time, positions, prices in log:
        events += [(user, time, "view", *offer) for offer in zip(page, positions, prices, strict=True)]
        delays = rng.sample([0, 1, 200, 1800], rng.choice([1, 2])) if choice else []
        events += [(user, time + timedelta(seconds=delay), "click", choice, None, None) for delay in delays]
        noise = [
            (user, time, "view", page[0], 9, 1.0),  # shown again, further down
            (user, time + timedelta(seconds=1801), "click", page[0], None, None),
            (user, time - timedelta(seconds=1), "click", page[0], None, None),
            (user, time, "click", "never shown", None, None),
            (user, time, "scroll", page[0], 1, None),
            ("stranger", time, "click", page[0], None, None),
            (None, time, "view", page[0], 1, 1.0),
        ]
        events += rng.sample(noise, 2)
    events += rng.sample(events, len(events) // 10)
    rng.shuffle(events)
    return events


@pytest.mark.parametrize("seed", range(6))
def test_a_log_comes_back_from_its_shuffled_and_noisy_events(seed):
    rng = random.Random(seed)
    log = simulated_log(rng)
    prepared = prepare(noisy_events(log, rng), features=["price"])
    assert prepared.columns == ["type", "choice", "assortment", "time", "position", "price"]
    assert in_any_order(prepared.rows()) == in_any_order(log)
    assert prepared["time"].is_sorted()


def test_the_log_is_the_same_in_small_batches_and_groups_on_disk(monkeypatch, tmp_path):
    rng = random.Random(0)
    log = simulated_log(rng)
    events = pl.DataFrame(noisy_events(log, rng), FLAT, orient="row").sort("event")  # the clicks come first
    events[:400].write_parquet(tmp_path / "1.parquet")
    events[300:].write_csv(tmp_path / "2.csv")
    monkeypatch.setattr(partitions, "GROUP_ROWS", 60)
    monkeypatch.setattr(export, "BATCH_VALUES", 50)
    files = [tmp_path / "1.parquet", tmp_path / "2.csv"]
    output = tmp_path / "log.parquet"
    mmnl_cli.prepare("events", files, shown="view", chosen="click", features="price", output=output)
    assert in_any_order(pl.read_parquet(output).rows()) == in_any_order(log)


def by_brute_force(events, within):
    pages = {}
    for user, time, event, item in events:
        if event == "view":
            pages.setdefault((user, time), set()).add(item)
    choices = {page: set() for page in pages}
    for user, time, event, item in events:
        earlier = [at for who, at in pages if who == user and item in pages[who, at] and at <= time]
        if event == "click" and earlier and time - max(earlier) <= within:
            choices[user, max(earlier)].add(item)
    return [
        (user, choice, sorted(pages[user, time]), float(time))
        for user, time in pages
        for choice in choices[user, time] or [None]
    ]


@pytest.mark.parametrize("within", [0, 2, 7, 100])
@pytest.mark.parametrize("group_rows", [20, 1000])
def test_crowded_events_are_matched_as_by_brute_force(within, group_rows, monkeypatch):
    monkeypatch.setattr(partitions, "GROUP_ROWS", group_rows)
    rng = random.Random(within)
    events = [
        (rng.choice("abcd"), rng.randrange(40), rng.choice(["view", "view", "click"]), rng.choice("uvwxyz"))
        for _ in range(500)
    ]
    prepared = prepare(events, FLAT[:4], within=within)
    assert in_any_order(prepared.rows()) == in_any_order(by_brute_force(events, within))


def test_a_case_gathers_items_that_load_late_and_claims_the_clicks_that_name_it():
    events = [
        ("ann", 10, "view", "tea", "p1"),
        ("ann", 14, "view", "jam", "p1"),
        ("ann", 20, "view", "tea", "p2"),
        ("ann", 21, "view", "bun", "p2"),
        ("ann", 30, "click", "tea", "p1"),  # from a tab that was left open
        ("ann", 31, "click", "bun", None),
        ("bob", 10, "view", "pie", "p1"),
        ("bob", 9, "click", "pie", "p1"),  # the view was sent late
    ]
    assert prepare(events, [*FLAT[:4], "page"], case_col="page").rows() == [
        ("ann", "tea", ["jam", "tea"], 10),
        ("bob", "pie", ["pie"], 10),
        ("ann", "bun", ["bun", "tea"], 20),
    ]


@pytest.mark.parametrize(("strays", "level"), [(1, logging.INFO), (5, logging.WARNING)])
def test_clicks_with_no_impression_are_counted_and_warned_of_only_if_many(strays, level, caplog):
    events = [(user, 0, "view", item) for user in range(10) for item in "ab"]
    events += [(user, 5, "click", "z" if user < strays else "a") for user in range(10)]
    with caplog.at_level(logging.INFO):
        assert prepare(events, FLAT[:4])["choice"].null_count() == strays
    (record,) = [record for record in caplog.records if "no impression" in record.message]
    assert record.message.startswith(f"{strays} of 10 clicks")
    assert record.levelno == max(each.levelno for each in caplog.records) == level


@pytest.mark.slow
def test_with_a_position_bias_the_best_liked_items_are_recommended():
    """The shop puts the least liked items on top, so that they get the most clicks."""
    rng = np.random.default_rng(0)
    liking = np.linspace(0.8, -0.8, 6)
    events = []
    for visit in range(4000):
        page = np.argsort(liking + rng.normal(0, 0.7, 6))
        utilities = np.append(liking[page] - 0.8 * np.arange(6), 0)
        place = np.argmax(utilities + rng.gumbel(size=7))
        events.append(("web", visit * 100, "view", [ITEMS[item] for item in page]))
        events += [("web", visit * 100 + 5, "click", [ITEMS[item]]) for item in page[place : place + 1]]
    log = prepare(events, FLAT[:4])

    def recommended(**keywords):
        return set(mmnl_cli.recommend(mmnl_cli.fit(log, **keywords), max_size=2)["item"])

    assert recommended(features=["position"]) == set(ITEMS[:2])
    assert not recommended() & set(ITEMS[:2])

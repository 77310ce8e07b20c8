"""Every layout in the docs gets a command that can be pasted, and ends in the log that it was made from."""

import json
import shlex
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from mmnl_cli.commands.main import main

TASKS = 48
RANDOM = np.random.default_rng(0)
PRICES = RANDOM.integers(2, 9, (TASKS, 3)).astype(float)
BAGS = RANDOM.choice(["paper", "cloth", "tin"], (TASKS, 3))
PICKS = RANDOM.integers(0, 4, TASKS)  # 3 is none
PEOPLE = [f"p{task // 6}" for task in range(TASKS)]
TEAS = ["assam", "chai", "mint"]
NUMBERS = ["1", "2", "3"]
START = datetime(2026, 3, 2, 9)


def expected(items, *, none=True, **features):
    """The log of the tasks. Without `none`, those who would take nothing take the first item."""
    choices = [[*items, None if none else items[0]][pick] for pick in PICKS]
    lists = {name: values.tolist() for name, values in features.items()}
    return pl.DataFrame({"type": PEOPLE, "choice": choices, "assortment": [items] * TASKS, **lists})


def offers(row, places=3):
    """A table with the `row` of each task and place."""
    return pl.DataFrame([row(task, place) for task in range(TASKS) for place in range(places)])


def tasks(row, **patterns):
    """A table with each task's `row`, and for each pattern of columns its (items, values)."""
    columns = {
        pattern.format(item): values[:, place]
        for pattern, (items, values) in patterns.items()
        for place, item in enumerate(items)
    }
    return pl.DataFrame([row(task) for task in range(TASKS)]).with_columns(**columns)


def attributes(task, place, blank=0):
    return (
        {"price": PRICES[task, place], "bag": BAGS[task, place]}
        if place < 3
        else {"price": blank, "bag": None}
    )


def forced(task):
    return PICKS[task] % 3


def mlogit(task, place):
    keys = {"id": PEOPLE[task], "chid": task, "alt": TEAS[place], "income": task // 6}
    return keys | attributes(task, place) | {"choice": PICKS[task] == place}


def choicemodelr(task, place):
    keys = {"UnitID": PEOPLE[task], "Set": task % 6 + 1, "Alt": place + 1}
    return keys | attributes(task, place) | {"y": (PICKS[task] + 1) * (place == 0)}


def cbctools(task, place):
    keys = {
        "profileID": (7 * task + place) % 20 if place < 3 else None,
        "respID": PEOPLE[task],
        "qID": task % 6 + 1,
    }
    values = attributes(task, place)
    values["type"] = values.pop("bag")
    answer = {"no_choice": int(place == 3), "choice": int(PICKS[task] == place)}
    return keys | {"altID": place + 1, "obsID": task + 1} | values | answer


def sawtooth(task, place):
    keys = {"sys_RespNum": PEOPLE[task], "Task": task % 6 + 1, "Concept": place + 1}
    values = (
        {"price": PRICES[task, place], "size": PRICES[task, place] % 3 + 1}
        if place < 3
        else {"price": 0, "size": 0}
    )
    return keys | values | {"Response": int(PICKS[task] == place)}


def unnumbered(task, place):
    keys = {"row": 3 * task + place, "person": PEOPLE[task], "screen": task % 6}
    return keys | {"price": PRICES[task, place], "picked": "yes" if forced(task) == place else "no"}


def moment(task, seconds=0):
    return START + timedelta(hours=task, seconds=seconds)


def stream(view, click):
    """JSON Lines of each task's `view`, and of any `click`."""
    clicks = [click(task, TEAS[PICKS[task]]) for task in range(TASKS) if PICKS[task] < 3]
    return "\n".join(json.dumps(event, default=str) for event in [*map(view, range(TASKS)), *clicks])


def google_analytics(name, task, seconds, teas):
    items = [
        {"item_id": "(not set)", "item_name": tea, "item_list_id": "teas", "quantity": "1"} for tea in teas
    ]
    stamp = str((1_772_442_000 + 3600 * task + seconds) * 10**6)
    keys = {"event_date": "20260302", "event_timestamp": stamp, "event_name": name, "user_id": None}
    return keys | {"user_pseudo_id": PEOPLE[task], "items": items}


def segment(name, task, seconds, properties):
    keys = {"type": "track", "event": name, "anonymousId": PEOPLE[task], "timestamp": moment(task, seconds)}
    return keys | {"properties": properties}


def snowplow(action, task, seconds, teas):
    return {
        "event": "unstruct",
        "derived_tstamp": moment(task, seconds),
        "domain_userid": PEOPLE[task],
        "unstruct_event_com_snowplowanalytics_snowplow_ecommerce_action_1": {"type": action},
        "contexts_com_snowplowanalytics_snowplow_ecommerce_product_1": [{"id": tea} for tea in teas],
    }


def metarank(name, task, **fields):
    keys = {"event": name, "id": f"{name}{task}", "timestamp": str(1_772_442_000_000 + 3_600_000 * task)}
    return keys | {"user": PEOPLE[task], "session": "s", **fields}


def trivago(task, step):
    keys = {
        "user_id": PEOPLE[task],
        "session_id": task,
        "timestamp": 1_772_442_000 + 3600 * task + step,
        "step": step,
    }
    if step == 0:
        return keys | {
            "action_type": "interaction item image",
            "reference": "mint",
            "impressions": None,
            "prices": None,
        }
    lists = {"impressions": "|".join(TEAS), "prices": "|".join(map(str, PRICES[task]))}
    return keys | {"action_type": "clickout item", "reference": TEAS[forced(task)], **lists}


def mind(task):
    marks = " ".join(f"{tea}-{int(PICKS[task] == place)}" for place, tea in enumerate(TEAS))
    return f"{task}\t{PEOPLE[task]}\t{moment(task):%Y-%m-%d %H:%M:%S}\tN7 N9\t{marks}\n"


def till_line(task):
    return {"Receipt": task, "Date": moment(task), "Customer ID": PEOPLE[task], "SKU": TEAS[forced(task)]}


def order(task):
    keys = {"order_id": task, "created_at": moment(task), "customer_id": PEOPLE[task]}
    return json.dumps(keys | {"line_items": [{"sku": TEAS[forced(task)], "quantity": 1}]}, default=str) + "\n"


LAYOUTS = {
    "mlogit, long": (offers(mlogit), expected(TEAS, price=PRICES, bag=BAGS)),
    "ChoiceModelR": (offers(choicemodelr), expected(NUMBERS, price=PRICES, bag=BAGS)),
    "cbcTools": (offers(cbctools, 4), expected(NUMBERS, price=PRICES, item_type=BAGS)),
    "Sawtooth": (offers(sawtooth, 4), expected(NUMBERS, price=PRICES, size=PRICES % 3 + 1)),
    "no column of items": (offers(unnumbered), expected(NUMBERS, none=False, price=PRICES)),
    "mlogit, wide": (
        tasks(
            lambda task: {"id": PEOPLE[task], "mode": TEAS[forced(task)], "pack_size": 2},
            **{"price.{}": (TEAS, PRICES), "bag.{}": (TEAS, BAGS)},
        ),
        expected(TEAS, none=False, price=PRICES, bag=BAGS),
    ),
    "a form": (
        tasks(
            lambda task: {
                "Respondent": PEOPLE[task],
                "Answer": ["Option 1", "Option 2", "Option 3", "None"][PICKS[task]],
            },
            **{
                "alt{}_price": (NUMBERS, PRICES),
                "alt{}_bag": (NUMBERS, BAGS),
                "q{}": ("1234", np.ones((TASKS, 4))),
            },
        ),
        expected(NUMBERS, price=PRICES, bag=BAGS),
    ),
    "coded choices": (
        tasks(
            lambda task: {"ID": PEOPLE[task], "CHOICE": (PICKS[task] + 1) % 4},
            **{
                "av_{}": (TEAS[::-1], np.ones((TASKS, 3), int)),
                "unit_cost_{}": (TEAS, PRICES),
                "wait_{}": (TEAS[:2], PRICES),
            },
        ),
        expected(TEAS, unit_cost=PRICES, wait=PRICES * [1, 1, 0]),
    ),
    "views and clicks": (
        stream(
            lambda task: {
                "time": moment(task),
                "user": PEOPLE[task],
                "event": "view",
                "items": "|".join(TEAS),
            },
            lambda task, tea: {"time": moment(task, 5), "user": PEOPLE[task], "event": "click", "items": tea},
        ),
        expected(TEAS),
    ),
    "GA4": (
        stream(
            lambda task: google_analytics("view_item_list", task, 0, TEAS),
            lambda task, tea: google_analytics("select_item", task, 5, [tea]),
        ),
        expected(TEAS),
    ),
    "Segment": (
        stream(
            lambda task: segment(
                "Product List Viewed", task, 0, {"products": [{"product_id": tea} for tea in TEAS]}
            ),
            lambda task, tea: segment("Product Clicked", task, 5, {"product_id": tea}),
        ),
        expected(TEAS),
    ),
    "Snowplow": (
        stream(
            lambda task: snowplow("list_view", task, 0, TEAS),
            lambda task, tea: snowplow("list_click", task, 5, [tea]),
        ),
        expected(TEAS),
    ),
    "Metarank": (
        stream(
            lambda task: metarank("ranking", task, items=[{"id": tea, "relevancy": 1.0} for tea in TEAS]),
            lambda task, tea: metarank("interaction", task, ranking=f"ranking{task}", type="like", item=tea),
        ),
        expected(TEAS),
    ),
    "Trivago": (offers(trivago, 2), expected(TEAS, none=False, price=PRICES)),
    "MIND": ("".join(map(mind, range(TASKS))), expected(TEAS)),
    "till lines": (tasks(till_line), expected(TEAS, none=False)),
    "till lines with many columns": (
        tasks(till_line).with_columns(
            pl.lit("2026-03-02").alias("Paid at"),
            pl.lit("2026-03-02").alias("Refunded at"),
            Payment=pl.lit("paid"),
            Town=pl.col("Customer ID"),
            Address=pl.format("1 High Street, {}", "Customer ID"),
            Rank=pl.col("Receipt") % 3,
        ),
        expected(TEAS, none=False),
    ),
    "parallel clicks": (
        tasks(
            lambda task: {
                "user": PEOPLE[task],
                "items": "|".join(TEAS),
                "clicked": "|".join(str(int(PICKS[task] == place)) for place in range(3)),
            }
        ),
        expected(TEAS),
    ),
    "orders with records": ("".join(map(order, range(TASKS))), expected(TEAS, none=False)),
    "a log with no customers": (
        tasks(lambda task: {"Nights": 2, "Booked": TEAS[forced(task)], "Rooms seen": "|".join(TEAS)}),
        expected(TEAS, none=False).with_columns(type=pl.lit("all")),
    ),
}


@pytest.fixture
def pasted(tmp_path, monkeypatch, capfd):
    """Run a command that fails and then the one that it suggests, which must be silent. Return the log."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, warning=None):
        assert main(list(map(str, arguments))) == 1
        message = capfd.readouterr().err
        program, *command = shlex.split(message.splitlines()[-1])
        assert program == "mmnl", message
        status = main(command)
        said = capfd.readouterr().err
        assert status == 0, (command, said)
        assert warning in said if warning else not said, command
        return pl.read_parquet(command[command.index("-o") + 1])

    return run


def in_order(log):
    return pl.DataFrame(sorted(log.rows(), key=repr), log.columns, orient="row")


def saved(export):
    Path("my export.txt").write_text(export if isinstance(export, str) else export.write_csv())
    return "my export.txt"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_from_fit_to_the_right_log(layout, pasted):
    export, log = LAYOUTS[layout]
    found = pasted("fit", saved(export), "-o", "model.parquet")
    assert_frame_equal(in_order(found.drop("time", "position", "units", strict=False)), in_order(log))


@pytest.mark.parametrize(
    ("subcommand", "layout"),
    [
        *((subcommand, "cbcTools") for subcommand in ("long", "wide", "transactions", "sales", "events")),
        *((subcommand, "mlogit, wide") for subcommand in ("long", "wide", "transactions", "sales", "events")),
        *((subcommand, "till lines") for subcommand in ("long", "wide", "sales", "events")),
        *((subcommand, "GA4") for subcommand in ("long", "wide", "sales", "events")),
    ],
)
def test_from_a_wrong_or_bare_prepare_to_the_right_log(subcommand, layout, pasted):
    export, log = LAYOUTS[layout]
    found = pasted("prepare", subcommand, saved(export), "-o", "mine.parquet")
    assert found.select(log.columns).rows() == log.rows()
    assert Path("mine.parquet").exists()


@pytest.mark.parametrize("layout", ["mlogit, long", "mlogit, wide"])
@pytest.mark.parametrize("feature", ["price", "log(price)", "levels(price)"])
def test_the_users_own_flags_are_kept(layout, feature, pasted):
    export, log = LAYOUTS[layout]
    export = export.with_columns(town=pl.col("id").str.to_uppercase())
    flags = ["--feature", feature, "--type-col", "town", "--where", "id=p1", "--rank", 2]
    found = pasted("fit", saved(export), *flags, "-o", "model.parquet")
    assert found.select(log.columns).rows() == log.filter(type="p1").with_columns(type=pl.lit("P1")).rows()


def test_till_lines_keep_their_categories_if_the_fit_wants_them(pasted):
    export = tasks(till_line).with_columns(Aisle=pl.col("SKU") == "mint")
    flags = ["--by-category", "--category-col", "Aisle", "--history"]
    log = pasted("fit", saved(export), *flags, "-o", "model.parquet")
    assert set(map(tuple, log["assortment"])) == {("assam", "chai"), ("mint",)}


@pytest.mark.parametrize("wide", [False, True])
def test_rankings(wide, pasted):
    ranks = np.tile([2, 1, 3], (TASKS, 1))
    if wide:
        export = tasks(lambda task: {"id": PEOPLE[task]}, **{"rank_{}": (TEAS, ranks)})
    else:
        export = offers(lambda task, place: {"id": task, "product": TEAS[place], "rank": ranks[task, place]})
    log = pasted("fit", saved(export), "-o", "model.parquet")
    assert log.select("choice", "assortment").rows() == [("chai", TEAS), ("assam", ["assam", "mint"])] * TASKS


def test_market_shares(pasted):
    def pyblp(task, place):
        keys = {"market_ids": f"C{task}", "product_ids": TEAS[place], "firm_ids": place // 2}
        return keys | {
            "shares": (place + 1) / 10,
            "prices": PRICES[task, place],
            "demand_instruments0": task * place,
        }

    log = pasted("fit", saved(offers(pyblp)), "-o", "model.parquet")
    assert log.columns == ["type", "choice", "assortment", "weight", "prices"]
    shares = dict(log.group_by("choice").agg(pl.mean("weight")).rows())
    assert shares == pytest.approx({"assam": 0.1, "chai": 0.2, "mint": 0.3, None: 0.4})


@pytest.mark.parametrize(
    ("name", "rows", "types", "features", "warning"),
    [
        ("yogurt_long.csv", 2412, 100, {"price", "feat"}, None),
        ("yogurt_wide.csv", 2412, 100, {"price", "feat"}, None),
        ("ModeCanada.csv.gz", 4324, 1, {"cost", "ivt", "ovt", "freq"}, None),
        ("swissmetro.csv.gz", 10_719, 1191, {"TT", "CO", "HE", "SEATS"}, "Skipped 9 rows"),
        ("hotel_bookings.csv", 1100, 1, set(), None),
    ],
)
def test_public_exports(name, rows, types, features, warning, real_data, pasted):
    log = pasted("fit", real_data / "exports" / name, "-o", "model.parquet", warning=warning)
    assert (len(log), log["type"].n_unique()) == (rows, types)
    assert set(log.columns) - {"type", "choice", "assortment"} == features
    if "swissmetro" in name:
        assert dict(log["choice"].value_counts().rows()) == {"TRAIN": 1423, "SM": 6216, "CAR": 3080}

"""Long and wide tables to logs."""

import logging

import polars as pl
import pytest

from mmnl_cli import prepare
from mmnl_cli.errors import DataError, UsageError

LOG = [
    ("ann", "bus", ["bus", "car"], [1.0, 2.0]),
    ("bob", None, ["car"], [3.0]),
    ("ann", "car", ["bus", "car"], [4.0, 5.0]),
]
LONG = pl.DataFrame(
    [
        ("ann", 1, "bus", 1, 1, 1.0),
        ("ann", 1, "car", 0, 1, 2.0),
        ("bob", 3, "bus", 0, 0, None),
        ("bob", 3, "car", 0, 1, 3.0),
        ("ann", 5000, "bus", 0, 1, 4.0),
        ("ann", 5000, "car", 1, 1, 5.0),
    ],
    ["type", "case", "item", "chosen", "available", "price"],
    orient="row",
)
WIDE = pl.DataFrame(
    [("ann", "bus", 1, 1, 1.0, 2.0), ("bob", None, 0, 1, None, 3.0), ("ann", "car", 1, 1, 4.0, 5.0)],
    ["type", "choice", "bus_AV", "car_AV", "price.bus", "price.car"],
    orient="row",
)


def long(frame, **options):
    return prepare("long", frame, **{"features": ["price"], **options})


def wide(frame, **options):
    usual = {"features": ["price.{item}"], "available_col": "{item}_AV"}
    return prepare("wide", frame, **usual | options)


@pytest.mark.parametrize("words", [("0", "1"), ("FALSE", "TRUE"), ("no", "yes"), (None, "x")])
def test_long_rows_in_any_order_with_any_flags(words):
    frame = LONG.with_columns(pl.col("chosen").replace_strict([0, 1], words))
    assert long(frame.sample(fraction=1, shuffle=True, seed=1)).rows() == LOG


def test_long_chosen_may_name_the_item():
    assert long(LONG.with_columns(chosen=pl.Series(["bus", "bus", None, None, "car", "car"]))).rows() == LOG


def test_long_ranks_are_not_taken_for_ids():
    numbered = LONG.with_columns(item=pl.Series([1, 2] * 3))
    assert long(numbered.with_columns(chosen=pl.Series([1, 1, 2, 2, 2, 2])))["choice"].to_list() == [
        "1",
        "2",
        "2",
    ]
    with pytest.raises(DataError, match="row 2: 'chosen' is '2'"):
        long(numbered.with_columns(chosen=pl.Series([1, 2, 2, 1, 1, 2])))


def test_long_two_choices_and_none_are_counted(caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    log = long(LONG.with_columns(chosen=pl.Series([1, 1, 0, 0, 0, 1])))
    assert log["choice"].to_list() == ["bus", "car", None, "car"]
    assert "1 with several choices, 1 with no purchase" in caplog.text


def test_long_cases_may_be_numbered_for_each_type():
    both = pl.concat([LONG.head(2), LONG.tail(2).with_columns(type=pl.lit("cy"), case=pl.lit(1, pl.Int64))])
    assert long(both).select("type", "choice").rows() == [("ann", "bus"), ("cy", "car")]
    with pytest.raises(DataError, match=r"row 3: the case lists this item a second time.*--type-col"):
        long(both.drop("type"))


def test_long_without_types_is_one_type_and_a_type_of_the_item_is_refused():
    assert long(LONG.drop("type"))["type"].to_list() == ["all"] * 3
    with pytest.raises(DataError, match="differ in their type"):
        long(LONG.with_columns(type="item"))


def test_long_keeps_the_weight_and_time_of_a_case_but_not_of_an_offer():
    log = long(LONG.with_columns(weight=pl.col("case") % 7, time="price"))
    assert log["weight"].to_list() == [1, 3, 2]
    assert "time" not in log.columns
    assert long(LONG.with_columns(time=pl.lit("morning"))).rows() == LOG
    with pytest.raises(DataError, match="differs within the case"):
        long(LONG, weight_col="price")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"available": pl.Series([0, 1, 0, 1, 1, 1])}, "chosen but not available"),
        ({"price": pl.Series([None, 2, None, 3, 4, 5])}, "'price' has no value"),
        ({"item": pl.Series([None, "car", "bus", "car", "bus", "car"])}, "the item is empty"),
        ({"type": pl.Series(["ann", None, "bob", "bob", "ann", "ann"])}, "the type is empty"),
    ],
)
def test_long_a_bad_row_stops_the_run_or_takes_its_case_along(change, cause):
    with pytest.raises(DataError, match=f"row 1: .*{cause}"):
        long(LONG.with_columns(**change))
    assert long(LONG.with_columns(**change), on_bad="skip").rows() == LOG[1:]


@pytest.mark.parametrize("feature", ["price.{item}", "price", "price=PRICE.{item}"])
def test_wide_gives_the_same_log_as_long(feature):
    assert wide(WIDE, features=[feature]).equals(long(LONG))


def test_wide_ignores_the_case_of_headers():
    assert wide(WIDE.rename(str.upper)).rows() == LOG


def test_wide_availability_may_be_a_price():
    assert wide(WIDE.fill_null(0), available_col="price.{item}").rows() == LOG


def test_wide_codes():
    coded, codes = WIDE.with_columns(choice=pl.Series([1, 0, 2])), [("1", "bus"), ("2", "car")]
    assert wide(coded, codes=[*codes, ("0", "")]).rows() == LOG
    with pytest.raises(DataError, match=r"row 2: the choice '0' is none of the items.*--code 0=ITEM"):
        wide(coded, codes=codes)
    assert wide(coded, codes=codes, on_bad="skip").rows() == LOG[::2]


def test_wide_gaps_are_filled_only_on_request():
    with pytest.raises(DataError, match="row 2: 'price' has no value"):
        wide(WIDE, available_col=None)
    with pytest.raises(DataError, match=r"for the item 'bus'.*--fill"):
        wide(WIDE.drop("price.bus"))
    assert wide(WIDE.drop("price.bus"), fill=0)["price"].to_list() == [[0, 2], [3], [0, 5]]


def test_where_keeps_rows_and_catches_a_misspelling():
    assert wide(WIDE, where=[("type", "ANN")]).rows() == LOG[::2]
    with pytest.raises(DataError, match=r"never 'anne'.*ann, bob"):
        wide(WIDE, where=[("type", "anne")])


def test_settings_that_cannot_work():
    with pytest.raises(DataError, match="what the items are"):
        wide(WIDE, features=[], available_col=None)
    with pytest.raises(UsageError, match="two columns named 'choice'"):
        wide(WIDE, features=["choice=price.{item}"])
    with pytest.raises(DataError, match=r"no column like 'cost.{item}'. Its columns are"):
        wide(WIDE, features=["cost.{item}"])

"""Ids, numbers, dates and lists, as people write them."""

from datetime import datetime
from decimal import Decimal

import polars as pl
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.table import TableOptions


def column(values, **options):
    return read_table(pl.DataFrame({"x": values}), TableOptions(**options))


@pytest.fixture
def csv(tmp_path):
    def read(values, separator=","):
        pl.DataFrame({"x": values, "y": 1}).write_csv(tmp_path / "t.csv", separator=separator)
        return read_table(tmp_path / "t.csv")

    return read


@pytest.mark.parametrize(
    "values",
    [[7, None, -1], [7.0, float("nan"), -1.0], [Decimal("7.00"), None, Decimal(-1)], [" 7", "", "-1"]],
)
def test_an_id_is_the_same_in_any_type(values):
    assert column(values).ids("x").to_list() == ["7", None, "-1"]


def test_point_zero_goes_only_where_the_whole_column_was_numbers(csv):
    assert csv(["7.0", None, "10.0"]).ids("x").to_list() == ["7", None, "10"]
    assert csv(["1.0", "1.10", "1.1"]).ids("x").to_list() == ["1.0", "1.10", "1.1"]
    assert csv(["1.0", "2.0"]).ids("x", among=pl.Series(["1.0", "1.5"])).to_list() == ["1.0", "2.0"]


@pytest.mark.parametrize("values", [[1234567890123456789.0], ["4.00638E+12"]])
def test_a_code_that_has_lost_digits_is_refused(values):
    with pytest.raises(DataError, match="as text"):
        column(values).ids("x")


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        (["$1,299.00", "$3"], [1299, 3]),
        (["1.299,00", "1.299"], [1299, 1299]),
        (["1,299", "2.5"], [1299, 2.5]),
        (["1,299", "2,5"], [1.299, 2.5]),
        (["1,299", "1,000,000"], [1299, 1e6]),
        (["0,125", "1,299"], [0.125, 1.299]),
        (["1.299", "2.125"], [1.299, 2.125]),
        (["1\u202f299,50 €", "EUR 3", "4 kr"], [1299.5, 3, 4]),
        (["1'299.50", "12,34,567.5"], [1299.5, 1234567.5]),
        (["($2.50)", "−1", "3-", "-£4", "+5", "1e3", "１２．５"], [-2.5, -1, -3, -4, 5, 1000, 12.5]),
    ],
)
def test_numbers_are_settled_by_the_whole_column(values, numbers):
    assert column(values).numbers("x").to_list() == numbers


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["5", "1,299"], "row 2: 'x' is '1,299'.*--decimal"),
        (["899", "1.200"], "--decimal"),
        (["1.5", "2,5"], "row 2.*one way"),
        (["1", "5%"], "row 2: 'x' is '5%'"),
        (["1 2"], "not a finite number"),
        (["inf"], "not a finite number"),
        (["1", "NA", None], r"row 2: 'x' has no value \(2 such rows"),
    ],
)
def test_a_doubtful_number_is_refused(values, cause):
    with pytest.raises(DataError, match=cause):
        column(values).numbers("x")


def test_the_decimal_flag_settles_thousands(csv):
    assert column(["1,299"], decimal=".").numbers("x").item() == 1299
    assert column(["1,299"], decimal=",").numbers("x").item() == 1.299
    with pytest.raises(DataError, match="--decimal"):
        csv(["1.299"], separator=";").numbers("x")


def test_flags():
    words = ["1", "TRUE", "Yes", "1.0", "0", "false", "N", None]
    assert column(words).flags("x").to_list() == [True] * 4 + [False] * 3 + [None]
    with pytest.raises(DataError, match="row 2: 'x' is '2'"):
        column([1, 2]).flags("x")


@pytest.mark.parametrize(
    "values",
    [
        ["2026-04-03 14:05", "2026-04-13"],
        ["2026-04-03T14:05:00.000Z", "2026-04-13T00:00:00+09:00"],
        ["03/04/2026 14:05", "13/04/2026"],
        ["4/3/26 2:05 PM", "4/13/26 12:00 AM"],
        ["03.04.2026 14:05:00", "13.04.2026"],
        ["3-Apr-26 14:05", "Monday, April 13th, 2026"],
        ["2026/4/3 14:05", "2026年4月13日"],
        ["20260403140500", "20260413000000"],
        [1775225100, 1776038400],
        [1775225100000, 1776038400000],
        ["46115,586805556", "46125"],
    ],
)
def test_dates_are_settled_by_the_whole_column(values):
    assert column(values).times("x", local=True).to_list() == [
        datetime(2026, 4, 3, 14, 5),
        datetime(2026, 4, 13),
    ]


def test_a_doubtful_date_names_the_flag():
    with pytest.raises(DataError, match=r"row 2: 'x' is '03/04/2026'.*--date-order dmy or --date-order mdy"):
        column(["01/01/2026", "03/04/2026"]).times("x")
    assert column(["03/04/2026"], date_order="mdy").times("x").item() == datetime(2026, 3, 4)
    for values in (["13/04/2026", "04/13/2026"], ["2026-02-30"], ["soon"]):
        with pytest.raises(DataError, match="not a date"):
            column(values).times("x")


@pytest.mark.parametrize("mark", [" ", "T"])
def test_a_fraction_of_a_second_is_kept_after_times_that_have_none(mark):
    times = column([f"2026-01-01{mark}10:00:00", f"2026-01-01{mark}10:00:00.25"]).times("x")
    assert times.to_list() == [datetime(2026, 1, 1, 10), datetime(2026, 1, 1, 10, 0, 0, 250_000)]


def test_times_with_zones_are_ordered_as_instants():
    times = column(["2026-01-01T10:00+09:00", "2026-01-01T03:00:00Z"]).times("x")
    assert times.to_list() == [datetime(2026, 1, 1, 1), datetime(2026, 1, 1, 3)]

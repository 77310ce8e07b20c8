"""The commands that errors suggest are pasted, and must work."""

import shlex
from datetime import date, time, timedelta
from pathlib import Path

import polars as pl
import pytest

from mmnl_cli.commands.main import main

TILL = """\
Date;SKU;Customer ID;Department;AMOUNT;SALES_PRICE
03/02/2026;tea;ann;Hot drinks;1;2.00
03/02/2026;tea;bob;Hot drinks;2;4.00
03/02/2026;mocha;bob;Hot drinks;1;3.00
03/02/2026;bun;ann;Bakery;1;1.00
"""


@pytest.fixture
def suggested(tmp_path, monkeypatch, capfd):
    """Run a command that fails, and return the arguments of the one that it suggests."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main(list(arguments)) == 1
        program, *rest = shlex.split(capfd.readouterr().err.splitlines()[-1])
        assert program == "mmnl"
        return rest

    return run


def test_from_fit_to_one_category_with_every_file_and_flag(suggested):
    files = ["week 1.csv", "ann's week.csv"]
    Path(files[0]).write_text(TILL)
    Path(files[1]).write_text(TILL.replace("03/02", "10/02"))
    Path("log.parquet").write_text("another log")
    first = suggested("fit", files[0], "--rank", "2", "-qomodel.parquet", "--date-order=dmy", files[1])
    assert first == ["prepare", "transactions", *files, "--date-order=dmy", "-o", "log2.parquet"]

    second = suggested(*first, "--max-offers", "20")  # of 8 choices among 3 items
    assert second == [*first, "--max-offers", "20", "--category", "Hot drinks"]
    assert not Path("log2.parquet").exists()
    assert main(second) == 0
    assert pl.read_parquet("log2.parquet")["price"].to_list() == [[3, 2]] * 6


def test_a_top_that_is_too_many_is_replaced(suggested):
    Path("till.csv").write_text("time,item\n" + "".join(f"1,{item}\n" for item in range(30)))
    command = ["prepare", "transactions", "till.csv", "-o", "log.parquet", "--max-offers", "300"]
    assert suggested(*command, "--top", "25") == [*command, "--top", "10"]


def test_a_column_in_doubt_is_named(suggested):
    Path("till.csv").write_text("time,Description\n1,tea\n1,bun\n")
    assert main(suggested("prepare", "transactions", "till.csv", "-o", "log.parquet")) == 0
    assert pl.read_parquet("log.parquet")["choice"].to_list() == ["bun", "tea"]


def sales_report(period):
    """The units of three juices in each of two stores and twenty weeks."""
    rows = [
        (store, date(2026, 1, 5) + timedelta(weeks=week), juice, units + week, 2 + week % 3 / 10)
        for store in ("north", "south")
        for week in range(20)
        for juice, units in [("apple", 200), ("orange", 50), ("plum", 5)]
    ]
    return pl.DataFrame(rows, schema=["Store", period, "Product", "Units", "Price"], orient="row")


def assert_counts_the_units(log, report):
    chosen = log.drop_nulls("choice").group_by("type", "choice").agg(pl.sum("weight"))
    assert sorted(chosen.rows()) == sorted(report.group_by("Store", "Product").agg(pl.sum("Units")).rows())
    assert "price" in log


def test_the_command_for_sales_keeps_their_promotions_and_categories(suggested, capfd):
    report = sales_report("Date").with_columns(
        Deal=pl.col("Price") == 2, Category=pl.col("Product").str.head(1)
    )
    report.rename({"Price": "Unit price"}).write_csv("sales.csv")
    assert main(suggested("fit", "sales.csv", "--feature", "log(Unit price)", "-o", "model.parquet")) == 0
    assert {"price", "Unit price", "Deal", "category"} <= set(pl.read_parquet("log.parquet").columns)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--type-col", "Store"]])
@pytest.mark.parametrize("period", ["Week", "Date"])
def test_fit_sends_weekly_sales_to_a_log_of_their_units(period, flags, suggested):
    report = sales_report(period)
    report.write_csv("sales.csv")
    assert main(suggested("fit", "sales.csv", *flags, "-o", "model.parquet")) == 0
    assert_counts_the_units(pl.read_parquet("log.parquet"), report)


@pytest.mark.parametrize("flags", [[], ["--type-col", "Store"]])
def test_a_sales_report_is_not_passed_off_as_till_lines(flags, suggested, capfd):
    report = sales_report("Date")
    report.write_csv("sales.csv")
    assert (
        main(["prepare", "transactions", "sales.csv", *flags, "--revenues", "r.csv", "-o", "mine.parquet"])
        == 0
    )
    warning = capfd.readouterr().err
    assert "--drop-own-sales" not in warning
    Path("r.csv").unlink()
    assert main(shlex.split(warning.splitlines()[-1])[1:]) == 0
    assert_counts_the_units(pl.read_parquet("mine.parquet"), report)
    assert Path("r.csv").exists()


@pytest.mark.parametrize(
    "change",
    [
        pl.int_range(pl.len()).alias("Receipt"),
        (pl.col("Units") % 3 + 1).alias("Units"),
        pl.col("Date").dt.month_start(),
        pl.col("Date").dt.combine(time(9, 30)),
    ],
    ids=["receipts", "few units", "several sales a day", "times of day"],
)
def test_till_lines_are_not_taken_for_a_sales_report(change, suggested, capfd):
    sales_report("Date").with_columns(change).write_csv("till.csv")
    assert main(suggested("fit", "till.csv", "-o", "model.parquet")) == 0
    assert "prepare sales" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("table", "feature", "choices"),
    [
        ("choice,time1,price1,time2,price2\nchoice2,9,3,8,4\nchoice1,7,5,6,6\n", "price", ["2", "1"]),
        ("depvar,cost.gas,cost.oil\noil,3,4\ngas,5,6\n", "cost", ["oil", "gas"]),
        ("choice,travel_bus,travel_car\ncar,3,4\nbus,5,6\n", "travel", ["car", "bus"]),
    ],
)
def test_from_fit_to_the_log_of_a_wide_table(table, feature, choices, suggested):
    Path("wide.csv").write_text(table)
    assert main(suggested("fit", "wide.csv", "-o", "model.parquet")) == 0
    log = pl.read_parquet("log.parquet")
    assert log["choice"].to_list() == choices
    assert log[feature].to_list() == [[3, 4], [5, 6]]

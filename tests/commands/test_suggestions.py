"""The commands that errors suggest are pasted, and must work."""

import shlex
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
    monkeypatch.setattr("mmnl_cli.commands.console.terminal.logger.handlers", [])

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

"""`mmnl inspect`: telling a log from a model, the reports as text, and flags that do not go together."""

import json
from pathlib import Path

import pytest

from mmnl_cli.commands.main import main
from tests.decisions.shops import model_of

LOG = "type,choice,assortment\na,x,x|y\na,p,p|q\n"
MODEL = model_of([[1, 0, 2], [0, 3, 1]], items=["[red]", "\x1b[2J", "tea"], finding="By hand.").to_bytes()


@pytest.fixture
def inspect(tmp_path, monkeypatch, capfd):
    """Run the command in a folder that holds log.csv and model.parquet, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text(LOG)
    Path("model.parquet").write_bytes(MODEL)

    def run(line, status=0):
        assert main(["inspect", *line.split()]) == status
        printed = capfd.readouterr()
        return printed.err if status else printed.out

    return run


def test_a_log_and_a_model_are_told_apart_in_a_pipe(mmnl):
    assert json.loads(mmnl("inspect", "-", "--format", "json", input=LOG).stdout)["disconnected_groups"] == 2
    assert json.loads(mmnl("inspect", "-", "--format", "json", input=MODEL).stdout)["rank"] == 2


def test_a_model_that_is_cut_off_is_not_taken_for_a_log(inspect):
    Path("model.parquet").write_bytes(MODEL[:-20])
    assert "cut off" in inspect("model.parquet", status=1)


def test_a_log_s_report_says_what_cannot_be_compared(inspect):
    assert "cannot be compared" in " ".join(inspect("log.csv --format table --plot log.png").split())
    assert "cannot be compared" in inspect("log.csv")
    assert Path("log.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_s_report_shows_ids_as_text(inspect):
    report = inspect("model.parquet --format table")
    assert report.startswith("By hand.")
    assert "[red]" in report
    assert "\x1b" not in report


@pytest.mark.parametrize(
    ("flags", "lines"),
    [
        ("--type t0 --top 1", ["type,item,utility,above_average", "t0,tea,2.0,0.5"]),
        ("--utilities --type t1", ["type,item,utility", "t1,[red],0.0"]),
        ("--similar-items tea", ["item,correlation,distance", "[red],1.0,0.0"]),
    ],
)
def test_each_view_is_a_table(inspect, flags, lines):
    assert inspect(f"model.parquet {flags}").splitlines()[:2] == lines


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("log.csv --type a", "--type looks into a model"),
        ("log.csv --category Tea", "--category looks into a model"),
        ("model.parquet --utilities --similar-types t0", "one at a time"),
        ("model.parquet --at-price 2", "--at-price is for --willingness-to-pay"),
        ("model.parquet --retention 0.5", "--retention is for --elasticities or --item"),
        ("model.parquet --elasticities --plot model.png", "has no picture"),
        ("model.parquet --attributes --category Tea", "Leave out --category"),
        ("model.parquet --willingness-to-pay --at-price 0", "above 0"),
        ("model.parquet --top 0", "at least 1"),
    ],
)
def test_flags_that_cannot_be_met_are_refused(inspect, line, cause):
    assert cause in inspect(line, status=2)

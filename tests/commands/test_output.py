import json

import click
import numpy as np
import polars as pl
import pytest

from mmnl_cli.commands.console_output import Output
from mmnl_cli.commands.terminal import show_error
from mmnl_cli.errors import UsageError

FRAME = pl.DataFrame({"item": ["[red]x[/red]", "\x1b[2J", "long " * 40] * 30, "share": 1 / 3})


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(Output, "on_terminal", property(lambda output: output.path is None))
    monkeypatch.setenv("COLUMNS", "80")


def test_the_flag_then_the_suffix_then_the_destination_choose_the_format(terminal):
    assert Output("a.csv", "json").resolve() == "json"
    assert Output("a.TSV.gz").resolve("parquet") == "tsv"
    assert Output("a").resolve("parquet") == "parquet"
    assert Output("-").resolve("parquet") == "table"
    with pytest.raises(UsageError, match="terminal"):
        Output(None, format="parquet").check()


def test_a_table_fits_and_shows_ids_as_text(capfd):
    Output(None, format="table").write([FRAME])
    shown = capfd.readouterr().out
    assert shown.count("[red]x[/red]") == shown.count("\\x1b[2J") == 30
    assert "0.3333\n" in shown
    assert max(map(len, shown.splitlines())) <= 80


def test_a_terminal_gets_the_first_rows_and_the_way_to_the_rest(terminal, capfd):
    Output(None).write([FRAME])
    shown = capfd.readouterr().out
    assert shown.count("0.3333") == 50
    assert "--format table" in shown


def test_a_record_is_valid_json_or_one_flat_row(tmp_path):
    record = {"loss": np.float32(0.5), "rmse": float("nan"), "by": {"n": np.int64(2)}, "bins": [1, 2]}
    Output(str(tmp_path / "r.json")).write_record(record)
    Output(str(tmp_path / "r.csv")).write_record(record)
    assert json.loads((tmp_path / "r.json").read_text()) == {
        "loss": 0.5,
        "rmse": None,
        "by": {"n": 2},
        "bins": [1, 2],
    }
    assert (tmp_path / "r.csv").read_text() == "loss,rmse,by.n\n0.5,,2\n"


@pytest.mark.parametrize("item", ["Lapsang Souchong", "0b9f6c1e-5d0a-4b53-9a57-3f1f2f6f7c11"])
def test_a_wide_table_is_stacked_and_breaks_no_id(item, terminal, capfd):
    numbers = {f"expected_{name}": (place + 1) / 11 for place, name in enumerate("abcdefgh")}
    row = {"group": "all", "position": 1, "item": item, **numbers, "last_sold": "2026-02-28"}
    Output(None).write([pl.DataFrame([row])])
    lines = click.unstyle(capfd.readouterr().out).splitlines()  # whether it has styles depends on TERM
    rows = [line for line in lines if item in line]
    assert len(rows) > 1
    assert all(line.startswith("all ") for line in rows)
    assert all(sum(f"{number:.4f}" in line for line in rows) == 1 for number in numbers.values())
    assert "2026-02-28" in rows[-1]
    assert max(map(len, lines)) <= 80


def test_a_wide_dumb_terminal_breaks_no_number(terminal, monkeypatch, capfd):
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setenv("COLUMNS", "120")
    Output(None).write([pl.DataFrame({"item": "tea"} | dict.fromkeys("abcdefghijkl", -1 / 3))])
    assert capfd.readouterr().out.splitlines()[-1].split() == ["tea", *["-0.3333"] * 12]


@pytest.mark.parametrize(
    ("term", "no_colour", "coloured"), [("xterm", "", True), ("xterm", "1", False), ("dumb", "", False)]
)
def test_errors_are_coloured_only_where_that_is_wanted(term, no_colour, coloured, monkeypatch, capsys):
    monkeypatch.setenv("TERM", term)
    monkeypatch.setenv("NO_COLOR", no_colour)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    show_error("No tea.")
    assert (capsys.readouterr().err != "Error: No tea.\n") == coloured

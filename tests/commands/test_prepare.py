import io
import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from mmnl_cli.commands.main import main
from mmnl_cli.model import Model
from tests.test_docs import blocks

ROOT = Path(__file__).parents[2]
TILL = [ROOT / "sample_data" / "till_lines.csv", "--type-col", "card", "--item-col", "product"]


@pytest.fixture(scope="module")
def cooked(real_data, tmp_path_factory):
    """A folder in which the documented commands for the public exports have been run."""
    folder = tmp_path_factory.mktemp("recipes")
    for export in (real_data / "exports").iterdir():
        (folder / export.name).symlink_to(export)
    commands = "".join(blocks("docs/preparing.md", "bash"))
    script = f'mmnl() {{ "{sys.executable}" -m mmnl_cli "$@"; }}\n{commands}'
    assert all(export.name in script for export in folder.iterdir())
    subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script], cwd=folder, stdin=subprocess.DEVNULL, check=True
    )
    return folder


@pytest.mark.parametrize(("name", "items"), [("yogurt", 4), ("canada", 4), ("swissmetro", 3), ("hotel", 10)])
def test_each_public_export_becomes_a_model(cooked, name, items):
    assert len(Model.load(cooked / f"{name}_model.parquet").items) == items


def test_long_and_wide_yogurt_give_the_same_log(cooked):
    long, wide = (pl.read_parquet(cooked / name) for name in ("yogurt.parquet", "yogurt_wide.parquet"))
    assert len(long) == 2412
    assert_frame_equal(long, wide, abs_tol=1e-5)  # the wide file writes 6.1 as 6.1000001


def test_swissmetro_is_the_published_sample(cooked):
    sizes = pl.read_parquet(cooked / "swissmetro.parquet")["assortment"].list.len()
    assert -sizes.log().sum() == pytest.approx(-6964.663, abs=1e-3)  # the log-likelihood of equal shares


def test_grocery_lines_reach_recommendations(cooked):
    offers = pl.read_csv(cooked / "grocery_offers.csv")
    assert offers["type"].n_unique() > 1000
    assert offers["position"].max() == 5
    assert set(offers["item"]) <= set(pl.read_csv(cooked / "grocery_revenues.csv")["item"])


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a command in this process and the test's folder, check its status, and return its messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert (main(list(map(str, arguments))) or 0) == status
        return capfd.readouterr().err

    return run


def test_a_pipe_gets_parquet_and_cron_gets_no_mail(mmnl):
    done = mmnl("prepare", "long", "-", input="case,item,chosen\n1,a,no\n1,b,yes\n")
    assert pl.read_parquet(io.BytesIO(done.stdout)).rows() == [("all", "b", ["a", "b"])]
    assert done.stderr == ""


def test_the_command_that_fit_suggests_works(run, tmp_path):
    (tmp_path / "w.csv").write_text("person,choice,price_a,price_b\n1,a,2,3\n")
    advice = run("fit", "w.csv", status=1).splitlines()[-1]
    run(*advice.replace("'", "").split()[1:])
    assert pl.read_parquet(tmp_path / "log.parquet").rows() == [("1", "a", ["a", "b"], [2, 3])]


def test_the_sample_s_revenues_are_its_teas(run, tmp_path):
    messages = run(
        "prepare", "transactions", *TILL, "--category", "tea", "--revenues", "r.csv", "-o", "l.csv.gz", "-v"
    )
    assert re.search(r"Left out \d+ lines: returns", messages)
    revenues, log = pl.read_csv(tmp_path / "r.csv"), pl.read_csv(tmp_path / "l.csv.gz")
    assert revenues.columns == ["item", "revenue", "price", "category"]
    assert set(revenues["item"]) == set(log["choice"])


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_revenues_appear_only_with_their_log(run, tmp_path):
    messages = run("prepare", "transactions", *TILL, "--revenues", "r.csv", "-o", "/dev/full", status=1)
    assert "No space left" in messages
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "flags", [["--revenues", "x", "-o", "x"], ["--where", "store"], ["--separator", "ab"], ["-o", "log.xlsx"]]
)
def test_wrong_usage(run, flags):
    run("prepare", "transactions", *TILL, *flags, status=2)


def test_views_from_a_pipe_and_clicks_from_a_file_are_matched_in_silence(mmnl, tmp_path):
    (tmp_path / "clicks.csv").write_text("user,time,item\nann,70,jam\n")
    flags = "--columns", "user,time,items", "--item-separator", "space", "--choices", "clicks.csv"
    done = mmnl(
        "prepare", "events", "-", *flags, "--within", "1m", "--format", "csv", input="ann,10,tea jam\n"
    )
    assert done.stdout.decode() == "type,choice,assortment,time,position\nann,jam,tea|jam,10.0,1|2\n"
    assert not done.stderr

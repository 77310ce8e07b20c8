"""`mmnl fit` as a command: its files, its messages, and what only a process of its own can show."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import polars as pl
import pytest

from mmnl_cli import Model
from mmnl_cli.commands.main import main
from tests.conftest import ROOT

SAMPLES = ROOT / "sample_data"
SMALL = ("--types", 30, "--items", 20, "--rank", 2, "--observations", 5000)


@pytest.fixture
def run(tmp_path, monkeypatch, capfdbinary):
    """Run a command within this process, in the test's folder. Return its output and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        output, messages = capfdbinary.readouterr()
        return SimpleNamespace(stdout=output, stderr=messages.decode())

    return run


@pytest.mark.slow
def test_simulate_fit_and_recommend_form_a_silent_pipeline():
    command = f"{sys.executable} -m mmnl_cli"
    stages = f"simulate {' '.join(map(str, SMALL))}", "fit -", "recommend - --max-size 5"
    pipeline = " | ".join(f"{command} {stage}" for stage in stages)
    done = subprocess.run(["bash", "-o", "pipefail", "-c", pipeline], capture_output=True, check=True)
    assert done.stderr == b""
    assert pl.read_csv(done.stdout)["type"].value_counts()["count"].to_list() == [5] * 30


def test_the_truth_and_revenues_belong_to_the_log(run):
    extras = "--truth", "truth.parquet", "--revenues", "revenues.csv", "--prices", "--no-purchase-rate", 0.3
    run("simulate", *SMALL, *extras, "-o", "log.csv")
    run("fit", "log.csv", "--feature", "price", "-o", "model.parquet")
    done = run("evaluate", "model.parquet", *extras[:4], "--max-size", 3, "--format", "json")
    figures = json.loads(done.stdout)
    assert figures["rmse"] < 0.5
    assert 0.9 < figures["revenue_share"] <= 1


def test_the_model_file_can_be_read_without_mmnl(run):
    content = run("fit", SAMPLES / "visits.csv", "--feature", "price").stdout
    frame, info = pl.read_parquet(content), json.loads(pl.read_parquet_metadata(io.BytesIO(content))["mmnl"])
    assert frame.columns[:4] == ["kind", "id", "intercept", "factors"]
    assert dict(frame["kind"].value_counts().rows()) == {"type": 10, "item": 16, "feature": 1}
    assert set(frame["factors"].list.len()) == {info["settings"]["rank"]}
    assert (info["format_version"], info["method"], info["no_purchase"]) == (1, "auto", True)


def test_a_summary_tells_what_was_found(run):
    said = run("fit", SAMPLES / "visits.csv", "--feature", "price", "-v", "-o", "model.parquet").stderr
    for words in "10 types, 16 items, 3,000 observations", "along 2 factors", "standard error", "price  -0.":
        assert words in said


def test_a_bad_row_leaves_the_old_model(run, tmp_path):
    (tmp_path / "log.csv").write_text("type,choice,assortment\na,x,x|y\na,z,x|y\n")
    (tmp_path / "model.parquet").write_text("yesterday's")
    assert "row 2" in run("fit", "log.csv", "-o", "model.parquet", status=1).stderr
    assert (tmp_path / "model.parquet").read_text() == "yesterday's"


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["prepare", "wide", "--help"]])
def test_help_imports_nothing_heavy(mmnl, arguments):
    imports = mmnl(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in imports.splitlines()}
    assert "click" in packages
    assert not packages & {"numpy", "polars", "numba"}


@pytest.mark.slow
def test_only_the_first_run_compiles_even_where_nothing_is_writable(mmnl, tmp_path):
    """A file in the place of each cache folder blocks it even for root."""
    install, temporary = tmp_path / "install", tmp_path / "temporary"
    shutil.copytree(ROOT / "mmnl_cli", install / "mmnl_cli", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(install.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    temporary.mkdir()
    blocked = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": os.devnull}
    env = blocked | {"PYTHONPATH": str(install), "TMPDIR": str(temporary)}
    first, second = (mmnl("fit", SAMPLES / "visits.csv", "-v", env=env) for _ in range(2))
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert first.stdout == second.stdout
    assert list(temporary.rglob("*.nbc"))


@pytest.mark.slow
def test_a_killed_fit_resumes_from_its_checkpoint(run, tmp_path):
    run("simulate", *SMALL, "-o", "log.parquet")
    fit, checkpoint = (
        ("fit", "log.parquet", "--method", "nuclear", "--rank", "4"),
        tmp_path / "model.checkpoint",
    )
    endless = "--solver", "paper", "--tol", "0", "--checkpoint-every", "0", "-o", "model"
    with subprocess.Popen([sys.executable, "-m", "mmnl_cli", *fit, *endless], cwd=tmp_path) as process:
        while not checkpoint.exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert not Model.load(checkpoint).info["convergence"]["converged"]

    run(*fit, "--init", checkpoint.name, "-o", "model")
    run(*fit, "-o", "cold")
    resumed, cold = (Model.load(tmp_path / name).info for name in ("model", "cold"))
    assert resumed["settings"]["warm_start"]
    assert resumed["statistics"]["objective"] == pytest.approx(cold["statistics"]["objective"], rel=1e-4)
    assert not checkpoint.exists()


def test_a_file_that_is_no_checkpoint_is_never_removed(run, tmp_path):
    run("fit", SAMPLES / "visits.csv", "-o", "model.checkpoint")
    run("fit", SAMPLES / "visits.csv", "-o", "model")
    assert (tmp_path / "model.checkpoint").exists()


@pytest.mark.parametrize(
    "flags",
    [("--memory-limit", "lots"), ("--tol", "nan"), ("--lambda", "1"), ("--rank", "0"), ("--freeze-items",)],
)
def test_wrong_usage_exits_with_2_and_names_the_flag(run, flags):
    assert flags[0] in run("fit", SAMPLES / "visits.csv", *flags, status=2).stderr

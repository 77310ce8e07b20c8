"""Real processes whose standard streams are closed, full, or no longer read."""

import os
import resource
import subprocess
import sys

import polars as pl
import pytest

import mmnl_cli

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's /dev/full and /dev/stderr"),
]

SIMULATE = "simulate --types 9 --items 9 --rank 1 --observations 500"
GATE = "evaluate worse.parquet log.parquet --against truth.parquet"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    outputs = {"truth": folder / "truth.parquet", "output": folder / "log.parquet"}
    mmnl_cli.simulate(types=9, items=9, rank=2, assortment_size=4, observations=4000, **outputs)
    mmnl_cli.fit(folder / "log.parquet", method="pooled").save(folder / "worse.parquet")
    (folder / "bad.csv").write_text("type,choice,assortment\nu,x,x|y\nu,y,x|y\n,x,x|y\n")
    return folder


@pytest.fixture
def shell(files, tmp_path):
    """Run a command line with its redirections. Descriptor 0 is a pipe whose reader has left: use >&0."""
    for file in files.iterdir():
        (tmp_path / file.name).symlink_to(file)

    def run(line, **settings):
        reader, writer = os.pipe()
        os.close(reader)
        with os.fdopen(writer, "wb") as unread:
            command = ["sh", "-c", f'exec "$0" -m mmnl_cli {line}', sys.executable]
            done = subprocess.run(
                command, cwd=tmp_path, stdin=unread, capture_output=True, text=True, **settings
            )
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.mark.parametrize("redirection", ["2>&0", "2>&-", "2>/dev/full", "<&- >&- 2>&-"])
def test_the_work_is_done_without_standard_error(shell, tmp_path, redirection):
    done = shell(f"fit bad.csv --method pooled --on-bad skip -vv -o model.parquet {redirection}")
    assert (done.returncode, done.stdout) == (0, "")
    assert len(mmnl_cli.Model.load(tmp_path / "model.parquet").items) == 2


@pytest.mark.parametrize("redirection", ["2>&0", "2>&-"])
def test_a_failure_keeps_its_status_without_standard_error(shell, redirection):
    done = shell(f"fit --no-such-flag {redirection}")
    assert (done.returncode, done.stdout) == (2, "")


def test_closed_standard_output_matters_only_if_data_goes_there(shell):
    assert shell(f"{SIMULATE} -o new.csv >&-").returncode == 0
    done = shell(f"{SIMULATE} >&-")
    assert done.returncode == 1
    assert "standard output: it is not open" in done.stderr


@pytest.mark.parametrize("rest", ["--plot gate.svg >&0", "--format table >&0 2>&0", ">&-"])
def test_the_gate_keeps_its_status_unread(shell, tmp_path, rest):
    assert shell(f"{GATE} {rest}").returncode == 3
    assert (tmp_path / "gate.svg").exists() == ("--plot" in rest)


@pytest.mark.parametrize(
    "line",
    [
        "split log.parquet --train - --test kept.csv",
        "split log.parquet --train kept.csv --test -",
        "predict truth.parquet bad.csv --rejects kept.csv",
        "inspect bad.csv --rejects - -o kept.csv",
        f"{SIMULATE} --truth - -o kept.csv",
    ],
)
def test_a_reader_that_leaves_ends_only_its_own_output(shell, tmp_path, line):
    assert shell(f"{line} >&0").returncode == 0
    assert len(pl.read_csv(tmp_path / "kept.csv"))


def test_output_cut_short_by_its_last_write_is_a_failure(shell):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    env = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    done = shell(f"{SIMULATE} --format csv >new.csv", preexec_fn=limit, env=env)
    assert done.returncode == 1
    assert "Cannot write standard output" in done.stderr


def test_a_model_on_standard_error_is_appended_and_has_no_checkpoint(shell, tmp_path):
    (tmp_path / "journal").write_text("yesterday\n")
    (tmp_path / "link").symlink_to("/dev/stderr")
    (tmp_path / "link.checkpoint").mkdir()  # so that an attempt to save there would be a warning
    assert shell("fit log.parquet --method pooled --checkpoint-every 0 -o link 2>>journal").returncode == 0
    assert (tmp_path / "journal").read_bytes().startswith(b"yesterday\nPAR1")

"""What a calling program brings along: NumPy's numbers, pipes, forks and a notebook's environment."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli

SHOP = {"types": 5, "items": 4, "rank": 1, "observations": 400, "assortment_size": 3, "seed": 1}


def visits(count):
    return b"type,choice,assortment\n" + b"ann,tea,tea|jam\nbob,,tea|jam\ncy,jam,tea|jam\n" * count


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_bytes(visits(2))
    return tmp_path


def python(script, **environment):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("number", [np.int64, np.uint16, np.float32, np.array])
def test_numpys_numbers_give_what_pythons_do(number):
    log = mmnl_cli.simulate(**{name: number(value) for name, value in SHOP.items()})
    assert_frame_equal(log, mmnl_cli.simulate(**SHOP))
    model = mmnl_cli.fit(log, method="nuclear", rank=number(2), penalty=np.float32(0.3))
    expected = mmnl_cli.fit(log, method="nuclear", rank=2, penalty=0.3)
    assert model.info["settings"] == expected.info["settings"]
    assert_frame_equal(model.to_frame(), expected.to_frame())


def test_a_fraction_is_no_count():
    with pytest.raises(mmnl_cli.UsageError, match=r"--rank is 1\.5, and must be a whole number"):
        mmnl_cli.simulate(**SHOP | {"rank": np.float64(1.5)})


@pytest.mark.parametrize("other", ["plot", "rejects"])
def test_one_file_cannot_take_two_outputs(folder, other):
    (folder / "link.svg").symlink_to("out.svg")
    with pytest.raises(mmnl_cli.UsageError, match="two outputs"):
        mmnl_cli.inspect("log.csv", output="out.svg", format="csv", **{other: "link.svg"})


def test_two_outputs_may_both_be_discarded(folder):
    assert mmnl_cli.inspect("log.csv", output=os.devnull, rejects=os.devnull)["observations"] == 6


def test_a_named_pipe_is_read_anew_by_each_call(folder):
    os.mkfifo("pipe")
    for count in 1, 2:
        threading.Thread(target=(folder / "pipe").write_bytes, args=[visits(count)], daemon=True).start()
        assert mmnl_cli.inspect("pipe")["observations"] == 3 * count


def test_a_descriptor_gives_the_rows_of_the_pipe_that_it_now_is():
    with open(os.devnull) as slot:  # noqa: PTH123
        for count in 1, 2:
            reading, writing = os.pipe()
            os.write(writing, visits(count))
            os.close(writing)
            os.dup2(reading, slot.fileno())
            os.close(reading)
            for _ in range(2):
                assert mmnl_cli.inspect(f"/dev/fd/{slot.fileno()}")["observations"] == 3 * count


@pytest.mark.slow
def test_a_forked_process_works_until_polars_has_run_and_is_then_refused(folder):
    script = """
import multiprocessing, polars, mmnl_cli
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(mmnl_cli.inspect, ["log.csv"]).get(50)["observations"])
        except mmnl_cli.UsageError as error:
            print(error)
    polars.read_csv("log.csv").group_by("type").len()
"""
    before, after = python(script).splitlines()
    assert before == "6"
    assert "spawn" in after


@pytest.mark.slow
def test_a_plot_needs_no_backend(folder):
    python("import mmnl_cli; mmnl_cli.inspect('log.csv', plot='log.svg')", MPLBACKEND="of_a_notebook")
    assert "<svg" in (folder / "log.svg").read_text()

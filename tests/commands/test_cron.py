"""Real processes that are killed, run out of disk, or run at once."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import polars as pl
import pytest

MMNL = [sys.executable, "-m", "mmnl_cli"]
SIMULATE = [*MMNL, "simulate", "--types", "50", "--items", "50", "--rank", "2", "--observations"]
ENDLESS = [*SIMULATE, "1000000000"]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="watches processes through /proc"),
]


@pytest.fixture
def output(tmp_path):
    (path := tmp_path / "log.csv").write_text("old")
    return path


@pytest.fixture
def start(tmp_path):
    """Start commands that keep temporary files in the test's folder, and do not outlive the test."""
    started = []

    def popen(command, **settings):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(
            subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes, **settings)
        )
        return started[-1]

    yield popen
    for process in started:
        with process:
            process.kill()


def wait_until_writing(process, folder):
    def is_writing(link):
        try:
            return link.readlink().parent == folder and link.stat().st_size > 0
        except OSError:
            return False

    while not any(map(is_writing, Path(f"/proc/{process.pid}/fd").iterdir())):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


def hear_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell's background jobs ignore it


def assert_untouched(output):
    assert output.read_text() == "old"
    assert [path for path in output.parent.iterdir() if path.is_file()] == [output]


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)]
)
def test_a_signal_while_writing_leaves_the_old_file_and_no_other(start, output, number, status):
    process = start([*ENDLESS, "-o", output], preexec_fn=hear_ctrl_c)
    wait_until_writing(process, output.parent)
    process.send_signal(number)
    assert process.wait(60) == status
    assert process.stderr.read().strip() == b""
    assert_untouched(output)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_while_waiting_for_input_leaves_no_copy_of_it(start, output, number):
    process = start([*MMNL, "prepare", "long", "-", "-o", output], preexec_fn=hear_ctrl_c)
    process.stdin.write(b"case,item,chosen\n" * 200_000)
    wait_until_writing(process, output.parent)
    process.send_signal(number)
    assert process.wait(60) == 128 + number
    assert_untouched(output)


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_full_disk_is_one_message(start, output, format):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    process = start([*ENDLESS, "-o", output, "--format", format], preexec_fn=limit)
    assert process.wait(60) == 1
    (message,) = process.stderr.read().decode().splitlines()
    assert message.startswith(f"Error: Cannot write {output}")
    assert_untouched(output)


def test_of_two_runs_at_once_one_wins_whole(start, output):
    runs = [start([*SIMULATE, count, "-o", output]) for count in ("200000", "210000")]
    assert [run.wait(120) for run in runs] == [0, 0]
    assert len(pl.read_csv(output)) in (200_000, 210_000)


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_closed_pipe_ends_quietly(start, format):
    process = start([*ENDLESS, "--format", format])
    process.stdout.read(10)
    process.stdout.close()
    assert (process.wait(60), process.stderr.read()) == (0, b"")


def test_an_unwritable_output_is_found_before_the_input_is_read(start, tmp_path):
    process = start([*MMNL, "fit", "-", "-o", tmp_path / "absent" / "model.parquet"])
    assert process.wait(60) == 1  # with its input still open
    assert b"there is no folder" in process.stderr.read()


def test_redirected_input_is_not_overwritten(output):
    with output.open() as input:
        done = subprocess.run(
            [*MMNL, "fit", "-", "-o", output], stdin=input, capture_output=True, check=False
        )
    assert done.returncode == 2
    assert_untouched(output)
